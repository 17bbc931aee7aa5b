"""Means and Sobol' indices of smooth models, beside one Sobol net and OpenTURNS's sparse chaos.

A mean's error is in standard deviations of the output. Errors count as at least 1e-7.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jnis
from benchmarks import harness
from benchmarks.smooth_models import HELD_OUT, MODELS, Model, g_function, of_a_product, reference


def _rms(errors: object) -> float:
    return max(float(np.sqrt(np.mean(np.square(errors)))), 1e-7)


def _design(model: Model, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    u = stats.qmc.Sobol(len(model.bounds), seed=seed, bits=52).random(n)
    return u, model.formula(np, *stats.qmc.scale(u, *np.transpose(model.bounds)).T)


def by_chaos(model: Model, n: int, seed: int) -> tuple[float, np.ndarray]:
    """The mean and the indices by least-angle regression on a hyperbolic set of 2n terms."""
    import openturns as ot

    (u, y), dim = _design(model, n, seed), len(model.bounds)
    order = ot.HyperbolicAnisotropicEnumerateFunction(dim, 0.8)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * dim, order)
    lars = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    law, strategy = ot.JointDistribution([ot.Uniform(0, 1)] * dim), ot.FixedStrategy(basis, 2 * n)
    fit = ot.FunctionalChaosAlgorithm(u, y[:, None], law, strategy, ot.LeastSquaresStrategy(lars))
    fit.run()
    found = ot.FunctionalChaosSobolIndices(fit.getResult())
    indices = [
        list(map(own, range(dim))) for own in (found.getSobolIndex, found.getSobolTotalIndex)
    ]
    return ot.FunctionalChaosRandomVector(fit.getResult()).getMean()[0], np.array(indices)


def _indices(found: list[jnis.Estimate], exact: np.ndarray) -> tuple[float, float, int]:
    """Their RMS error, the share of intervals that cover, and the runs that are flagged."""
    errors, bars = (
        np.array([[getattr(e, part)[name] for name in ("first", "total")] for e in found])
        for part in ("value", "stderr")
    )
    covered = abs(errors - exact) < stats.t.isf(0.025, found[0].dof) * bars + 1e-9
    return _rms(errors - exact), covered.mean(), sum(not e.ok for e in found)


def smooth(runs: int) -> None:
    """One row for each model and budget."""
    harness.header(
        "model", "n", "mean", "one net", "OpenTURNS", "covered", "indices", "OpenTURNS", "covered",
        "flagged", "seconds",
    )  # fmt: skip
    for name, model in (MODELS | HELD_OUT).items():
        exact, f = reference(model), model.__call__
        both, unit = np.array([exact["first"], exact["total"]]), exact["variance"] ** 0.5
        for n in (256, 1024):
            run = partial(jnis.expectation, f, model.law, n=n)
            means, _, seconds = harness.repeat(lambda key, run=run: run(key=key), runs)
            found = [jnis.sobol_indices(f, model.law, key=key, n=n) for key in range(runs)]
            peers = [by_chaos(model, n, seed) for seed in range(runs * (n == 256))]
            values = [e.value for e in means], [_design(model, n, k)[1].mean() for k in range(runs)]
            errors = [
                _rms((np.array(own) - exact["mean"]) / unit) if own else np.nan
                for own in (*values, [own[0] for own in peers])
            ]
            error, covered, flagged = _indices(found, both)
            theirs = _rms([own[1] - both for own in peers]) if peers else np.nan
            flagged += sum(not e.ok for e in means)
            ours = np.mean(harness.covered(means, exact["mean"]))
            harness.row([name, n, *errors, ours, error, theirs, covered, flagged, seconds])


def others(runs: int) -> None:
    """Inputs with long tails, and a function with kinks."""
    harness.header("indices of", "n", "error", "covered", "flagged", "SciPy")
    std, a = np.linspace(0.2, 0.6, 5), np.arange(12) / 2
    found = [
        jnis.sobol_indices(jnp.prod, jnis.LogNormal(0, std), key=k, n=1024) for k in range(runs)
    ]
    harness.row(
        ["five log-normals' product", 1024, *_indices(found, of_a_product(np.expm1(std**2))), ""]
    )
    run = partial(jnis.sobol_indices, partial(g_function, jnp), jnis.Uniform(0 * a, 1), args=(a,))
    exact, n = of_a_product(1 / 3 / (1 + a) ** 2), 512 * 14
    peers = (
        stats.sobol_indices(
            func=lambda x: g_function(np, x.T, a),
            n=512,
            dists=[stats.uniform()] * 12,
            random_state=seed,
        )
        for seed in range(runs)
    )
    theirs = _rms([[own.first_order, own.total_order] - exact for own in peers])
    harness.row(
        [
            "the g-function, 12 inputs",
            n,
            *_indices([run(key=k, n=n) for k in range(runs)], exact),
            theirs,
        ]
    )


if __name__ == "__main__":
    arguments = harness.start(__doc__, 16, only="smooth or others")
    for part in harness.chosen({"smooth": smooth, "others": others}, arguments.only).values():
        part(arguments.runs)
