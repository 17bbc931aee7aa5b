"""Run the examples, and draw the gallery's picture of each: `python -m docs.pictures [NAME ...]`.

It needs the `bench` extra. Each function here is named after its example, and reads the variables
that the example leaves.
"""

import runpy
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace as Example
from unittest.mock import patch

import gvar
import matplotlib.pyplot as plt
import numpy as np
import vegas
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

import jnis

GALLERY = Path(__file__).parent / "gallery"
ON_A_TABLE = "buffer_sizing", "fit_column"  # these draw their own, here of simulated times


def _panels(count: int = 1) -> tuple[Figure, list[Axes]]:
    figure, panels = plt.subplots(1, count, figsize=(1 + 4 * count, 3.5), layout="constrained")
    return figure, list(np.atleast_1d(panels))


def _titled(figure: Figure, **labels: str) -> Figure:
    figure.axes[0].set(**labels)
    return figure


def _beside(panel: Axes, x: np.ndarray, ours: np.ndarray, exact: np.ndarray, label: str) -> None:
    panel.plot(x, exact, color="0.6", label="closed form")
    panel.plot(x, ours, ".", label="jnis")
    panel.set(xlabel="strike", ylabel=label)
    panel.legend()


def _calls(panel: Axes, x: np.ndarray, margins: np.ndarray) -> None:
    panel.plot(*x[margins > 0].T, ".", label="safe calls")
    panel.plot(*x[margins <= 0].T, "x", ms=4, color="C3", label="failing calls")
    panel.legend()


def _by_vegas(example: Example, n: int, seed: int) -> float:
    gvar.ranseed(seed + 1)
    integrator = vegas.Integrator([(0, 1)] * 4)
    f = vegas.lbatchintegrand(
        lambda x: stats.norm.pdf(x[:, None], example.CENTRES, example.WIDTHS).prod(-1).mean(-1)
    )
    integrator(f, nitn=5, neval=n // 10)
    return integrator(f, nitn=1, neval=n // 2).mean


def peaks(example: Example) -> Figure:
    figure, (left, right) = _panels(2)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 200)] * 2), -1)
    own = stats.norm.pdf(grid[..., None, :], example.CENTRES[:, :2], example.WIDTHS[:, :2])
    left.contourf(*grid.transpose(2, 0, 1), own.prod(-1).mean(-1) ** 0.3, 12, cmap="Blues")
    draws = example.estimates[0].proposal.transform(jnis.points.sobol(0, 512, 4))
    left.plot(*draws[:, :2].T, ".", ms=2, color="C1")
    left.set(xlabel="x[0]", ylabel="x[1]", title="The integrand, and the proposal's draws")
    by_vegas = [
        example.error([_by_vegas(example, n, key) for key in example.KEYS]) for n in example.BUDGETS
    ]
    for name, errors in (example.errors | {"vegas": by_vegas}).items():
        right.loglog(example.BUDGETS, errors, "o-", label=name)
    right.set(xlabel="evaluations", ylabel="relative RMSE", title="Three peaks in 4 dimensions")
    right.legend()
    return figure


def few_calls(example: Example) -> Figure:
    (figure, (panel,)), a, x = _panels(), np.linspace(-7, 7, 300), np.array(example.CALLS)
    panel.fill_between(a, *example.limits(a), color="0.92", label="safe region")
    _calls(panel, x, example.margin(x))
    panel.set(xlabel="x[0]", ylabel="x[1]", xlim=(-7, 7), ylim=(-7, 7))
    return figure


def outside_program(example: Example) -> Figure:
    (figure, (panel,)), calls = _panels(), example.calls
    stiffness = np.sort(calls[:, 0])
    panel.loglog(stiffness, example.LIMIT * stiffness / 8000, color="0.6", label="boundary")
    _calls(panel, calls[:, :2], calls[:, 2])
    return _titled(figure, xlabel="stiffness", ylabel="load")


def asian_option(example: Example) -> Figure:
    figure, (left, right) = _panels(2)
    _beside(left, example.STRIKES, example.book.value[:, 1], example.exact[0], "geometric call")
    _beside(right, example.STRIKES, example.deltas[:, 1], example.exact[1], "its delta")
    return figure


def batch(example: Example) -> Figure:
    (figure, (panel,)), book = _panels(), example.batch
    panel.errorbar(example.STRIKES, book.value - example.exact, 2.57 * book.stderr, fmt=".")
    panel.axhline(0, color="0.6")
    return _titled(figure, xlabel="strike", ylabel="error, with its 95% interval")


