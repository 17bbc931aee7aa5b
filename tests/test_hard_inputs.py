"""Kinds of input on which integrators go quietly wrong, on every estimator that takes them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jnis
from tests.checks import assert_right, coverage, over_keys

NORMAL, WIDE = jnis.Normal(), jnis.Normal(0, 1.5)
SMALL = {"key": 0, "n": 2**12}
LARGE = {"key": 0, "n": 2**15}
FUNCTIONS = {
    "constant": lambda x: 7.0 + 0 * x,
    "tiny": lambda x: 1e-200 * x * x,
    "huge": lambda x: 1e200 * x * x,
    "zero": lambda x: 0 * x,
    "nan": jnp.sqrt,
    "infinite": lambda x: 1 / jnp.maximum(x, 0),
    "needle": lambda x: 1.0 * (abs(x - 0.3) < 1e-5),
    "far tail": lambda x: 1.0 * (x > 6),
}


def hard(x, index):
    return jax.lax.switch(index, list(FUNCTIONS.values()), x[0])


def flat(x, index):
    return 0.0


ESTIMATORS = {
    "expectation": partial(jnis.expectation, hard, NORMAL, **LARGE),
    "posterior": partial(jnis.posterior_expectation, hard, flat, NORMAL, **LARGE),
    "importance": partial(jnis.importance_sample, hard, NORMAL, WIDE, **SMALL),
    "nis": partial(jnis.nis, hard, NORMAL, WIDE, bin_width="reference", **SMALL),
    "nsis": partial(jnis.nsis, hard, NORMAL, WIDE, bin_width="reference", **SMALL),
    "multiple": partial(jnis.multiple_importance_sample, hard, NORMAL, [NORMAL, WIDE], **SMALL),
    "positivized": partial(jnis.positivized_sample, hard, NORMAL, WIDE, NORMAL, **SMALL),
    "efficient": partial(jnis.efficient_sample, hard, NORMAL, WIDE, **SMALL),
}


def run(estimator, function):
    return ESTIMATORS[estimator](args=(list(FUNCTIONS).index(function),))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_right_or_flagged(name):
    for function, exact in [("constant", 7), ("tiny", 1e-200), ("huge", 1e200)]:
        assert_right(run(name, function), exact, 0.02)
    with pytest.warns(jnis.EstimateWarning, match="no nonzero value seen"):
        assert run(name, "zero").value == 0
    for function in ("nan", "infinite"):
        with pytest.warns(jnis.EstimateWarning, match=r"NaN or infinity at \d+ points"):
            assert not np.isfinite(run(name, function).value)
    if name not in ("expectation", "posterior"):  # these two may find it
        with pytest.warns(jnis.EstimateWarning):
            run(name, "needle")


def test_a_far_tail_is_found_without_a_slope():
    assert_right(run("expectation", "far tail"), stats.norm.sf(6), 1e-3)


@pytest.mark.slow
def test_what_lies_beyond_the_polygon_is_in_the_error_bar():
    problem = lambda x: x[0] > 2, NORMAL, NORMAL
    runs = over_keys(lambda key: jnis.nis(*problem, key=key, n=2**12, bin_width="reference"), 200)
    assert coverage(runs, stats.norm.sf(2)) > 0.9
    assert np.mean(runs.stderr**2) < 4 * np.mean((runs.value - stats.norm.sf(2)) ** 2)


def test_replicates_that_agree_by_luck_at_a_jump():
    levels = np.linspace(0.1, 2.5, 400)

    def tail(key):
        level = jnp.asarray(levels)[key]
        return jnis.importance_sample(lambda x: x[0] > level, NORMAL, NORMAL, key=key, n=2**12)

    runs = over_keys(tail, len(levels))
    assert coverage(runs, stats.norm.sf(levels)) > 0.9 and runs.stderr.max() < 3 / 2**12


def discs(x, radius):
    return (jnp.linalg.norm(x - 0.3) < radius) | (jnp.linalg.norm(x - 0.7) < radius)


@pytest.mark.slow
def test_needles_are_right_or_flagged():
    integrate = partial(jnis.integrate, discs, [(0, 1)] * 2, n=2**15)
    assert_right(integrate(key=0, args=(0.08,)), 2 * np.pi * 0.08**2, 3e-3)
    for key in range(8):
        with pytest.warns(jnis.EstimateWarning):
            assert np.isfinite(integrate(key=key, args=(0.006,)).value)
    with pytest.warns(jnis.EstimateWarning, match="no nonzero value seen"):
        assert integrate(key=0, args=(0.0,)).value == 0


def test_an_index_out_of_range_is_refused():
    with pytest.raises(IndexError, match=r"reads x\[1\]"):
        jnis.integrate(lambda x: x[0] + x[1], (0, 1), key=0)


def test_sizes_past_the_limits_are_refused():
    many = jnis.Normal(np.zeros(5000))
    for call, match in [
        (partial(jnis.expectation, jnp.sum, many), "4,096"),
        (partial(jnis.probability, jnp.sum, many), "4,096"),
        (partial(jnis.posterior, jnp.sum, start=np.zeros(513)), "512"),
        (partial(jnis.importance_sample, jnp.sum, many, many), "4096"),
        (partial(jnis.nis, jnp.sum, many, many), "12 dimensions"),
        (partial(jnis.integrate, lambda x: jnp.zeros(2**17), (0, 1)), "65,536"),
    ]:
        with pytest.raises(ValueError, match=match):
            call(key=0)
