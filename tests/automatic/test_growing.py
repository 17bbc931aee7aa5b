"""One run that grows: a whole net, `resume`, journals at a larger `n`, `combine` and `apply`."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jnis
from jnis.points import whole_net
from tests.automatic.test_compiled import assert_agree
from tests.checks import approx, assert_right

CUBE, PAIR = [(0, 1)] * 4, jnis.Normal([0, 0])


def smooth(x, scale=1.0):
    return scale * (4 + jnp.sin(3 * x).sum(-1) + x[..., 0] * x[..., 1])


def peaked(x):
    return jnp.exp(-8 * abs(x - 0.4).sum())


SMOOTH, PEAKED = 4.25 + 4 * (1 - np.cos(3)) / 3, ((2 - np.exp(-3.2) - np.exp(-4.8)) / 8) ** 4
integrate = partial(jnis.integrate, bounds=CUBE, key=0)


@given(seed=st.integers(0, 2**31), start=st.integers(0, 1000))
def test_each_aligned_block_of_the_net_is_stratified(seed, start):
    net = whole_net.scrambles(jax.random.key(seed), 1, 5)[0]
    u = np.asarray(whole_net.rows(net, 64 * start + 16 * jnp.arange(4), 16)).reshape(5, 64)
    assert (np.sort(np.floor(64 * u)) == np.arange(64)).all()
    assert len(set(zip(*np.floor(8 * u[:2]), strict=True))) == 64


@pytest.mark.parametrize("shape", [(), None])
def test_a_smooth_integrand_gets_one_whole_net(shape):
    points = []

    def f(x):
        points.extend(x)
        return 4 + np.sin(3 * x).sum(1) + x[:, 0] * x[:, 1]

    estimate = integrate(jnis.from_numpy(f, shape=shape), n=1024)
    assert (estimate.method, estimate.n_evals) == ("polynomial", 1024)
    assert (np.sort(np.floor(1024 * np.transpose(points))) == np.arange(1024)).all()
    assert abs(estimate.value - SMOOTH) < abs(np.mean(smooth(np.array(points))) - SMOOTH)
    assert_right(estimate, SMOOTH, 1e-6)


def test_a_kept_proposal_gets_one_whole_net():
    kept = integrate(smooth, n=1024).proposal
    estimate = integrate(smooth, n=1024, proposal=kept, keep_samples=True, key=1)
    assert (np.sort(np.floor(1024 * estimate.samples.points.T)) == np.arange(1024)).all()
    more = integrate(smooth, n=4096, keep_samples=True, resume=estimate)
    assert (np.sort(np.floor(4096 * more.samples.points.T)) == np.arange(4096)).all()
    assert more.samples.weights @ more.samples.values == approx(more.value)


@pytest.mark.parametrize("start", [128, 6000])
def test_a_plain_net_goes_on_as_if_it_had_never_stopped(start):
    more, fresh = (
        integrate(smooth, n=2**16, resume=integrate(smooth, n=start)),
        integrate(smooth, n=2**16),
    )
    assert (more.method, more.n_evals) == ("plain", 2**16)
    assert (more.value, more.stderr) == approx((fresh.value, fresh.stderr), rel=1e-6)


def test_a_polynomial_stands_until_the_points_are_surer():
    first = integrate(smooth, n=1024)
    more = integrate(smooth, n=2**16, resume=first)
    assert (more.method, more.value, more.n_evals) == ("polynomial", first.value, 2**16)
    assert more.stderr < integrate(smooth, n=2**16).stderr


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.slow
def test_a_resumed_run_is_nearly_as_good_as_a_fresh_one():
    def bar(key, resume):
        first = integrate(peaked, key=key, n=2**10) if resume else None
        estimate = integrate(peaked, key=key, n=2**13, resume=first)
        assert_right(estimate, PEAKED, 2e-3)
        return estimate.stderr

    resumed, fresh = (np.median([bar(key, own) for key in range(16)]) for own in (True, False))
    assert resumed < 1.6 * fresh


@pytest.mark.parametrize("options", [{"points": "iid"}, {"proposal": jnis.Beta(np.full(4, 2), 3)}])
@pytest.mark.slow
def test_other_points_and_proposals_resume(options):
    first = integrate(peaked, n=2**12, **options)
    more = integrate(peaked, n=2**14, resume=first, **options)
    assert_right(more, PEAKED, 0.02)
    assert more.stderr < first.stderr and 2**13 < more.n_evals <= 2**14


def test_a_tighter_tolerance_goes_on_and_one_that_is_met_costs_nothing():
    first = integrate(peaked, rtol=1e-2)
    assert integrate(peaked, rtol=2e-2, resume=first).n_evals == first.n_evals
    more = integrate(peaked, rtol=1e-4, resume=first)
    assert_right(more, PEAKED, 1e-4 / 2.36)
    assert first.n_evals < more.n_evals < 2**17


def test_a_posterior_resumes():
    def log_density(x):
        return -((x - 1) ** 2).sum() / 2

    run = partial(jnis.posterior, log_density, start=np.zeros(4), key=0)
    more = run(n=2**13, resume=run(n=2**10))
    assert_right(more, np.ones(4), 2e-3)
    assert more.log_evidence == approx(2 * np.log(2 * np.pi), abs=5 * more.log_evidence_stderr)


def test_resuming_under_jit_and_grad():
    def run(scale, first=None, n=2**12):
        return integrate(smooth, n=n, args=(scale,), resume=first, method="product")

    first = run(1.0, n=2**10)
    assert_agree(run(1.0, first), jax.jit(run)(1.0, first))
    for n in (2**12, 1500):
        assert jax.grad(lambda s, n=n: run(s, first, n).value)(1.0) == approx(SMOOTH, 0.02)


def test_a_pickle_resumes_in_another_process(tmp_path):
    script = """
