"""Quantiles for a SciPy family that has none of its own.

SciPy would search for each one through sums or integrals, with no bound on time or memory.
"""

import functools
import types
from typing import Any

import numpy as np

_MOST_ATOMS = 2**21
_RESOLUTION = 1e-13  # of a continuous family's interpolated quantiles, in probability


class _Table:
    """The methods of `source` that need no search, and others in place of the rest."""

    def __init__(self, source: Any) -> None:
        self.dist, self.support = getattr(source, "dist", source), source.support
        self.logpdf = self.logpmf = getattr(source, "logpmf", None) or source.logpdf


class _Atoms(_Table):
    """A discrete family, out to where its probabilities fade or `_MOST_ATOMS` end."""

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        low, high = source.support()
        anchor = next((end for end in (low, high) if np.isfinite(end)), 0)
        for reach in 2 ** np.arange(5, _MOST_ATOMS.bit_length()):
            values = np.arange(max(low, anchor - reach), min(high, anchor + reach) + 1, dtype=float)
            with np.errstate(all="ignore"):
                masses = np.nan_to_num(source.pmf(values), posinf=0)
            outer = masses[abs(values - anchor) > reach / 2].sum()
            if masses.sum() > 1 - 1e-6 and outer < 1e-20:
                break
        # No quantile is given where what lies beyond the table could matter.
        self.least = 10 * max(outer, abs(1 - masses.sum()) * (masses.sum() < 1 - 1e-6))
        self.cut = values[0] > low, values[-1] < high
        self.values, self.below = values, np.append(0, np.cumsum(masses))
        self.above = np.append(np.cumsum(masses[::-1])[::-1], 0)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self.below[np.searchsorted(self.values, x, "right")]

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self.above[np.searchsorted(self.values, x, "right")]

    def ppf(self, p: np.ndarray) -> np.ndarray:
        found = self.values.take(np.searchsorted(self.below[1:], p), mode="clip")
        return np.where(p < self.least * self.cut[0], np.nan, found)

    def isf(self, p: np.ndarray) -> np.ndarray:
        found = self.values.take(np.searchsorted(-self.above[1:], -p), mode="clip")
        return np.where(p < self.least * self.cut[1], np.nan, found)


class _Interpolated(_Table):
    """A continuous family with a density alone, by Derflinger, Hörmann and Leydold's inversion."""

    def __init__(self, source: Any) -> None:
        from scipy.stats.sampling import NumericalInversePolynomial, UNURANError

        super().__init__(source)
        low, high = source.support()
        offsets = np.geomspace(1e-12, 1e12, 2**14)
        anchor = next((end for end in (low, high) if np.isfinite(end)), 0)
        with np.errstate(all="ignore"):
            masses = np.nan_to_num(source.pdf(anchor + np.outer([-1, 1], offsets)), posinf=0)
            side, rung = np.unravel_index(np.argmax(masses * offsets), masses.shape)
            try:
                self.inverse = NumericalInversePolynomial(
                    types.SimpleNamespace(pdf=lambda x: float(np.nan_to_num(source.pdf(x)))),
                    center=anchor + (2 * side - 1) * offsets[rung],
                    domain=(low, high),
                    u_resolution=_RESOLUTION,
                )
            except UNURANError as error:
                raise ValueError(
                    f"This SciPy family has only a density, which cannot be inverted ({error}). "
                    "Give it a `_cdf` or a `_ppf`."
                ) from None
        self.cdf = self.inverse.cdf

    def sf(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.inverse.cdf(x)

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return np.where(p < 100 * _RESOLUTION, np.nan, self.inverse.ppf(p))

    def isf(self, p: np.ndarray) -> np.ndarray:
        return np.where(p < 100 * _RESOLUTION, np.nan, self.inverse.ppf(1 - p))


@functools.lru_cache(maxsize=16)
def with_quantiles(source: Any) -> Any:
    """`source`, or a table of it if it has scalar parameters and no quantiles of its own."""
    from scipy.stats import rv_continuous, rv_discrete

    kind: Any = type(getattr(source, "dist", source))
    if not issubclass(kind, rv_continuous | rv_discrete):
        return source
    given = *getattr(source, "args", ()), *getattr(source, "kwds", {}).values()
    if any(map(np.ndim, given)) or np.isnan(source.support()).any():
        return source
    if kind._ppf is rv_discrete._ppf and issubclass(kind, rv_discrete):
        return _Atoms(source)
    searched = kind._ppf is rv_continuous._ppf and kind._cdf is rv_continuous._cdf
    return _Interpolated(source) if searched else source
