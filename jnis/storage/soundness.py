"""Check a distribution that was read from a file, and so has not been through its constructor."""

from collections.abc import Iterator

import jax
import numpy as np

from jnis.core.inputs import real_dtype
from jnis.core.pytree import Node
from jnis.core.types import (
    PyTree,
)
from jnis.distributions.base import Distribution
from jnis.distributions.box import Box
from jnis.distributions.family import Family
from jnis.distributions.normal import Normal


class TooFine(Exception):
    """Sound as stored, and not once rounded."""


def _parts(tree: PyTree) -> Iterator[Distribution]:
    """Every distribution in `tree`, outermost first."""
    for part in jax.tree.leaves(tree, lambda leaf: isinstance(leaf, Node)):
        if isinstance(part, Distribution):
            yield part
        if isinstance(part, Node):
            yield from _parts(vars(part))


def _check_parameters(part: Distribution) -> None:
    """Put a family's parameters through its constructor, and make sure that weights are some."""
    fields, name = vars(part), type(part).__name__
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    if any(np.isnan(array).any() for array in arrays.values()):
        raise ValueError(f"its {name} holds NaN")
    if isinstance(part, Family) and arrays and not isinstance(part, Box):
        arrays = {key: fields[key] for key in ("mean", "std")} if type(part) is Normal else arrays
        if len({array.shape for array in arrays.values()}) > 1:
            raise ValueError(f"the arrays of its {name} differ in shape")
        type(part)(**arrays)
    for key in ("weights", "masses"):
        if key in arrays and not ((arrays[key] >= 0).all() and 0 < arrays[key].sum() < np.inf):
            raise ValueError(f"the {key} of its {name} are not a set of shares")


def _check_rounding(stored: Distribution, rounded: Distribution) -> None:
    """Refuse a number that leaves the range of floats, and ends or knots that become one."""
    for exact, part in zip(_parts(stored), _parts(rounded), strict=True):
        name, pairs = (
            type(part).__name__,
            zip(vars(exact).values(), vars(part).values(), strict=True),
        )
        for before, after in pairs:
            if isinstance(before, np.ndarray) and (np.isinf(after) != np.isinf(before)).any():
                raise TooFine(f"a number in its {name} overflows")
        for before, after in zip(_edges(exact), _edges(part), strict=True):
            if ((np.ptp(after, axis=0) == 0) & (np.ptp(before, axis=0) > 0)).any():
                raise TooFine(f"the ends of its {name} are one number")


def _edges(part: Distribution) -> list[np.ndarray]:
    fields = vars(part)
    pairs = [pair for pair in (("low", "high"), ("start", "end")) if pair[0] in fields]
    ends = [np.nan_to_num(np.stack([fields[key] for key in pair])) / 2 for pair in pairs]
    return [*ends, *fields.get("knots", ()), *(axis.edges for axis in fields.get("axes", ()))]


def in_working_precision(stored: Distribution) -> Distribution:
    """`stored`, rounded. It must hold NumPy arrays, and raises if it cannot be used."""

    def convert(leaf: PyTree) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(real_dtype()) if leaf.dtype.kind == "f" else leaf

    stored = jax.tree.map(np.asarray, stored)
    with jax.enable_x64(True):
        for part in _parts(stored):
            _check_parameters(part)
    with np.errstate(over="ignore"):
        rounded = jax.tree.map(convert, stored)
    _check_rounding(stored, rounded)
    try:
        for part in _parts(rounded):
            _check_parameters(part)
    except ValueError as error:
        raise TooFine(str(error).rstrip(".")) from None
    u = np.linspace(0.1, 0.9, 5, dtype=real_dtype())[:, None].repeat(rounded.dim, 1)
    draw = jax.jit(lambda q: q.transform(u))
    # Arrays that do not fit together fail to trace. NaN may fill a slot that is not in use.
    suspect = any(np.isnan(leaf).any() for leaf in jax.tree.leaves(rounded))
    if jax.eval_shape(draw, rounded).shape != u.shape or (
        suspect and np.isnan(draw(rounded)).any()
    ):
        raise ValueError("its draws are NaN, or of the wrong shape")
    return rounded
