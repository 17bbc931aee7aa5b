"""Every continuous family of SciPy and NumPyro, as jnis takes it, against the library's own.

Quantiles and densities are compared out to 8 normal scores, and `expectation` with the mean. Each
case is right, flagged, refused or WRONG.
"""

import inspect
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import numpyro.distributions as numpyro
from scipy import stats
from scipy.stats._distr_params import distcont

import jnis
from benchmarks import harness
from jnis.distributions.adapters import as_distribution

SCORES = np.array([-8.0, -6, -4, -2, -0.5, 0.3, 2, 4, 6, 8])
# SciPy finds each of their quantiles by searching a numerical integral: minutes for each mean.
SLOW = {"levy_stable", "studentized_range"}
_VALUES = {"low": 0.2, "high": 2.5, "df": 5.0, "alpha": 4.0, "mean": 0.3, "quantile": 0.3}


def scipy_families() -> Iterator[tuple[str, Any]]:
    """With the parameters that SciPy tests them at."""
    for name, shapes in dict(distcont).items():
        if name not in SLOW:
            yield name, getattr(stats, name)(*shapes)


def numpyro_families() -> Iterator[tuple[str, Any]]:
    """The scalar, continuous ones whose parameters are numbers."""
    for name, kind in sorted(vars(numpyro.continuous).items()):
        if inspect.isclass(kind) and issubclass(kind, numpyro.Distribution):
            names = [n for n in inspect.signature(kind).parameters if n != "validate_args"]
            try:
                source = kind(**{n: _VALUES.get(n, 3.5 + i) for i, n in enumerate(names)})
                if source.shape() == () and np.isfinite(source.log_prob(source.sample(_key()))):
                    yield f"numpyro.{name}", source
            except (
                TypeError,
                ValueError,
                AttributeError,
                AssertionError,
                IndexError,
                NotImplementedError,
            ):
                continue


def _key() -> Any:
    return jax.random.key(0)


def _ask(source: Any, method: str, *x: Any) -> Any:
    """The library's own answer in float64, or NaN if it has none."""
    try:
        with jax.enable_x64(True):
            found = getattr(source, method)
            return np.asarray(found(*x) if callable(found) else found, float)
    except (NotImplementedError, ImportError, AttributeError):
        return np.full(np.shape(x[0]) if x else (), np.nan)


def disagreement(source: Any, ours: Any) -> str:
    """What differs, of the points that jnis does not itself mark as out of reach."""
    z = jax.numpy.asarray(SCORES[:, None])
    x, marked = jax.jit(lambda q: (q._from_normal(z), q._blurred(z)))(ours)
    log_density, eps = np.asarray(jax.jit(lambda q: q.log_prob(x))(ours)), np.finfo(x.dtype).eps
    x = np.asarray(x[:, 0], float)
    if not np.isfinite(x).all() or (np.diff(x) < -100 * eps * abs(x[1:])).any():
        return "quantiles are not finite and rising"
    # A quantile is right if the library's CDF passes its probability within a few roundings of it.
    step = 100 * eps * (abs(x) + abs(x[5] - x[4]) * (abs(SCORES) < 3)) + 1e-37
    below, above = (_ask(source, "cdf", x + sign * step) for sign in (-1, 1))
    p = stats.norm.cdf(SCORES)
    slack = 0.03 * np.minimum(p, 1 - p) + 1e-14
    if (~marked & ((below > p + slack) | (above < p - slack))).any():
        return "quantiles"
    method = "logpdf" if hasattr(source, "logpdf") else "log_prob"
    near = np.array([_ask(source, method, x + sign * step) for sign in (-1, 0, 1)])
    allowed = np.ptp(near, axis=0) + 1e3 * eps * (1 + abs(near[1]))
    return "log_prob" if (abs(log_density - near[1]) > allowed).any() else ""


def verdict(source: Any, n: int = 2**11) -> str:
    """In the present precision."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            ours = as_distribution(source, "source")
        except (TypeError, ValueError) as error:
            return f"refused: {error}"
        if differs := disagreement(source, ours):
            return f"WRONG: {differs}"
        estimate, mean = jnis.expectation(_first, ours, key=0, n=n), _ask(source, "mean")
    if not estimate.ok:
        return f"flagged: {estimate!r}, where the mean is {mean:.6g}"
    # Many of SciPy's means are numerical integrals themselves.
    off = abs(estimate.value - mean) > 10 * estimate.stderr + 1e-6 * (1 + abs(mean))
    return f"WRONG: {estimate!r}, where the mean is {mean:.8g}" if off else "right"


def _first(x: Any) -> Any:
    return x[0]


if __name__ == "__main__":
    only = harness.start(__doc__, 1, only="names, with commas").only
    counts: Counter[tuple[str, str]] = Counter()
    for precision in ("float64", "float32"):
        jax.config.update("jax_enable_x64", precision == "float64")
        for name, source in harness.chosen(
            dict([*scipy_families(), *numpyro_families()]), only
        ).items():
            found = verdict(source)
            counts[precision, found.split(":")[0]] += 1
            if found != "right":
                print(f"{precision} {name}: {found[:110]}", flush=True)
    kinds = ("right", "flagged", "refused", "WRONG")
    harness.header("precision", *kinds)
    for precision in ("float64", "float32"):
        harness.row([precision, *(counts[precision, kind] for kind in kinds)])
