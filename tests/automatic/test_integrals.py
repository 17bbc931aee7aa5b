"""Few dimensions, any units and any region."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants, stats

import jnis
from benchmarks.integrals_published import PUBLISHED
from benchmarks.integrals_table import FIRST, SECOND, SMALL
from tests.checks import assert_right

INF = np.inf
integrate = partial(jnis.integrate, key=0, n=2**15)


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("kink-1", 1e-12),
        ("call-1", 1e-12),
        ("resonance-1", 1e-8),
        ("inner-pole-1", 1e-6),
        ("diagonal-2", 1e-8),
        ("shell-2", 3e-7),
        ("oscillatory-3", 4e-3),
        ("dalitz-2", 3e-4),
        pytest.param("view-factor-4", 5e-3, marks=pytest.mark.slow),
    ],
)
def test_accuracy_at_the_default_budget(name, within):
    problem = (SMALL | FIRST | PUBLISHED)[name]
    assert_right(problem.estimator()(key=0), problem.exact, within)


def decay(x, scale):
    return jnp.exp(-x[0] / scale) / scale


@pytest.mark.parametrize("scale", [1e-20, 1e-12, 1e12, 1e20])
def test_an_infinite_axis_finds_its_scale(scale, float32):
    assert_right(integrate(decay, (0, INF), args=(scale,)), 1, 1e-5)


@pytest.mark.slow
def test_each_axis_finds_its_own_scale():
    def f(x):
        return jnp.exp(-1e9 * x[0] - (x[1] / 1e6 - 3) ** 2)

    assert_right(integrate(f, [(0, INF), (-INF, INF)]), 1e-3 * np.pi**0.5, 1e-5)


@pytest.mark.slow
def test_plancks_law_as_textbooks_write_it():
    h, c, k = constants.h, constants.c, constants.k

    def radiance(x):
        return 2 * h * c**2 / x[0] ** 5 / (jnp.exp(h * c / (x[0] * k * 3200)) - 1)

    exact = 2 * (np.pi * k * 3200) ** 4 / (15 * h**3 * c**2)
    assert_right(integrate(radiance, (0, INF)), exact, 1e-8)


@pytest.mark.parametrize(
    ("f", "bounds", "exact"),
    [
        (jnp.prod, [(0, 2), (0, lambda x: x[0] ** 2)], 16 / 3),
        (jnp.prod, [(0, 2), (lambda x: x[0] ** 2, 0)], -16 / 3),
        (lambda x: 1.0, [(0, 2), (1, lambda x: x[0] ** 2)], 2 / 3),
        (lambda x: jnp.exp(-x[1]), [(0, INF), (lambda x: 2 * x[0], INF)], 1 / 2),
        (lambda x: 1.0, [(0, 1), (0, lambda x: 1 - x[0]), (0, lambda x: 1 - x.sum())], 1 / 6),
    ],
)
def test_limits_that_depend_on_earlier_axes(f, bounds, exact):
    assert_right(integrate(f, bounds), exact, 1e-5)


@pytest.mark.slow
def test_a_bad_limit_is_reported_by_its_axis():
    for limit in (lambda x: jnp.sqrt(x[0] - 0.5), lambda x: jnp.ones(2)):
        with pytest.raises(ValueError, match=r"bounds\[1\]"):
            integrate(jnp.prod, [(0, 1), (0, limit)], n=2**10)


@pytest.mark.slow
def test_a_regions_gradient_and_its_saved_proposal(tmp_path):
    def run(radius, **options):
        quarter = [(0, radius), (0, lambda x, r: jnp.sqrt(r * r - x[0] ** 2))]
        return integrate(lambda x, r: 1.0, quarter, args=(radius,), n=2**13, **options)

    assert jax.grad(lambda r: run(r).value)(2.0) == pytest.approx(np.pi, rel=1e-3)
    jnis.save(tmp_path / "q", run(2.0).proposal)
    assert_right(run(3.0, proposal=jnis.load(tmp_path / "q")), 9 * np.pi / 4, 1e-4)


def bump(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2).sum())


@given(
    kind=st.sampled_from([(2, "auto"), (4, "auto"), (4, "product")]),
    centre=st.floats(0.2, 0.8),
    width=st.floats(0.05, 1),
)
@pytest.mark.slow
def test_a_learned_proposal_has_the_density_of_its_draws(kind, centre, width):
    dim, method = kind
    q = integrate(bump, [(0, 1)] * dim, args=(centre, width), n=2**13, method=method).proposal
    x = np.asarray(q.transform(jnis.points.sobol(0, 2**13, dim)))
    middle, spread = np.median(x, 0), x.std(0) / 2
    own = stats.truncnorm.logpdf(x, -middle / spread, (1 - middle) / spread, middle, spread).sum(1)
    assert np.exp(own - q.log_prob(x)).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_tilted_ridge_on_the_whole_space_and_its_proposal():
    root = np.linalg.cholesky(0.95 + 0.05 * np.eye(4))

    def f(x):
        return jnp.exp(-((np.linalg.inv(root) @ (x - 1)) ** 2).sum() / 2)

    estimate, exact = integrate(f, [(-INF, INF)] * 4), (2 * np.pi) ** 2 * root.diagonal().prod()
    assert_right(estimate, exact, 2e-3)
    x = estimate.proposal.sample(0, 4096)
    weights = jax.vmap(f)(x) / np.exp(estimate.proposal.log_prob(x))
    assert weights.mean() == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("name", ["peak-4", "step-5", "singular-3", "call-1"])
def test_the_product(name):
    assert_right(FIRST[name].estimator()(key=0, method="product"), FIRST[name].exact, 2e-3)


@pytest.mark.slow
def test_the_product_has_the_same_flags_and_serves_a_posterior():
    def f(x, power, shift):
        return (x[0] - shift) ** power + 0 * x.sum()

    run = partial(integrate, f, [(0, 1)] * 4, method="product")
    for args, match in [((-1.0, 0.0), "diverge"), ((0.5, 0.5), "NaN")]:
        with pytest.warns(jnis.EstimateWarning, match=match):
            run(args=args)
    fit = jnis.posterior(
        lambda x: -(((x - 3) / 0.2) ** 2).sum() / 2, start=np.zeros(4), key=0, method="product"
    )
    assert_right(fit, np.full(4, 3.0), 1e-3)
    assert fit.log_evidence == pytest.approx(4 * np.log(0.2 * (2 * np.pi) ** 0.5), abs=0.01)
    with pytest.raises(ValueError, match='"auto" or "product"'):
        run(args=(1.0, 0.0), method="vegas")
    with pytest.raises(ValueError, match="no search"):
        jnis.probability(lambda x: 3 - x[0], jnis.Normal(), key=0, method="product")


def _halved_peaks(x, centres, widths):
    """Each has mass 1, and is cut off through its top."""
    squares = (((x - centres) / widths[:, None]) ** 2).sum(1)
    return 2 * (x[0] > centres[:, 0]) @ (jnp.exp(-squares / 2) / (2 * np.pi * widths**2) ** 2)


@pytest.mark.slow
def test_peaks_on_jumps_are_all_counted():
    rng = np.random.default_rng(0)
    for key in range(4):
        args = rng.uniform(0.25, 0.75, (3, 4)), rng.uniform(0.03, 0.045, 3)
        estimate = jnis.integrate(_halved_peaks, [(0, 1)] * 4, key=key, n=2**15, args=args)
        assert_right(estimate, 3, 1e-2)


@pytest.mark.slow
def test_a_winding_ridge_covers_and_is_seldom_flagged():
    problem = SECOND["sine-ridge-4"]
    with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
        runs = [problem.estimator()(key=key, n=2**15) for key in range(40)]
    covered = [abs(run.value - problem.exact) < 2.571 * run.stderr for run in runs if run.ok]
    assert len(covered) >= 28 and np.mean(covered) >= 0.85
