"""Few dimensions, any units and any region."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import constants

import jnis
from benchmarks.integrals_published import PUBLISHED
from benchmarks.integrals_table import FIRST, SMALL
from tests.checks import assert_right

INF = np.inf
integrate = partial(jnis.integrate, key=0, n=2**15)


@pytest.mark.parametrize(
    ("name", "within"),
    [
        ("kink-1", 1e-12),
        ("call-1", 1e-12),
        ("resonance-1", 1e-8),
        ("inner-pole-1", 1e-6),
        ("diagonal-2", 1e-8),
        ("shell-2", 3e-7),
        ("oscillatory-3", 1e-4),
        ("dalitz-2", 3e-4),
        ("view-factor-4", 5e-3),
    ],
)
def test_accuracy_at_the_default_budget(name, within):
    problem = (SMALL | FIRST | PUBLISHED)[name]
    assert_right(problem.estimator()(key=0), problem.exact, within)


def decay(x, scale):
    return jnp.exp(-x[0] / scale) / scale


@pytest.mark.parametrize("scale", [1e-20, 1e-12, 1e12, 1e20])
def test_an_infinite_axis_finds_its_scale(scale, float32):
    assert_right(integrate(decay, (0, INF), args=(scale,)), 1, 1e-5)


def test_each_axis_finds_its_own_scale():
    def f(x):
        return jnp.exp(-1e9 * x[0] - (x[1] / 1e6 - 3) ** 2)

    assert_right(integrate(f, [(0, INF), (-INF, INF)]), 1e-3 * np.pi**0.5, 1e-5)


def test_plancks_law_as_textbooks_write_it():
    h, c, k = constants.h, constants.c, constants.k

    def radiance(x):
        return 2 * h * c**2 / x[0] ** 5 / (jnp.exp(h * c / (x[0] * k * 3200)) - 1)

    assert_right(integrate(radiance, (0, INF)), constants.sigma * 3200**4 / np.pi, 1e-8)


@pytest.mark.parametrize(
    ("f", "bounds", "exact"),
    [
        (jnp.prod, [(0, 2), (0, lambda x: x[0] ** 2)], 16 / 3),
        (jnp.prod, [(0, 2), (lambda x: x[0] ** 2, 0)], -16 / 3),
        (lambda x: 1.0, [(0, 2), (1, lambda x: x[0] ** 2)], 2 / 3),
        (lambda x: jnp.exp(-x[1]), [(0, INF), (lambda x: 2 * x[0], INF)], 1 / 2),
        (lambda x: 1.0, [(0, 1), (0, lambda x: 1 - x[0]), (0, lambda x: 1 - x.sum())], 1 / 6),
    ],
)
def test_limits_that_depend_on_earlier_axes(f, bounds, exact):
    assert_right(integrate(f, bounds), exact, 1e-5)


def test_a_bad_limit_is_reported_by_its_axis():
    for limit in (lambda x: jnp.sqrt(x[0] - 0.5), lambda x: jnp.ones(2)):
        with pytest.raises(ValueError, match=r"bounds\[1\]"):
            integrate(jnp.prod, [(0, 1), (0, limit)], n=2**10)


def test_a_regions_gradient_and_its_saved_proposal(tmp_path):
    def run(radius, **options):
        quarter = [(0, radius), (0, lambda x, r: jnp.sqrt(r * r - x[0] ** 2))]
        return integrate(lambda x, r: 1.0, quarter, args=(radius,), n=2**13, **options)

    assert jax.grad(lambda r: run(r).value)(2.0) == pytest.approx(np.pi, rel=1e-3)
    jnis.save(tmp_path / "q", run(2.0).proposal)
    assert_right(run(3.0, proposal=jnis.load(tmp_path / "q")), 9 * np.pi / 4, 1e-4)


def bump(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2).sum())


@given(dim=st.sampled_from([2, 4]), centre=st.floats(0.2, 0.8), width=st.floats(0.05, 1))
def test_a_learned_proposal_has_the_density_of_its_draws(dim, centre, width):
    q = integrate(bump, [(0, 1)] * dim, args=(centre, width), n=2**13).proposal.choice
    with jnis.arrays.on_host():
        q = jnis.arrays.fetch(q)
        z = q.draw(np.asarray(jnis.points.sobol(0, 2**13, dim)).T)
        own = jnis.automatic.frames.Frames.diagonal(np.median(z, 1), z.std(1) / 2)
        assert np.exp(own.log_prob(z) - q.log_prob(z)).mean() == pytest.approx(1, abs=0.03)


def _halved_peaks(x, centres, widths):
    """Each has mass 1, and is cut off through its top."""
    squares = (((x - centres) / widths[:, None]) ** 2).sum(1)
    return 2 * (x[0] > centres[:, 0]) @ (jnp.exp(-squares / 2) / (2 * np.pi * widths**2) ** 2)


def test_peaks_on_jumps_are_all_counted():
    rng = np.random.default_rng(0)
    for key in range(4):
        args = rng.uniform(0.25, 0.75, (3, 4)), rng.uniform(0.03, 0.045, 3)
        estimate = jnis.integrate(_halved_peaks, [(0, 1)] * 4, key=key, n=2**15, args=args)
        assert_right(estimate, 3, 1e-2)
