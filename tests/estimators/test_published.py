from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnis
from benchmarks.paper import bent_density, call_payoff, call_price, odd_on_cube
from tests.checks import assert_portable, assert_right, coverage, over_keys, some_slow

NORMAL = jnis.Normal()


@pytest.mark.slow
def test_split_signs_beats_the_published_efficiency():
    run = partial(jnis.nis, odd_on_cube, NORMAL, jnis.Uniform(-1, 1), split_signs=True)
    runs = over_keys(lambda key: run(key=key, n=10_000, points="iid", bin_width="plugin"), 200)
    assert 0.1987 / 10_000 / np.mean(runs.value**2) > 51.3
    assert coverage(runs, 0) > 0.9 and (runs.n_evals <= 10_000).all()


@pytest.mark.slow
def test_nsis_beats_the_published_efficiency():
    problem = lambda x: x[1], partial(bent_density, 3.5), jnis.Uniform([-4, -4], [7, 8])
    runs = over_keys(lambda key: jnis.nsis(*problem, key=key, n=10_000, points="iid"), 150)
    plain = jnis.importance_sample(*problem, key=0, points="iid", self_normalize=True)
    assert plain.stderr**2 * plain.n_evals / 10_000 / np.mean(runs.stderr**2) > 4.75
    assert coverage(runs, 1.7) > 0.9
    assert runs.log_evidence.mean() == pytest.approx(
        np.log(5 * 1.05 * np.sqrt(2 * np.pi)), abs=0.005
    )


@pytest.mark.slow
def test_tuned_nis_reaches_past_the_trial_and_has_gradients():
    def price(strike):
        estimate = jnis.nis(call_payoff, NORMAL, jnis.Uniform(-5, 5), key=0, args=(strike,))
        return estimate.value, estimate

    slope, estimate = jax.jit(jax.grad(price, has_aux=True))(130.0)
    assert_right(estimate, call_price(130), 3e-4)
    assert slope == pytest.approx((call_price(130.01) - call_price(129.99)) / 0.02, rel=3e-3)
    assert np.isfinite(estimate.proposal.log_prob([6.0]))


def _state_space(f, key):
    step = partial(jnis.Normal, std=1.0)
    return jnis.sequential_importance_sample(
        lambda path: f(path[0]),
        NORMAL,
        step,
        lambda x, y: 0.0,
        np.zeros(2),
        key=key,
        n=2**12,
        resample=True,
    )


WIDE = jnis.Normal(0.0, 1.5)
ESTIMATORS = {
    "importance": lambda f, key: jnis.importance_sample(f, NORMAL, WIDE, key=key, n=2**12),
    "nis": lambda f, key: jnis.nis(f, NORMAL, WIDE, key=key, n=2**12, bin_width="reference"),
    "nsis": lambda f, key: jnis.nsis(f, NORMAL, WIDE, key=key, n=2**12, bin_width=0.4),
    "multiple": lambda f, key: jnis.multiple_importance_sample(
        f, NORMAL, [NORMAL, WIDE], key=key, n=2**12
    ),
    "positivized": lambda f, key: jnis.positivized_sample(
        f, NORMAL, WIDE, NORMAL, key=key, n=2**12
    ),
    "efficient": lambda f, key: jnis.efficient_sample(f, NORMAL, WIDE, key=key, n=2**12),
    "sequential": _state_space,
}


@pytest.mark.parametrize(
    "name", some_slow(ESTIMATORS, "sequential", "efficient", "multiple", "nsis")
)
def test_jit_vmap_grad_float32_and_coverage(name, float32):
    def run(key):
        def value(a):
            estimate = ESTIMATORS[name](lambda x: jnp.hypot(1, x[0]) ** 2 * a, key)
            return estimate.value, estimate

        return jax.grad(value, has_aux=True)(1.0)

    traced = jax.jit(jax.vmap(run))
    slopes, runs = traced(np.arange(200))
    assert runs.value.dtype == np.float32 and runs.ok.mean() > 0.9
    assert coverage(runs, 2) > 0.87 and np.median(runs.stderr) < 0.02
    assert abs(slopes.mean() - 2) < 0.005 and slopes.std() < 0.03
    assert_portable(traced, np.arange(200))


class Laplace:
    """A user's own distribution, and not a pytree."""

    dim = 1

    def transform(self, u):
        return -jnp.sign(u - 0.5) * jnp.log1p(-2 * abs(u - 0.5))

    def log_prob(self, x):
        return -abs(x[..., 0]) - np.log(2)


@pytest.mark.slow
def test_a_users_own_distribution():
    assert_right(jnis.importance_sample(lambda x: x[0] ** 2, NORMAL, Laplace(), key=0), 1, 1e-4)
    assert_right(jnis.expectation(lambda x: x[0] ** 2, Laplace(), key=0, n=1000), 2, 0.1)
