"""Save and load proposals.

Format 1 is one `.npz` with no pickles. Its entry `jnis` is JSON: the `format` number, and a `tree`
in which an object is `{"type": name, "fields": {...}}`, a tuple is a list, and an array is
`{"array": entry}`. The names of types and fields are part of the format: renaming one needs a new
format number and a migration.
"""

import json
import os
import secrets
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jnis.adaptive import normals, proposal, shapes, surrogate
from jnis.distributions import affine, box, elementary, incomplete, independent, mixture, normal
from jnis.distributions.base import Distribution
from jnis.distributions.partition import Partition
from jnis.distributions.partition_axis import Axis
from jnis.inputs import is_traced, real_dtype
from jnis.polygon.lbfp import LBFP
from jnis.polygon.low_rank import LowRankPolygon
from jnis.pytree import Node
from jnis.rare import shapes as rare_shapes

FORMAT = 1
# fmt: off
_TYPES: dict[str, type[Node]] = {kind.__name__: kind for kind in (
    LBFP, Partition, Axis, LowRankPolygon, affine.Affine, box.Box, independent.Independent,
    mixture.Mixture, normal.Normal, normal.LogNormal, normal.TruncatedNormal,
    elementary.Uniform, elementary.Exponential, elementary.Weibull, elementary.Gumbel,
    elementary.Cauchy, elementary.HalfCauchy, incomplete.Gamma, incomplete.Beta,
    incomplete.StudentT, proposal.AdaptedProposal, normals.Frames, normals.NormalMixture,
    shapes.Choice, shapes.FramedPolygon, shapes.FullGrid, shapes.Standard,
    rare_shapes.BentFrames, rare_shapes.Modes, rare_shapes.Radial, surrogate.Surrogate,
)}
# fmt: on


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if value is None:
        return None
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        entry = f"array_{len(arrays)}"
        arrays[entry] = np.asarray(value)
        return {"array": entry}
    name = type(value).__name__
    if _TYPES.get(name) is not type(value):
        raise TypeError(
            f"Only jnis's own distributions can be saved, and this holds a {name}: a class of "
            "yours, or a SciPy or NumPyro family that jnis does not have."
        )
    fields = {field: _encode(getattr(value, field), arrays) for field in value.field_names}
    return {"type": name, "fields": fields}


def _decode(tree: Any, arrays: Any) -> Any:
    if tree is None:
        return None
    if isinstance(tree, list):
        return tuple(_decode(item, arrays) for item in tree)
    if "array" in tree:
        array = arrays[tree["array"]]
        return jax.numpy.asarray(array, real_dtype() if array.dtype.kind == "f" else None)
    kind = _TYPES[tree["type"]]
    return kind.from_fields(
        {name: _decode(tree["fields"][name], arrays) for name in kind.field_names}
    )


def save(path: str | os.PathLike[str], proposal: Any) -> None:
    """Write a distribution to exactly `path`. A failed write leaves any earlier file whole."""
    if not isinstance(proposal, Distribution):
        raise TypeError(
            f"`proposal` must be a jnis distribution, such as `estimate.proposal`; got "
            f"{type(proposal).__name__}."
        )
    if is_traced(proposal):
        raise TypeError("A traced proposal has no values yet; call `save` outside jit and vmap.")
    arrays: dict[str, Any] = {}
    arrays["jnis"] = np.array(json.dumps({"format": FORMAT, "tree": _encode(proposal, arrays)}))
    path = Path(path).resolve()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
    try:
        with draft.open("xb") as file:
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> Distribution:
    """Read a distribution that `save` wrote, in the current precision."""
    with open(path, "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(str(arrays["jnis"]))
            version = header["format"]
            if version <= FORMAT:
                loaded = _decode(header["tree"], arrays)
                if not isinstance(loaded, Distribution):
                    raise TypeError("it holds no distribution")
                return loaded
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            KeyError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jnis.save: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, newer than the {FORMAT} that this jnis reads. "
        "Upgrade jnis."
    )
