"""Distributions side by side."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.inputs import is_traced
from jnis.core.types import (
    DistributionLike,
    Support,
)
from jnis.distributions.affine import Affine
from jnis.distributions.base import Distribution
from jnis.distributions.family import Family, parameters
from jnis.distributions.foreign import adapted, is_distribution


class Constant(Distribution):
    """An input that does not vary."""

    value: Array
    atoms: ClassVar[bool] = True

    @property
    def dim(self) -> int:
        return self.value.shape[-1]

    def _transform(self, u: Array) -> Array:
        return self.value + jnp.zeros_like(u)

    def _log_prob(self, x: Array) -> Array:
        return jnp.where((x == self.value).all(-1), 0, -jnp.inf).astype(x.dtype)

    def _to_normal(self, x: Array) -> Array:
        return jnp.zeros_like(x)

    def _blurred(self, z: Array) -> Array:
        return jnp.zeros(z.shape[:-1], bool)

    def _support(self) -> Support:
        return self.value, self.value

    def _held(self) -> Self:
        return self


def _as_part(part: Any, name: str) -> Distribution:
    if isinstance(part, int | float | np.number) or getattr(part, "ndim", None) == 0:
        return Constant(parameters(**{name: part})[name])
    return joined(part, name)


def joined(value: Any, name: str) -> Distribution:
    """A distribution of any make, or a list of independent ones, as ours."""
    listed = isinstance(value, list | tuple) and not hasattr(value, "log_prob")
    return Independent(value) if listed and is_distribution(value) else adapted(value, name)


def _kind(numbered: tuple[int, Distribution]) -> Hashable:
    """The same for parts that differ only in parameters with one entry for each axis."""
    number, part = numbered
    family, (leaves, structure) = getattr(part, "base", part), jax.tree.flatten(part)
    plain = isinstance(part, Family | Affine) and isinstance(family, Family)
    by_axis = all(jnp.shape(leaf) == (part.dim,) for leaf in leaves)
    return structure if plain and by_axis and not family.static_names else number


class Independent(Distribution):
    """Independent blocks of axes: distributions of jnis, SciPy or NumPyro, or constant numbers."""

    parts: tuple[Distribution, ...]

    def __init__(self, parts: Sequence[DistributionLike | float]) -> None:
        if not isinstance(parts, Sequence) or not parts:
            raise ValueError("`Independent` takes a list of one or more distributions.")
        super().__init__(tuple(_as_part(part, f"parts[{i}]") for i, part in enumerate(parts)))

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    def _merged(self) -> Self:
        """With each run of parts of one family as a single part, which compiles only once."""
        runs = itertools.groupby(enumerate(self.parts), _kind)
        alike = ([part for _, part in run] for _, run in runs)
        return self.replace(
            parts=tuple(
                jax.tree.map(lambda *own: jnp.concatenate(own), *run) if run[1:] else run[0]
                for run in alike
            )
        )

    def _split(self, x: Any) -> list[Array]:
        ends = np.cumsum([0, *(part.dim for part in self.parts)])
        return [x[..., start:end] for start, end in itertools.pairwise(ends)]

    def _each(self, method: str, x: Array) -> list[Array]:
        return [
            getattr(part, method)(own) for part, own in zip(self.parts, self._split(x), strict=True)
        ]

    def _transform(self, u: Array) -> Array:
        return jnp.concatenate(self._each("_transform", u), -1)

    def _log_prob(self, x: Array) -> Array:
        return jnp.stack(self._each("_log_prob", x), -1).sum(-1)

    def _support(self) -> Support:
        lows, highs = zip(*(part._support() for part in self.parts), strict=True)
        return jnp.concatenate(lows), jnp.concatenate(highs)

    def _covers(self, other: Distribution | None) -> bool:
        return all(part._covers(None) for part in self.parts)

    def _held(self) -> Self:
        return self.replace(parts=tuple(part._held() for part in self.parts))

    def _continuous(self) -> np.ndarray:
        return np.concatenate([part._continuous() for part in self.parts])

    def _score(self, x: Array) -> Array:
        pairs = zip(self.parts, self._split(x), strict=True)
        return sum(
            (part._score(own) for part, own in pairs if is_traced(part)),
            jnp.zeros(x.shape[:-1], x.dtype),
        )

    def _from_normal(self, z: Array) -> Array:
        return jnp.concatenate(self._merged()._each("_from_normal", z), -1)

    def _to_normal(self, x: Array) -> Array:
        return jnp.concatenate(self._each("_to_normal", x), -1)

    def _blurred(self, z: Array) -> Array:
        return jnp.stack(self._merged()._each("_blurred", z), -1).any(-1)

    def _reweighted(self, x: Array, log_ratio: Callable[[Array], Array]) -> Array:
        pieces = self._split(x)

        def rest(scores: list[Array]) -> Array:
            if len(scores) == len(pieces):
                return log_ratio(jnp.concatenate(scores, -1))
            done = len(scores)
            return self.parts[done]._reweighted(pieces[done], lambda z: rest([*scores, z]))

        return rest([])
