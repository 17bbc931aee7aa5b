import numpy as np
import scipy.special

from jnis import paths
from jnis.core import numerics


def test_log_and_normal_score_are_accurate_to_rounding():
    x = np.append(np.geomspace(1e-300, 1e300, 4001), [0, 1 + 1e-12, np.inf, np.nan])
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(numerics.log(x), np.log(x), rtol=1e-15)
    z = np.linspace(-37, 37, 4000)
    tails = scipy.special.ndtr(z), scipy.special.ndtr(-z)
    np.testing.assert_allclose(numerics.normal_score(*tails), z, rtol=1e-13)


def test_paths_have_brownian_covariance():
    times = np.array([0.1, 0.25, 0.3, 0.9, 1.0, 2.5, 3.0])
    for build in (paths.brownian_bridge, paths.principal_components):
        root = build(np.eye(7), times)
        np.testing.assert_allclose(root.T @ root, np.minimum.outer(times, times), atol=1e-12)
        assert np.argmax((root**2).sum(1)) == 0
        np.testing.assert_allclose(build(np.array([2.0])), [2.0])


def test_normal_scores_near_the_median_and_in_float32():
    offsets = np.array([0, 2.0**-40, 2.0**-20, 0.1])
    found = numerics.normal_score(0.5 + offsets, 0.5 - offsets)
    np.testing.assert_allclose(found, 2**0.5 * scipy.special.erfinv(2 * offsets), rtol=1e-14)
    tails = np.geomspace(1e-37, 0.49, 500).astype(np.float32)
    found = numerics.normal_score(tails, 1 - tails)
    np.testing.assert_allclose(found, scipy.special.ndtri(tails.astype(float)), rtol=2e-6)


def test_hypot_at_the_ends_of_the_floats():
    sizes = np.array([0, 1e-300, -3, 4, 1e300, np.inf])
    np.testing.assert_allclose(
        numerics.hypot(sizes[:, None], sizes), np.hypot(sizes[:, None], sizes)
    )
