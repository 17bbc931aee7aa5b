"""What each part of the automatic method earns: MSE × time without it, over that with it.

It runs on the published problems: integrals and posteriors at 2^17, and events at 2^15.
"""

from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np

import jnis
from benchmarks import harness
from benchmarks.events_published import PUBLISHED as EVENTS
from benchmarks.integrals_published import PUBLISHED as INTEGRALS
from benchmarks.posterior import error
from benchmarks.posteriors_table import POSTERIORS, reference, use_data
from jnis.automatic import settings
from jnis.automatic.learners import fit
from jnis.automatic.learners.maps import search
from jnis.automatic.proposals import pieces
from jnis.rare import lines_fit

MODELS = {name: POSTERIORS[name] for name in ("kidiq", "sblrc", "mesquite")}


def _no_wave(pilot: Any, budget: int, reserve: int, own: Any = search.searcher) -> Any:
    return own(pilot, 0, reserve)


def _hopeless(series: Any, dim: int) -> Any:
    return 1e9 * abs(series).sum(-1, keepdims=True)


def _setting(name: str, value: Any) -> Any:
    return patch.object(settings, name, value)


# For each part: what takes it out, and the problems that it could touch.
PARTS = {
    "the search for modes": (patch.object(search, "searcher", _no_wave), INTEGRALS | MODELS),
    "the maps' fit": (patch.object(fit, "improved", lambda own, *_: own), INTEGRALS | MODELS),
    "the residuals as controls": (_setting("MOST_TRENDS", 0), MODELS),
    "the straight real line": (_setting("LINE_BEND", 1.0), INTEGRALS),
    "cells": (_setting("CELL_OUTPUTS", 0), INTEGRALS),
    "their pieces": (patch.object(pieces, "blend_errors", _hopeless), INTEGRALS),
    "lines": (_setting("UNSAFE", -1.0), EVENTS),
    "the lines' fit": (patch.object(lines_fit, "_refitted", lambda own, *_: own), EVENTS),
    "further design points": (_setting("UNEXPLAINED", 0.0), EVENTS),
}


def cost(name: str, runs: int) -> float:
    """A problem's MSE × warm time. A NaN counts as an error of 1."""
    run = (
        partial(jnis.posterior, MODELS[name])
        if name in MODELS
        else (INTEGRALS | EVENTS)[name].estimator()
    )
    found, _, seconds = harness.repeat(
        lambda key: run(key=key, n=2**15 if name in EVENTS else 2**17), runs
    )
    if name in MODELS:
        exact = reference(name)
        own = error([exact.flat(e.value) for e in found], exact, True)
    else:
        own = harness.rmse(found, (INTEGRALS | EVENTS)[name].exact)
    return float(np.nan_to_num(own, nan=1)) ** 2 * seconds


if __name__ == "__main__":
    arguments = harness.start(
        __doc__,
        8,
        only="parts, with commas",
        on="problems, with commas",
        data="the folder of posteriordb's files",
    )
    use_data(arguments.data)
    parts = harness.chosen(PARTS, arguments.only)
    touched = {
        part: harness.chosen(problems, arguments.on) for part, (_, problems) in parts.items()
    }
    whole = {name: cost(name, arguments.runs) for name in sorted(set().union(*touched.values()))}
    harness.header("without", "geometric mean", "worst", "on")
    for part, (removal, _) in parts.items():
        if touched[part]:
            jax.clear_caches()
            with removal:
                ratios = {name: cost(name, arguments.runs) / whole[name] for name in touched[part]}
            worst = max(ratios, key=ratios.get)
            harness.row([part, harness.geometric_mean(ratios.values()), ratios[worst], worst])
