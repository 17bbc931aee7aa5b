"""Tell whether two runs are of one problem, also in different processes."""

import zlib
from typing import Any

import jax
import numpy as np
from jax import Array

from jnis.core.inputs import is_traced
from jnis.core.pytree import Node
from jnis.core.types import PyTree


def _checksum(tree: PyTree) -> int:
    """Of the numbers in a pytree, whatever their types, or 0 if they are not known yet."""
    if is_traced(leaves := jax.tree.leaves(tree)):
        return 0
    found = 1
    for leaf in leaves:
        keyed = isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        own = np.asarray(jax.random.key_data(leaf) if keyed else leaf)
        if own.dtype.kind in "biufc":
            kind = complex if own.dtype.kind == "c" else float
            rounded = (
                own.astype(jax.dtypes.canonicalize_dtype(kind)) if own.dtype.kind in "fc" else own
            )
            found = zlib.crc32(np.ascontiguousarray(rounded, kind).data, found)
    return found or 1


class Fingerprint(Node, static=("forms",)):
    """For each named part of a problem, its form, and a checksum of its numbers."""

    forms: tuple[tuple[str, str], ...]
    checksums: Any

    @classmethod
    def of(cls, parts: dict[str, tuple[object, PyTree]]) -> "Fingerprint":
        """From each part's form and its numbers."""
        forms = tuple((name, str(form)) for name, (form, _) in parts.items())
        return cls(forms, np.array([_checksum(own) for _, own in parts.values()], np.uint32))

    def name(self, *numbers: PyTree) -> str:
        """A word for this problem with more `numbers`. It leaves out the forms, so that a run keeps
        its name when its function is edited."""
        return f"r{_checksum((self.checksums, numbers)):08x}"

    def difference(self, other: "Fingerprint", but_for: tuple[str, ...] = ()) -> str:
        """Names the first part that differs, if any. Numbers that are traced cannot be compared."""
        known = not is_traced((self.checksums, other.checksums))
        for i, ((name, form), (_, theirs)) in enumerate(zip(self.forms, other.forms, strict=True)):
            sums = {int(own.checksums[i]) for own in (self, other)} - {0} if known else set()
            if name not in but_for and (form != theirs or len(sums) > 1):
                return f"they differ in {name}"
        return ""
