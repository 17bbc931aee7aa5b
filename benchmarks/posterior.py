"""`posterior` at 2^17 evaluations, beside `laplace.py` and NumPyro's NUTS at equal warm time."""

import multiprocessing
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, initialize_model
from scipy import stats

import jnis
from benchmarks import harness, laplace
from benchmarks.posteriors_table import (
    OURS,
    POSTERIORS,
    Reference,
    data,
    design,
    reference,
    use_data,
)

WARM_UP = 500
CHANCE = 1e-3  # that a right run fails `is_right`


def is_right(estimate: jnis.Estimate, exact: Reference, slack: float = 0.0) -> bool:
    """Whether it is unflagged, with means and log evidence within the joint error bars."""
    found = np.append(exact.flat(estimate.value), estimate.log_evidence)
    bars = np.append(exact.flat(estimate.stderr), estimate.log_evidence_stderr)
    bars = np.hypot(bars, np.append(exact.stderr, exact.log_evidence_stderr))
    allowed = stats.t.isf(CHANCE / 2 / len(found), estimate.dof) * bars
    allowed += slack * np.append(exact.sd, 1)
    return bool(estimate.ok and np.all(abs(found - [*exact.mean, exact.log_evidence]) <= allowed))


def error(means: list[np.ndarray], exact: Reference, by_scatter: bool = False) -> float:
    """The RMSE of the means, in posterior deviations.

    A reference from a long run is no better than the estimates, so `by_scatter` takes their own
    deviation between keys. `is_right` checks for bias.
    """
    if by_scatter and exact.stderr.any():
        return float(np.sqrt(np.mean(np.var(means, 0, ddof=1) / exact.sd**2)))
    return float(np.sqrt(np.mean(((means - exact.mean) / exact.sd) ** 2)))


def with_laplace(model: Any, exact: Reference, runs: int) -> float:
    """Its error, or NaN if it flags most runs or is far off."""
    problem = laplace.Problem(model, exact.sites)
    try:
        found = [laplace.estimate(problem, seed) for seed in range(runs)]
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    means = [np.array(run["value"]) for run in found if run["ok"]]
    solved = 2 * len(means) > runs and error(means, exact) < 0.1
    return error(means, exact, True) if solved else np.nan


def compiled_nuts(model: Any, exact: Reference) -> Callable[[int, int], Any]:
    """The means from a seed and a number of draws, with no Python between draws."""
    info = initialize_model(jax.random.key(0), model)
    start, step = hmc(info.potential_fn, algo="NUTS")

    @jax.jit
    def run(seed: int, draws: int) -> Any:
        def advance(i: Any, carry: tuple) -> tuple:
            state = step(carry[0])
            sites = constrain_fn(model, (), {}, state.z, return_deterministic=True)
            values = jnp.hstack([sites[site].ravel() for site in exact.sites])
            return state, carry[1] + (i >= WARM_UP) * values / draws

        state = start(info.param_info.z, WARM_UP, rng_key=jax.random.key(seed), dense_mass=dense)
        return jax.lax.fori_loop(0, WARM_UP + draws, advance, (state, 0 * exact.mean))[1]

    dense = len(exact.mean) <= 30
    return run


def with_nuts(model: Any, exact: Reference, seconds: float, runs: int) -> float:
    """Its error in about `seconds`, and with no fewer than 500 draws."""
    run = compiled_nuts(model, exact)
    short, long = (harness.warm_time(run, 0, draws, repeats=1) for draws in (500, 3000))
    draws = 500 + max(int((seconds - short) / max(long - short, 1e-3) * 2500), 0)
    return error([np.asarray(run(seed, draws)) for seed in range(runs)], exact)


def models(problems: dict[str, Any], runs: int, peers: str | None) -> None:
    """The main table."""
    harness.header(
        "posterior", "d", "right", "flagged", "jnis", "Laplace", "NUTS", "MSE gain on Laplace",
        "log evidence", "warm, s",
    )  # fmt: skip
    gains = []
    for name, model in problems.items():
        exact, run = reference(name), partial(jnis.posterior, model)
        found, _, warm = harness.repeat(lambda seed, run=run: run(key=seed), runs)
        trusted = [e for e in found if e.ok] or found
        ours = error([exact.flat(e.value) for e in trusted], exact, True)
        theirs = harness.remembered(
            peers, f"{name} {runs}", partial(with_laplace, model, exact, runs)
        )
        gains.append(harness.gain(ours, theirs))
        evidence = np.sqrt(np.mean([(e.log_evidence - exact.log_evidence) ** 2 for e in trusted]))
        harness.row([
            name, len(exact.mean), sum(is_right(e, exact) for e in found),
            sum(not e.ok for e in found), ours, theirs, with_nuts(model, exact, warm, runs),
            gains[-1], evidence, warm,
        ])  # fmt: skip
    mean = harness.geometric_mean(gain for gain in gains if not np.isnan(gain))
    print(f"\nMSE {mean:,.1f} times below Laplace's, where that succeeds.")


