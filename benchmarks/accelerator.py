"""Is jnis right and fast on this device? It needs only jnis's own dependencies.

It runs in float32 unless `--bits 64` is given. A row that would take over `PATIENCE` seconds
is left out, so the whole takes under 8 minutes on any device.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jnis
from benchmarks import harness

PATIENCE, DEADLINE = 15.0, 400.0
CUBE = [(0, 1)] * 6
_RNG, _BEGIN = np.random.default_rng(0), time.perf_counter()
DESIGN, TARGETS = _RNG.normal(size=(512, 6)), _RNG.normal(size=512)


def _in_time(seconds: float = 0.0) -> bool:
    return seconds < PATIENCE and time.perf_counter() - _BEGIN + seconds < DEADLINE


def peak(x: jax.Array, centre: Any = 0.4) -> jax.Array:
    """A normal density whose mass lies within the cube, but for 1e-8 of it."""
    return jax.scipy.stats.norm.pdf(x, centre, 0.065).prod()


def _regression(beta: jax.Array) -> jax.Array:
    """Its matrix product would show a reduced precision."""
    normal = jax.scipy.stats.norm.logpdf
    return normal(TARGETS - DESIGN @ beta).sum() + normal(beta).sum()


def first_calls() -> bool:
    """Each against its exact value. Returns whether all were right."""
    evidence = stats.multivariate_normal(cov=np.eye(512) + DESIGN @ DESIGN.T).logpdf(TARGETS)
    problems: dict[str, tuple[Callable[..., jnis.Estimate], float]] = {
        "`integrate`, a peak": (partial(jnis.integrate, peak, CUBE), 1),
        "`probability`, a curved margin": (
            partial(jnis.probability, lambda z: np.e**9 - jnp.exp(z).prod(), jnis.Normal([0] * 6)),
            stats.norm.sf(9 / 6**0.5),
        ),
        "`posterior`, a regression's log evidence": (
            partial(jnis.posterior, _regression, start=np.zeros(6)),
            evidence,
        ),
    }
    harness.header(
        "6 dimensions, 2^17", "error", "error bars off", "first call, s", "warm, s", "right"
    )
    verdicts = []
    for name, (run, exact) in problems.items():
        found, first, warm = harness.repeat(lambda key, run=run: run(key=key), 4)
        own = found[0]
        error, bar = abs(own.value / exact - 1), own.stderr / exact
        if own.log_evidence is not None:
            error, bar = abs(own.log_evidence - exact), own.log_evidence_stderr
        verdicts.append(bool(own.ok and error < 6 * bar + 1e-7 and error < 1e-2))
        harness.row([name, error, error / bar, first, warm, "yes" if verdicts[-1] else "NO"])
    return all(verdicts)


def _bare(n: int) -> Callable[[], jax.Array]:
    """`vmap` of the integrand at JAX's own random points, in chunks of up to 2^22."""
    size = min(n, 2**22)

    def chunk(key: jax.Array) -> jax.Array:
        return jax.vmap(peak)(jax.random.uniform(key, (size, 6))).mean()

    keys = jax.random.split(jax.random.key(0), n // size)
    return partial(jax.jit(lambda keys: jax.lax.map(chunk, keys).mean()), keys)


def _timings(run: Callable[[], Any]) -> Iterator[Any]:
    """A call's result and seconds, and those of the next, which has nothing to compile."""
    yield from harness.timed(run)
    yield harness.timed(run)[1]


def throughput() -> None:
    """Millions of evaluations a second."""
    harness.header("n", "error", "first call, s", "warm, s", "million a second", "bare `vmap`")
    rate = np.inf
    for bits in (17, 20, 24, 28):
        if not _in_time(2**bits / rate):
            harness.row([f"2^{bits}", "left out", "", "", "", ""])
            continue
        found, first, warm = _timings(partial(jnis.integrate, peak, CUBE, key=0, n=2**bits))
        rate, bare = (
            int(found.n_evals) / warm,
            2**bits / harness.warm_time(_bare(2**bits), repeats=2),
        )
        harness.row([f"2^{bits}", abs(found.value - 1), first, warm, rate / 1e6, bare / 1e6])


def batch() -> None:
    """4,096 integrals under `jit` and `vmap`, or as many as the time allows."""
    harness.header(
        "a batch at 2^14", "integrals", "RMS error", "flagged", "first call, s", "warm, s"
    )
    for method, each in ("product", 0.003), ("auto", 0.02):
        on_cpu = jax.default_backend() == "cpu"
        count = 4096 if not on_cpu or 4096 * each < PATIENCE else 256
        if not _in_time():
            harness.row([f'`"{method}"`', "left out", "", "", "", ""])
            continue

        def one(centre: jax.Array, method: str = method) -> tuple[jax.Array, jax.Array]:
            found = jnis.integrate(peak, CUBE, key=0, n=2**14, args=(centre,), method=method)
            return found.value, found.ok

        run = partial(jax.jit(jax.vmap(one)), jnp.linspace(0.4, 0.6, count))
        (values, ok), first, warm = _timings(run)
        harness.row(
            [f'`"{method}"`', count, harness.rmse(values, 1), int((~ok).sum()), first, warm]
        )


def kernel() -> None:
    """The polygon's, in nanoseconds for each of 2^22 points."""
    harness.header("polygon, d", "`transform`, ns", "`log_prob`, ns")
    for dim in (1, 3) if _in_time() else ():
        polygon = jnis.LBFP.fit(_RNG.normal(size=(10_000, dim)))
        x = jax.random.uniform(jax.random.key(0), (2**22, dim))
        seconds = (
            harness.warm_time(own, x, repeats=3)
            for own in map(jax.jit, (polygon.transform, polygon.log_prob))
        )
        harness.row([dim, *(1e9 * own / len(x) for own in seconds)])


if __name__ == "__main__":
    arguments = harness.start(__doc__, 1, bits=32, only="first, throughput, batch or kernel")
    parts = {"first": first_calls, "throughput": throughput, "batch": batch, "kernel": kernel}
    verdicts = [part() for part in harness.chosen(parts, arguments.only).values()]
    print(f"\n{time.perf_counter() - _BEGIN:.0f} s in all")
    raise SystemExit(False in verdicts)
