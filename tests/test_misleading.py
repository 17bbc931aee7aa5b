"""Functions, models and distributions that do not mean what they say."""

import random
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from scipy import special, stats

import jnis
from tests.checks import approx, assert_right, assert_right_or_flagged

USUAL = {"key": 1, "n": 2**14}
NORMAL = jnis.Normal()
GENERATOR = np.random.default_rng(0)
mean_of = partial(jnis.importance_sample, target=NORMAL, proposal=NORMAL, key=0, n=256)


@pytest.mark.parametrize(
    "noise",
    [
        lambda: np.random.normal(),
        lambda: random.random(),
        lambda: GENERATOR.normal(size=3),
        lambda: np.random.default_rng().normal(),
        lambda: stats.norm.rvs(),
    ],
)
def test_noise_that_tracing_would_freeze_is_refused(noise):
    with pytest.raises(ValueError, match="random numbers outside JAX"):
        mean_of(lambda x: (x[0] + noise()) ** 2)


def test_numbers_from_a_seeded_generator_are_no_noise():
    estimate = mean_of(lambda x: np.random.default_rng(0).random())
    assert estimate.value == approx(np.random.default_rng(0).random())


def with_a_key():
    numpyro.sample("x", dist.Normal(jax.random.normal(numpyro.prng_key())))


def subsampled():
    def step(mean, y):
        with numpyro.plate("rows", 5, subsample_size=2) as rows:
            numpyro.sample("y", dist.Normal(mean), obs=y[rows])
        return mean, None

    scan(step, numpyro.sample("mean", dist.Normal()), jnp.arange(15.0).reshape(3, 5))


def as_a_column():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 6):
        numpyro.sample("y", dist.Normal(mean), obs=np.arange(6.0)[:, None])


def by_group(groups=np.array([1, 2, 3, 3])):  # noqa: B008
    effect = numpyro.sample("effect", dist.Normal().expand([3]))
    numpyro.sample("y", dist.Normal(effect[groups]), obs=np.arange(4.0))


def scaled_simplex():
    doubled = dist.transforms.AffineTransform(0, 2)
    numpyro.sample("shares", dist.TransformedDistribution(dist.Dirichlet(np.ones(3)), doubled))


@pytest.mark.parametrize(
    ("model", "match"),
    [
        (with_a_key, "density is random"),
        (subsampled, "density is random|is subsampled"),
        (as_a_column, r"`y`.*\(6, 1\).*count 6 times"),
        (by_group, "out of range"),
        (scaled_simplex, "`shares` transforms a simplex"),
        (lambda: numpyro.sample("x", dist.Normal().expand([10**5])), "100,000 parameters"),
    ],
)
def test_a_misleading_model_is_refused(model, match):
    with pytest.raises((ValueError, IndexError), match=match):
        jnis.posterior(model, **USUAL)


def test_an_index_out_of_range_is_refused_or_flagged_unless_it_is_masked():
    def f(x, groups, masked):
        return jnp.where(masked & (groups > 2), 0, (x[0] ** 2 + jnp.arange(3.0))[groups]).sum()

    run = partial(jnis.expectation, f, NORMAL, key=0, n=128, method="product")
    with pytest.raises(IndexError, match="count from 0"):
        run(args=(np.array([1, 3]), False))
    assert_right(run(args=(np.array([1, 3]), True)), 2, 0.1)
    batch = jax.vmap(lambda groups: mean_of(f, args=(groups, False)))(np.array([[1, 3], [1, 2]]))
    assert list(batch.status) == [jnis.Status.INVALID, 0]


def test_changes_to_a_class_or_to_a_dicts_attribute_are_seen():
    class Settings:
        gain = 1.0

    class Table(dict):
        pass

    def f(x, settings, table):
        return settings.gain + table.offset

    settings, table = Settings(), Table()
    for Settings.gain, table.offset in (1.0, 10.0), (2.0, 10.0), (2.0, 20.0):
        assert mean_of(f, args=(settings, table)).value == approx(Settings.gain + table.offset)


@pytest.mark.slow
def test_scaled_sites_in_a_scope_and_under_a_mask():
    def model():
        with handlers.scope(prefix="part"), handlers.scale(scale=2.0):
            rate = numpyro.sample("rate", dist.Gamma(3, 2))
        with handlers.scale(scale=2.0), numpyro.plate("rows", 1):
            numpyro.sample(
                "y", dist.Normal(0, rate**-0.5), obs=np.zeros(1), obs_mask=np.ones(1, bool)
            )

    # The density is rate^4 exp(-4 rate), times one more rate from the datum.
    assert_right(jnis.posterior(model, f=lambda own: own["part/rate"], **USUAL), 1.5, 3e-3)


