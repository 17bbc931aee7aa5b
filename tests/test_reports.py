"""Quantiles, shortfalls, conditional means, credible intervals and derivatives with error bars."""

from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import jnis
from tests.checks import approx, assert_covers, assert_right

THREE = jnis.Normal(np.zeros(3))
USUAL = {"key": 0, "n": 2**14}
EXPOSURES = np.array([2, -1, 2]) / 3


def positions(z, scale=1.0):
    return scale * EXPOSURES * z


def loss(z, scale=1.0):
    return positions(z, scale).sum()


def test_quantiles_in_both_tails():
    levels = np.array([[1e-6, 0.5], [0.99, 1 - 1e-9]])
    found = jnis.quantile(loss, THREE, levels, **USUAL)
    assert_right(found, stats.norm.ppf(levels), 0.01)
    assert found.n_evals <= 2**14 and found.samples is None


def test_a_lower_tail_that_closes_in_on_a_point():
    levels = np.array([1e-6, 1e-4])
    found = jnis.quantile(lambda x: x @ x, jnis.Normal(np.zeros(4)), levels, key=0, n=2**14)
    assert_right(found, stats.chi2(4).ppf(levels), 0.03)


def test_a_shortfall_with_its_parts_resumed_and_plotted():
    levels, run = (
        np.array([0.975, 0.9999]),
        partial(jnis.shortfall, loss, THREE, parts=positions, key=0),
    )
    found = run(levels, n=2**14, resume=run(levels, n=2**13))
    cuts = stats.norm.ppf(levels)
    means = stats.norm.pdf(cuts) / (1 - levels)
    assert_right(
        found, {"quantile": cuts, "shortfall": means, "parts": np.outer(means, EXPOSURES**2)}, 0.02
    )
    np.testing.assert_allclose(found.value["parts"].sum(1), found.value["shortfall"], 1e-9)
    np.testing.assert_allclose(
        jnis.plot.exceedance(found).axes[0].lines[0].get_xdata(), cuts[::-1], 0.01
    )
    plt.close("all")


def test_exceedances_of_a_host_function_to_a_like_relative_error():
    def on_host(z):
        calls.append(len(z))
        return z @ EXPOSURES

    calls, thresholds = [], np.array([-1.0, 2.0, 6.0])
    found = jnis.exceedance(jnis.from_numpy(on_host), THREE, thresholds, **USUAL)
    assert_right(found, stats.norm.sf(thresholds), 0.02)
    assert sum(calls) == found.n_evals <= 2**14
    np.testing.assert_array_equal(
        jnis.plot.exceedance(found).axes[0].lines[0].get_ydata(), found.value
    )
    plt.close("all")


def test_a_loss_with_atoms_and_one_with_no_mean():
    def either(z, heavy):
        return jnp.where(heavy, 1 / abs(z[0]), (z > 1.5).sum())

    run, count = (
        partial(jnis.shortfall, either, THREE, [0.9, 0.995], **USUAL),
        stats.binom(3, stats.norm.sf(1.5)),
    )
    means = [count.expect(lb=least, conditional=True) for least in (1, 2)]
    assert_right(
        run(args=(False,)), {"quantile": np.array([1, 2]), "shortfall": np.array(means)}, 0.01
    )
    with pytest.warns(jnis.EstimateWarning, match="heavy tail"):
        run(args=(True,))


@pytest.mark.parametrize("levels", [0.0, 1.0, [0.5, 99], np.nan, []])
def test_a_level_outside_the_unit_interval_is_refused(levels):
    with pytest.raises(ValueError, match="`levels` must be"):
        jnis.quantile(loss, THREE, levels, key=0)


def test_a_batch_of_slopes_of_a_shortfall_under_jit():
    def run(scale):
        return jnis.shortfall(loss, THREE, 0.999, args=(scale,), key=0, n=2**13)

    found = jax.jit(jax.vmap(jnis.jacobian(run)))(np.array([1.0, 3.0]))
    cut = stats.norm.ppf(0.999)
    assert found.ok.all()
    np.testing.assert_allclose(found.value["quantile"], cut, 0.01)
    np.testing.assert_allclose(found.value["shortfall"], stats.norm.pdf(cut) / 0.001, 0.01)


def margin(z, limit=3.0):
    return limit - loss(z)


def test_a_mean_given_failure():
    found = jnis.expectation(
        lambda z: {"z": z, "root": jnp.sqrt(-margin(z)) ** 2}, THREE, given=margin, **USUAL
    )
    mean = stats.norm.pdf(3) / stats.norm.sf(3)
    assert_right(found, {"z": mean * EXPOSURES, "root": mean - 3}, 0.02)


def test_kept_samples_cost_an_event_nothing_and_give_failing_points():
    bare, kept = (
        jnis.probability(margin, THREE, keep_samples=own, **USUAL) for own in (False, True)
    )
    assert (kept.value, kept.stderr) == (bare.value, bare.stderr)
    assert kept.samples.weights @ kept.samples.values == approx(kept.value)
    losses = kept.events(1, 2000) @ EXPOSURES
    assert losses.min() >= 3 and losses.mean() == approx(
        stats.norm.pdf(3) / stats.norm.sf(3), rel=0.01
    )


