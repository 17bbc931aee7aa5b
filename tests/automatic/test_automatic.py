"""The automatic functions. Few dimensions are used, because each one compiles its own pilot."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jnis
from benchmarks.integrals_table import FIRST, bell
from examples import black_scholes, eight_schools, greeks
from tests.checks import assert_calibrated, assert_portable, assert_right

INF = np.inf
integrate = partial(jnis.integrate, key=0, n=2**15)
expectation = partial(jnis.expectation, key=0, n=2**15)

_ONE_AXIS = [
    lambda x: 1 / (1 + x * x),
    jnp.log,
    lambda x: 1 / x,
    lambda x: 1 / (1 - x),
    lambda x: jnp.sqrt(x - 0.5),
    lambda x: 0 * x,
    lambda x: jnp.exp(-((x - 3210) ** 2) / 2),
    lambda x: 1e-200 * jnp.exp(-abs(x)),
    lambda x: (1 - x) ** -0.5,
]


def one_axis(x, which):
    return jax.lax.switch(which, _ONE_AXIS, x[0])


@pytest.mark.parametrize(
    ("which", "bounds", "exact"),
    [
        (0, (-INF, INF), np.pi),
        (0, (1, 0), -np.pi / 4),
        (0, (INF, 1), -np.pi / 4),
        (0, (2, 2), 0),
        (1, [(0, 1)], -1),
        (1, (0, 0), 0),
        (6, (0, 10**4), (2 * np.pi) ** 0.5),
        (7, (-INF, 0), 1e-200),
        (8, (0, 1), 2),
    ],
)
def test_limits_singular_ends_and_scales(which, bounds, exact):
    assert_right(integrate(one_axis, bounds, args=(which,)), exact, 3e-4)


@pytest.mark.parametrize(
    ("which", "match"), [(2, "diverge"), (3, "diverge"), (4, "NaN"), (5, "no nonzero value seen")]
)
def test_trouble_is_flagged(which, match):
    for key in range(3):
        with pytest.warns(jnis.EstimateWarning, match=match):
            assert not integrate(one_axis, (0, 1), args=(which,), key=key).ok


def test_complex_and_mixed_scale_outputs():
    def f(x):
        peaks = jnp.array([1e-12 * bell(jnp, x, 0.5, 0.01), 1e12 * bell(jnp, x, 2.5, 0.02)])
        return {"wave": jnp.exp(1j * x[0]), "peaks": peaks}

    assert_right(integrate(f, (0, np.pi)), {"wave": 2j, "peaks": np.array([1e-12, 1e12])}, 1e-3)


@pytest.mark.parametrize(
    ("name", "within"), [pytest.param("diagonal-2", 5e-4, marks=pytest.mark.slow), ("call-1", 1e-4)]
)
def test_benchmark_problems_cover(name, within):
    assert_calibrated(FIRST[name], within)


def test_a_smooth_integrand_is_all_but_exact():
    estimate = integrate(lambda x: jnp.cos(1 + x[0] + 2 * x[1]), [(0, 1)] * 2)
    assert_right(estimate, np.cos(2.5) * 2 * np.sin(0.5) * np.sin(1), 1e-10)


def test_constants_singular_corners_and_the_learned_proposal(tmp_path):
    assert_right(integrate(lambda x: 7, [(0, 2), (0, 3)]), 42, 1e-12)

    def f(x):
        return x.prod() ** -0.5

    first = integrate(f, [(0, 1)] * 2)
    assert_right(first, 4, 6e-4)
    jnis.save(tmp_path / "q.npz", first.proposal)
    again = integrate(f, [(0, 1)] * 2, proposal=jnis.load(tmp_path / "q.npz"), key=1)
    assert_right(again, 4, 6e-4)
    assert len(again.history.ess) == 1
    x = first.proposal.sample(0, 4096)
    assert np.mean(jax.vmap(f)(x) / np.exp(first.proposal.log_prob(x))) == pytest.approx(
        4, rel=0.01
    )


def test_new_keys_args_and_bounds_compile_nothing():
    compiled = []
    integrate(one_axis, (0, 1), args=(0,))
    listener = lambda event, *_, **__: compiled.append(event)  # noqa: E731
    jax.monitoring.register_event_duration_secs_listener(listener)
    integrate(one_axis, (0.5, INF), args=(7,), key=5)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert not compiled


def test_budgets_tolerance_and_host_functions():
    counted = []

    def host(x):
        counted.append(len(x))
        return 1 / (1 + x[:, 0] ** 2)

    assert_right(integrate(jnis.from_numpy(host), (0, 1)), np.pi / 4, 1e-5)
    assert sum(counted) <= 2**15
    with pytest.warns(jnis.EstimateWarning, match="few weights"):
        assert integrate(one_axis, (0, 1), args=(0,), n=10).n_evals <= 10
    early = integrate(one_axis, (0, 1), args=(1,), rtol=1e-3)
    assert_right(early, -1, 1e-3)
    assert early.n_evals < 2**14


@pytest.mark.slow
def test_a_mesh_changes_only_rounding():
    run = partial(integrate, one_axis, (0, 1), args=(1,))
    mesh = jax.make_mesh((2,), ("x",), devices=jax.devices()[:2])
    assert run(mesh=mesh).value == pytest.approx(float(run().value), rel=1e-12)


@pytest.mark.slow
def test_a_hundred_axes_with_few_active():
    estimate = integrate(lambda x: bell(jnp, x[jnp.array([3, 50, 97])], 0.4, 0.05), [(0, 1)] * 100)
    assert_right(estimate, 1, 3e-3)


@pytest.mark.slow
def test_eight_schools():
    estimate = jnis.posterior_expectation(
        eight_schools.quantities, eight_schools.log_likelihood, eight_schools.prior(), key=0
    )
    assert_right(estimate, eight_schools.EXACT, 1e-3)
    assert estimate.log_evidence == pytest.approx(eight_schools.EXACT_LOG_EVIDENCE, abs=0.005)


@pytest.mark.slow
def test_a_sharp_posterior_at_any_scale():
    def log_likelihood(x, shift):
        return shift - 0.5 * ((x[0] - 3) / 1e-4) ** 2

    run = partial(
        jnis.posterior_expectation, lambda x, _: x[0], log_likelihood, (-INF, INF), key=0, n=2**15
    )
    for shift in (-2000.0, 2000.0):
        estimate = run(args=(shift,))
        assert_right(estimate, 3, 1e-7)
        assert estimate.log_evidence == pytest.approx(
            shift + np.log(1e-4 * (2 * np.pi) ** 0.5), abs=1e-3
        )


@pytest.mark.slow
def test_five_greeks_and_several_targets_from_one_sample():
    call = black_scholes.Call()
    estimate = expectation(greeks.likelihood_ratios, jnis.Normal(), args=(call,))
    assert_right(estimate, jax.jit(partial(greeks.greeks, black_scholes.formula))(call), 1e-3)
    targets = [jnis.Normal(1, 2), jnis.Exponential(2)]
    both = jnis.simultaneous_expectations(lambda x: x[0] ** 2, targets, key=0, n=2**15)
    assert_right(both, np.array([5, 0.5]), 2e-3)


@pytest.mark.slow
def test_gradients_in_bounds_args_closures_and_parameters():
    def area(high, a, b):
        return integrate(lambda x, a: b * jnp.exp(-a * x[0]), (0, high), args=(a,)).value

    def exact(high, a, b):
        return b * -jnp.expm1(-a * high) / a

    for mode in (jax.jacrev, jax.jacfwd):
        np.testing.assert_allclose(
            mode(area, (0, 1, 2))(2.0, 3.0, 4.0), mode(exact, (0, 1, 2))(2.0, 3.0, 4.0), rtol=1e-3
        )
    digital = jax.grad(lambda mean: expectation(lambda x: x[0] > 1, jnis.Normal(mean)).value)(0.0)
    assert digital == pytest.approx(stats.norm.pdf(1), rel=2e-3)


@pytest.mark.slow
def test_jit_and_vmap_in_float32(float32):
    @jax.jit
    @jax.vmap
    def run(centre):
        return integrate(lambda x: bell(jnp, x, centre, 0.003), (0, 1), n=2**13)

    centres = np.array([0.2, 0.5, 0.9], np.float32)
    estimates = run(centres)
    assert estimates.value.dtype == np.float32
    assert_right(estimates, np.ones(3), 1e-3)
    assert_portable(run, centres)
