"""`probability` beside OpenTURNS's cross-entropy, subset sampling and NAIS, at 2^15 evaluations."""

import time
from functools import partial

import numpy as np
import openturns as ot

from benchmarks import harness
from benchmarks.events_table import FIRST, SECOND, Event, plane

N = 2**15
PEERS = ("cross-entropy", "subset", "NAIS")
PATIENCE = 20  # seconds, after which a run is abandoned and counts as an estimate of 0
QUANTILES = (0.1, 0.25)  # each peer is reported at the better of these


def run_peer(problem: Event, peer: str, quantile: float, size: int, seed: int) -> tuple[float, int]:
    """One call with `size` points a level: its estimate, and the evaluations it spent."""
    spent, deadline = [], time.perf_counter() + PATIENCE

    def g(x: ot.Sample) -> np.ndarray:
        spent.append(len(x))
        if sum(spent) > 4 * N or time.perf_counter() > deadline:
            raise RuntimeError("over budget")
        return problem.function(np, np.asarray(x))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    model = ot.PythonFunction(problem.dim, 1, func_sample=g)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(problem.dim)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)
    kind = (ot.StandardSpaceCrossEntropyImportanceSampling, ot.SubsetSampling, ot.NAIS)[
        PEERS.index(peer)
    ]
    algorithm = kind(event, 2.0, quantile) if peer == "subset" else kind(event, quantile)
    algorithm.setMaximumOuterSampling(size // 20)
    algorithm.setBlockSize(20)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    try:
        algorithm.run()
    except (RuntimeError, TypeError):
        return 0.0, sum(spent)
    return algorithm.getResult().getProbabilityEstimate(), sum(spent)


def best_of_peer(
    problem: Event, peer: str, runs: int, rival: float = np.inf
) -> tuple[float, float]:
    """A peer's error and time. A short run first counts its levels, to divide the budget.

    Slow NAIS stops after three seeds if each is further off than its `rival`'s error, or if it
    takes over 5 seconds a run.
    """
    found = []
    for quantile in QUANTILES if peer != "NAIS" else QUANTILES[:1]:
        levels = min(run_peer(problem, peer, quantile, 1000, 99)[1] // 1000, 32)
        run = partial(run_peer, problem, peer, quantile, N // max(levels, 1))
        results, _, seconds = harness.repeat(run, 3)
        if min(abs(value / problem.exact - 1) for value, _ in results) < rival and (
            peer != "NAIS" or seconds < 5
        ):
            results += [run(seed) for seed in range(3, runs)]
        found.append((harness.rmse((value for value, _ in results), problem.exact), seconds))
    return min(found)


def compare(problems: dict[str, Event], runs: int) -> None:
    """Print one table."""
    harness.header(
        "problem",
        "jnis",
        *PEERS,
        "MSE gain on best",
        "first call, s",
        "warm, ms",
        "NAIS, ms",
        "flagged",
    )
    gains = []
    for name, problem in problems.items():
        estimator = problem.estimator()
        estimates, first, warm = harness.repeat(
            lambda seed, run=estimator: run(key=seed, n=N), runs
        )
        ours = harness.rmse(estimates, problem.exact)
        found = [best_of_peer(problem, peer, runs) for peer in PEERS[:2]]
        found.append(best_of_peer(problem, PEERS[2], runs, min(found)[0]))
        errors, seconds = zip(*found, strict=True)
        gains.append((min(errors) / ours) ** 2)
        flagged = sum(not estimate.ok for estimate in estimates)
        harness.row([name, ours, *errors, gains[-1], first, warm * 1e3, seconds[-1] * 1e3, flagged])
    print(f"\nGeometric mean: MSE {harness.geometric_mean(gains):,.0f} times below the best peer.")


if __name__ == "__main__":
    arguments = harness.start(__doc__, 16, only="names, with commas")
    runs, names = arguments.runs, arguments.only.split(",") if arguments.only else [*FIRST, *SECOND]
    ot.Log.Show(ot.Log.NONE)
    for problems in (FIRST, SECOND):
        compare({name: problems[name] for name in names if name in problems}, runs)
    wide = plane(100, 5)
    estimator = wide.estimator()
    error = harness.rmse((estimator(key=seed, n=N) for seed in range(runs)), wide.exact)
    print(f"\nA plane at 5σ in 100 dimensions: relative RMSE {error:.1e}.")
