"""Users' habits, their JAX settings, and their simulators."""

import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jnis
from tests.checks import assert_right

SMALL = {"key": 0, "n": 2**12}
PAIR = jnis.Normal([0, 0])


def first(x, *_):
    return x[0]


@pytest.mark.slow
def test_a_likelihood_lost_to_rounding(float32):
    def log_likelihood(x, trials):
        return jax.scipy.stats.binom.logpmf(trials / 4, trials, x[0])

    run = partial(jnis.posterior_expectation, first, log_likelihood, jnis.Uniform(), **SMALL)
    with pytest.warns(jnis.EstimateWarning, match="rounding"):
        run(args=(4e6,))
    for trials in (40.0, 4e4):
        estimate = run(args=(trials,), n=2**15)
        assert abs(estimate.log_evidence + np.log1p(trials)) < 4 * estimate.log_evidence_stderr
        assert estimate.log_evidence_stderr < 3e-6 * trials + 1e-4


@pytest.mark.parametrize("penalty", [-1e300, -np.inf])
@pytest.mark.slow
def test_a_huge_penalty_is_as_good_as_minus_infinity(penalty):
    def log_likelihood(x, penalty):
        return jnp.where(jnp.linalg.norm(x - 0.6) < 0.01, 0, penalty)

    estimate = jnis.posterior_expectation(
        first, log_likelihood, [(0, 1)] * 2, key=0, args=(penalty,)
    )
    assert_right(estimate, 0.6, 1e-4)
    assert estimate.log_evidence == pytest.approx(np.log(np.pi * 1e-4), abs=0.01)


def test_nan_where_there_is_no_mass(float32):
    assert_right(
        jnis.expectation(lambda x: jnp.log(x[0]), jnis.Normal(10, 1), key=0), 2.2975075, 1e-5
    )


def test_a_boolean_failure_condition_warns():
    with pytest.warns(UserWarning, match="boolean.*margin"):
        estimate = jnis.probability(lambda x: x[0] + x[1] > 2, PAIR, **SMALL)
    assert_right(estimate, stats.norm.cdf(2**0.5), 0.01)


@pytest.mark.slow
def test_flat_priors_beside_proper_ones():
    prior = [(-np.inf, np.inf), stats.expon()]
    estimate = jnis.posterior_expectation(
        lambda x: x, lambda x: -((x[0] - 30) ** 2) / 2 - x[1], prior, key=0, n=2**14
    )
    assert_right(estimate, np.array([30, 0.5]), 1e-3)
    assert estimate.log_evidence == pytest.approx(np.log((2 * np.pi) ** 0.5 / 2), abs=1e-3)


@pytest.mark.slow
def test_a_dataframe_is_read_by_column_or_whole():
    numbers = pd.DataFrame({"y": [1.0, 2.0], "k": [3, 4]})
    mixed = numbers.assign(name=["a", "b"], gaps=pd.array([1, None], "Int64"))
    for f, table, exact in [
        (lambda x, d: x[0] * (d["y"] @ d.k), numbers, 5.5),
        (lambda x, d: x[0] * d[:, 1].sum(), numbers, 3.5),
        (lambda x, d: jnp.sum(x[0] * d["y"]) + jnp.nansum(d["gaps"]), mixed, 2.5),
        (jnis.from_numpy(lambda x, d: x[:, 0] * d["y"].sum()), numbers, 1.5),
    ]:
        assert_right(jnis.integrate(f, (0, 1), args=(table,), **SMALL), exact, 1e-6)
    with pytest.raises(KeyError, match=r"'z'.*'y', 'k'"):
        jnis.integrate(lambda x, d: d["z"], (0, 1), args=(numbers,), **SMALL)


def test_scipys_habits_get_the_form_to_write():
    with pytest.raises(TypeError, match=r"x\[0\] \* x\[1\]"):
        jnis.integrate(lambda a, b: a * b, [(0, 1)] * 2, key=0)
    for per_point in (lambda x: x[0] * x[1], lambda x: x.sum(), lambda x: 2 * x[0]):
        with pytest.raises((IndexError, ValueError), match="batched=False"):
            jnis.integrate(jnis.from_numpy(per_point), [(0, 1)] * 2, key=0)


