"""SciPy's distributions, as ours.

A family that we have becomes ours, which runs on the device, is accurate far into the tails and
can be saved. Any other is evaluated on the host, as far out as its own methods prove right.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr

from jnis.core.inputs import as_real
from jnis.core.types import (
    Support,
)
from jnis.distributions.affine import Affine
from jnis.distributions.base import Distribution
from jnis.distributions.derived import MultivariateT
from jnis.distributions.elementary import Cauchy, Exponential, Gumbel, HalfCauchy, Uniform, Weibull
from jnis.distributions.family import Family
from jnis.distributions.incomplete import Beta, Gamma, StudentT
from jnis.distributions.normal import LogNormal, Normal, TruncatedNormal
from jnis.distributions.tabulated import with_quantiles
from jnis.distributions.triangular import Triangular
from jnis.functions.callbacks import host_callback

# By SciPy's name: from the shape parameters to the distribution with loc 0 and scale 1.
_STANDARD: dict[str, Callable[..., Distribution]] = {
    "beta": Beta,
    "cauchy": Cauchy,
    "chi2": lambda df: Gamma(df / 2, 0.5),
    "expon": Exponential,
    "gamma": Gamma,
    "gumbel_r": Gumbel,
    "halfcauchy": HalfCauchy,
    "halfnorm": lambda: TruncatedNormal(low=0),
    "lognorm": lambda s: LogNormal(0, s),
    "norm": Normal,
    "rayleigh": lambda: Weibull(2, 2**0.5),
    "t": StudentT,
    "weibull_min": Weibull,
}
# These take loc and scale too. Moving them afterwards would round an end that lies at 0.
_PLACED: dict[str, Callable[..., Distribution]] = {
    "triang": lambda c, loc, scale: Triangular(loc, loc + c * scale, loc + scale),
    "truncnorm": lambda a, b, m, s: TruncatedNormal(m, s, m + a * s, m + b * s),
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
}
_NEW_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf"}  # since `scipy.stats.Normal`
_PROBES = np.concatenate([np.arange(2, 9, 0.5), [9, 10, 12, 15, 20, 28, 37]])  # normal scores
_SLACK = 1.02  # how far a probability may be from the one that its quantile was asked for


def _ask(source: Any, method: str, x: Any) -> np.ndarray:
    """A method by its classic name, quietly, since what it gives is checked."""
    if method == "logpdf" and _is_discrete(source):
        method = "logpmf"
    function = getattr(source, method, None) or getattr(source, _NEW_NAMES[method])
    with np.errstate(all="ignore"):
        return np.asarray(function(x), float)


def _is_discrete(source: Any) -> bool:
    kinds = [kind.__name__ for kind in type(getattr(source, "dist", source)).__mro__]
    return "rv_discrete" in kinds or "DiscreteDistribution" in kinds


def _is_sound(source: Any, sign: int, p: float) -> bool:
    """Whether the quantile with a tail `p` agrees with the tail function, or with the density."""
    inverse, tail = ("ppf", "cdf") if sign < 0 else ("isf", "sf")
    x = _ask(source, inverse, p)
    step = sign * (1 if _is_discrete(source) else np.maximum(1e-13 * abs(x), 1e-300))
    right = _ask(source, tail, x + step) <= p * _SLACK
    right &= _ask(source, tail, x - step) >= p / _SLACK
    if not right.all():
        width = abs(_ask(source, inverse, p * 1.1) - _ask(source, inverse, p / 1.1))
        mass = width * np.exp(_ask(source, "logpdf", x))
        right |= abs(mass / (p * (1.1 - 1 / 1.1)) - 1) < _SLACK - 1
    return bool((right & np.isfinite(x)).all())


@functools.lru_cache(maxsize=256)
def _reach(source: Any, sign: int) -> float:
    """The normal score out to which a tail's quantiles are sound. Many come from `ppf(1 - p)`.

    One that raises is not sound, and points beyond it are flagged like any others.
    """
    reach = 0.0
    with (
        warnings.catch_warnings(action="ignore"),
        contextlib.suppress(ArithmeticError, RuntimeError, ValueError),
    ):
        for score in _PROBES:
            if not _is_sound(source, sign, ndtr(-score)):
                break
            reach = float(score)
    return reach


@functools.lru_cache(maxsize=256)
def _ends(source: Any) -> tuple[Any, Any]:
    """Of the support. A circular family claims the whole line, where its CDF goes on rising."""
    low, high = source.support()
    if np.isfinite(high).all() or _is_discrete(source):
        return low, high
    first, last = _ask(source, "ppf", 0.01), _ask(source, "isf", 0.01)
    # However concentrated it is, one of these lies more than a turn away.
    far = last + np.multiply.outer([10, 1e3, 1e5], last - first)
    if not (_ask(source, "cdf", far) > 1.5).any():
        return low, high
    return _ask(source, "ppf", 1e-14), _ask(source, "isf", 1e-14)


class FromSciPy(Family, static=("source", "size", "reach")):
    """Independent axes of a continuous `scipy.stats` distribution, evaluated on the host."""

    source: Any
    size: int
    reach: tuple[float, float]  # scores beyond which points are held back, and marked
    lowest: ClassVar[float | None] = None
    piles_up: ClassVar[bool] = True

    @property
    def dim(self) -> int:
        return self.size

    def _on_host(self, function: Callable[[np.ndarray], np.ndarray], x: Array) -> Array:
        def call(x: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                return function(x.astype(float)).astype(x.dtype)

        return host_callback(call, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    def _call(self, method: str, x: Array) -> Array:
        return self._on_host(functools.partial(_ask, self.source, method), x)

    def _invert(self, signed: np.ndarray) -> np.ndarray:
        """Quantiles, from lower tails and minus upper tails."""
        x = np.empty_like(signed)
        for method, own, reach in zip(
            ("ppf", "isf"), (signed > 0, ~(signed > 0)), self.reach, strict=True
        ):
            p = np.maximum(abs(signed), ndtr(-reach))
            if self.size > 1:
                x[own] = _ask(self.source, method, np.where(own, p, 0.5))[own]
            elif own.any():
                x[own] = _ask(self.source, method, p[own]).ravel()
        return x

    def _quantile(self, lower: Array, upper: Array) -> Array:
        return self._on_host(self._invert, jnp.where(lower < upper, lower, -upper))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._call("cdf", x), self._call("sf", x)

    def _log_density(self, x: Array) -> Array:
        return self._call("logpdf", x)

    def _support(self) -> Support:
        low, high = (as_real(end + np.zeros(self.dim), "support") for end in _ends(self.source))
        return low, high

    def _blurred(self, z: Array) -> Array:
        return ((z < -self.reach[0]) | (z > self.reach[1])).any(-1) | super()._blurred(z)


class Discrete(FromSciPy):
    """The same for a discrete one, whose `log_prob` is that of its probabilities."""

    piles_up: ClassVar[bool] = False
    atoms: ClassVar[bool] = True
    jumps: ClassVar[bool] = True

    def _finite_quantile(self, lower: Array, upper: Array) -> Array:
        tiny = np.finfo(lower.dtype).tiny
        return self._quantile(jnp.maximum(lower, tiny), jnp.maximum(upper, tiny))


def is_scipy(value: object) -> bool:
    """Whether `value` is one of SciPy's distributions, or behaves as one."""
    in_stats = type(value).__module__.startswith("scipy.stats") and hasattr(value, "logpdf")
    return in_stats or hasattr(value, "ppf") or hasattr(value, "iccdf")


