"""`integrate` and `expectation` beside vegas, Sobol points and `cubature`, at 2^17 evaluations."""

from argparse import Namespace
from functools import partial
from typing import Any

import gvar
import numpy as np
import vegas
from scipy import integrate, special, stats

from benchmarks import harness
from benchmarks.integrals_published import PUBLISHED
from benchmarks.integrals_table import FIRST, SECOND, SMALL, Integral

N = 2**17
# Warm-up rounds that are discarded, rounds that count, and the warm-up's share of the budget.
SCHEDULES = [(0, 10, 0.0), (5, 5, 0.5), (10, 2, 0.5), (5, 1, 0.25)]


def on_cube(problem: Integral, u: np.ndarray) -> np.ndarray:
    """The NumPy integrand on the unit cube. A tangent maps axes that are infinite both ways."""
    if problem.bounds is None:
        return problem.function(np, special.ndtri(u) if problem.normal else u)
    low, high = np.transpose(problem.bounds)
    if np.isinf(low).all():
        x = np.tan(np.pi * (u - 0.5))
        return problem.function(np, x) * (np.pi * (1 + x * x)).prod(-1)
    return problem.function(np, low + (high - low) * u) * np.prod(high - low)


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


def run_cubature(problem: Integral) -> float:
    """SciPy's adaptive rule, with as many subdivisions as the budget buys."""
    spent = []

    def f(u: np.ndarray) -> np.ndarray:
        spent.append(len(u))
        with np.errstate(all="ignore"):
            return np.nan_to_num(on_cube(problem, u.clip(1e-300, 1 - 1e-16)), posinf=0)

    rule = "gk21" if problem.dim < 3 else "genz-malik"
    run = partial(
        integrate.cubature, f, [0] * problem.dim, [1] * problem.dim, rule=rule, rtol=1e-14
    )
    run(max_subdivisions=1)
    per_cell = sum(spent) / (1 + 2**problem.dim)
    return float(run(max_subdivisions=max(int(N / per_cell / 2**problem.dim), 1)).estimate)


def peers(problem: Integral, runs: int) -> list[float]:
    """The errors of vegas at its best schedule, of Sobol points, and of `cubature`."""

    def error(run: Any) -> float:
        return harness.rmse(map(run, range(runs)), problem.exact)

    return [
        min(error(partial(run_vegas, problem, schedule)) for schedule in SCHEDULES),
        error(partial(run_sobol, problem)),
        harness.rmse([run_cubature(problem)], problem.exact) if problem.dim <= 6 else np.nan,
    ]


def compare(problems: dict[str, Integral], arguments: Namespace) -> dict[str, Any]:
    """Print one table, and return each problem's errors."""
    problems, runs = harness.chosen(problems, arguments.only), arguments.runs
    if not problems:
        return {}
    harness.header("problem", "jnis", "vegas", "Sobol", "`cubature`", "MSE gain", "flagged")
    errors, gains, covered = {}, [], []
    for name, problem in problems.items():
        run = problem.estimator()
        estimates = [run(key=seed, n=N) for seed in range(runs)]
        ours = harness.rmse(estimates, problem.exact)
        theirs = harness.remembered(
            arguments.peers, f"{name} {runs}", partial(peers, problem, runs)
        )
        errors[name] = ours, *theirs
        gains.append(harness.gain(ours, min(theirs[:2])))
        covered += harness.covered(estimates, problem.exact)
        harness.row([name, *errors[name], gains[-1], sum(not e.ok for e in estimates)])
    print(
        f"\nMSE {harness.geometric_mean(gains):,.1f} times below the better of vegas and Sobol "
        f"(least {min(gains):.2f}). Coverage {np.mean(covered):.3f} of {len(covered)} unflagged."
    )
    return errors


def plot(errors: dict[str, Any], path: str) -> None:
    """Every problem's errors."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    panel = figure.subplots()
    columns = zip(*errors.values(), strict=True)
    labels = ("jnis", "vegas", "Sobol", "cubature")
    for column, label, style in zip(columns, labels, "os^x", strict=True):
        panel.semilogy(list(errors), np.maximum(column, 1e-16), style, label=label)
    panel.set(ylabel="relative RMSE at $2^{17}$ evaluations")
    panel.tick_params("x", rotation=90)
    panel.grid(alpha=0.3)
    panel.legend()
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    arguments = harness.start(
        __doc__,
        16,
        plot="where to save a plot of the published problems and the first set",
        only="names, with commas",
        peers="a JSON file that keeps the peers' errors",
    )
    plotted = compare(PUBLISHED, arguments) | compare(FIRST, arguments)
    if arguments.plot:
        plot(plotted, arguments.plot)
    for problems in (SECOND, SMALL):
        compare(problems, arguments)
