"""The statistical assertions fail a method whose 95% intervals cover in only 80%."""

from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats

import jnis
from tests import checks


def method(coverage):
    """Estimates of 1 with normal errors, whose intervals cover this often."""
    model = jnis.integrate(lambda x: x[0], (0, 1), key=0, n=128)
    stderr = 1e-3 * stats.norm.isf((1 - coverage) / 2) / stats.t.isf(0.025, model.dof)

    def run(key, n=128, rtol=None):
        spent = np.int32(n // 2 if rtol else n)
        return model.replace(
            value=1 + 1e-3 * np.random.default_rng(key).normal(),
            stderr=stderr,
            n_evals=spent,
            history=model.history._replace(n_evals=spent),
        )

    return run


def calibrated(run):
    checks.assert_calibrated(SimpleNamespace(estimator=lambda: run, exact=1), 1e-2)


def right(run):
    with patch.object(checks, "COVERED", []):
        for key in range(200):
            checks.assert_right(run(key), 1, 1e-2)
        checks.assert_covers(checks.COVERED)


@pytest.mark.parametrize("check", [calibrated, right])
def test_a_method_that_covers_in_80_percent_fails(check):
    check(method(0.95))
    with pytest.raises(AssertionError):
        check(method(0.8))
