"""What the program asks of an accelerator: few wide batches, bounded memory and full precision."""

import math
import re
from functools import partial
from unittest.mock import patch

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jnis
from benchmarks.integrals_table import bell
from jnis.core import binning
from tests.checks import approx, as_on_an_accelerator, assert_right

SIX, CUBE = jnis.Normal(np.zeros(6)), [(0, 1)] * 6
BATCHES = []


@jax.custom_batching.custom_vmap
def noted(x):
    return x


@noted.def_vmap
def _(size, batched, x):
    jax.debug.callback(lambda: BATCHES.append(size))
    return x, batched[0]


def counted(f):
    """`f`, which adds the size of each of its batches to `BATCHES`."""
    return lambda x: f(x + 0 * noted(jax.lax.stop_gradient(x)))


def _log_density(x):
    return -((x - 1) ** 2).sum() / 2 - (x[0] - x[1]) ** 2


PROBLEMS = {
    "integral": (
        partial(jnis.integrate, counted(partial(bell, jnp, centre=0.4, std=0.07)), CUBE),
        1,
    ),
    "event": (
        partial(jnis.probability, counted(lambda z: 9 - z.sum()), SIX),
        stats.norm.sf(9 / 6**0.5),
    ),
    "posterior": (partial(jnis.posterior, counted(_log_density), start=np.zeros(6)), np.ones(6)),
}
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize(
    ("options", "most"), [({}, 60), slow({"rtol": 1e-4}, 80), slow({"n": 2**22}, 100)], ids=str
)
def test_few_batches_and_few_reads(name, options, most):
    (run, exact), reads, kind = PROBLEMS[name], [], type(jnp.zeros(()))
    value = kind._value
    BATCHES.clear()
    read = property(lambda own: reads.append(own._npy_value is None) or value.fget(own))
    with as_on_an_accelerator(), patch.object(kind, "_value", read):
        estimate = run(key=0, **options)
    jax.effects_barrier()
    assert_right(estimate, exact, 1e-3)
    assert len(BATCHES) <= most and sum(BATCHES) == estimate.n_evals
    assert 0 < sum(reads) <= 48


@pytest.mark.parametrize("points", ["iid", "stratified"])
def test_other_points_are_as_wide(points):
    BATCHES.clear()
    with as_on_an_accelerator():
        jnis.integrate(counted(jnp.prod), CUBE, key=0, n=100_000, points=points, method="product")
    jax.effects_barrier()
    assert len(BATCHES) < 20 and BATCHES[-1] > 70_000


def test_a_large_regression_fits_in_memory_at_full_precision_with_no_scatter_add(float32):
    def log_density(beta, x, y):
        return -jnp.logaddexp(0, -y * (x @ beta)).sum() - beta @ beta / 2

    def run(x, y):
        return jnis.posterior(log_density, start=np.zeros(6), args=(x, y), key=0).value

    given = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(10**6, 6), (10**6,)])
    with as_on_an_accelerator():
        text = jax.export.export(jax.jit(run), platforms=["cuda"])(*given).mlir_module()
    shapes = set(re.findall(r"tensor<([\dx]+)xf(\d\d)>", text))
    sizes = [math.prod(map(int, shape.split("x"))) * int(bits) // 8 for shape, bits in shapes]
    assert 2**28 < max(sizes) <= 2**31
    products = re.findall(r"dot_general.*1000000x", text)
    assert products and all("HIGHEST" in own for own in products)
    scatters = re.findall(
        r'stablehlo.scatter".*unique_indices = false.*\n.*\n.*stablehlo.add', text
    )
    assert not scatters and "callback" not in text


def test_a_precision_that_the_user_has_set_stands():
    def run():
        return jnis.importance_sample(lambda x: x @ np.ones((6, 77)), SIX, SIX, key=0, n=64).value

    with jax.default_matmul_precision("high"):
        products = re.findall(r"dot_general.*6x77", jax.jit(run).lower().as_text())
    assert products and all("[HIGH, HIGH]" in own for own in products)


def test_chunk_size_bounds_the_pilot_too():
    BATCHES.clear()
    f = counted(partial(bell, jnp, centre=0.4, std=0.1))
    jnis.integrate(f, CUBE, key=0, n=2**13, chunk_size=64, method="product")
    jax.effects_barrier()
    assert max(BATCHES) == 64


def test_running_out_of_memory_names_the_way_out():
    def f(x):
        return jnp.sort(x[0] * jnp.arange(2.0**42))[7]

    with pytest.raises(jax.errors.JaxRuntimeError, match="smaller `chunk_size`"):
        jnis.importance_sample(f, SIX, SIX, key=0, n=16)


@pytest.mark.parametrize(
    "estimator", [jnis.expectation, slow(jnis.probability)], ids=["mean", "event"]
)
def test_under_vmap_a_host_function_gets_only_the_calls_reported(estimator):
    def g(x, limit):
        calls.append(len(x))
        return np.maximum(limit - x.sum(1), -0.5)

    calls, run = (
        [],
        partial(estimator, jnis.from_numpy(g, shape=()), jnis.Normal([0, 0]), key=0, n=5000),
    )
    spent = jax.vmap(lambda limit: run(args=(limit,)).n_evals)(np.array([3.0, -2.0]))
    assert sum(calls) == spent.sum() and spent.max() <= 5000


@hypothesis.given(st.lists(st.tuples(st.integers(0, 4), st.floats(-9, 9)), min_size=8, max_size=8))
def test_sums_by_cell_agree_with_numpys(pairs):
    cells, weights = map(jnp.array, zip(*pairs, strict=True))
    with as_on_an_accelerator():
        both = binning.binned(cells, weights, 5), binning.binned_by_row(cells[None], weights, 5)[0]
    for own in both:
        assert list(own) == approx(list(np.bincount(cells, weights, 5)), abs=1e-12)
