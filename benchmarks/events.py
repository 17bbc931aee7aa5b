"""`probability` beside OpenTURNS: FORM with sampling, subset sampling, cross-entropy and NAIS."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np

from benchmarks import event_peers, harness
from benchmarks.events_published import PUBLISHED
from benchmarks.events_table import FIRST, SECOND, SYSTEMS

N = 2**15
BUDGETS = (500, 2500, N)


def compare(problems: dict[str, Any], n: int, with_nais: bool, arguments: Namespace) -> None:
    """Print one table."""
    problems, runs = harness.chosen(problems, arguments.only), arguments.runs
    if not problems:
        return
    harness.header(f"n = {n:,}", "jnis", "best peer", "its error", "MSE gain", "flagged")
    gains, covered = [], []
    for name, problem in problems.items():
        run = problem.estimator()
        estimates = [run(key=seed, n=n) for seed in range(runs)]
        ours = harness.rmse(estimates, problem.exact)
        measure = partial(event_peers.errors, problem, n, runs, with_nais)
        theirs = harness.remembered(arguments.peers, f"{name} {n} {runs}", measure)
        best = min(theirs, key=theirs.get)
        gains.append(harness.gain(ours, theirs[best]))
        covered += harness.covered(estimates, problem.exact)
        harness.row([name, ours, best, theirs[best], gains[-1], sum(not e.ok for e in estimates)])
    print(
        f"\nMSE {harness.geometric_mean(gains):,.1f} times below the best peer's. "
        f"Coverage {np.mean(covered):.3f} of {len(covered)} unflagged runs."
    )


def systems(runs: int) -> None:
    """Events with many members, or many axes that each help a little."""
    harness.header(f"n = {N:,}", "RMSE", "worst unflagged error", "flagged")
    for name, problem in SYSTEMS.items():
        run = problem.estimator()
        estimates = [run(key=seed, n=N) for seed in range(runs)]
        errors = [abs(e.value / problem.exact - 1) for e in estimates if e.ok]
        rmse = harness.rmse(estimates, problem.exact)
        harness.row([name, rmse, max(errors, default=np.nan), runs - len(errors)])


def regions_and_tolerance(runs: int) -> None:
    """Whether rp57-2 loses a failure region quietly, and what a loose tolerance costs."""
    problem = PUBLISHED["rp57-2"]
    run = problem.estimator()
    trusted = [e for seed in range(200) if (e := run(key=seed, n=2500)).ok]
    lost = sum(problem.exact - e.value > max(0.1 * problem.exact, 4 * e.stderr) for e in trusted)
    print(f"\nrp57-2 at 2,500, 200 keys: {200 - len(trusted)} flagged, {lost} quietly 10% low.")
    run = PUBLISHED["rp8-6"].estimator()
    spent = [int(run(key=seed, rtol=0.1).n_evals) for seed in range(runs)]
    print(f"rp8-6 at rtol=0.1: at most {max(spent)} evaluations, median {np.median(spent):.0f}.")


if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 16, only="names, with commas", peers="a JSON file that keeps the peers' errors"
    )
    for n in BUDGETS:
        compare(PUBLISHED, n, False, arguments)
    for problems in (FIRST, SECOND):
        compare(problems, N, True, arguments)
    if not arguments.only:
        systems(arguments.runs)
        regions_and_tolerance(arguments.runs)
