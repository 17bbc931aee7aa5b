import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import jnis
from tests.checks import assert_portable

DATA = np.random.default_rng(0).normal(size=(2000, 3)) @ np.triu(np.ones((3, 3)))
fit = jax.jit(lambda x, w: jnis.LBFP.fit(x, w, max_bins=12))


def total(q):
    heights = np.asarray(q.heights)
    for knots in reversed(q.knots):
        heights = np.trapezoid(heights, knots)
    return heights


@given(
    arrays(float, (9, 2), elements=st.integers(-50, 50).map(lambda i: i / 7)),
    arrays(float, 9, elements=st.sampled_from([0, 1e-3, 1, 5])).filter(np.any),
)
def test_any_pilot_gives_a_density_that_its_draws_follow(samples, weights):
    q = fit(samples, weights)
    assert total(q) == pytest.approx(1, abs=1e-9)
    u = np.array([[0, 0], [1, 1], [0, 1], [0.3, 0.6], [0.81, 0.17]])
    assert np.isfinite(q.log_prob(q.transform(u))).all()


@given(arrays(float, 20, elements=st.floats(-9, 9, width=32)), st.floats(0.001, 0.999))
def test_transform_inverts_the_cdf(samples, u):
    q = fit(samples, np.ones(20))
    x = q.transform([u])[0]
    grid = np.append(q.knots[0][q.knots[0] < x], x)
    assert np.trapezoid(np.interp(grid, q.knots[0], q.heights), grid) == pytest.approx(u, abs=1e-6)


def test_jacobian_is_one_over_the_density():
    q, u = jnis.LBFP.fit(DATA), jnis.points.iid(0, 50, 3)
    volumes = np.linalg.det(jax.jit(jax.vmap(jax.jacfwd(q.transform)))(u))
    np.testing.assert_allclose(volumes * np.exp(q.log_prob(q.transform(u))), 1, rtol=1e-7)


def test_marginal_is_the_fit_to_those_axes():
    widths = np.array([0.5, 0.7, 0.9])
    marginal = jnis.LBFP.fit(DATA, bin_width=widths).marginal([2, 0])
    direct = jnis.LBFP.fit(DATA[:, [2, 0]], bin_width=widths[[2, 0]])
    np.testing.assert_allclose(marginal.heights, direct.heights, atol=1e-12)


@pytest.mark.parametrize("rule", ["reference", "plugin"])
def test_estimates_a_density_the_same_under_jit(rule):
    x, grid = DATA[:, 0], np.linspace(-2, 2, 41)[:, None]
    q = jnis.LBFP.fit(x, bin_width=rule)
    np.testing.assert_allclose(
        np.exp(q.log_prob(grid)), np.exp(jnis.Normal().log_prob(grid)), atol=0.05
    )
    traced = jax.vmap(lambda x: jnis.LBFP.fit(x, bin_width=rule).log_prob(grid))(x[None])
    np.testing.assert_allclose(traced[0], q.log_prob(grid), rtol=1e-9)


def test_bounds_and_array_likes():
    q = jnis.LBFP.fit(pd.Series([0, 0, 1, 2, 5]), [True] * 5, bounds=(0, np.inf))
    assert q.log_prob([-1e-9]) == -np.inf and q.log_prob([0]) > -2 and q.sample(0, 99).min() >= 0
    assert total(q) == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"weights": [1, -1]}, "`weights`"),
        ({"weights": [1, np.nan]}, "`weights`"),
        ({"weights": [0, 0]}, "`weights`"),
        ({"weights": [1]}, "`weights`"),
        ({"samples": []}, "`samples`"),
        ({"samples": [1, np.nan]}, "`samples`"),
        ({"samples": ["a", "b"]}, "`samples`"),
        ({"bounds": (0, 1.5)}, "`bounds`"),
        ({"bin_width": 0}, "`bin_width`"),
        ({"bin_width": 1e-9}, "16,777,216"),
        ({"samples": np.eye(30)}, "limit is 12"),
    ],
)
def test_bad_input_is_named(arguments, match):
    with pytest.raises((ValueError, TypeError), match=match):
        jnis.LBFP.fit(**{"samples": [1, 2]} | arguments)


def two_peaks(x):
    return jnp.exp(-0.5 * ((x - 0.2) / 0.02) ** 2) + jnp.exp(-0.5 * ((x - 0.7) / 0.02) ** 2)


@pytest.mark.slow
def test_tuning_finds_a_width_near_the_best():
    trial, x = jnis.Uniform(), jnis.points.iid(0, 3000, 1)
    weights, grid = two_peaks(x[:, 0]), np.linspace(0, 1, 4001)

    @jax.jit
    def variance(width):
        q = 0.995 * jnp.exp(jnis.LBFP.fit(x, weights, bin_width=width).log_prob(grid)) + 0.005
        return jnp.mean(two_peaks(grid) ** 2 / q) - two_peaks(grid).mean() ** 2

    best = min(variance(width) for width in np.geomspace(0.002, 0.2, 25))
    assert variance(0.2) > 20 * best
    for optimizer in (None, optax.lbfgs()):
        assert variance(jnis.tune_bin_width(x, weights, trial, optimizer=optimizer)[0]) < 2 * best

    def loss(width):
        return jnis.bin_width_loss(width, x, weights, trial)

    assert jax.grad(loss)(0.0503) == pytest.approx(
        float(loss(0.0503 + 1e-8) - loss(0.0503)) / 1e-8, 1e-3
    )


def test_tuning_in_float32_under_vmap(float32):
    def tune(x):
        return jnis.tune_bin_width(x, two_peaks(x), jnis.Uniform())

    x = jnis.points.iid(0, 2000, 2).T
    widths = jax.vmap(tune)(x)
    assert widths.dtype == np.float32 and ((widths > 0.003) & (widths < 0.03)).all()
    assert_portable(tune, x[0])
