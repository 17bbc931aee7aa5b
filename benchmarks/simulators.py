"""`probability` on the published problems with the few calls that an expensive simulator allows."""

from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.events_published import BROKEN, PUBLISHED

FLOOR = 0.003  # smaller errors count as this in a gain
# The relative RMSEs of lines and points at 200 calls, in the last release that had no surrogate.
WITHOUT = {
    "rp28-2": 0.18, "rp57-2": 0.79, "rp14-shaft-5": 0.087, "rp8-6": 0.056, "damped15-8": 1.15,
    "truss-10": 0.044, "rp54-20": 3.2, "rp35-2": 0.69, "rp77-3": 0.38, "rastrigin-2": 0.94,
}  # fmt: skip


def table(problems: dict[str, Any], n: int, runs: int, method: str) -> None:
    """Flagged runs count in the errors."""
    titles = "RMSE", "median error bar", "flagged", "covered", "most error bars off", "calls"
    harness.header(f"n = {n:,}", *titles, "warm, s")
    gains, covered, widths, flagged = [], [], [], 0
    for name, problem in problems.items():
        run, exact = problem.estimator(), problem.exact
        found, _, seconds = harness.repeat(
            lambda key, run=run: run(key=key, n=n, method=method), runs
        )
        error, bar = harness.rmse(found, exact), np.median([e.stderr for e in found]) / exact
        off = max((abs(e.value - exact) / e.stderr for e in found if e.ok), default=np.nan)
        own, calls = harness.covered(found, exact), int(np.median([e.n_evals for e in found]))
        harness.row([name, error, bar, runs - len(own), sum(own), off, calls, seconds])
        gains.append(harness.gain(max(error, FLOOR), WITHOUT[name]))
        covered, flagged = covered + own, flagged + runs - len(own)
        widths.append(bar / error)
    print(
        f"\nCoverage {np.mean(covered):.3f}; flagged {flagged / runs / len(problems):.3f}; median "
        f"error bar over RMSE {np.median(widths):.2f}."
    )
    if n == 200:
        print(f"MSE gain {harness.geometric_mean(gains):.0f}; least {min(gains):.1f}.")


if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 16, only="names, with commas", n="budgets, with commas", method="that option"
    )
    for n in map(int, (arguments.n or "200,500,2500").split(",")):
        problems = harness.chosen(BROKEN if n > 500 else PUBLISHED | BROKEN, arguments.only)
        table(problems, n, arguments.runs, arguments.method or "auto")