def _as_ours(frozen: Any) -> Distribution | None:
    """Our own family, if it is that one and we take its parameters."""
    from scipy import stats

    family = getattr(getattr(frozen, "dist", None), "name", None)
    if family not in _STANDARD | _PLACED or type(frozen.dist) is not type(getattr(stats, family)):
        return None
    names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    *shapes, loc, scale = np.broadcast_arrays(*(np.array(given[n], float, ndmin=1) for n in names))
    try:
        if family in _PLACED:
            return _PLACED[family](*shapes, loc, scale)
        standard = _STANDARD[family](*shapes)
    except ValueError:
        return None
    standard = jax.tree.map(lambda a: a + np.zeros(len(loc), a.dtype), standard)
    return Affine(standard, as_real(loc, "loc"), as_real(scale, "scale"))


def _multivariate(source: Any, name: str) -> Distribution:
    kind = type(source).__name__
    if kind == "multivariate_t_frozen":
        frame = Normal(source.loc, cov=source.shape)
        return frame if np.isinf(source.df) else MultivariateT.of(source.df, frame)
    if kind != "multivariate_normal_frozen":
        raise TypeError(
            f"`{name}`: SciPy's {kind} has no quantile function. Freeze it with its parameters, "
            "or pass its log density, written with jax.numpy, to jnis.posterior."
        )
    if source.cov_object.rank < source.dim:
        raise ValueError(f"`{name}` has a singular covariance. Drop the dependent axes.")
    try:
        upper = np.linalg.qr(source.cov_object.colorize(np.eye(source.dim)))[1]
        root = upper.T * np.sign(upper.diagonal())
    except (NotImplementedError, AttributeError):
        root = np.linalg.cholesky(source.cov)
    return Normal._from_root(source.mean, root)


def from_scipy(source: Any, name: str) -> Distribution:
    """A distribution of any of SciPy's kinds, with scalar or vector parameters."""
    if not (hasattr(source, "ppf") or hasattr(source, "iccdf")):
        return _multivariate(source, name)
    if getattr(source, "numargs", 0) or isinstance(source, type):
        raise TypeError(f"`{name}` needs its parameters, as in scipy.stats.gamma(2).")
    source = with_quantiles(source) if isinstance(source, Hashable) else source
    median = _ask(source, "ppf", 0.5)
    if median.ndim > 1 or not median.size:
        raise ValueError(f"`{name}` must have scalar or vector parameters, got {median.shape}.")
    if np.isnan(median).any():
        raise ValueError(f"`{name}` has parameters that SciPy rejects.")
    if type(source).__name__ in ("Normal", "StandardNormal") and hasattr(source, "sigma"):
        return Normal(source.mu, source.sigma)
    if (ours := _as_ours(source)) is not None:
        return ours
    reach = _reach(source, -1), _reach(source, 1)
    if not all(reach):
        raise ValueError(f"`{name}` has quantiles that disagree with its own CDF and density.")
    return (Discrete if _is_discrete(source) else FromSciPy)(source, median.size, reach)
