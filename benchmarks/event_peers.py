"""What an engineer would run in OpenTURNS, with every call of `g` counted.

Methods that go by levels take no budget, so an uncounted run first finds their number of levels. A
run that raises, or that takes over `PATIENCE` seconds, counts as an estimate of 0.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import openturns as ot

from benchmarks import harness

PATIENCE = 20
_SLOW = 5  # seconds a run, from which NAIS gets only three seeds
ot.Log.Show(ot.Log.NONE)

_MARGINALS: dict[str, Callable[[Any], Any]] = {
    "norm": lambda m: ot.Normal(m.mean(), m.std()),
    "lognorm": lambda m: ot.LogNormal(math.log(m.median()), m.args[0]),
    "gumbel_r": lambda m: ot.Gumbel(m.args[1], m.args[0]),
    "uniform": lambda m: ot.Uniform(*map(float, m.support())),
    "expon": lambda m: ot.Exponential(1 / m.mean()),
}


class Study:
    """One seeded run on a problem, stopped after `most` calls."""

    def __init__(self, problem: Any, most: int, seed: int) -> None:
        self.calls, deadline = 0, time.perf_counter() + PATIENCE

        def g(x: ot.Sample) -> np.ndarray:
            self.calls += len(x)
            if self.calls > most or time.perf_counter() > deadline:
                raise RuntimeError("over budget")
            with np.errstate(all="ignore"):
                return problem.function(np, np.asarray(x))[:, None]

        ot.RandomGenerator.SetSeed(seed)
        if hasattr(problem, "marginals"):
            parts = [_MARGINALS[m.dist.name](m) for m in problem.marginals]
            self.inputs = ot.JointDistribution(parts)
        else:
            self.inputs = ot.Normal(problem.dim)
        model = ot.PythonFunction(self.inputs.getDimension(), 1, func_sample=g)
        steps = self.inputs.getStandardDeviation() * 1e-6  # the default step ignores the units
        model.setGradient(ot.NonCenteredFiniteDifferenceGradient(steps, model.getEvaluation()))
        output = ot.CompositeRandomVector(model, ot.RandomVector(self.inputs))
        self.event = ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)

    def simulate(self, algorithm: Any, size: int, block: int) -> float:
        """A sampling method's estimate, from `size` points a level."""
        algorithm.setBlockSize(block)
        algorithm.setMaximumOuterSampling(max(size // block, 1))
        algorithm.setMaximumCoefficientOfVariation(-1.0)
        try:
            algorithm.run()
        except (RuntimeError, TypeError):
            return 0.0
        return algorithm.getResult().getProbabilityEstimate()

    def form(self, most: int) -> Any:
        """Abdo and Rackwitz's search from the mean; if that fails, Cobyla with what is left."""
        dim = self.inputs.getDimension()
        for solver, cost in ((ot.AbdoRackwitz(), dim + 4), (ot.Cobyla(), 1)):
            left = most - self.calls
            if left <= dim + 4:
                break
            solver.setMaximumIterationNumber(min(left // cost, 100) if cost > 1 else left)
            solver.setMaximumCallsNumber(left)
            solver.setMaximumAbsoluteError(1e-3)
            for name in ("Relative", "Residual", "Constraint"):
                getattr(solver, f"setMaximum{name}Error")(1e-5)
            solver.setCheckStatus(False)
            solver.setStartingPoint(self.inputs.getMean())
            form = ot.FORM(solver, self.event)
            try:
                form.run()
            except (RuntimeError, TypeError):
                continue
            return form.getResult()
        return None


def form_with_sampling(problem: Any, n: int, seed: int) -> float:
    """FORM, then importance sampling around its design point."""
    study = Study(problem, 2 * n, seed)
    result = study.form(min(int(0.7 * n), 4000))
    if result is None:
        return 0.0
    left = n - study.calls
    return study.simulate(ot.PostAnalyticalImportanceSampling(result), left, max(left // 20, 1))


def by_levels(problem: Any, n: int, make: Any, block: int | None) -> Callable[[int], float]:
    """A function of the seed that runs `make(event)` on about `n` calls."""

    def once(size: int, most: int, seed: int) -> tuple[float, int]:
        study, size = Study(problem, most, seed), max(size // 10, 2) * 10
        return study.simulate(make(study.event), size, block or size), study.calls

    levels = max(round(once(1000, 30_000, 99)[1] / 1000), 1)
    return lambda seed: once(n // levels, 2 * n, seed)[0]


def _least(problem: Any, runs: int, *runners: Callable[[int], float]) -> float:
    return min(harness.rmse(map(run, range(runs)), problem.exact) for run in runners)


def errors_by_levels(problem: Any, n: int, runs: int) -> dict[str, float]:
    """The relative RMSEs of subset sampling and cross-entropy, each at its better setting."""
    error, levels = partial(_least, problem, runs), partial(by_levels, problem, n)
    entropy = ot.StandardSpaceCrossEntropyImportanceSampling
    return {
        "subset": error(*(levels(lambda e: ot.SubsetSampling(e, 2.0, 0.1), b) for b in (None, 10))),
        "cross-entropy": error(*(levels(lambda e, q=q: entropy(e, q), None) for q in (0.1, 0.25))),
    }


def errors(problem: Any, n: int, runs: int, with_nais: bool) -> dict[str, float]:
    """Each peer's relative RMSE."""
    found = {"FORM": _least(problem, runs, partial(form_with_sampling, problem, n))}
    found |= errors_by_levels(problem, n, runs)
    if with_nais:
        run = by_levels(problem, n, lambda event: ot.NAIS(event, 0.1), 10)
        values, _, seconds = harness.repeat(run, 3)
        if seconds < _SLOW and min(abs(v / problem.exact - 1) for v in values) < min(
            found.values()
        ):
            values += map(run, range(3, runs))
        found["NAIS"] = harness.rmse(values, problem.exact)
    return found
