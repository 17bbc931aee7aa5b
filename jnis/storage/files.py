"""Save and load proposals.

A file is one `.npz` with no pickles. Its entry `jnis` is JSON: the `format` number, and a `tree` in
which an object is `{"type": name, "fields": {...}}`, a tuple is a list, and an array is
`{"array": entry}`. `schema.py` lists the types, and `retired/format1.py` migrates those of
format 1.
"""

import contextlib
import json
import math
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jnis.core.inputs import is_traced
from jnis.core.types import (
    DistributionLike,
    PyTree,
)
from jnis.distributions.base import Distribution
from jnis.distributions.region import Region
from jnis.storage.retired.format1 import MIGRATIONS
from jnis.storage.schema import ADDED, NAMES, TYPES
from jnis.storage.soundness import TooFine, in_working_precision

FORMAT = 4
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, TypeError, ValueError,
    RuntimeError, AttributeError, MemoryError,
)  # fmt: skip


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


def _read(arrays: Any, entry: str) -> Any:
    """An entry, once its header has shown that it asks for no more memory than it fills."""
    with arrays.zip.open(f"{entry}.npy") as file:
        first = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    if math.prod(shape) * dtype.itemsize > arrays.zip.getinfo(f"{entry}.npy").file_size:
        raise ValueError(f"its entry {entry} declares the shape {shape}, and holds less")
    return arrays[entry]


def _decode(tree: PyTree, arrays: Any, version: int) -> Any:
    if tree is None:
        return None
    if isinstance(tree, list):
        return tuple(_decode(item, arrays, version) for item in tree)
    if "array" in tree:
        return _read(arrays, tree["array"])
    fields = {name: _decode(field, arrays, version) for name, field in tree["fields"].items()}
    if version == 1 and tree["type"] in MIGRATIONS:
        return MIGRATIONS[tree["type"]](**fields)
    for later in range(version + 1, FORMAT + 1):
        fields |= ADDED.get(later, {}).get(tree["type"], {})
    kind, stored = TYPES[tree["type"]]
    return kind.from_fields(
        {own: fields[name] for own, name in zip(kind.field_names, stored.split(), strict=True)}
    )


def save(path: str | os.PathLike[str], proposal: DistributionLike) -> None:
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
    draft = path.with_name(f".jnis-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            np.savez_compressed(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def load(path: str | os.PathLike[str]) -> Distribution:
    """Read a distribution that `save` wrote, in the current precision.

    A file that is damaged, too new, or too fine for float32 raises a `ValueError` with the cause.
    """
    with open(path, "rb") as file:
        try:
            arrays = np.lib.npyio.NpzFile(file, allow_pickle=False)
            header = json.loads(str(_read(arrays, "jnis")))
            version = header["format"]
            if version <= FORMAT:
                return _checked(_decode(header["tree"], arrays, version))
        except TooFine as error:
            raise ValueError(
                f"{path} needs float64: in float32, {error}. Enable it with "
                'jax.config.update("jax_enable_x64", True).'
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or was not written by jnis.save: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {version}, newer than the {FORMAT} that this jnis reads. "
        "Upgrade jnis."
    )


def _checked(stored: object) -> Distribution:
    if not isinstance(stored, Distribution):
        raise TypeError("it holds no distribution")
    return jax.device_put(in_working_precision(stored))
