"""The residual that cells leave: its pieces, its interpolants, and what they gain at a jump."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jnis
from jnis.automatic.learners.cells.allocation import shared
from jnis.automatic.proposals import interpolant
from jnis.automatic.proposals.base import Wide
from jnis.automatic.proposals.cells import Cells
from tests.checks import assert_right


def two_cells(seed, dim):
    """The halves of the cube, across one of which the integrand jumps."""
    rng, half = np.random.default_rng(seed), np.eye(dim)[0] / 2
    low, width = np.stack([0 * half, half]), np.stack([1 - half] * 2)
    x = np.asarray(interpolant.nodes(jnp.asarray(low), jnp.asarray(width)))
    values = 1 + x[-1] ** 2 + 5 * (x[0] + 0.1 * x[1] < rng.uniform(0.2, 0.4))
    series = interpolant.coefficients(low, width, values[:, None])
    return shared(Cells(Wide.of(), low, width, np.zeros(3), series), None, np.int32(0))[0]


@pytest.mark.parametrize("dim", [2, 3])
@given(seed=st.integers(0, 2**31))
def test_draws_have_their_density_and_the_baseline_has_no_mean(dim, seed):
    cells = two_cells(seed, dim)
    points, log_density, _, (baseline, _) = cells._ask(jnis.points.sobol(seed, 2**14, dim).T)
    weights = np.exp(-log_density)
    assert np.mean(weights) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(np.mean(points * weights, 1), 0.5, atol=0.02)
    assert abs(np.mean(baseline)) < 0.02
    assert not cells.residual.pieces.blended[1]


def test_a_jump_is_sampled_where_it_is():
    # Without the pieces, the error bar is over 6e-5.
    runs = [
        jnis.integrate(lambda x: 1.0 * (x @ x < 0.8), [(0, 1)] * 2, key=key, n=2**15)
        for key in range(6)
    ]
    for run in runs:
        assert_right(run, 0.2 * np.pi, 1e-4)
    assert np.mean([run.stderr for run in runs]) < 5e-5 * 0.2 * np.pi


def test_a_singular_edge_is_cut_across_and_not_along():
    found = jnis.integrate(lambda x: x[0] ** -0.5 * jnp.cos(3 * x[1]), [(0, 1)] * 2, key=0, n=2**15)
    assert_right(found, 2 * np.sin(3) / 3, 1e-6)


def test_what_lies_within_a_float_of_a_pole_is_in_the_error_bar():
    exact = 2 * (0.3**0.5 + 0.7**0.5)

    def f(x):
        return abs(x[0] - 0.3) ** -0.5

    first = jnis.integrate(f, (0, 1), key=0)
    for run in first, jnis.integrate(f, (0, 1), key=1, proposal=first.proposal):
        assert run.ok and abs(run.value - exact) < 3 * run.stderr < 1e-6
