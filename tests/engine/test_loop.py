"""The shared loop, through `importance_sample`."""

import socket
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnis
from tests.checks import assert_right, coverage, over_keys

NORMAL = jnis.Normal()
sample = partial(jnis.importance_sample, target=NORMAL, proposal=jnis.Normal(0.3, 1.3), key=0)


def square(x):
    return x[0] ** 2


@pytest.mark.parametrize(
    "points", ["iid", "stratified", "latin_hypercube", "sobol", "moment_matched"]
)
def test_intervals_cover_and_are_not_wide(points):
    runs = over_keys(lambda key: sample(square, key=key, n=1003, points=points), 500)
    assert coverage(runs, 1) > 0.9 and (runs.n_evals <= 1003).all() and (runs.n_evals > 880).all()
    assert 0.6 < np.sqrt(np.mean(runs.stderr**2)) / np.std(runs.value) < 1.6
    assert runs.ok.mean() > 0.99


def test_pytrees_complex_values_and_extreme_scales():
    def f(x):
        return {
            "wave": jnp.exp(1j * x[0]),
            "sign": x[0] > 0,
            "both": x**2 * np.array([1e-200, 1e200]),
            "c": 7,
        }

    exact = {"wave": np.exp(-0.5), "sign": 0.5, "both": np.array([1e-200, 1e200]), "c": 7}
    estimate = sample(f)
    assert_right(estimate, exact, 1e-4)
    assert "e-20" in repr(estimate) and "±" in repr(estimate)


def test_prints_the_digits_that_matter():
    estimate = sample(square).replace(value=np.array(2.546017), stderr=np.array(3.2e-5))
    assert str(estimate) == "2.54602 ± 0.00003"


@pytest.mark.slow
def test_chunk_size_and_mesh_change_only_rounding():
    mesh = jax.make_mesh((3,), ("x",), devices=jax.devices()[:3])
    for points in ("iid", "sobol"):
        run = partial(sample, square, n=2**13, points=points)
        plain, other = run(), run(chunk_size=128, mesh=mesh)
        np.testing.assert_allclose(other.value, plain.value, rtol=1e-13)
        np.testing.assert_allclose(other.stderr, plain.stderr, rtol=1e-8)
    slope = jax.grad(lambda a: sample(lambda x: a * square(x), mesh=mesh).value)(2.0)
    assert slope == pytest.approx(1, abs=1e-3)


WORKER = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), cluster_detection_method="deactivate",
                           coordinator_bind_address=sys.argv[1])
import jnis
mesh = jax.make_mesh((2,), ("hosts",))
problem = lambda x: x[0] ** 2, jnis.Normal(), jnis.Normal(0.3, 1.3)
print("value", float(jnis.importance_sample(*problem, key=0, mesh=mesh).value))
"""


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-c", WORKER, address]
    workers = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [worker.communicate(timeout=240)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for output in outputs:
        assert float(output.split("value")[1].split()[0]) == pytest.approx(
            float(sample(square).value), 1e-12
        )


def test_tolerances():
    run = partial(sample, square, n=2**20)
    early = run(rtol=1e-3)
    assert early.n_evals < 2**16 and early.interval()[1] - early.value < 1e-3
    with pytest.warns(jnis.EstimateWarning, match="tolerance"):
        assert run(rtol=1e-15).status == jnis.Status.TOLERANCE_NOT_MET


@pytest.mark.slow
def test_stopping_holds_its_level_on_bucklews_detector():
    target = jnis.Normal(np.zeros(24))
    run = partial(jnis.importance_sample, lambda x: x.mean() > 1, target, jnis.translate(target, 1))
    runs = over_keys(lambda key: run(key=key, n=2**15, points="iid", rtol=0.1, chunk_size=32), 300)
    assert runs.n_evals.max() < 2**14 and coverage(runs, 4.8168e-7, 0.9) > 0.84


def test_trouble_is_flagged():
    run = partial(sample, lambda x, a, b: b * jnp.sqrt(x[0] + a), n=2**12)
    with pytest.warns(
        jnis.EstimateWarning, match=r"NaN or infinity at \d+ points, such as x = \[-"
    ):
        assert np.isnan(run(args=(0.0, 1.0)).value)
    with pytest.warns(jnis.EstimateWarning, match="no nonzero value seen"):
        assert run(args=(99.0, 0.0)).value == 0


def test_repeated_calls_do_not_trace():
    traces = []

    def f(x, a):
        traces.append(1)
        return a * x[0] ** 2

    for key, a in enumerate([1.0, 2.0, 3.0]):
        assert_right(sample(f, key=key, args=(a,), proposal=jnis.Normal(0, 1 + a / 5)), a, 1e-4)
    assert len(traces) == 1


@pytest.mark.slow
def test_float32_sums_of_many_terms(float32):
    cube = jnis.Uniform()
    estimate = jnis.importance_sample(lambda x: 0.1 + x[0], cube, cube, key=0, n=2**26)
    assert estimate.value.dtype == np.float32 and estimate.stderr > 3e-8
    assert abs(float(estimate.value) - 0.6) < 3 * estimate.stderr < 3e-6


@pytest.mark.slow
def test_gradients_have_flat_memory():
    def memory(n):
        slope = jax.grad(lambda a: sample(lambda x: jnp.sin(a * x[0]) ** 2, n=n).value)
        return jax.jit(slope).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(2**22) < 1.3 * memory(2**17)


def test_control_variates_samples_and_progress(capsys):
    plain = sample(lambda x: jnp.exp(x[0] / 4), points="iid", keep_samples=True, progress=True)
    x, weights = plain.samples.points, plain.samples.weights
    np.testing.assert_allclose(plain.samples.values, np.exp(x[:, 0] / 4))
    assert weights @ np.exp(x[:, 0] / 4) == pytest.approx(plain.value)
    assert np.std(plain.resample(0, 20_000)) == pytest.approx(1, abs=0.03)
    jax.effects_barrier()
    assert "final stage" in capsys.readouterr().err
    control = (lambda x: jnp.array([1, x[0]]), [1, 0])
    controlled = sample(lambda x: jnp.exp(x[0] / 4), points="iid", control=control)
    assert_right(controlled, np.exp(1 / 32), plain.stderr / 5)


def test_host_functions():
    batches = []

    def simulator(x, a):
        batches.append(len(x))
        if a < 0:
            raise KeyError("bad a")
        return np.stack([a * x[:, 0] ** 2, np.cos(x[:, 0])], 1)

    run = partial(sample, jnis.from_numpy(simulator), n=2**12)
    assert_right(run(args=(2.0,)), np.array([2, np.exp(-0.5)]), 3e-3)
    assert sum(batches) <= 2**12 and len(batches) < 20
    with pytest.raises(KeyError, match="bad a"):
        run(args=(-1.0,))
    both = jax.vmap(lambda a: run(args=(a,)).value)(np.array([1.0, 3.0]))
    np.testing.assert_allclose(both[:, 0], [1, 3], rtol=0.01)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"n": 1}, "at least 2"),
        ({"n": 2**31}, "limited"),
        ({"point": "iid"}, "Did you mean `points`"),
        ({"points": "halton"}, "`points`"),
        ({"rtol": -1}, "`rtol`"),
        ({"proposal": jnis.Normal([0, 0])}, "dimension"),
    ],
)
def test_bad_options_are_named(options, match):
    with pytest.raises((ValueError, TypeError), match=match):
        sample(square, **options)
