"""A curved posterior gets its bend from the gradients."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnis
from benchmarks.families import drawn
from benchmarks.families_table import banana
from jnis.automatic.learners.maps import bend
from jnis.automatic.proposals.frames import Frame
from jnis.core.numerics import log_standard_normal
from tests.checks import approx, assert_right


@jax.jit
def _log_weights(args, y):
    """Of the bend that is fitted around the origin, at its points for the normal ones `y`."""

    def heights(z):
        return banana(np.random.default_rng(0), 4).f(jnp, z.T, *args)

    slopes = jax.grad(lambda z: heights(z).sum())(bend._probes(4))
    bent, _ = bend._fitted(Frame.standard(4), slopes)
    return heights(bent.place(y)) - log_standard_normal(y) + bent.frame.log_det


@hypothesis.given(st.integers(0, 10**6))
def test_a_parabola_in_any_direction_is_found_exactly(seed):
    rng = np.random.default_rng(seed)
    problem = banana(rng, 4)
    found = _log_weights(problem.args, rng.normal(size=(4, 9)))
    np.testing.assert_allclose(found, problem.exact, atol=1e-3)


@pytest.mark.parametrize("draw", range(4))
def test_the_evidence_of_a_rotated_banana_from_few_calls(draw):
    problem, key = drawn(banana, 6, 0, draw)
    found = problem.estimate(6, key=key, n=1024)
    assert found.ok and found.n_evals == found.history.n_evals.sum() <= 1024
    assert abs(found.log_evidence - problem.exact) < 6 * found.log_evidence_stderr < 0.03


def test_the_far_arms_of_rosenbrocks_density_count():
    found = jnis.posterior(
        lambda x: -((1 - x[0]) ** 2) / 2 - 50 * (x[1] - x[0] ** 2) ** 2,
        start=np.zeros(2),
        key=0,
        n=2**12,
    )
    assert_right(found, np.array([1, 2]), 5e-3)
    assert found.log_evidence == approx(np.log(2 * np.pi / 10), abs=1e-3)
