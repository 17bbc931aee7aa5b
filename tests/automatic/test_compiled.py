"""The method is one small program: the same in a plain call, under `jit` and under `vmap`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnis
from benchmarks.integrals_table import bell
from benchmarks.paper import odd_on_cube
from benchmarks.posteriors_table import schools_centered
from tests.checks import assert_portable, assert_right, some_slow

SIX = jnis.Normal(np.zeros(6))
CUBE = [(0, 1)] * 4


def counted(function, traces):
    def call(*args):
        traces.append(1)
        return function(*args)

    return call


@pytest.mark.parametrize(
    ("estimator", "function", "lines", "most_traces"),
    [
        (
            lambda f, **o: jnis.integrate(f, [(0, 1)] * 6, **o),
            partial(bell, jnp, centre=0.4, std=0.1),
            12_000,
            1,
        ),
        (lambda f, **o: jnis.integrate(f, [(0, 1)] * 6, method="product", **o), jnp.prod, 4_500, 1),
        (lambda f, **o: jnis.probability(f, SIX, **o), lambda z: 9 - z.sum(), 15_000, 1),
        (lambda f, **o: jnis.posterior(f, start=np.zeros(6), **o), lambda x: -x @ x, 12_000, 1),
        (lambda f, **o: jnis.probability(f, SIX, n=200, **o), lambda z: 9 - z.sum(), 11_500, 1),
        (jnis.posterior, schools_centered, 15_000, 5),
        (
            lambda f, **o: jnis.nis(f, SIX, jnis.Uniform(-np.ones(6), 1), split_signs=True, **o),
            odd_on_cube,
            12_000,
            1,
        ),
    ],
    ids=["integrate", "product", "probability", "posterior", "surrogate", "NumPyro", "nis"],
)
def test_the_program_stays_small(estimator, function, lines, most_traces):
    traces = []
    text = jax.jit(lambda key: estimator(counted(function, traces), key=key)).lower(0).as_text()
    assert text.count("\n") <= lines
    assert 0 < len(traces) <= most_traces
    assert "callback" not in text


def peak(x, centre):
    return bell(jnp, x, centre, 0.07) + 0.3 * bell(jnp, x, 1 - centre, 0.05)


def margin(z, distance):
    """Lines suit it, unless the distance is so short that it is a thin band."""
    first = distance - z[0] + 0.1 * z[1] ** 2
    return jnp.array([jnp.where(distance < 2.9, abs(first) - 0.1, first), distance + 0.8 + z[2]])


def log_likelihood(x, centre):
    return -(((x[1:] - centre) * jnp.exp(-x[0])) ** 2).sum() / 2 - 8 * x[0] ** 2


def first(x, _):
    return x[0]


THREE, FOUR = jnis.Normal(np.zeros(3)), jnis.Normal(np.zeros(4))
CALLS = {
    "integrate": (partial(jnis.integrate, peak, CUBE), 0.3),
    "integrate by cells": (
        partial(jnis.integrate, lambda x, r: 1.0 * (x @ x < r), [(0, 1)] * 2),
        0.7,
    ),
    "integrate by the product": (
        partial(jnis.integrate, lambda x, c: bell(jnp, x, c, 0.1), CUBE, method="product"),
        0.45,
    ),
    "expectation": (
        partial(jnis.expectation, lambda z, k: jnp.maximum(z[0] - k, 0), jnis.Normal(), rtol=1e-4),
        1.0,
    ),
    "simultaneous": (
        partial(
            jnis.simultaneous_expectations,
            lambda x, k: x[0] > k,
            [jnis.Normal(), jnis.Gumbel()],
            n=2**11,
        ),
        0.5,
    ),
    "posterior_expectation": (
        partial(jnis.posterior_expectation, first, log_likelihood, FOUR),
        0.5,
    ),
    "posterior": (partial(jnis.posterior, log_likelihood, start=np.zeros(4)), 0.5),
    "probability": (partial(jnis.probability, margin, THREE), 3.0),
}


def assert_agree(first, second):
    assert np.all(first.ok) and np.array_equal(first.n_evals, second.n_evals)
    for a, b, error in zip(
        *map(jax.tree.leaves, (first.value, second.value, first.stderr)), strict=True
    ):
        assert np.all(abs(a - b) <= 0.01 * error + 1e-14 * abs(a)), (a, b, error)


@pytest.mark.parametrize("name", some_slow(CALLS, *set(CALLS) - {"integrate by the product"}))
def test_a_batch_under_jit_agrees_with_a_loop_of_plain_calls(name):
    estimator, parameter = CALLS[name]
    estimator = partial(estimator, n=estimator.keywords.get("n", 2**14))

    def run(key, parameter):
        return estimator(key=key, args=(parameter,)).replace(proposal=None)

    keys, parameters = np.arange(3), parameter * np.array([1.0, 1.1, 0.9])
    batch = jax.jit(jax.vmap(run))(keys, parameters)
    for i in keys:
        assert_agree(run(int(i), parameters[i]), jax.tree.map(lambda leaf, i=i: leaf[i], batch))


def test_a_tolerance_spends_the_same_with_a_mesh():
    run = partial(jnis.probability, margin, THREE, key=0, args=(3.0,), rtol=0.02)
    plain = run()
    assert plain.n_evals < 2**14
    assert_agree(plain, run(mesh=jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])))


def test_a_new_budget_or_tolerance_compiles_nothing():
    run, compiled = partial(jnis.integrate, peak, CUBE, key=0, args=(0.3,)), []
    run()

    def listener(event, *_, fun_name=None, **__):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    for options in ({"n": 2**14}, {"n": 50_000, "rtol": 1e-2}, {"n": 2**18, "rtol": 1e-4}):
        assert_right(run(**options), 1.3, 1e-2)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert compiled == []


def test_memory_is_flat_in_the_budget():
    def memory(n):
        run = jax.jit(
            lambda key: jnis.integrate(jnp.prod, CUBE, key=key, n=n, method="product").value
        )
        return run.lower(0).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**28) < 1.1 * memory(2**17)


def test_every_evaluation_is_counted():
    calls = []

    def f(x):
        jax.debug.callback(lambda _: calls.append(1), x)
        return bell(jnp, x, 0.4, 0.15)

    estimate = jnis.integrate(f, CUBE, key=0, n=3000)
    jax.effects_barrier()
    assert len(calls) == estimate.n_evals <= 3000


def test_float32_lowers_for_accelerators(float32):
    estimator, parameter = CALLS["posterior"]
    assert_portable(lambda p: estimator(key=0, args=(p,)).value, np.float32(parameter))
