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
