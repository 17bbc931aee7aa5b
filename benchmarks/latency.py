"""Time to answer, as ratios to a peer in the same run. Run it on an idle machine."""

import multiprocessing
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import vegas
from numpyro.infer import MCMC, NUTS

import jnis
from benchmarks import harness
from benchmarks.events_published import PUBLISHED as EVENTS
from benchmarks.integrals import SCHEDULES, run_vegas
from benchmarks.integrals_published import PUBLISHED
from benchmarks.integrals_table import FIRST, bell
from benchmarks.paper import odd_on_cube
from benchmarks.posteriors_table import schools_centered

NUTS_CALL = "NUTS, eight schools"


def _nuts(**_: Any) -> Any:
    chain = MCMC(NUTS(schools_centered), num_warmup=1000, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0))
    return chain.get_samples()


def _example_1(dim: int) -> tuple[Any, ...]:
    return odd_on_cube, jnis.Normal(np.zeros(dim)), jnis.Uniform(-np.ones(dim), 1)


def _nis(dim: int) -> Any:
    options = {"pilot_fraction": 4 / 9, "split_signs": True, "points": "iid", "n": 10_000}
    return partial(jnis.nis, *_example_1(dim), **options)


def _cosine() -> Any:
    return partial(jnis.integrate, lambda x: jnp.cos(x[0]), (0, 1))


def _jitted(make: Callable[[], Any]) -> Any:
    run = make()
    return jax.jit(lambda key: run(key=key))


# For each first call, what makes it, and what makes another call of the same dimension.
CALLS = {
    NUTS_CALL: (lambda: _nuts, None),
    "`integrate`, 1 dimension": (_cosine, FIRST["odd-1"].estimator),
    "`integrate`, 6 dimensions": (FIRST["lorentz-6"].estimator, FIRST["diagonal-6"].estimator),
    "`integrate`, 6 dimensions, smooth": (FIRST["oscillatory-6"].estimator, None),
    '`integrate`, 6 dimensions, `"product"`': (
        lambda: partial(FIRST["lorentz-6"].estimator(), method="product"),
        lambda: partial(FIRST["diagonal-6"].estimator(), method="product"),
    ),
    "`probability`, 6 dimensions": (
        EVENTS["rp8-6"].estimator,
        lambda: partial(jnis.probability, lambda z: 4 - z[0] + z[1:].var(), jnis.Normal([0] * 6)),
    ),
    "`posterior`, eight schools": (lambda: partial(jnis.posterior, schools_centered), None),
    "under `jit`: `integrate`, 1 dimension": (partial(_jitted, _cosine), None),
    "under `jit`: `integrate`, 6 dimensions": (
        partial(_jitted, FIRST["lorentz-6"].estimator),
        None,
    ),
    "under `jit`: `probability`, 6 dimensions": (partial(_jitted, EVENTS["rp8-6"].estimator), None),
    "NIS+/-, 4 dimensions": (partial(_nis, 4), None),
    "NIS+/-, 8 dimensions": (partial(_nis, 8), None),
}


def _in_new_process(name: str, cache: str | None = None) -> tuple[float, float, float]:
    """The seconds of the first call, of another integrand's, and of compiling for new settings."""
    jax.config.update("jax_enable_x64", True)
    if cache is not None:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    (make, make_another), compiling = CALLS[name], []
    run = make()
    first = harness.timed(lambda: run(key=0))[1]
    if make_another is None or cache is not None:
        return first, np.nan, np.nan
    another = harness.timed(partial(make_another(), key=0))[1]
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/compile/" in event))
    )
    for options in ({"n": 2**15}, {"n": 50_000, "rtol": 1e-2}, {"n": 2**18, "rtol": 1e-3}):
        jax.block_until_ready(run(key=1, **options))
    return first, another, sum(compiling)


def _apart(*given: Any) -> tuple[float, float, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_in_new_process, given)


def first_calls() -> None:
    """Each in a process of its own, with no cache: the median of three turns through them all."""
    turns = [[_apart(name) for name in CALLS] for _ in range(3)]
    times = dict(zip(CALLS, np.median(turns, 0), strict=True))
    nuts = times[NUTS_CALL][0]
    harness.header(
        "first call", "seconds", "over NUTS's", "another integrand", "new `n` and `rtol`"
    )
    for name, seconds in times.items():
        harness.row([name, seconds[0], *np.divide(seconds, nuts)])


def with_cache() -> None:
    """A first call in a new process, before and after JAX's persistent cache holds its code."""
    harness.header("first call", "empty cache, s", "filled cache, s")
    for name in ("`integrate`, 6 dimensions", "under `jit`: `integrate`, 6 dimensions"):
        with tempfile.TemporaryDirectory() as cache:
            harness.row([name, *(_apart(name, cache)[0] for _ in range(2))])


