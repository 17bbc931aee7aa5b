import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from jnis import points
from tests.checks import assert_portable

SETS = [points.iid, points.stratified, points.latin_hypercube, points.sobol, points.moment_matched]


def test_unscrambled_sobol_is_scipys():
    for n, d in [(256, 1100), (2**17, 5)]:
        expected = scipy.stats.qmc.Sobol(d, scramble=False).random(n)
        np.testing.assert_allclose(points.sobol(0, n, d, scramble=False), expected, atol=1e-12)


@pytest.mark.parametrize("function", SETS)
def test_uniform_under_vmap_and_portable(function):
    u = jax.vmap(lambda key: function(key, 37, 3))(np.arange(400))
    assert u.shape == (400, 37, 3) and u.min() > 0 and u.max() < 1
    assert scipy.stats.kstest(np.ravel(u), "uniform").pvalue > 1e-5
    assert abs(u.prod(-1).mean() - 1 / 8) < 0.006
    assert_portable(lambda key: function(key, 37, 3), jax.random.key(0))


@pytest.mark.parametrize("function", SETS)
def test_float32(function, float32):
    u = function(1, 2**14, 2)
    assert u.dtype == np.float32 and u.min() > 0 and u.max() < 1


@given(st.integers(0, 2**31 - 1))
def test_each_stratum_holds_one_point(seed):
    for u, count in [
        (points.latin_hypercube(seed, 37, 3), 37),
        (points.sobol(seed, 64, 3), 64),
        (points.stratified(seed, 37, 1), 37),
    ]:
        assert (np.sort(np.floor(u * count), 0) == np.arange(count)[:, None]).all()
    for function in (points.stratified, points.sobol):
        assert len(np.unique(np.floor(function(seed, 64, 2) * 8), axis=0)) == 64


def test_moments_are_matched():
    u = np.asarray(points.moment_matched(0, 200, 3))
    np.testing.assert_allclose([u.mean(0), u.var(0)], [[1 / 2] * 3, [1 / 12] * 3], atol=1e-12)


def test_refusals():
    with pytest.raises(ValueError, match="4096 dimensions"):
        points.sobol(0, 8, 5000)
    with pytest.raises(ValueError, match="`n`"):
        points.iid(0, 2**31, 1)
    with pytest.raises(TypeError, match="`key`"):
        points.iid(0.5, 4, 1)


@pytest.mark.parametrize("function", SETS)
def test_the_key_0_puts_no_point_on_a_face(function):
    u = np.asarray(function(0, 64, 3))
    assert min(u.min(), 1 - u.max()) > 1e-7


def test_the_key_0_hashes_to_no_zero_word():
    words = points.bits.random_words(jax.random.key(0), (8,))
    assert np.all(words) and np.all(points.bits.branch(jax.random.key(0), 0))