def in_float32(names: list[str], runs: int, folder: str | None) -> None:
    """Right, to a thousandth of a deviation beyond the error bars, or flagged."""
    use_data(folder)
    warnings.simplefilter("ignore", jnis.EstimateWarning)
    harness.header("float32", "right", "flagged")
    for name in names:
        found = [jnis.posterior((POSTERIORS | OURS)[name], key=seed) for seed in range(runs)]
        right = sum(is_right(estimate, reference(name), 1e-3) for estimate in found)
        harness.row([name, right, sum(not estimate.ok for estimate in found)])


def regression(name: str) -> tuple[Callable[[Any, Any], Any], int]:
    """A regression's log density of `(xp, [*coefficients, sigma])`, and its dimension."""
    d = data(name)

    def normal(xp: Any, gaps: Any, scale: Any) -> Any:
        return (-0.5 * (gaps / scale) ** 2 - xp.log(scale * (2 * np.pi) ** 0.5)).sum(-1)

    if name == "kilpisjarvi":
        x, y = design(d["x"]), d["y"]
        centre, width = (np.array([d[f"{p}alpha"], d[f"{p}beta"]]) for p in ("pmu", "ps"))
    elif name == "kidiq":
        x, y = design(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"]), d["kid_score"]
    elif name == "sblrc":
        x, y = d["X"], d["y"]
    else:
        fields = ("diam1", "diam2", "canopy_height", "total_height", "density", "group")
        x, y = design(*(d[field] for field in fields)), d["weight"]
    log_prior = {
        "kilpisjarvi": lambda xp, p: normal(xp, p[..., :2] - centre, width),
        "kidiq": lambda xp, p: -xp.log(np.pi / 2 * 2.5 * (1 + (p[..., -1] / 2.5) ** 2)),
        "sblrc": lambda xp, p: normal(xp, p, 10.0) + np.log(2),
        "mesquite": lambda xp, p: 0.0,
    }[name]

    def log_density(xp: Any, p: Any) -> Any:
        return normal(xp, y - p[..., :-1] @ x.T, p[..., -1:]) + log_prior(xp, p)

    return log_density, x.shape[1] + 1


def natural_coordinates(runs: int) -> None:
    """The regressions through `posterior_expectation` with bounds."""
    harness.header("with bounds", "right, JAX likelihood", "right, NumPy likelihood")
    for name in ("kilpisjarvi", "kidiq", "sblrc", "mesquite"):
        (log_density, dim), exact = regression(name), reference(name)._replace(sites=("all",))
        bounds = [(-np.inf, np.inf)] * (dim - 1) + [(0, np.inf)]
        counts = []
        for likelihood in (partial(log_density, jnp), jnis.from_numpy(partial(log_density, np))):
            run = partial(jnis.posterior_expectation, lambda x: {"all": x}, likelihood, bounds)
            counts.append(sum(is_right(run(key=seed), exact) for seed in range(runs)))
        harness.row([name, *counts])


def _peaks(x: Any, centres: Any, widths: Any, masses: Any) -> Any:
    squares = (((x - centres) / widths[:, None]) ** 2).sum(1)
    return masses @ (jnp.exp(-squares / 2) / (widths * (2 * np.pi) ** 0.5) ** len(x))


def separate_peaks(count: int) -> None:
    """Coverage at 2^15 with 3 to 5 peaks of unequal width and mass, at random in 4 to 8 axes."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(count):
        dim, peaks = rng.choice([4, 6, 8]), rng.integers(3, 6)
        centres, widths = rng.uniform(0.15, 0.85, (5, dim)), rng.uniform(0.03, 0.08, 5)
        masses = rng.uniform(0.3, 1, 5) * (np.arange(5) < peaks)
        inside = np.diff(stats.norm.cdf([[[0]], [[1]]], centres, widths[:, None]), axis=0)[0]
        args = centres, widths, masses
        estimate = jnis.integrate(_peaks, [(0, 1)] * dim, key=seed, n=2**15, args=args)
        covered += harness.covered([estimate], masses @ inside.prod(1))
    print(f"\nSeparate peaks: {sum(covered)} of {len(covered)} unflagged runs cover, of {count}.")


if __name__ == "__main__":
    arguments = harness.start(
        __doc__,
        8,
        only="names, with commas",
        peers="a JSON file that keeps Laplace's errors",
        data="the folder of posteriordb's files",
    )
    problems = harness.chosen(POSTERIORS | OURS, arguments.only)
    use_data(arguments.data)
    for name in problems:
        reference(name)  # stops here if a file is missing
    # JAX remembers the precision in which it last converted an array, so this gets a new process.
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(in_float32, (list(problems), arguments.runs // 4, arguments.data))
    models(problems, arguments.runs, arguments.peers)
    if not arguments.only:
        natural_coordinates(arguments.runs)
        separate_peaks(200)
