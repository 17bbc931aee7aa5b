"""Random problems at three budgets, beside one scrambled Sobol net and vegas.

A case is one family in one dimension, and its error is the RMS over its draws, flagged runs
included: relative, or for an evidence in nats. Summaries are geometric means over the cases.
"""

import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks import harness
from benchmarks.families_held_out import HELD_OUT
from benchmarks.families_table import FAMILIES, Problem

DIMS, BUDGETS = (2, 5, 10, 20), (2**10, 2**13, 2**16)
KINDS = {"integral": "integrals and means", "mean": "integrals and means"}
KINDS |= {"event": "events", "evidence": "evidences"}
LEAST_ERROR, LEAST_EVENT_ERROR, MOST_GAIN = 1e-7, 1e-4, 1e6


class Run(NamedTuple):
    """One draw of a case at one budget. A peer that does not apply has an error of NaN."""

    family: str
    kind: str
    dim: int
    n: int
    error: float
    stderr: float
    covered: bool
    status: int
    method: str
    seconds: float
    net: float
    vegas: float


def _on_cube(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    place = special.ndtri if problem.kind == "mean" else np.asarray
    return lambda u: problem.f(np, place(u), *problem.args)


def by_one_net(problem: Problem, dim: int, n: int, rng: np.random.Generator) -> float:
    """SciPy's scrambled Sobol points, all in one net."""
    u = stats.qmc.Sobol(dim, seed=rng, bits=52).random_base2((n - 1).bit_length())[:n]
    return float(_on_cube(problem)(u).mean())


def by_vegas(problem: Problem, dim: int, n: int, rng: np.random.Generator) -> float:
    """Five iterations that adapt, on half of the budget, and one that measures."""
    import vegas

    integrator = vegas.Integrator([(0, 1)] * dim, ran_array_generator=rng.random)
    f = vegas.lbatchintegrand(_on_cube(problem))
    integrator(f, nitn=5, neval=n // 10)
    return float(integrator(f, nitn=1, neval=n // 2).mean)


def measured(problem: Problem, estimate: Any) -> tuple[float, float, bool]:
    """The error, the error bar, and whether the 95% interval covers."""
    if problem.kind == "evidence":
        value, stderr, unit = estimate.log_evidence, estimate.log_evidence_stderr, 1.0
    else:
        value, stderr, unit = estimate.value, estimate.stderr, abs(problem.exact)
    error, stderr = (float(value) - problem.exact) / unit, float(stderr) / unit
    # The references are good to about 11 digits.
    return error, stderr, bool(abs(error) <= stats.t.isf(0.025, estimate.dof) * stderr + 1e-10)


def drawn(family: Callable[..., Problem], dim: int, seed: int, draw: int) -> tuple[Problem, int]:
    """A problem, and the key to run it with."""
    rng = np.random.default_rng([seed, dim, draw])
    return family(rng, dim), int(rng.integers(2**31))


def runs(
    families: dict[str, Any], dims: Any, budgets: Any, seed: int, draws: int, **options: Any
) -> Iterator[Run]:
    """Every draw of every case. `with_vegas` adds that peer; other options go to jnis."""
    peers = (by_one_net, by_vegas) if options.pop("with_vegas", False) else (by_one_net,)
    for dim in dims:
        for name, family in families.items():
            for draw in range(draws):
                problem, key = drawn(family, dim, seed, draw)
                for n in budgets:
                    begin = time.perf_counter()
                    estimate = problem.estimate(dim, key=key, n=n, **options)
                    own = *measured(problem, estimate), int(estimate.status)
                    own += getattr(estimate, "method", ""), time.perf_counter() - begin
                    errors = [np.nan, np.nan]
                    for i, peer in enumerate(peers * (problem.kind in ("integral", "mean"))):
                        value = peer(problem, dim, n, np.random.default_rng([key, n]))
                        errors[i] = value / problem.exact - 1
                    yield Run(name, problem.kind, dim, n, *own, *errors)


def case_errors(found: list[Run], field: str = "error") -> dict[tuple[str, int], float]:
    """Each case's RMS error, with its floor. A NaN counts as 1."""
    cases: dict[tuple[str, int], list[float]] = {}
    for run in found:
        cases.setdefault((run.family, run.dim), []).append(getattr(run, field))
    least = LEAST_EVENT_ERROR if found and found[0].kind == "event" else LEAST_ERROR
    return {
        case: max(float(np.sqrt(np.mean(np.nan_to_num(errors, nan=1, neginf=1) ** 2))), least)
        for case, errors in cases.items()
    }


def gains(found: list[Run], peer: str) -> np.ndarray:
    """The peer's MSE over ours, for each case."""
    ours, theirs = case_errors(found), case_errors(found, peer)
    return np.minimum([(theirs[case] / ours[case]) ** 2 for case in ours], MOST_GAIN)


def _share(flags: Any) -> str:
    return f"{np.mean(flags):.1%}"


def _figures(found: list[Run]) -> dict[str, Any]:
    """The rows of the summary, for one budget."""
    figures: dict[str, Any] = {}
    for kind in dict.fromkeys(KINDS.values()):
        if not (own := [run for run in found if KINDS[run.kind] == kind]):
            continue
        if kind == "integrals and means":
            figures[f"{kind}: MSE gain on one net"] = harness.geometric_mean(gains(own, "net"))
            figures["cases with over 3 times the net's error"] = _share(gains(own, "net") < 1 / 9)
            if not np.isnan(own[0].vegas):
                figures["MSE gain on vegas"] = harness.geometric_mean(gains(own, "vegas"))
        else:
            figures[f"{kind}: error"] = harness.geometric_mean(case_errors(own).values())
        figures[f"{kind}: flagged"] = _share([run.status != 0 for run in own])
    sound = [run for run in found if not run.status]
    errors, bars = (np.array([abs(run[i]) for run in sound]) for i in (4, 5))
    figures["unflagged: covered"] = _share([run.covered for run in sound])
    figures["unflagged: over 7 error bars off"] = _share(errors > 7 * bars + 1e-10)
    rms = case_errors(sound)
    ratios = [run.stderr / rms[run.family, run.dim] for run in sound if run.stderr > LEAST_ERROR]
    figures["unflagged: median error bar over RMS error"] = np.median(ratios)
    return figures


def report(found: list[Run], by_case: bool = False) -> None:
    """Print the summary, and perhaps each case."""
    budgets = sorted({run.n for run in found})
    at = {n: [run for run in found if run.n == n] for n in budgets}
    if by_case:
        harness.header("case", *(f"{n:,}: error, gain, flagged, learners" for n in budgets))
        for case in sorted({(run.family, run.dim) for run in found}):
            cells = []
            for n in budgets:
                own = [run for run in at[n] if (run.family, run.dim) == case]
                gain = "" if np.isnan(own[0].net) else f"{gains(own, 'net')[0]:.2g}"
                flagged = sum(run.status != 0 for run in own)
                learners = " ".join(dict.fromkeys(run.method for run in own))
                cells.append(f"{case_errors(own)[case]:.1e}, {gain}, {flagged}, {learners}")
            harness.row([f"{case[0]}-{case[1]}", *cells])
    harness.header("", *(f"n = {n:,}" for n in budgets))
    columns = [_figures(at[n]) for n in budgets]
    for title in columns[0]:
        harness.row([title, *(column.get(title, "") for column in columns)])


def _numbers(text: str | None, usual: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, text.split(","))) if text else usual


if __name__ == "__main__":
    arguments = harness.start(
        __doc__,
        3,
        seed="of the problems and the keys; 7 by default",
        families="`tuned` (the default), `held-out`, or names with commas",
        dims="with commas",
        budgets="with commas",
        cases="`yes` prints each case",
        vegas="`no` leaves that peer out",
        save="a JSON file for every run's figures",
    )
    groups = {"tuned": FAMILIES, None: FAMILIES, "held-out": HELD_OUT}
    chosen = groups.get(arguments.families) or harness.chosen(
        FAMILIES | HELD_OUT, arguments.families
    )
    sizes = _numbers(arguments.dims, DIMS), _numbers(arguments.budgets, BUDGETS)
    seed, with_vegas = int(arguments.seed or 7), arguments.vegas != "no"
    found = list(runs(chosen, *sizes, seed, arguments.runs, with_vegas=with_vegas))
    if arguments.save:
        Path(arguments.save).write_text(json.dumps(found))
    report(found, arguments.cases == "yes")