def loose_tolerance(runs: int) -> None:
    """What `rtol=1e-2` spends in 4 dimensions."""
    harness.header("`rtol=1e-2`", "median evaluations", "most", "coverage")
    for name, f, exact in [
        ("a peak of width 0.04", partial(bell, jnp, centre=0.4, std=0.04), 1),
        ("a smooth integrand", lambda x: jnp.exp(x.sum()), np.expm1(1) ** 4),
    ]:
        found = [jnis.integrate(f, [(0, 1)] * 4, key=seed, rtol=1e-2) for seed in range(runs)]
        spent = [int(estimate.n_evals) for estimate in found]
        harness.row([name, np.median(spent), max(spent), np.mean(harness.covered(found, exact))])


def _peak(xp: Any, x: Any, centre: Any) -> Any:
    return bell(xp, x, centre, 0.08)


def _vegas_loop(centres: np.ndarray) -> None:
    for centre in centres:
        integrator = vegas.Integrator([(0, 1)] * 4)
        f = vegas.lbatchintegrand(partial(_peak, np, centre=centre))
        integrator(f, nitn=4, neval=2**11)
        integrator(f, nitn=1, neval=2**13)


def warm_calls() -> None:
    """Beside vegas, a loop over vegas, and crude Monte Carlo."""
    harness.header("warm", "seconds", "peer", "times the peer's")
    methods, times = ("auto", "product"), []
    # Each problem is timed beside its peer, since a shared machine's speed drifts.
    for p in (PUBLISHED | FIRST).values():
        runs = [partial(p.estimator(), key=0, method=method) for method in methods]
        runs.append(partial(run_vegas, p, SCHEDULES[1], 0))
        turns = [[harness.timed(run)[1] for run in runs] for _ in range(4)]
        times.append(np.median(turns[1:], 0))
    *both, theirs = map(harness.geometric_mean, np.transpose(times))
    for method, ours in zip(methods, both, strict=True):
        harness.row([f'an integral at 2^17, `"{method}"`', ours, "vegas", ours / theirs])

    centres = np.linspace(0.4, 0.6, 128)
    theirs = harness.warm_time(_vegas_loop, centres, repeats=3)
    for method in ("auto", "product"):
        one = partial(
            jnis.integrate, partial(_peak, jnp), [(0, 1)] * 4, key=0, n=2**14, method=method
        )
        batch = jax.jit(jax.vmap(lambda centre, one=one: one(args=(centre,)).value))
        ours = harness.warm_time(batch, centres, repeats=3)
        harness.row(
            [
                f'128 integrals at 2^14 under `vmap`, `"{method}"`',
                ours,
                "a loop over vegas",
                ours / theirs,
            ]
        )

    for dim in (4, 8):
        f, normal, _ = _example_1(dim)
        crude = partial(jnis.importance_sample, f, normal, normal, key=0, n=10_000, points="iid")
        ours = harness.warm_time(partial(_nis(dim), key=0))
        harness.row([f"NIS+/-, {dim} dimensions", ours, "crude", ours / harness.warm_time(crude)])


def error_for_time(runs: int) -> None:
    """MSE × warm time on the published integrals, against vegas at its best schedule in that."""
    harness.header(
        "problem", "jnis", "seconds", "vegas", "seconds", "gain in MSE × time", 'with `"product"`'
    )

    def measured(run: Callable[[int], Any], exact: float) -> tuple[float, float]:
        found, _, seconds = harness.repeat(run, runs)
        return harness.rmse(found, exact), seconds

    def cost(pair: tuple[float, float]) -> float:
        return pair[0] ** 2 * pair[1]

    gains = []
    for name, p in PUBLISHED.items():
        run = p.estimator()
        ours = [
            measured(lambda key, m=m, run=run: run(key=key, method=m), p.exact)
            for m in ("auto", "product")
        ]
        theirs = min((measured(partial(run_vegas, p, own), p.exact) for own in SCHEDULES), key=cost)
        gains.append([cost(theirs) / cost(own) for own in ours])
        harness.row([name, *ours[0], *theirs, *gains[-1]])
    harness.row(
        ["geometric mean", "", "", "", "", *map(harness.geometric_mean, zip(*gains, strict=True))]
    )


if __name__ == "__main__":
    arguments = harness.start(__doc__, 32, only="first, cache, warm, error or tolerance")
    parts = {
        "first": first_calls,
        "cache": with_cache,
        "warm": warm_calls,
        "error": partial(error_for_time, arguments.runs),
        "tolerance": partial(loose_tolerance, arguments.runs),
    }
    for part in harness.chosen(parts, arguments.only).values():
        part()
