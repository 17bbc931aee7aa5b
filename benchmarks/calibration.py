"""How often 95% intervals cover, over every integral and rare event, at 2^15 evaluations."""

from functools import partial
from typing import Any

import numpy as np

import jnis
from benchmarks import events_table, harness, integrals_table

N = 2**15
PROBLEMS = integrals_table.FIRST | integrals_table.SECOND | events_table.FIRST | events_table.SECOND
SLACK = 3  # the tolerance, in median half-widths of the full runs, so that most runs stop midway


def judge(runs: list[jnis.Estimate], exact: float) -> list[float]:
    """The unflagged runs' coverage, and the share of runs flagged."""
    covered = [low <= exact <= high for low, high in (e.interval() for e in runs if e.ok)]
    return [np.mean(covered), 1 - len(covered) / len(runs)]


def calibrate(problem: Any, seeds: range) -> list[float]:
    """`judge` for full runs and for runs stopped by a tolerance, and the latter's evaluations.

    A tolerance does not change the pilot, so each seed's two runs share one.
    """
    run = partial(problem.estimator(), chunk_size=4096)
    full = [run(key=seed, n=N) for seed in seeds]
    width = SLACK * float(np.median([e.interval()[1] - e.value for e in full]))
    tolerance = {"rtol": width / abs(problem.exact)} if problem.exact else {"atol": width}
    pilot = int(full[0].history.n_evals[:-1].sum())
    of_pilot = int(jnis.Status.LEVEL_NOT_REACHED | jnis.Status.NEEDLE)
    stopped = []
    for seed, first in zip(seeds, full, strict=True):
        second = run(key=seed, n=N - pilot, proposal=first.proposal, **tolerance)
        stopped.append(second.replace(status=second.status | first.status & of_pilot))
    spent = pilot + np.mean([e.n_evals for e in stopped])
    return [*judge(full, problem.exact), *judge(stopped, problem.exact), spent]


if __name__ == "__main__":
    arguments = harness.start(__doc__, 200, only="names, with commas")
    harness.header(
        "problem",
        "coverage",
        "flagged",
        "coverage, `rtol`",
        "flagged, `rtol`",
        "evaluations, `rtol`",
    )
    table = []
    for name in arguments.only.split(",") if arguments.only else PROBLEMS:
        table.append(calibrate(PROBLEMS[name], range(1000, 1000 + arguments.runs)))
        harness.row([name, *table[-1]])
    harness.row(["mean", *np.mean(table, 0)])
