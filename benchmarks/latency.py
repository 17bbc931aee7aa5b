"""Time to answer, as ratios to a peer in the same run. Run it on an idle machine."""

import multiprocessing
import time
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


def _nuts(**_: Any) -> Any:
    chain = MCMC(NUTS(schools_centered), num_warmup=1000, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0))
    return chain.get_samples()


def _example_1(dim: int) -> tuple[Any, ...]:
    return odd_on_cube, jnis.Normal(np.zeros(dim)), jnis.Uniform(-np.ones(dim), 1)


def _nis(dim: int) -> Any:
    options = {"pilot_fraction": 4 / 9, "split_signs": True, "points": "iid", "n": 10_000}
    return partial(jnis.nis, *_example_1(dim), **options)


CALLS = {
    "NUTS, eight schools": lambda: _nuts,
    "`posterior`, eight schools": lambda: partial(jnis.posterior, schools_centered),
    "`integrate`, 1 dimension": lambda: partial(jnis.integrate, lambda x: jnp.cos(x[0]), (0, 1)),
    "`integrate`, 5 dimensions": FIRST["corner-5"].estimator,
    "`probability`, 6 dimensions": EVENTS["rp8-6"].estimator,
    "NIS+/-, 4 dimensions": partial(_nis, 4),
    "NIS+/-, 8 dimensions": partial(_nis, 8),
}


def _in_new_process(name: str) -> tuple[float, float]:
    """The first call's seconds, and those spent compiling in three more with other settings."""
    jax.config.update("jax_enable_x64", True)
    run, compiling = CALLS[name](), []
    first = harness.timed(lambda: run(key=0))[1]
    if name.startswith("N"):
        return first, np.nan
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("/compile/" in event))
    )
    for options in ({"n": 2**15}, {"n": 50_000, "rtol": 1e-2}, {"n": 2**18, "rtol": 1e-3}):
        jax.block_until_ready(run(key=1, **options))
    return first, sum(compiling)


def first_calls() -> None:
    """Each in a process of its own, with no cache."""
    harness.header("first call", "seconds", "over NUTS's", "later compiling, over the first call")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        times = {name: pool.apply(_in_new_process, (name,)) for name in CALLS}
    for name, (first, later) in times.items():
        harness.row([name, first, first / times["NUTS, eight schools"][0], later / first])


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


def warm_calls() -> None:
    """Beside vegas, crude Monte Carlo, and a loop over vegas."""
    harness.header("warm", "seconds", "peer", "times the peer's")
    times = {
        name: (
            harness.warm_time(partial(p.estimator(), key=0), repeats=1),
            harness.warm_time(run_vegas, p, SCHEDULES[1], 0, repeats=2),
            p.dim,
        )
        for name, p in (PUBLISHED | FIRST).items()
    }
    for title, most in [("an integral at 2^17", np.inf), ("those in up to 3 dimensions", 3)]:
        ours, theirs = np.array([pair for *pair, dim in times.values() if dim <= most]).T
        harness.row(
            [title, harness.geometric_mean(ours), "vegas", harness.geometric_mean(ours / theirs)]
        )
    for dim in (4, 8):
        f, normal, _ = _example_1(dim)
        crude = partial(jnis.importance_sample, f, normal, normal, key=0, n=10_000, points="iid")
        ours = harness.warm_time(partial(_nis(dim), key=0))
        harness.row([f"NIS+/-, {dim} dimensions", ours, "crude", ours / harness.warm_time(crude)])

    centres, start = np.linspace(0.4, 0.6, 128), time.perf_counter()
    for centre in centres:
        integrator = vegas.Integrator([(0, 1)] * 4)
        f = vegas.lbatchintegrand(partial(_peak, np, centre=centre))
        integrator(f, nitn=4, neval=2**11)
        integrator(f, nitn=1, neval=2**13)
    theirs = time.perf_counter() - start
    one = partial(jnis.integrate, partial(_peak, jnp), [(0, 1)] * 4, key=0, n=2**14)
    batch = jax.jit(jax.vmap(lambda centre: one(args=(centre,)).value))
    first, ours = (harness.timed(batch, centres)[1] for _ in range(2))
    harness.row(["128 integrals at 2^14 under `vmap`", ours, "a loop over vegas", ours / theirs])
    print(f"\nThe batch's first call takes {first:.0f} s.")


if __name__ == "__main__":
    arguments = harness.start(__doc__, 100, only="first, tolerance or warm")
    parts = {"first": first_calls, "tolerance": partial(loose_tolerance, arguments.runs)}
    for part in harness.chosen(parts | {"warm": warm_calls}, arguments.only).values():
        part()