def test_events_follow_the_integrand_and_resampling_the_domain():
    found = jnis.integrate(
        lambda x: -(x[0] ** 3), (0, 1), keep_samples=True, method="product", **USUAL
    )
    assert found.events(1, 4000).mean() == approx(0.8, abs=0.01)
    assert found.resample(1, 4000).mean() == approx(0.5, abs=0.02)


def counts():
    with numpyro.plate("region", 2):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.sample("y", dist.Poisson(rate), obs=np.array([7, 1]))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_credible_intervals_of_a_conjugate_model():
    exact = stats.gamma([9, 3], scale=0.5).ppf([[0.025], [0.975]])
    fits = [jnis.posterior(counts, key=key, n=2**13, keep_samples=True) for key in range(12)]
    found = [fit.quantile([0.025, 0.975]) for fit in fits]
    assert_right(found[0], {"rate": exact}, 0.01)
    errors, bars = np.array(
        [(own.value["rate"] - exact, own.stderr["rate"]) for own in found]
    ).swapaxes(0, 1)
    assert_covers(np.ravel(abs(errors) < 2.365 * bars))
    assert np.median(bars / np.sqrt(np.mean(errors**2, 0))) < 4
    assert "97.5%" in fits[0].summary() and "90% credible" in fits[0].summary(level=0.9)
    assert fits[0].to_arviz(1, 50).posterior["rate"].dims == ("chain", "draw", "region")
    with pytest.raises(ValueError, match="keep_samples=True"):
        found[0].quantile(0.5)


def test_a_delta_and_a_vega_cover():
    def price(own, key):
        def payoff(z, spot, vol):
            return jnp.maximum(spot * jnp.exp(vol * z.sum() / 3**0.5 - vol**2 / 2) - 1, 0)

        return jnis.importance_sample(
            payoff, THREE, THREE, args=(own["spot"], own["vol"]), key=key, n=2**11
        )

    greeks = jax.jit(jax.vmap(partial(jnis.jacobian(price), {"spot": 1.0, "vol": 0.2})))(
        np.arange(100)
    )
    for name, exact in ("spot", stats.norm.cdf(0.1)), ("vol", stats.norm.pdf(0.1)):
        errors = greeks.value[name] - exact
        assert_covers(abs(errors) < 2.365 * greeks.stderr[name])
        assert greeks.ok.all() and np.median(greeks.stderr[name]) < 2 * errors.std()


def test_the_slope_of_a_failure_probability():
    def chance(limit, key=0):
        return jnis.probability(curved, THREE, args=(limit,), key=key, n=2**14)

    def curved(z, limit):
        return jnp.exp(limit + 0.1 * z[1] ** 2) - jnp.exp(z[0])

    t, weights = np.polynomial.hermite_e.hermegauss(60)
    assert_right(
        jnis.jacobian(chance)(3.0), -weights @ stats.norm.pdf(3 + 0.1 * t * t) / weights.sum(), 0.01
    )


def test_a_jump_that_moves_is_flagged_and_a_kink_is_not():
    def price(strike, cash):
        return jnis.importance_sample(payoff, THREE, THREE, args=(strike, cash), **USUAL)

    def payoff(z, strike, cash):
        return jnp.where(z[0] > strike, z[0] - strike + cash, 0)

    assert_right(jnis.jacobian(price)(1.0, 0.0), -stats.norm.sf(1), 0.01)
    with pytest.warns(jnis.EstimateWarning, match="a jump in the function moves"):
        jnis.jacobian(price)(1.0, 1.0)


@pytest.mark.slow
def test_a_half_space_under_a_student_copula():
    correlation = 0.3 + 0.7 * np.eye(10)
    law = jnis.StudentCopula([jnis.StudentT(np.full(10, 4))], correlation, 4)
    limit = stats.t.isf(1e-4, 4) * correlation.sum() ** 0.5
    assert_right(jnis.probability(lambda x: limit - x.sum(), law, key=0, n=2**15), 1e-4, 0.01)


def test_the_new_distributions_have_gradients_and_can_be_stored(tmp_path):
    def law(mode, df, rho):
        marginals = [jnis.Triangular(0, mode, 3), jnis.StudentT(5)]
        return jnis.StudentCopula(marginals, jnp.array([[1, rho], [rho, 1]]), df)

    at, x = np.array([1.0, 4.0, 0.5]), np.array([2.0, -0.7])

    def log_density(mode, df, rho):
        marginals = stats.triang(mode / 3, 0, 3), stats.t(5)
        t = stats.t.ppf([own.cdf(a) for own, a in zip(marginals, x, strict=True)], df)
        joint = stats.multivariate_t(shape=[[1, rho], [rho, 1]], df=df).logpdf(t)
        return (
            joint
            - stats.t.logpdf(t, df).sum()
            + marginals[0].logpdf(x[0])
            + marginals[1].logpdf(x[1])
        )

    value, slopes = jax.jit(jax.value_and_grad(lambda own: law(*own).log_prob(x)))(at)
    exact = [(log_density(*at + h) - log_density(*at - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert value == approx(log_density(*at)) and list(slopes) == approx(exact, rel=1e-4)
    jnis.save(tmp_path / "law", law(*at))
    assert jax.tree.all(jax.tree.map(np.array_equal, jnis.load(tmp_path / "law"), law(*at)))