def calibration(example: Example) -> Figure:
    figure, (panel,) = _panels()
    panel.axhline(0.31, color="0.6")
    panel.plot(example.path, ".-")
    return _titled(figure, xlabel="optax step", ylabel="volatility")


def sizing(example: Example) -> Figure:
    figure, (panel,) = _panels()
    panel.plot(example.path, ".-")
    return _titled(figure, xlabel="optax step", ylabel="diameter, mm")


def reliability(example: Example) -> Figure:
    figure, (panel,) = _panels()
    names = "strength", "diameter", "dead load", "live load"
    panel.barh(names, example.estimate.importance_factors)
    return _titled(figure, xlabel="importance factor")


def biasing(example: Example) -> Figure:
    figure, (panel,) = _panels()
    errors = [own.stderr / own.value for own in example.estimates.values()]
    panel.barh(list(example.estimates), errors, log=True)
    panel.invert_yaxis()
    return _titled(figure, xlabel="relative standard error")


def greeks(example: Example) -> Figure:
    figure, (panel,) = _panels()
    exact = example.greeks(example.formula, example.call)
    panel.barh(list(exact), [example.shared.value[name] for name in exact], label="one sample")
    panel.plot(list(exact.values()), list(exact), "k|", ms=20, label="formula")
    panel.set_xscale("symlog", linthresh=0.01)
    panel.set_xticks([-10, -0.1, 0, 0.1, 10])
    panel.legend()
    return figure


def call_option(example: Example) -> Figure:
    (figure, (panel,)), z = _panels(), np.linspace(-1, 5, 400)
    ideal = example.payoff(z[None], example.call) * stats.norm.pdf(z) / example.price.value
    panel.fill_between(z, ideal, color="0.85", label="payoff times density")
    panel.plot(z, np.exp(example.price.proposal.log_prob(z)), label="the learned polygon")
    panel.legend()
    return _titled(figure, xlabel="z", ylabel="density")


def eight_schools(example: Example) -> Figure:
    return jnis.plot.convergence(example.estimate)


def eight_schools_nsis(example: Example) -> Figure:
    return _titled(jnis.plot.slice2d(example.estimate), xlabel="μ", ylabel="τ")


def regression(example: Example) -> Figure:
    draws = example.fit.proposal.transform(jnis.points.sobol(0, 1024, 5))
    figure, (panel,) = _panels()
    panel.plot(draws[:, 0], draws[:, 3], ".", ms=3, label="the proposal's draws")
    panel.plot(*example.means["beta"][[0, 3]], "+", ms=14, color="C3", label="exact mean")
    panel.legend()
    return _titled(figure, xlabel="intercept", ylabel="the acid's coefficient")


def bayes_factor(example: Example) -> Figure:
    figure = jnis.plot.marginals(example.full, axes=(1, 2, 3))
    for panel, name in zip(figure.axes, ("air flow", "temperature", "acid"), strict=True):
        panel.set_xlabel(f"coefficient: {name}")
    return figure


def sensitivity(example: Example) -> Figure:
    return example.figure


def risk_report(example: Example) -> Figure:
    return _titled(example.figure, xlabel="loss, in millions")


def dyke(example: Example) -> Figure:
    example.figure.axes[0].axvline(example.CREST, color="0.5", ls="--", label="crest")
    example.figure.axes[0].legend()
    return _titled(example.figure, xlabel="the year's highest water level, m")


def draw(name: str) -> None:
    """Run one example, and save its picture."""
    picture = GALLERY / f"{name}.png"
    with tempfile.NamedTemporaryFile(suffix=".csv") as table:
        times = np.random.default_rng(0).gamma(np.repeat([4, 30], [3000, 2000]), 0.5)
        np.savetxt(table.name, times, header="seconds", comments="")
        given = [table.name, "seconds", "--output", str(picture)] * (name in ON_A_TABLE)
        with patch.object(sys, "argv", ["", *given]):
            found = runpy.run_module(f"examples.{name}", run_name="__main__", alter_sys=True)
    if name not in ON_A_TABLE:
        globals()[name](Example(**found)).savefig(picture, dpi=90)
    plt.close("all")


if __name__ == "__main__":
    from docs.pages import examples

    for name in sys.argv[1:] or examples():
        draw(name)
