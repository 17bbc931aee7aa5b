"""Neddermeyer's Examples 1 to 3: relative efficiency (the baseline's MSE over the method's)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from jax import Array

import jnis
from benchmarks import harness

N = 10_000
POINT_SETS = ("iid", "stratified", "sobol")


def odd_on_cube(x: Array) -> Array:
    """Example 1's integrand."""
    return x[0] * jnp.all(jnp.abs(x) <= 1)


def call_payoff(z: Array, strike: Any) -> Array:
    """Example 2's discounted payoff."""
    return np.exp(-0.1) * jnp.maximum(100 * jnp.exp(0.08 + 0.2 * z[0]) - strike, 0)


def call_price(strike: float) -> float:
    """Its Black-Scholes price."""
    low = (np.log(100 / strike) + 0.08) / 0.2
    cdf = scipy.stats.norm.cdf
    return float(100 * cdf(low + 0.2) - strike * np.exp(-0.1) * cdf(low))


def bent_density(a: float, x: Array) -> Array:
    """Example 3's log density, up to a constant."""
    inside = (x[0] >= -1) & (x[0] <= 4)
    return jnp.where(inside, -0.5 * ((x[1] - jnp.abs(x[0])) / (0.3 * a)) ** 2, -jnp.inf)


def _mse(method: Callable[..., jnis.Estimate], exact: float, runs: int, **options: Any) -> float:
    return float(np.mean([(method(key=s, **options).value - exact) ** 2 for s in range(runs)]))


def example_1(runs: int) -> None:
    """Table 1, against the exact variance of crude Monte Carlo."""
    harness.header("Example 1", "d", "published", *POINT_SETS)
    for d, crude, published in [
        (1, 0.1987, (1.6, 1.7, 51.3)),
        (4, 0.06324, (4.2, 3.8, 22.0)),
        (8, 0.01374, (26.3, 5.4, 37.4)),
    ]:
        problem = (odd_on_cube, jnis.Normal(np.zeros(d)), jnis.Uniform(-np.ones(d), 1))
        methods = {
            "IS": partial(jnis.importance_sample, *problem),
            "NIS": partial(jnis.nis, *problem, pilot_fraction=0.15),
            "NIS+/-": partial(jnis.nis, *problem, pilot_fraction=4 / 9, split_signs=True),
        }
        for (name, method), figure in zip(methods.items(), published, strict=True):
            count = runs // 4 if d == 8 and name != "IS" else runs
            gains = [crude / N / _mse(method, 0, count, n=N, points=p) for p in POINT_SETS]
            harness.row([name, d, figure, *gains])


def example_2(runs: int, plot: str | None) -> None:
    """The call option, against crude Monte Carlo and the best change of drift."""
    sizes, curves = (1_000, 3_000, N, 30_000), {}
    normal, trial = jnis.Normal(), jnis.Uniform(-5, 5)
    harness.header("Example 2", "K", *(f"iid, N = {n:,}" for n in sizes), *POINT_SETS[1:])
    for strike in (90.0, 130.0):
        z = np.linspace(-10, 10, 200_001)
        payoff, density = np.asarray(call_payoff(z[None], strike)), scipy.stats.norm.pdf(z)
        exact, squares = call_price(strike), payoff**2 * density * (z[1] - z[0])
        drift = scipy.optimize.minimize_scalar(
            lambda m, s=squares, z=z: s @ np.exp(m * m / 2 - m * z), bounds=(0, 4)
        ).x
        for name, method in {
            "best drift": partial(jnis.importance_sample, call_payoff, normal, jnis.Normal(drift)),
            "NIS": partial(jnis.nis, call_payoff, normal, trial, pilot_fraction=4 / 9),
            "NSIS": partial(jnis.nsis, call_payoff, normal, trial, pilot_fraction=0.05),
        }.items():
            cases = [(n, "iid") for n in sizes] + [(N, points) for points in POINT_SETS[1:]]
            errors = [_mse(method, exact, runs, n=n, points=p, args=(strike,)) for n, p in cases]
            crude = squares.sum() - exact**2
            harness.row(
                [
                    name,
                    int(strike),
                    *(crude / n / e for (n, _), e in zip(cases, errors, strict=True)),
                ]
            )
            curves[strike, name] = errors[: len(sizes)]
    if plot:
        _plot_rates(sizes, curves, plot)


def _plot_rates(sizes: tuple[int, ...], curves: dict[Any, Any], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    panels = dict(zip((90.0, 130.0), figure.subplots(1, 2), strict=True))
    for (strike, name), errors in curves.items():
        slope = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
        panels[strike].loglog(sizes, errors, "o-", label=f"{name}: slope {slope:.2f}")
        panels[strike].set(title=f"Call, K = {strike:.0f}", xlabel="N", ylabel="MSE")
        panels[strike].legend()
    figure.savefig(path, dpi=110)


def example_3(runs: int) -> None:
    """Table 3, against self-normalized sampling from the trial density with i.i.d. points."""
    harness.header("Example 3, NSIS", "a", "published", "iid, h = 1.09", *POINT_SETS)
    trial = jnis.Uniform([-4, -4], [7, 8])
    for name, f, exact, published in [
        ("E[X2]", lambda x: x[1], 1.7, (9.38, 4.75)),
        ("P(X1 < 0)", lambda x: x[0] < 0, 0.2, (11.06, 5.77)),
    ]:
        for a, figure in zip((0.75, 3.5), published, strict=True):
            problem = (f, partial(bent_density, a), trial)
            plain = partial(jnis.importance_sample, *problem, self_normalize=True)
            base = float(plain(key=0, n=2**22, points="iid").stderr ** 2) * 2**22 / N
            method = partial(jnis.nsis, *problem, n=N, pilot_fraction=0.2)
            settings = [{"points": "iid", "bin_width": 1.09}, *({"points": p} for p in POINT_SETS)]
            harness.row(
                [name, a, figure, *(base / _mse(method, exact, runs, **s) for s in settings)]
            )


if __name__ == "__main__":
    arguments = harness.start(__doc__, 400, plot="where to save Example 2's plot")
    example_1(arguments.runs)
    example_2(arguments.runs, arguments.plot)
    example_3(arguments.runs)