@pytest.mark.parametrize("scanned", [True, False])
@pytest.mark.slow
def test_observations_bound_the_end_of_their_support(scanned):
    def model():
        end, y = numpyro.sample("end", dist.Gamma(5, 1)), jnp.array([1.0, 3.0])

        def observe(_, y):
            return None, numpyro.sample("y", dist.Uniform(0, end), obs=y)

        scan(observe, None, y) if scanned else observe(None, y)

    exact = 3 * special.gammaincc(4, 3) / special.gammaincc(3, 3)
    assert_right(jnis.posterior(model, **USUAL), {"end": exact}, 3e-3)


def test_the_slope_of_a_step_that_moves_is_nan():
    def value(t, gain):
        return mean_of(lambda x, t, gain: gain * (x[0] > t), args=(t, gain)).value

    by_step, by_gain = jax.grad(value, (0, 1))(0.4, 2.0)
    assert np.isnan(by_step) and by_gain == approx(stats.norm.sf(0.4), rel=0.05)


def layer(x, end):
    return jnp.exp(-x[0]) + 1e6 * jnp.exp(-1e6 * abs(x[0] - end))


@pytest.mark.parametrize("end", [0.0, 1.0])
def test_a_thin_layer_at_a_bound(end):
    assert_right(jnis.integrate(layer, (0, 1), args=(end,), **USUAL), 2 - np.exp(-1), 1e-3)


def test_a_kept_proposal_meets_a_new_way_to_fail():
    def g(x, limit):
        return jnp.minimum(3.5 - x[:4].sum() / 2, limit - x[4])

    run = partial(jnis.probability, g, jnis.Normal(np.zeros(5)), **USUAL)
    kept = partial(run, proposal=run(args=(30.0,)).proposal)
    assert_right(kept(args=(20.0,)), stats.norm.sf(3.5), 1e-3)
    assert_right_or_flagged(partial(kept, args=(3.8,)), stats.norm.sf([3.5, 3.8]).sum(), 1e-5)


def test_a_circular_family_has_one_turn():
    proposals = [jnis.Normal(0, 5), jnis.Normal()]
    estimate = jnis.multiple_importance_sample(lambda x: 1.0, stats.vonmises(2), proposals, **USUAL)
    assert_right(estimate, 1, 3e-3)


class Geometric(stats.rv_discrete):
    def _pmf(self, k):
        return 0.5 ** (k + 1)


class Quartic(stats.rv_continuous):
    def _pdf(self, x):
        return np.exp(-((x - 5) ** 4)) / (2 * special.gamma(1.25))


@pytest.mark.parametrize(
    ("law", "exact"),
    [(stats.zipf(3), special.zeta(2) / special.zeta(3)), (Geometric(a=0), 1), (Quartic(), 5)],
    ids=["zipf", "pmf", "pdf"],
)
@pytest.mark.slow
def test_families_with_no_quantile_function(law, exact):
    assert_right(jnis.expectation(jnp.sum, law, **USUAL), exact, 3e-3)


def test_an_invalid_member_of_a_batch_is_flagged():
    def run(std):
        law = jnis.TruncatedNormal(0, std, -50, 50)
        return jnis.importance_sample(jnp.square, law, jnis.Normal(0, 2), key=0, n=256)

    status = jax.vmap(run)(np.array([-1.0, 1.0])).status
    assert status[0] & jnis.Status.INVALID and not status[1]


@pytest.mark.slow
def test_slopes_beside_inputs_of_scipy(float32):
    def mean(m):
        inputs = [jnis.Normal(m, 1), stats.rv_discrete(values=([0.1, 0.3], [0.5, 0.5]))]
        return jnis.expectation(jnp.prod, inputs, method="product", **USUAL).value

    def chance(b):
        inputs = [jnis.Uniform(0, b), stats.trapezoid(0.5, 0.5, 0, 2)]
        return jnis.probability(lambda x: 6 + x[1] - x[0], inputs, **USUAL).value

    assert jax.grad(mean)(1.0) == approx(0.2, rel=0.02)
    # The probability is (b - 6)³ / (6 b).
    assert jax.grad(chance)(6.5) == approx(0.5**2 / 13 - 0.5**3 / 6 / 6.5**2, rel=0.03)


def test_a_healthy_call_passes_jaxs_own_checks():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert_right(jnis.integrate(layer, (0, 1), args=(5.0,), **USUAL), 1 - np.exp(-1), 1e-6)
        assert_right(mean_of(jnp.square), 1, 0.1)


def test_messages_name_their_cause():
    with pytest.raises(ValueError, match="got 257"):
        jnis.expectation(jnp.sum, NORMAL, control=(lambda x: x * np.ones(257), 0.0), key=0, n=64)
    with pytest.warns(jnis.EstimateWarning, match="no nonzero value seen for `loss`"):
        mean_of(lambda x: {"gain": x[0] ** 2, "loss": 0 * x[0]})
