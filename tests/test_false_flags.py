"""Ordinary problems that must be right, unflagged, and given an error bar of the right size."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jnis
from tests.checks import approx, assert_right

KEYS = range(4)


@pytest.mark.slow
def test_a_sum_of_log_normals():
    run = partial(jnis.probability, lambda x: 11 - x.sum(), jnis.LogNormal(np.zeros(6), 0.4))
    for key in KEYS:
        estimate = run(key=key, n=10_000)
        assert estimate.ok and estimate.value == approx(7.784e-4, rel=0.01)


def test_a_rare_switch():
    run = partial(
        jnis.probability, lambda x: 4.5 - x[0] - 5 * x[1], [jnis.Normal(), stats.bernoulli(0.05)]
    )
    for key in KEYS:
        assert_right(
            run(key=key, n=2**14), 0.05 * stats.norm.cdf(0.5) + 0.95 * stats.norm.sf(4.5), 0.01
        )


@pytest.mark.slow
@pytest.mark.parametrize("key", KEYS)
def test_a_half_space_under_a_multivariate_t(key):
    law, level = stats.multivariate_t(np.zeros(20), df=5), stats.t.isf(1e-3, 5)
    run = partial(jnis.probability, lambda x: level - x.sum() / 20**0.5, law, n=2**14)
    assert_right(estimate := run(key=key), 1e-3, 0.1)
    np.testing.assert_allclose(estimate.importance_factors, 0.05, rtol=0.25)


@pytest.mark.parametrize("dim", [31, 32])
def test_an_unused_input_changes_little(dim):
    def call(x):
        return jnp.maximum(jnp.exp(0.3 * x[:31].sum() / 31**0.5) - 1, 0)

    exact = np.exp(0.045) * special.ndtr(0.3) - 0.5
    assert_right(jnis.expectation(call, jnis.Normal(np.zeros(dim)), key=1, n=2**14), exact, 1e-4)


def test_a_resonance_gets_an_error_bar_of_its_own_size():
    def resonance(m):
        return m**2 / ((m**2 - 91.19**2) ** 2 + 6.25 * 91.19**2)

    def f(x):
        return resonance(x[0]) * (1 + x[1] ** 2) * jnp.exp(-x[2]) * (1 + 0.3 * jnp.cos(x[3]))

    exact = integrate.quad(resonance, 60, 120, points=[91.19], epsabs=0, epsrel=1e-12)[0]
    exact *= 8 / 3 * -np.expm1(-1) * 2 * np.pi
    bounds = [(60, 120), (-1, 1), (0, 1), (0, 2 * np.pi)]
    runs = [jnis.integrate(f, bounds, key=key, n=2**14) for key in range(16)]
    for run in runs:
        assert_right(run, exact, 1e-3)
    assert np.median([run.stderr for run in runs]) < 4 * np.sqrt(
        np.mean([(run.value - exact) ** 2 for run in runs])
    )


def test_an_error_bar_claims_no_more_than_was_searched():
    far = stats.norm.isf(4e-7 * stats.norm.sf(3))
    estimate = jnis.probability(
        lambda x: jnp.minimum(3 - x[0], far - x[1]), jnis.Normal([0, 0]), key=1, n=2**14
    )
    assert_right(estimate, stats.norm.sf(3) * (1 + 4e-7), 1e-4)
    assert estimate.error_parts["unseen"] > 4e-7 * estimate.value


@pytest.mark.parametrize("rtol", [5e-3, 1e-3, 3e-4])
def test_the_tolerance_tests_the_whole_error_bar(rtol):
    estimate = jnis.probability(
        lambda x: 3.5 - x[:3].max(), jnis.Normal(np.zeros(5)), key=1, rtol=rtol
    )
    assert_right(estimate, 1 - stats.norm.cdf(3.5) ** 3, rtol / 2.36)