import pickle, sys, jax, jnis
jax.config.update("jax_enable_x64", True)
first = pickle.load(open(sys.argv[1], "rb"))
print(jnis.integrate(lambda x: x[0] ** 0.5, (0, 1), key=0, n=2**12, resume=first).value)
"""
    run = partial(jnis.integrate, lambda x: x[0] ** 0.5, (0, 1), key=0)
    (path := tmp_path / "first").write_bytes(pickle.dumps(first := run(n=2**9)))
    found = subprocess.run([sys.executable, "-c", script, path], capture_output=True, check=True)
    assert float(found.stdout) == approx(run(n=2**12, resume=first).value, rel=1e-13)


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"f": lambda x, scale: 2 * smooth(x, scale)}, "the function"),
        ({"args": (2.0,)}, "`args`"),
        ({"bounds": [(0, 2)] * 4}, "the bounds"),
        ({"bounds": [(0, 1)] * 3}, "the dimension"),
        ({"points": "iid"}, "`points`"),
        ({"n": 64}, "at least that"),
        ({"keep_samples": True}, "`keep_samples`"),
        ({"proposal": jnis.Uniform(np.zeros(4), 1)}, "had no `proposal`"),
    ],
)
def test_another_problem_is_not_resumed(change, match):
    call = {"f": smooth, "args": (1.0,), "n": 1024}
    with pytest.raises(ValueError, match=match):
        integrate(**call | change, resume=integrate(**call | {"n": 128}))


def test_only_a_run_is_resumed():
    with pytest.raises(TypeError, match="earlier Estimate"):
        integrate(smooth, resume=3.0)
    with pytest.raises(ValueError, match="holds no run"):
        integrate(smooth, resume=integrate(smooth, n=128).apply(jnp.sqrt))


def _call(x):
    return np.maximum(x[:, 0] + x[:, 1] - 1, 0)


def _margin(x):
    return 3 - x[:, 0] + 0.1 * x[:, 1] ** 2


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.parametrize(
    ("estimator", "f", "exact"),
    [
        (jnis.expectation, _call, 0.1996412284),
        pytest.param(jnis.probability, _margin, 1.04359880e-3, marks=pytest.mark.slow),
    ],
)
def test_a_journal_serves_a_larger_budget(tmp_path, estimator, f, exact):
    calls = []

    def run(n):
        counted = jnis.from_numpy(lambda x: calls.extend(x) or f(x), journal=tmp_path / "j")
        return estimator(counted, PAIR, key=0, n=n)

    for n in (200, 400, 1000, 5000):
        estimate = run(n)
        assert len(calls) == estimate.n_evals <= n
    assert_right(estimate, exact, 5e-3)
    assert run(5000).value == estimate.value and run(400).n_evals <= 400
    assert len(calls) == estimate.n_evals


def moments(x):
    return {"first": peaked(x) * x[0], "mass": peaked(x)}


def test_runs_combine():
    runs = [integrate(peaked, n=2**12, key=key) for key in range(4)]
    both = jnis.combine(runs)
    assert_right(both, PEAKED, 1e-3)
    assert both.n_evals == sum(own.n_evals for own in runs) == both.history.n_evals.sum()
    assert both.value == approx(np.mean([own.value for own in runs]), abs=both.stderr / 2)
    assert both.stderr == approx(np.linalg.norm([own.stderr for own in runs]) / 4, rel=0.2)
    assert both.dof > runs[0].dof
    long = integrate(peaked, n=2**16, key=9)
    assert jnis.combine([both, long]).stderr < 2 * jnis.combine([long]).stderr + both.stderr / 10


@pytest.mark.slow
def test_a_batch_and_evidences_combine():
    def run(key):
        q = jnis.Normal(0, 1.5)
        return jnis.importance_sample(
            lambda x: x[0] ** 2, lambda x: -x @ x / 2, q, key=key, n=1024, self_normalize=True
        )

    both = jnis.combine(jax.vmap(run)(np.arange(3)))
    assert_right(both, 1, 5e-3)
    assert both.log_evidence == approx(np.log(2 * np.pi) / 2, abs=5 * both.log_evidence_stderr)
    assert both.std == approx(2**0.5, rel=0.02) and both.method == "importance_sample"


def test_runs_that_do_not_belong_together_are_refused():
    first, second = (integrate(smooth, n=128, key=key) for key in (0, 1))
    for other, match in [
        (integrate(smooth, n=256), "one key"),
        (jnis.combine([first, second]), "one key"),
        (integrate(lambda x: x, n=128, key=1), "other shapes"),
        (integrate(smooth, n=128, key=1, bounds=[(0, 2)] * 4), "different problems"),
    ]:
        with pytest.raises(ValueError, match=match):
            jnis.combine([first, other])
    with pytest.raises(TypeError, match="list of one or more"):
        jnis.combine([])


def test_apply_counts_correlations():
    both = integrate(lambda x: peaked(x) * jnp.array([1, 3]), n=2**12)
    ratio, total = both.apply(lambda v: v[1] / v[0]), both.apply(jnp.sum)
    assert ratio.value == approx(3) and ratio.stderr < 1e-10
    assert total.stderr == approx(both.stderr.sum(), rel=1e-3)
    np.testing.assert_allclose(both.apply(lambda v: v).stderr, both.stderr, rtol=1e-3)
    assert not both.apply(lambda v: jnp.log(-v)).ok


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.slow
def test_intervals_of_a_ratio_cover():
    mass = 2 - np.exp(-3.2) - np.exp(-4.8)
    exact = 0.4 + ((1 + 3.2) * np.exp(-3.2) - (1 + 4.8) * np.exp(-4.8)) / (8 * mass)

    def ratio(v):
        return v["first"] / v["mass"]

    runs = [integrate(moments, n=2**13, key=key).apply(ratio) for key in range(100)]
    errors, bars = np.transpose([(own.value - exact, own.stderr) for own in runs])
    assert np.mean(abs(errors) < stats.t.isf(0.025, runs[0].dof) * bars) >= 0.85
    assert np.median(bars) < 3 * np.sqrt(np.mean(errors**2))


@pytest.mark.slow
def test_apply_takes_complex_values_and_works_under_grad():
    def modulus(w):
        wave = jnis.integrate(lambda x: jnp.exp(1j * w * x[0]), (0, 1), key=0, n=2**10)
        return wave.apply(abs)

    assert_right(modulus(2.0), np.sin(1), 1e-8)
    assert jax.grad(lambda w: modulus(w).value)(2.0) == approx((np.cos(1) - np.sin(1)) / 2, 1e-4)
