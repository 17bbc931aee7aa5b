"""`posterior`, and `posterior_expectation` on real data."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import jnis
from benchmarks.posterior import is_right
from benchmarks.posteriors_table import OURS, POSTERIORS, flat, reference
from examples import regression
from tests.checks import assert_right, some_slow

posterior = partial(jnis.posterior, key=0, n=2**14)
_RNG = np.random.default_rng(0)
YEARS = np.arange(3952.0, 4014)
# An uncentred predictor puts the coefficients on a thin ridge. The others are in the hundreds.
RIDGE = np.column_stack([1 + 0 * YEARS, YEARS]), 0.02 * YEARS - 70 + _RNG.normal(size=62)
_SIZES = np.column_stack([np.ones(46), _RNG.lognormal(0, 0.5, (46, 2))])
LARGE = _SIZES, _SIZES @ [-700, 200, 400] + 270 * _RNG.normal(size=46)


@pytest.mark.parametrize("name", some_slow(["schools_centered", "switching"], "switching"))
def test_models_with_exact_answers(name):
    estimate, exact = posterior((POSTERIORS | OURS)[name], n=2**15), reference(name)
    assert is_right(estimate, exact), estimate.summary()
    assert (exact.flat(estimate.stderr) < 0.01 * exact.sd).all()


@pytest.mark.slow
def test_a_regression_on_a_thin_ridge():
    estimate, (means, log_evidence) = (
        posterior(regression.model, args=RIDGE, n=2**15),
        regression.exact(*RIDGE),
    )
    assert_right(estimate, means, 3e-4)
    assert estimate.log_evidence == pytest.approx(log_evidence, abs=1e-3)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.slow
def test_a_regression_in_its_natural_coordinates(on_host):
    (x, y), (means, log_evidence) = LARGE, regression.exact(*LARGE)

    def log_density(xp, p):
        gaps = (y - p[..., :-1] @ x.T) / p[..., -1:]
        return -(gaps**2).sum(-1) / 2 - len(y) * xp.log(p[..., -1] * (2 * np.pi) ** 0.5)

    likelihood = jnis.from_numpy(partial(log_density, np)) if on_host else partial(log_density, jnp)
    bounds = [(-np.inf, np.inf)] * 3 + [(0, np.inf)]
    estimate = jnis.posterior_expectation(lambda p: p, likelihood, bounds, key=0, n=2**15)
    assert_right(estimate, np.append(means["beta"], means["sigma"]), 1e-3)
    assert estimate.log_evidence == pytest.approx(log_evidence, abs=3e-3)
    assert estimate.n_evals <= 2**15


def counts(table, strength=1.0):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(3, strength)))
    numpyro.deterministic("odds", shares[0] / shares[1])
    with numpyro.plate("rows", len(table)):
        numpyro.sample("kind", dist.Categorical(shares), obs=table["kind"].to_numpy())


@pytest.mark.slow
def test_a_simplex_a_plate_a_table_and_draws():
    table, alpha = pd.DataFrame({"kind": [0] * 5 + [1] * 9 + [2]}), np.array([7.0, 11, 3])
    estimate = posterior(counts, args=(table,), kwargs={"strength": 2.0}, keep_samples=True)
    assert_right(estimate, {"shares": alpha / 21, "odds": 0.7}, 1e-3)
    exact = special.gammaln(alpha).sum() - special.gammaln(21) + special.gammaln(6)
    assert estimate.log_evidence == pytest.approx(exact, abs=1e-3)
    draws = estimate.resample(1, 2000)
    np.testing.assert_allclose(draws["shares"].std(0), stats.dirichlet(alpha).var() ** 0.5, 0.06)
    assert "shares[2]" in estimate.summary() and "log evidence" in estimate.summary()


@pytest.mark.slow
def test_a_log_density_with_a_loop_nan_and_a_wall():
    def log_density(position, centre):
        halved = jax.lax.while_loop(lambda t: t > 1, lambda t: t / 2, 1 + position["a"] ** 2)
        wall = jnp.where(position["b"][0] > 0, -position["b"][0], -jnp.inf)
        return -((position["a"] - centre) ** 2) / 2 + wall + 0 * halved

    estimate = posterior(log_density, start={"a": 0.0, "b": np.ones(1)}, args=(500.0,), n=2**17)
    assert_right(estimate, {"a": 500, "b": np.ones(1)}, 3e-3)
    assert estimate.log_evidence == pytest.approx(np.log(2 * np.pi) / 2, abs=3e-3)


@pytest.mark.slow
def test_nan_counts_only_where_there_is_mass():
    def log_density(x, far):
        terms = -jnp.logaddexp(0, -x) - jnp.logaddexp(0, x)
        return jnp.where(abs(x[0]) > far, jnp.nan, terms.sum())

    with pytest.warns(jnis.EstimateWarning, match="NaN"):
        posterior(log_density, start=np.zeros(2), args=(6.0,))
    with pytest.raises(ValueError, match="no finite starting point"):
        posterior(log_density, start=np.zeros(2), args=(-1.0,))
    for key in range(6):  # only a few draws in a million are thrown so far
        assert_right(
            posterior(log_density, start=np.zeros(2), args=(40.0,), key=key), np.zeros(2), 3e-3
        )


@pytest.mark.slow
def test_a_funnel_is_right_and_a_steep_one_is_right_or_flagged():
    def funnel(p, spread):
        own = jax.scipy.stats.norm.logpdf(p[1:], 0, jnp.exp(p[0] / 2)).sum()
        return own + jax.scipy.stats.norm.logpdf(p[0], 0, spread)

    run = partial(posterior, funnel, start=np.zeros(4), n=2**17)
    for key in range(3):
        gentle = run(key=key, args=(1.0,))
        assert abs(gentle.log_evidence) < min(20 * gentle.log_evidence_stderr, 2e-3)
        with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
            steep = run(key=key, args=(3.0,))
        assert not steep.ok or abs(steep.log_evidence) < 20 * steep.log_evidence_stderr < 0.3


def discrete():
    numpyro.sample("k", dist.Bernoulli(0.5))


def subsampled():
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", 100, subsample_size=10) as rows:
        numpyro.sample("y", dist.Normal(mean), obs=jnp.ones(100)[rows])


def impossible():
    numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=jnp.nan)


@pytest.mark.filterwarnings("ignore:Out-of-support values")  # NumPyro's own, on the NaN
@pytest.mark.parametrize(
    ("model", "match"), [(discrete, "discrete"), (subsampled, "subsampl"), (impossible, "finite")]
)
def test_a_model_that_cannot_be_taken_is_named(model, match):
    with pytest.raises(ValueError, match=match):
        posterior(model, n=2**12)


@pytest.mark.parametrize("keys", [3, 12])
@pytest.mark.slow
def test_an_improper_posterior_is_flagged(keys):
    def unidentified():
        numpyro.sample("y", dist.Normal(flat("a") + flat("b")), obs=1.0)

    for key in range(keys):
        with pytest.warns(jnis.EstimateWarning, match="improper"):
            assert posterior(unidentified, key=key).faults.number == 0
