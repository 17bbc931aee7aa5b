"""Statistical assertions. They fail by chance once in some thousands of runs."""

import contextlib
import warnings
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
import pytest
import scipy.stats

import jnis

_ACCELERATOR = jax.make_user_context(False)


# For each call of `assert_right` in this process, whether its first interval covered.
COVERED = []


def assert_right(estimate, exact, within):
    """Unflagged, consistent with `exact`, and with an error bar below `within` (relative).

    One run cannot show a slightly narrow interval. So `conftest.py` also holds all of these calls
    together to `assert_covers`.
    """
    assert np.all(estimate.ok), estimate.message
    allowed = min(scipy.stats.t.isf(5e-6, estimate.dof), 6)
    covered = []
    pairs = zip(jax.tree.leaves(estimate.value), jax.tree.leaves(estimate.stderr), strict=True)
    wanted = jax.tree.structure(estimate.value).flatten_up_to(exact)
    for (value, stderr), truth in zip(pairs, wanted, strict=True):
        error, scale = np.abs(value - np.asarray(truth)), np.where(np.abs(truth), np.abs(truth), 1)
        assert np.all(error <= allowed * stderr + 1e-11 * scale), (value, stderr, truth)
        assert np.all(stderr <= within * scale), (stderr / scale, within)
        assert np.all(error <= 6 * within * scale), (value, truth)
        covered += [
            np.ravel(error <= scipy.stats.t.isf(0.025, estimate.dof) * stderr + 1e-11 * scale)
        ]
    COVERED.append(covered[0][0])


def assert_right_or_flagged(call, exact, within, status=~jnis.Status.OK, of=lambda e: e.value):
    """`call()` is within this of `exact`, or warns and has one of the flags in `status`."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        estimate = call()
    assert any(own.category is jnis.EstimateWarning for own in caught) != bool(estimate.ok)
    if estimate.ok:
        assert abs(of(estimate) - exact) < within, estimate
    else:
        assert estimate.status & status, estimate.message


def assert_covers(covered):
    """As many 95% intervals as should. Of 200, a method that covers in 80% fails in 98 of 100."""
    assert np.sum(covered) >= scipy.stats.binom.ppf(1e-4, len(covered), 0.95), np.mean(covered)


def assert_calibrated(problem, within):
    """A quick `benchmarks.calibration`: 200 runs, of which half stop at a tolerance."""
    run, exact = partial(problem.estimator(), n=2**15), problem.exact
    with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
        runs = [run(key=key, rtol=10 * within if key % 2 else None) for key in range(200)]
    assert_covers([coverage(e, exact) for e in runs if e.ok])
    assert sum(e.ok for e in runs) >= 190
    assert np.median([e.stderr for e in runs[::2]]) < within * exact
    assert all(e.n_evals == e.history.n_evals.sum() <= 2**15 for e in runs)
    assert np.median([e.n_evals for e in runs[1::2]]) < runs[0].n_evals


def approx(expected, rel=None, abs=None):
    """`pytest.approx`, for JAX's arrays too."""
    return pytest.approx(*jax.tree.map(float, (expected, rel, abs)))


def coverage(estimates, exact, level=0.95):
    """The share of a batch's intervals that hold `exact`."""
    low, high = estimates.interval(level)
    slack = 1e-11 * abs(exact)  # references have 12 digits
    return np.mean((low - slack <= exact) & (exact <= high + slack))


def over_keys(estimator, runs):
    """A batch of estimates, for the keys 0 to `runs - 1`."""
    return jax.jit(lambda: jax.lax.map(estimator, np.arange(runs)))()


@contextlib.contextmanager
def as_on_an_accelerator():
    """With its branches taken. A context in JAX's cache keys keeps their traces from the CPU's."""
    with patch("jax.default_backend", lambda: "gpu"), _ACCELERATOR(True):
        yield


def assert_portable(function, *args):
    """Lowers for accelerators by their own branches: no callback, and no workaround for CPUs."""
    with as_on_an_accelerator():
        wrapped = jax.jit(lambda *args: function(*args))
        text = jax.export.export(wrapped, platforms=("cuda", "tpu"))(*args).mlir_module()
    assert "callback" not in text and "optimization_barrier" not in text


def some_slow(cases, *slow):
    """Test cases, of which these are marked as slow."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case in slow)) for case in cases]
