"""The evidence of hard shapes and large models, and from a user's draws."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.reparam import CircularReparam
from scipy import special

import jnis
from benchmarks import large_models
from benchmarks.evidence_table import STANDARD, VARIANTS

slow = partial(pytest.param, marks=pytest.mark.slow)


def assert_evidence(estimate, exact, within):
    assert estimate.ok, estimate.message
    assert abs(estimate.log_evidence - exact) < min(20 * estimate.log_evidence_stderr, within)


@pytest.mark.parametrize(
    ("name", "within"),
    [
        slow("eggbox-2", 0.003),
        slow("switching-4", 0.003),
        ("rastrigin-2", 0.02),
        slow("rastrigin-6", 0.01),
        slow("shells-5", 0.05),
        slow("funnel-10", 0.01),
    ],
)
def test_hard_shapes(name, within):
    problem = (STANDARD | VARIANTS)[name]
    assert_evidence(problem.estimator()(key=0), problem.exact(), within)


def test_modes_that_remain_are_flagged():
    with pytest.warns(jnis.EstimateWarning, match="modes remain"):
        VARIANTS["eggbox-wide-2"].estimator()(key=0, n=2**14)


@pytest.mark.parametrize("circular", [False, True])
@pytest.mark.slow
def test_a_mode_across_the_seam_of_an_angle_counts_in_full(circular):
    def model():
        angle = numpyro.sample("angle", dist.VonMises(0.0, 0.5))
        numpyro.sample("seen", dist.VonMises(angle, 200.0), obs=3.12)

    model = numpyro.handlers.reparam(model, {"angle": CircularReparam()} if circular else {})
    pull = 0.5 + 200 * np.exp(3.12j)
    scaled = special.i0e(abs(pull)) / (2 * np.pi * special.i0e(0.5) * special.i0e(200))
    estimate = jnis.posterior(model, f=lambda sites: jnp.sin(sites["angle"]), key=0, n=2**15)
    assert_evidence(estimate, np.log(scaled) + abs(pull) - 200.5, 0.01)
    sine = special.i1e(abs(pull)) / special.i0e(abs(pull)) * pull.imag / abs(pull)
    assert estimate.value == pytest.approx(sine, abs=2e-3)


def assert_matches(estimate, exact, within):
    assert_evidence(estimate, exact.log_evidence, within)
    np.testing.assert_array_less(abs(exact.flat(estimate.value) - exact.mean), within * exact.sd)


@pytest.mark.slow
def test_a_hundred_random_effects(tmp_path):
    estimate = jnis.posterior(large_models.overdispersed, key=0)
    assert_matches(estimate, large_models.overdispersed_reference(), 0.05)
    jnis.save(tmp_path / "q", estimate.proposal)
    loaded, u = jnis.load(tmp_path / "q"), np.full((1, 102), 0.4)
    np.testing.assert_array_equal(loaded.transform(u), estimate.proposal.transform(u))


@pytest.mark.slow
def test_the_search_stays_where_a_solver_returns():
    furthest = []

    def model():
        rate = numpyro.sample("rate", dist.LogNormal(-1.0, 1.0))
        start = numpyro.sample("start", dist.LogNormal(1.0, 1.0))
        jax.debug.callback(furthest.append, jnp.log(rate) + 1)
        path = start * jnp.exp(-rate * large_models.TIMES)
        numpyro.sample("y", dist.Normal(path, 0.2), obs=large_models.DECAYED)

    assert jnis.posterior(model, key=0, n=2**13).ok
    assert len(furthest) > 2**12 and np.max(furthest) < 8


@pytest.mark.slow
def test_a_likelihood_through_a_solver():
    estimate = jnis.posterior(large_models.decay, key=0)
    assert_matches(estimate, large_models.decay_reference(), 0.003)


@pytest.mark.slow
def test_a_failed_fit_names_its_site():
    def model():
        numpyro.sample("easy", dist.Normal())
        numpyro.sample("wild", dist.ImproperUniform(dist.constraints.real, (), ()))

    with pytest.warns(jnis.EstimateWarning, match="fits worst at `wild`[.]") as caught:
        jnis.posterior(model, key=0, n=2**14)
    assert "centred" not in str(caught[0].message)


def counted(count):
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    numpyro.sample("shift", dist.Normal(40.0, 0.5))
    numpyro.sample("y", dist.Poisson(rate), obs=count)


_RNG = np.random.default_rng(0)
DRAWS = {"rate": _RNG.gamma(9, 1 / 2, 1000), "shift": _RNG.normal(40, 0.5, 1000)}
from_draws = partial(jnis.posterior, counted, args=(np.array(7),), key=0, n=2**14)


def test_draws_flat_or_by_chain_give_the_evidence():
    for shape in (1000,), (4, 250):
        estimate = from_draws(draws={name: own.reshape(shape) for name, own in DRAWS.items()})
        assert_evidence(estimate, np.log(8 / 2**9), 2e-3)
        assert estimate.value["rate"] == pytest.approx(4.5, 1e-3)


@pytest.mark.slow
def test_draws_find_a_mode_that_no_climb_would():
    def log_density(x):
        return jnp.logaddexp(-(x @ x) / 2, -((x - 300) @ (x - 300)) / 2)

    draws = _RNG.normal(size=(1000, 2)) + 300 * (np.arange(1000) % 2)[:, None]
    estimate = jnis.posterior(log_density, start=np.zeros(2), draws=draws, key=0, n=2**14)
    assert_evidence(estimate, np.log(4 * np.pi), 5e-3)


def test_draws_from_other_data_are_flagged():
    with pytest.warns(jnis.EstimateWarning, match="`draws` disagree"):
        from_draws(draws=DRAWS | {"rate": 2 * DRAWS["rate"]})


@pytest.mark.parametrize(
    ("draws", "match"),
    [
        ({"rate": DRAWS["rate"]}, "lacks `shift`"),
        (DRAWS | {"rate": np.ones((2, 5, 100))}, "shape"),
        ({name: own[:20] for name, own in DRAWS.items()}, "too few"),
        (DRAWS | {"rate": DRAWS["rate"][:500]}, "as many"),
        (DRAWS | {"rate": -DRAWS["rate"]}, "outside the support"),
        (DRAWS | {"shift": np.ones(1000)}, "stuck"),
    ],
)
def test_unusable_draws_are_refused(draws, match):
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        pytest.raises(ValueError, match=match),
    ):
        from_draws(draws=draws)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3, 6))
def test_the_fit_by_gradients_does_not_drift_away(key):
    """A misfit that grows a little in every round cuts off the tail of the persistence."""
    exact = large_models.REFERENCES["volatility"]().log_evidence
    estimate = jnis.posterior(large_models.volatility, key=key)
    assert estimate.ok and abs(estimate.log_evidence - exact) < 0.06


@pytest.mark.slow
def test_a_map_that_spans_several_modes_does_not_count_against_the_lattice():
    problem = STANDARD["rastrigin-6"]
    run = problem.estimator()
    for key in range(8):
        found = run(key=key)
        assert found.ok and abs(found.log_evidence - problem.exact()) < 3e-3
