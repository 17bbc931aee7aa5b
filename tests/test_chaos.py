"""The polynomial as a control variate, and Sobol' indices."""

import pickle
from functools import partial

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import jnis
from benchmarks.smooth_models import MODELS, of_a_product, reference
from jnis.chaos import basis
from tests.checks import approx, assert_covers, assert_right

MODEL = MODELS["ishigami-3"]
FEW = {"key": 0, "n": 256}


def ishigami(x, b=0.1, xp=jnp):
    return (
        7 * xp.sin(x[..., 1]) ** 2
        + xp.sin(x[..., 0]) * (1 + b * x[..., 2] ** 4)
        + b * x[..., 2] ** 2
    )


def exact_mean(b=0.1):
    return 3.5 + b * np.pi**2 / 3


@hypothesis.given(st.floats(0.5, 20), st.floats(0.5, 20))
def test_the_polynomials_are_orthonormal_under_their_input(a, b):
    law = stats.beta(a, b)
    nodes, weights = special.roots_jacobi(20, b - 1, a - 1)
    on_grid = np.where(
        basis.GRID < 0, law.ppf(special.ndtr(basis.GRID)), law.isf(special.ndtr(-basis.GRID))
    )
    table, degrees = jax.jit(basis.tabulated)(basis.Variables(on_grid[None], (nodes[None] + 1) / 2))
    rows = table[0, :7]
    assert degrees[0] >= 6
    np.testing.assert_allclose(rows * weights @ rows.T / weights.sum(), np.eye(7), atol=1e-6)


def test_a_smooth_mean_from_few_calls_under_jit_vmap_and_grad():
    def run(b):
        return jnis.expectation(ishigami, MODEL.law, args=(b,), **FEW).replace(
            proposal=None, _run=None
        )

    assert run(0.1).method == "polynomial"
    assert_right(run(0.1), exact_mean(), 1e-6)
    batch = jax.jit(jax.vmap(run))(np.array([0.1, 0.2]))
    assert_right(batch, exact_mean(np.array([0.1, 0.2])), 1e-6)
    assert jax.grad(lambda b: run(b).value)(0.1) == approx(np.pi**2 / 3, rel=1e-5)


def test_a_host_function_with_a_journal_and_resumed(tmp_path):
    def f(x):
        calls.append(len(x))
        return np.stack([ishigami(x, xp=np), 1.0 * (x.sum(1) > 0)], 1)

    calls, run = (
        [],
        partial(jnis.expectation, jnis.from_numpy(f, journal=tmp_path / "j"), MODEL.law, key=0),
    )
    first = pickle.loads(pickle.dumps(run(n=128)))
    more = run(n=256, resume=first)
    assert (
        sum(calls) == more.n_evals <= 256
        and more.stderr[0] < 1e-5
        and more.stderr[1] < first.stderr[1]
    )
    assert_right(more, np.array([exact_mean(), 0.5]), 0.06)


def test_intervals_cover_where_the_model_is_poor():
    def f(x, kink):
        return abs(x[0] - kink) + jnp.exp(x.prod() / 20)

    kinks = np.linspace(-2, 2, 60)
    k = np.arange(0, 40, 2)
    smooth = ((np.pi**3 / 20) ** k / special.factorial(k) / (k + 1) ** 3).sum()
    runs = [
        jnis.expectation(f, MODEL.law, args=(kink,), key=key, n=256)
        for key, kink in enumerate(kinks)
    ]
    exact = (np.pi**2 + kinks**2) / (2 * np.pi) + smooth
    assert_covers(
        [
            low < own < high
            for (low, high), own in zip((e.interval() for e in runs), exact, strict=True)
        ]
    )
    assert np.median([e.stderr for e in runs]) < 0.01  # independent points leave 0.08


def test_a_mean_that_does_not_exist_is_not_modelled_away():
    with pytest.warns(jnis.EstimateWarning):
        jnis.expectation(lambda x: x[0] ** 3, jnis.StudentT(np.full(3, 2.5)), **FEW)


def test_indices_of_a_smooth_model_with_their_table_and_picture():
    found = jnis.sobol_indices(MODEL.__call__, MODEL.law, **FEW)
    assert_right(found, {name: np.round(own, 12) for name, own in reference(MODEL).items()}, 1e-5)
    assert found.n_evals == 256 and found.method == "polynomial"
    assert [line.split()[:2] for line in found.summary().splitlines()[3:5]] == [
        ["x[0]", "0.3139"],
        ["x[1]", "0.4424"],
    ]
    (panel,) = jnis.plot.indices(found, "abc").axes
    widths = [bar.get_width() for bar in panel.patches]
    np.testing.assert_allclose(widths, np.append(found.value["first"], found.value["total"]))
    plt.close("all")


def test_indices_of_log_normals_for_several_outputs_with_their_slope():
    def run(std):
        return jnis.sobol_indices(
            lambda x: jnp.array([x.prod(), x[0]]), jnis.LogNormal(0, std), **FEW
        )

    std = np.array([0.3, 0.5, 0.7])
    found, exact = run(std), of_a_product(np.expm1(std**2))
    np.testing.assert_allclose(found.value["total"], np.stack([exact[1], [1, 0, 0]], 1), atol=1e-8)
    slope = jax.jit(jnis.jacobian(lambda std: run(std).apply(lambda own: own["first"][0, 0])))(std)
    ahead, behind = (
        of_a_product(np.expm1((std + h * np.eye(3)[0]) ** 2))[0, 0] for h in (1e-5, -1e-5)
    )
    assert abs(slope.value[0] - (ahead - behind) / 2e-5) < 4 * slope.stderr[0] < 0.2


def test_a_rough_function_gets_pairs_and_resumes():
    def f(x):
        return (1 + jnp.sign(jnp.sin(9 * x)) * np.array([1, 0.5, 0.25])).prod()

    first = jnis.sobol_indices(f, MODEL.law, key=0, n=1024)
    more, exact = (
        jnis.sobol_indices(f, MODEL.law, key=0, n=4000, resume=first),
        of_a_product(np.array([1, 0.5, 0.25]) ** 2),
    )
    assert first.method == "pairs" and first.n_evals < more.n_evals <= 4000
    for own in first, more:
        value, stderr = (
            np.array([part["first"], part["total"]]) for part in (own.value, own.stderr)
        )
        assert own.ok and (abs(value - exact) < 4 * stderr).all() and stderr.max() < 0.2
        assert ((value >= 0) & (value <= 1)).all()


def test_dependent_inputs_and_constant_outputs():
    for law in (
        jnis.Normal([0, 0], cov=[[1, 0.5], [0.5, 1]]),
        jnis.StudentCopula([jnis.Normal()] * 2, np.eye(2), 4),
    ):
        with pytest.raises(ValueError, match="independent inputs"):
            jnis.sobol_indices(jnp.sum, law, **FEW)
    with pytest.warns(jnis.EstimateWarning, match="is constant"):
        assert not jnis.sobol_indices(lambda x: 7.0, MODEL.law, **FEW).value["total"].any()
    with pytest.warns(jnis.EstimateWarning, match="NaN or infinity"):
        jnis.sobol_indices(lambda x: jnp.sqrt(x[0]), MODEL.law, **FEW)
