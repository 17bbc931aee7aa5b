"""What each learner earns: the MSE without it, over that with it.

It runs on the random families at 2^13, and on the published problems that it can serve: integrals,
means and evidences at 2^17, and events at 2^15, or at 500 for the surrogate.
"""

from contextlib import nullcontext
from functools import cache
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks import families, harness, long_paths_table
from benchmarks.events_published import PUBLISHED as EVENTS
from benchmarks.evidence_table import STANDARD, Evidence
from benchmarks.families_table import FAMILIES
from benchmarks.integrals_published import PUBLISHED as INTEGRALS
from jnis.automatic.forecast import Forecast
from jnis.automatic.learner import Candidate
from jnis.automatic.learners.maps import bend, lattice
from jnis.automatic.proposals.base import Wide
from jnis.interface import table
from jnis.rare.surrogate import method as surrogate


def _skipped(learner: type) -> Any:
    return patch.object(learner, "promising", lambda *_: np.False_)


def _beaten(*_: Any) -> Candidate:
    return Candidate(Wide.of(), Forecast.assumed())


def _at(problems: dict[str, Any], n: int) -> dict[str, tuple[Any, int]]:
    return {name: (problem, n) for name, problem in problems.items()}


MEANS, FEW_AXES = _at(INTEGRALS | long_paths_table.MEANS, 2**17), _at(EVENTS, 2**15)
MANY_AXES = _at(long_paths_table.EVENTS | long_paths_table.OTHER_EVENTS, 2**15)
# For each learner: what takes it out, and the kinds of family and the problems that it can serve.
LEARNERS = {
    "plain": (patch.object(table.Plain, "result", _beaten), "integral mean", _at(INTEGRALS, 2**17)),
    "cells": (_skipped(table.CellsLearner), "integral mean", _at(INTEGRALS, 2**17)),
    "turned": (_skipped(table.TurnedLearner), "mean", MEANS),
    "product": (_skipped(table.ProductLearner), "integral mean", _at(INTEGRALS, 2**17)),
    "maps": (_skipped(table.MapsLearner), "integral mean", _at(INTEGRALS, 2**17)),
    "the lattice": (
        patch.object(lattice, "tried", lambda _, state: state),
        "",
        _at({"rastrigin-6": STANDARD["rastrigin-6"]}, 2**17),
    ),
    "the bend": (patch.object(bend, "tried", lambda _, __, state, *___: state), "evidence", {}),
    "lines": (_skipped(table.LinesLearner), "event", FEW_AXES),
    "maps of an event": (_skipped(table.LevelsLearner), "event", FEW_AXES),
    "planes": (_skipped(table.PlanesLearner), "", MANY_AXES),
    "shared": (_skipped(table.SharedLearner), "", MANY_AXES),
    "surrogate": (patch.object(surrogate, "suits", lambda *_: False), "", _at(EVENTS, 500)),
}


def _published(problem: Any, n: int, runs: int) -> float:
    """The RMS error. A NaN counts as 1."""
    found = [problem.estimator()(key=key, n=n) for key in range(runs)]
    if isinstance(problem, Evidence):
        return float(np.sqrt(np.mean([(e.log_evidence - problem.exact()) ** 2 for e in found])))
    return float(np.nan_to_num(harness.rmse(found, problem.exact), nan=1))


def _family(name: str, runs: int) -> dict[str, float]:
    found = list(families.runs({name: FAMILIES[name]}, families.DIMS, [2**13], 7, runs))
    return {f"{name}-{dim}": error for (_, dim), error in families.case_errors(found).items()}


def _summary(without: dict[str, float], whole: dict[str, float]) -> list[Any]:
    ratios = {name: harness.gain(whole[name], without[name]) for name in without}
    if not ratios:
        return ["", ""]
    worst = max(ratios, key=ratios.get)
    return [harness.geometric_mean(ratios.values()), f"{ratios[worst]:.2g} on {worst}"]


if __name__ == "__main__":
    arguments = harness.start(__doc__, 4, only="learners, with commas")
    kinds = {name: family(np.random.default_rng(0), 2).kind for name, family in FAMILIES.items()}

    @cache
    def errors(learner: str | None, name: str, n: int | None) -> dict[str, float]:
        with LEARNERS[learner][0] if learner else nullcontext():
            if n is None:
                return _family(name, arguments.runs)
            problem = next(own[2][name][0] for own in LEARNERS.values() if name in own[2])
            return {name: _published(problem, n, arguments.runs)}

    harness.header("without", "families", "at worst", "published problems", "at worst")
    for learner, (_, served, problems) in harness.chosen(LEARNERS, arguments.only).items():
        cells = []
        for cases in (
            [(name, None) for name, kind in kinds.items() if kind in served.split()],
            [(name, n) for name, (_, n) in problems.items()],
        ):
            both = [
                {name: error for case in cases for name, error in errors(own, *case).items()}
                for own in (learner, None)
            ]
            cells += _summary(*both)
        harness.row([learner, *cells])
