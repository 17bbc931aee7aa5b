"""How often 95% intervals cover, over every integral and rare event, at 2^15 evaluations."""

from typing import Any

import numpy as np

from benchmarks import events_published, events_table, harness, integrals_published, integrals_table

N = 2**15
PROBLEMS = (
    integrals_published.PUBLISHED | integrals_table.FIRST | integrals_table.SECOND
    | events_published.PUBLISHED | events_table.FIRST | events_table.SECOND
)  # fmt: skip
SLACK = 3  # the tolerance, in median half-widths of the full runs, so that most runs stop midway


def calibrate(problem: Any, seeds: range) -> list[float]:
    """The coverage of unflagged runs and the share flagged: in full, and under a tolerance."""
    run = problem.estimator()
    full = [run(key=seed, n=N) for seed in seeds]
    width = SLACK * float(np.median([e.interval()[1] - e.value for e in full]))
    stopped = [run(key=seed, n=N, atol=width) for seed in seeds]
    covered = (harness.covered(runs, problem.exact) for runs in (full, stopped))
    return [x for c in covered for x in (np.mean(c) if c else np.nan, 1 - len(c) / len(seeds))]


if __name__ == "__main__":
    arguments = harness.start(__doc__, 200, only="names, with commas")
    harness.header("problem", "coverage", "flagged", "coverage, stopped", "flagged, stopped")
    table = []
    for name, problem in harness.chosen(PROBLEMS, arguments.only).items():
        table.append(calibrate(problem, range(1000, 1000 + arguments.runs)))
        harness.row([name, *table[-1]])
    harness.row(["mean", *np.nanmean(table, 0)])
