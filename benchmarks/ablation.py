"""What each part of the automatic method earns: the MSE without it, over that with it, at 2^15."""

from argparse import Namespace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np

import jnis
from benchmarks import events_published, events_table, harness, integrals_published, integrals_table
from benchmarks.posterior import error
from benchmarks.posteriors_table import POSTERIORS, reference
from jnis.automatic import learn, method, triangular_fit
from jnis.automatic.candidates import cells, maps
from jnis.automatic.modes import Located
from jnis.rare import design_points, lines
from jnis.rare import method as rare

N = 2**15
_FLOOR = 1e-9  # errors below it count alike
INTEGRALS = integrals_published.PUBLISHED | integrals_table.FIRST | integrals_table.SECOND
EVENTS = events_published.PUBLISHED | events_table.FIRST | events_table.SECOND
MODELS = {name: model for name, model in POSTERIORS.items() if name != "diamonds"}


def _without(kind: str) -> list[Any]:
    return [
        patch.object(owner, "kinds", tuple(k for k in owner.kinds if k.__name__ != kind))
        for owner in (method.Method, rare.EventMethod)
    ]


def _no_modes(evaluator: Any, z: Any, heights: Any, units: Any, most: int, *_: Any) -> Located:
    return Located.nothing(len(z), most)


# For each part: what takes it out, and the problems that it could touch.
PARTS = {
    "climbing to the modes": (
        [patch.object(method, "locate_modes", _no_modes)],
        INTEGRALS | MODELS,
    ),
    "the survey for small basins": ([patch.object(method.survey, "MAX_DIM", 0)], INTEGRALS),
    "optax's fit of the maps": ([patch.object(triangular_fit, "_STEPS", 0)], INTEGRALS | MODELS),
    "splitting a map": (
        [patch.object(maps.Maps, "split", lambda self, _: self)],
        INTEGRALS | MODELS | EVENTS,
    ),
    "the maps' padding": ([patch.object(maps, "_UNPADDED", np.inf)], INTEGRALS),
    "the rounds' plain share": ([patch.object(learn, "_PLAIN_SHARE", 0.0)], INTEGRALS),
    "cells": ([patch.object(cells, "MAX_DIM", 0)], INTEGRALS),
    "the polynomial control": (_without("Polynomial"), INTEGRALS),
    "the product": (_without("Product"), INTEGRALS | EVENTS),
    "the principal product": (_without("PrincipalProduct"), INTEGRALS | EVENTS),
    "the radial polygon": (_without("Radial"), INTEGRALS | EVENTS),
    "lines": ([patch.object(rare.LineFit, "unsafe", np.True_)], EVENTS),
    "fitting the lines": ([patch.object(lines.Lines, "refitted", lambda self, *_: self)], EVENTS),
    "further design points": ([patch.object(design_points, "_UNEXPLAINED", 0.0)], EVENTS),
}


def errors(runners: dict[str, Any], names: Any, arguments: Namespace) -> np.ndarray:
    """Each problem's RMSE. A NaN counts as an error of 1."""
    found, n = [], int(arguments.n or N)
    for name in names:
        estimates = [runners[name](key=seed, n=n) for seed in range(arguments.runs)]
        if name in MODELS:
            exact = reference(name)
            found.append(error([exact.flat(e.value) for e in estimates], exact, True))
        else:
            found.append(harness.rmse(estimates, (INTEGRALS | EVENTS)[name].exact))
    return np.maximum(np.nan_to_num(found, nan=1), _FLOOR)


if __name__ == "__main__":
    arguments = harness.start(
        __doc__, 6, only="parts, with commas", on="problems, with commas", n="another budget"
    )
    runners = {name: problem.estimator() for name, problem in (INTEGRALS | EVENTS).items()}
    runners |= {name: partial(jnis.posterior, model) for name, model in MODELS.items()}
    runners = harness.chosen(runners, arguments.on)
    whole = dict(zip(runners, errors(runners, runners, arguments), strict=True))
    harness.header("without", "geometric mean", "worst", "on")
    for part, (patches, touched) in harness.chosen(PARTS, arguments.only).items():
        problems = harness.chosen(touched, arguments.on)
        if not problems:
            continue
        for each in patches:
            each.start()
        ratios = (errors(runners, problems, arguments) / [whole[p] for p in problems]) ** 2
        patch.stopall()
        harness.row(
            [part, harness.geometric_mean(ratios), ratios.max(), [*problems][ratios.argmax()]]
        )
