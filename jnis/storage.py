"""Save and load proposals.

A file is one `.npz` with no pickles. Its entry `jnis` is JSON: the `format` number, and a `tree` in
which an object is `{"type": name, "fields": {...}}`, a tuple is a list, and an array is
`{"array": entry}`. `schema.py` lists the types of format 2, and `format1.py` migrates those of 1.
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

from jnis.distributions.base import Distribution
from jnis.distributions.region import Region
from jnis.format1 import MIGRATIONS
from jnis.inputs import is_traced, real_dtype
from jnis.schema import NAMES, TYPES

FORMAT = 2


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if value is None:
        return None
    if isinstance(value, tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        entry = f"array_{len(arrays)}"
        arrays[entry] = np.asarray(value)
        return {"array": entry}
    # Functions cannot be stored. The box that they carry onto a region is what a reuse needs.
    value = value.box() if isinstance(value, Region) else value
    if type(value) not in NAMES:
        raise TypeError(
            f"Only jnis's own distributions can be saved, and this holds a {type(value).__name__}: "
            "a class of yours, or a SciPy or NumPyro family that jnis does not have."
        )
    name = NAMES[type(value)]
    pairs = zip(TYPES[name].fields.split(), value.field_names, strict=True)
    return {
        "type": name,
        "fields": {stored: _encode(getattr(value, own), arrays) for stored, own in pairs},
    }


def _decode(tree: Any, arrays: Any, version: int) -> Any:
    if tree is None:
        return None
    if isinstance(tree, list):
        return tuple(_decode(item, arrays, version) for item in tree)
    if "array" in tree:
        array = arrays[tree["array"]]
        return jax.numpy.asarray(array, real_dtype() if array.dtype.kind == "f" else None)
    fields = {name: _decode(field, arrays, version) for name, field in tree["fields"].items()}
    if version == 1 and tree["type"] in MIGRATIONS:
        return MIGRATIONS[tree["type"]](**fields)
    kind, stored = TYPES[tree["type"]]
    return kind.from_fields(
        {own: fields[name] for own, name in zip(kind.field_names, stored.split(), strict=True)}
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
                loaded = _decode(header["tree"], arrays, version)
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