@pytest.mark.slow
def test_the_callers_own_mesh():
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    spread = jax.device_put(np.arange(4.0), jax.NamedSharding(mesh, jax.P("x")))

    def f(x, a):
        return x[0] * a.sum()

    for run in (
        partial(jnis.integrate, f, (0, 1), **SMALL),
        partial(jnis.importance_sample, f, jnis.Uniform(), jnis.Uniform(), **SMALL),
    ):
        assert_right(run(args=(spread,), mesh=mesh), 3, 1e-3)
        with jax.set_mesh(mesh):
            assert_right(run(args=(spread,), mesh=mesh), 3, 1e-3)
            assert_right(run(args=(np.arange(4.0),)), 3, 1e-3)


@pytest.mark.slow
def test_float64_as_a_context(float32):
    with jax.enable_x64(True):
        wave = jnis.from_numpy(lambda x, k: np.exp(1j * k * x[:, 0]))
        assert_right(jnis.integrate(wave, (0, np.pi), args=(1,), **SMALL), 2j, 1e-10)
        assert_right(jnis.expectation(first, stats.logistic(1 + 1e-9), **SMALL), 1 + 1e-9, 1e-5)


@pytest.mark.slow
def test_strict_modes_and_legacy_keys(float32):
    key = jax.random.PRNGKey(0, impl="rbg")
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        inputs = jnis.Independent([jnis.Gamma(2), jnis.Normal([1, 2])])
        assert inputs.log_prob(inputs.sample(key, 3)).shape == (3,)
        estimate = jnis.expectation(lambda x: x, inputs, key=key, n=2**12)
        polygon = jnis.LBFP.fit(np.random.default_rng(0).normal(size=(99, 2)))
        weighted = jnis.importance_sample(lambda x: 1.0, polygon, polygon, key=key, n=2**10)
        low, high = estimate.interval()
    assert_right(estimate, np.array([2, 1, 2]), 3e-3)
    assert_right(weighted, 1, 1e-5)
    assert (low < high).all()


def test_help_lists_the_options():
    for function in (jnis.integrate, jnis.probability, jnis.posterior, jnis.nis):
        assert all(f"{name}:" in function.__doc__ for name in jnis.engine.options.DEFAULTS)
    assert "points:" not in jnis.queueing.overflow_probability.__doc__
    assert not [name for name in jnis.__all__ if "docs/" in getattr(jnis, name).__doc__]


@pytest.mark.slow
def test_a_simulator_on_a_process_pool():
    # What the workers import must be light: `np.dot(x, a)` is the simulator.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        g = jnis.from_numpy(np.dot, batched=False, executor=pool)
        estimate = jnis.probability(g, jnis.Normal([3, 2]), args=(np.ones(2),), key=0, n=100)
    assert_right(estimate, stats.norm.sf(5 / 2**0.5), 0.03)


@pytest.mark.parametrize(("n", "batched"), [(100, False), (700, True), (3000, False)])
def test_a_simulator_is_called_at_most_n_times(n, batched):
    counted = []

    def simulator(x):
        counted.append(x.size // 2)
        return 3 - x[..., 0] + 0.1 * x[..., 1] ** 2

    with ThreadPoolExecutor(2) as pool:
        g = jnis.from_numpy(simulator, batched=batched, executor=pool)
        estimate = jnis.probability(g, PAIR, key=0, n=n)
    t, weights = np.polynomial.hermite_e.hermegauss(60)
    assert_right(estimate, weights @ stats.norm.sf(3 + 0.1 * t * t) / weights.sum(), 2 / n**0.5)
    assert estimate.n_evals <= sum(counted) <= n


@pytest.mark.slow
def test_an_exception_comes_with_its_point_and_python_exits_cleanly():
    program = """
import jnis
def simulator(x):
    if x[0] > 1:
        raise FloatingPointError(f"diverged at {x[0].item()}")
    return 3 - x[0]
g, normal = jnis.from_numpy(simulator, batched=False), jnis.Normal()
for run in (lambda: jnis.probability(g, normal, key=0, n=500),
            lambda: jnis.importance_sample(g, normal, normal, key=0, n=500)):
    try:
        run()
    except FloatingPointError as error:
        print(str(error).split()[-1] in error.__notes__[0])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout.split(), done.returncode) == (["True", "True"], 0)
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_warning_points_at_the_callers_line():
    with pytest.warns(jnis.EstimateWarning) as caught:
        jnis.integrate(lambda x: 0 * x[0], (0, 1), key=0, n=64)
        jnis.importance_sample(lambda x: 0 * x[0], jnis.Normal(), jnis.Normal(), key=0, n=64)
    assert [warning.filename for warning in caught] == [__file__] * 2
