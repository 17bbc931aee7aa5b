from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jnis
from benchmarks.events_published import BROKEN, PUBLISHED
from benchmarks.events_table import FIRST, SYSTEMS, plane
from tests.checks import assert_calibrated, assert_portable, assert_right

PAIR = jnis.Normal([0, 0])
probability = partial(jnis.probability, key=0, n=2**15)
_FORMS = [
    lambda g: g,
    jnp.ceil,
    lambda g: 1.0 * (g > 0),
    lambda g: jnp.sqrt(g),
    lambda g: 1 + g * g,
    lambda g: 1 + 0 * g,
]


def margin(z, distance, form):
    return jax.lax.switch(form, _FORMS, distance - z.sum() / 2**0.5)


@pytest.mark.parametrize(("distance", "form"), [(8, 0), (0, 0), (-2, 0), (-50, 0), (5, 1), (5, 2)])
def test_deep_likely_certain_stepped_and_binary(distance, form):
    estimate = probability(margin, PAIR, args=(float(distance), form))
    assert_right(estimate, stats.norm.sf(distance), 3e-3)
    assert estimate.value <= 1


def test_nan_and_impossible_events_are_flagged():
    with pytest.warns(jnis.EstimateWarning, match="NaN"):
        assert np.isnan(probability(margin, PAIR, args=(4.0, 3)).value)
    for form in (4, 5):
        with pytest.warns(jnis.EstimateWarning, match="never reached 0"):
            assert probability(margin, PAIR, args=(4.0, form)).value == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["four-branch-2", "hyperbola-2"])
def test_several_modes_cover(name):
    assert_calibrated(FIRST[name], 3e-3)


def test_a_way_to_fail_is_found_behind_one_with_a_smaller_margin():
    problem = BROKEN["rp35-2"]
    run = problem.estimator()
    for key in range(12):
        assert_right(run(key=key, n=2500), problem.exact, 0.03)


def test_a_thin_band_reaches_its_level():
    band = probability(lambda z: abs(z[0] - 4 - 0.3 * z[1] ** 2) - 0.05, PAIR)
    t, weights = np.polynomial.hermite_e.hermegauss(100)
    inside = stats.norm.sf(3.95 + 0.3 * t * t) - stats.norm.sf(4.05 + 0.3 * t * t)
    assert_right(band, weights @ inside / weights.sum(), 0.02)


@pytest.mark.slow
def test_a_plane_in_a_hundred_dimensions():
    assert_right(plane(100, 5).estimator()(key=0, n=2**15), stats.norm.sf(5), 3e-3)


@pytest.mark.slow
def test_other_distributions_and_a_ring():
    inputs = jnis.Independent([stats.expon(), jnis.Gamma(2)])
    assert_right(probability(lambda x: 25 - x.sum(), inputs), stats.gamma(3).sf(25), 5e-3)
    ring = probability(lambda z: 36 - (z * z).sum(), PAIR)
    assert_right(ring, np.exp(-18), 4e-3)
    z = ring.proposal.sample(0, 4096)
    weights = ((z * z).sum(1) >= 36) * np.exp(PAIR.log_prob(z) - ring.proposal.log_prob(z))
    assert weights.mean() == pytest.approx(np.exp(-18), rel=0.05)


@pytest.mark.parametrize("name", ["series-10, a vector", "series-10, its minimum", "squares-100"])
@pytest.mark.slow
def test_systems_and_many_small_causes(name):
    assert_right(SYSTEMS[name].estimator()(key=0, n=2**15), SYSTEMS[name].exact, 0.01)


@pytest.mark.parametrize(
    ("name", "n", "within"), [("truss-10", 500, 0.06), ("rp57-2", 2**15, 0.01)]
)
@pytest.mark.slow
def test_published_problems(name, n, within):
    assert_right(PUBLISHED[name].estimator()(key=0, n=n), PUBLISHED[name].exact, within)


@pytest.mark.slow
def test_a_loose_tolerance_stops_early():
    estimate = PUBLISHED["rp8-6"].estimator()(key=0, rtol=0.1)
    assert_right(estimate, PUBLISHED["rp8-6"].exact, 0.06)
    assert estimate.n_evals <= 500


@pytest.mark.slow
def test_the_design_point_of_capacity_less_demand():
    inputs = [jnis.Normal(10, 0.6), jnis.Normal(6, 0.8), 7.0]
    estimate = probability(lambda x: x[0] - x[1], inputs, n=2000)
    assert estimate.reliability_index == pytest.approx(4, abs=0.01)
    np.testing.assert_allclose(estimate.design_point, [8.56, 8.56, 7], rtol=1e-3)
    np.testing.assert_allclose(estimate.importance_factors, [0.36, 0.64, 0], atol=1e-3)
    assert "reliability index" in estimate.summary()


@pytest.mark.slow
def test_dependent_and_discrete_inputs():
    both = jnis.NormalCopula([jnis.LogNormal(), jnis.LogNormal()], [[1, 0.5], [0.5, 1]])
    assert_right(probability(lambda x: np.exp(7) - x.prod(), both), stats.norm.sf(7 / 3**0.5), 1e-3)
    assert_right(probability(lambda x: 15 - x[0], stats.poisson(3)), stats.poisson(3).sf(14), 3e-3)


@pytest.mark.slow
def test_gradients_are_right_or_refused():
    run = partial(probability, margin)
    slope = jax.grad(lambda mean: run(jnis.Normal(mean), args=(5.0, 0)).value)(jnp.zeros(2))
    np.testing.assert_allclose(slope, stats.norm.pdf(5) / 2**0.5, rtol=0.01)
    in_args = jax.grad(lambda t: run(PAIR, args=(t, 0)).value)(4.0)
    assert in_args == pytest.approx(-stats.norm.pdf(4), rel=0.02)
    in_bound = jax.grad(lambda t: probability(lambda x: x[0] - 0.5, jnis.Uniform(0, t)).value)(2.0)
    assert in_bound == pytest.approx(-0.5 / 2**2, rel=0.02)
    with pytest.raises(NotImplementedError, match="no gradient"):
        jax.grad(lambda t: probability(lambda z: z[0] < t, PAIR, n=64).value)(1.0)
    assert np.isnan(jax.grad(lambda t: run(PAIR, args=(t, 2), n=2048).value)(1.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
def test_the_surrogate_has_no_gradient_in_a_binary_margin():
    assert np.isnan(jax.grad(lambda t: probability(margin, PAIR, args=(t, 2), n=200).value)(2.0))


@pytest.mark.slow
def test_jit_and_vmap_in_float32(float32):
    run = jax.jit(jax.vmap(lambda t: probability(lambda z: t - z[0], jnis.Normal())))
    levels = np.array([6, 8], np.float32)
    assert_right(run(levels), stats.norm.sf([6, 8]), 2e-3)
    assert_portable(run, levels)
