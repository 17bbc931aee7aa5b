"""How a run grows, on the random families: with more calls, resumed, and from a journal."""

import itertools
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import jnis
from benchmarks import families, harness
from benchmarks.families_held_out import HELD_OUT
from benchmarks.families_table import FAMILIES, Problem

Case = tuple[str, int, list[tuple[Problem, int]]]  # a family, a dimension, and draws with keys
LEAST_ERROR = 3e-3  # of an event from few calls


def cases(chosen: dict[str, Any], dims: Any, seed: int, draws: int) -> Iterator[Case]:
    """With their draws."""
    for dim, (name, family) in itertools.product(dims, chosen.items()):
        yield name, dim, [families.drawn(family, dim, seed, draw) for draw in range(draws)]


def _rms(problems: list[tuple[Problem, int]], run: Any) -> float:
    errors = [families.measured(problem, run(problem, key))[0] for problem, key in problems]
    return float(np.sqrt(np.mean(np.nan_to_num(errors, nan=1, neginf=1) ** 2)))


def more_calls(every: Iterator[Case]) -> None:
    """Events, from the surrogate's budget on."""
    harness.header("event", "n = 500", "1,000", "4,000")
    worse = []
    for name, dim, problems in every:
        if problems[0][0].kind == "event":
            errors = [
                _rms(problems, lambda p, key, dim=dim, n=n: p.estimate(dim, key=key, n=n))
                for n in (500, 1000, 4000)
            ]
            harness.row([f"{name}-{dim}", *errors])
            worse.append(max(errors[1:]) > 3 * max(errors[0], LEAST_ERROR))
    print(f"\nOver 3 times the error at 500 calls: {sum(worse)} of {len(worse)}.")


def resumed(every: Iterator[Case]) -> None:
    """The MSE of a run that goes on from 2^10 to 2^13, over a fresh run's."""

    def run(dim: int, resume: bool, problem: Problem, key: int) -> jnis.Estimate:
        first = problem.estimate(dim, key=key, n=2**10) if resume else None
        return problem.estimate(dim, key=key, n=2**13, resume=first)

    ratios: dict[str, list[float]] = {}
    for _, dim, problems in every:
        kind = problems[0][0].kind
        least = families.LEAST_EVENT_ERROR if kind == "event" else families.LEAST_ERROR
        both = [max(_rms(problems, partial(run, dim, own)), least) for own in (True, False)]
        ratios.setdefault(families.KINDS[kind], []).append((both[0] / both[1]) ** 2)
    harness.header("resumed", "MSE over a fresh run's")
    for kind, own in ratios.items():
        harness.row([kind, harness.geometric_mean(own)])


def from_journal(every: Iterator[Case]) -> None:
    """The least share of a journal's calls that the next larger budget reuses."""
    shares = []
    for _, dim, ((problem, key), *_) in every:
        if problem.kind not in ("mean", "event"):
            continue
        calls: list[Any] = []

        def f(x: np.ndarray, problem: Problem = problem, calls: list[Any] = calls) -> np.ndarray:
            calls.extend(x)
            return problem.f(np, x, *problem.args)

        estimator = jnis.expectation if problem.kind == "mean" else jnis.probability
        with tempfile.TemporaryDirectory() as folder:
            g = jnis.from_numpy(f, shape=(), journal=Path(folder) / "runs.csv")
            for n in (200, 400, 1000, 5000):
                before, estimate = len(calls), estimator(g, jnis.Normal([0] * dim), key=key, n=n)
                shares += [(estimate.n_evals - (len(calls) - before)) / before] if before else []
    print(f"\nA journal from 200 to 400, 1,000 and 5,000 reuses at least {min(shares):.0%}.")


if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 3, seed="7 by default", dims="with commas", only="calls, resumed or journal"
    )
    dims = [*map(int, arguments.dims.split(","))] if arguments.dims else families.DIMS
    parts = {"calls": more_calls, "resumed": resumed, "journal": from_journal}
    for part in harness.chosen(parts, arguments.only).values():
        part(cases(FAMILIES | HELD_OUT, dims, int(arguments.seed or 7), arguments.runs))
