"""`integrate` and `expectation` beside vegas and SciPy's Sobol points, at 2^17 evaluations."""

from functools import partial
from typing import Any

import gvar
import numpy as np
import vegas
from scipy import special, stats

from benchmarks import harness
from benchmarks.integrals_table import FIRST, SECOND, Integral

N = 2**17
MOST_GAIN = 1e8  # in the means, so that one problem solved to rounding does not carry them
# Warm-up rounds that are discarded, rounds that count, and the warm-up's share of the budget.
SCHEDULES = [(0, 10, 0.0), (5, 5, 0.5), (10, 2, 0.5), (5, 1, 0.25)]


def on_cube(problem: Integral, x: np.ndarray) -> np.ndarray:
    """The NumPy integrand on the unit cube."""
    return problem.function(np, special.ndtri(x) if problem.normal else x)


def run_vegas(problem: Integral, schedule: tuple[int, int, float], seed: int) -> float:
    """One call of vegas."""
    gvar.ranseed(seed + 1)
    warm, kept, share = schedule
    integrator = vegas.Integrator([(0, 1)] * problem.dim)
    f = vegas.lbatchintegrand(lambda x: on_cube(problem, x))
    if warm:
        integrator(f, nitn=warm, neval=int(N * share / warm))
    return integrator(f, nitn=kept, neval=int(N * (1 - share) / kept)).mean


def run_sobol(problem: Integral, seed: int) -> float:
    """The mean of 8 scrambles."""
    rng = np.random.default_rng(seed)
    nets = (stats.qmc.Sobol(problem.dim, seed=rng).random(N // 8) + 2.0**-31 for _ in range(8))
    return float(np.mean([on_cube(problem, net).mean() for net in nets]))


def compare(problems: dict[str, Integral], runs: int) -> dict[str, Any]:
    """Print one table, and return each problem's three errors."""
    harness.header(
        "problem", "jnis", "vegas", "Sobol", "MSE gain on best", "first call, s", "warm, ms",
        "vegas, ms", "MSE × time gain on vegas", "flagged",
    )  # fmt: skip
    errors, gains = {}, []
    for name, problem in problems.items():
        estimator = problem.estimator()
        estimates, first, warm = harness.repeat(
            lambda seed, run=estimator: run(key=seed, n=N), runs
        )
        ours = harness.rmse(estimates, problem.exact)
        tried = [harness.repeat(partial(run_vegas, problem, s), runs) for s in SCHEDULES]
        theirs, seconds = min((harness.rmse(values, problem.exact), t) for values, _, t in tried)
        sobol = harness.rmse((run_sobol(problem, seed) for seed in range(runs)), problem.exact)
        over_vegas = (theirs / ours) ** 2
        gains.append(((min(theirs, sobol) / ours) ** 2, over_vegas * seconds / warm, over_vegas))
        flagged = sum(not estimate.ok for estimate in estimates)
        errors[name] = ours, theirs, sobol
        harness.row(
            [
                name,
                *errors[name],
                gains[-1][0],
                first,
                warm * 1e3,
                seconds * 1e3,
                gains[-1][1],
                flagged,
            ]
        )
    best, timed, plain = map(harness.geometric_mean, np.minimum(gains, MOST_GAIN).T)
    print(
        f"\nGeometric means: MSE {best:,.0f} times below the better peer and {plain:,.0f} times "
        f"below vegas (least {min(g[2] for g in gains):.1f}); MSE × time {timed:,.0f} times below."
    )
    return errors


def plot(errors: dict[str, Any], path: str) -> None:
    """Every problem's three errors."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel = figure.subplots()
    columns = zip(*errors.values(), strict=True)
    for column, label, style in zip(columns, ("jnis", "vegas", "Sobol"), "os^", strict=True):
        panel.semilogy(list(errors), column, style, label=label)
    panel.set(ylabel="relative RMSE at $2^{17}$ evaluations")
    panel.tick_params("x", rotation=90)
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 16, plot="where to save the first set's plot", only="names, with commas"
    )
    names = arguments.only.split(",") if arguments.only else [*FIRST, *SECOND]
    first_set = compare({name: FIRST[name] for name in names if name in FIRST}, arguments.runs)
    if arguments.plot:
        plot(first_set, arguments.plot)
    compare({name: SECOND[name] for name in names if name in SECOND}, arguments.runs)
