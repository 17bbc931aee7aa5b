"""Problems that float32 cannot hold are flagged, and those that it can are not."""

from functools import partial

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats

import jnis
from jnis.functions.widened import in_64_bits
from tests.checks import approx, assert_right, assert_right_or_flagged
from tests.test_hard_inputs import ESTIMATORS

pytestmark = pytest.mark.usefixtures("float32")
USUAL = {"key": 1, "n": 2**14}
NORMAL, PRECISION = jnis.Normal(), jnis.Status.PRECISION
imprecise = partial(pytest.warns, jnis.EstimateWarning, match="Enable float64")


def cubed(x, n):
    return 1e10 * x[0] / n**3


def test_whole_numbers_that_overflow():
    with imprecise():
        jnis.integrate(cubed, (0, 1), args=(1700,), **USUAL)
    assert_right(jnis.integrate(cubed, (0, 1), args=(1000,), **USUAL), 5, 1e-5)


def test_the_same_for_each_member_of_a_batch():
    def run(n):
        return jnis.importance_sample(cubed, jnis.Uniform(), jnis.Uniform(), args=(n,), **USUAL)

    assert list(jax.jit(jax.vmap(run))(np.array([1700, 1000])).status) == [PRECISION, 0]


def test_loops_branches_and_factors_run_in_64_bits():
    def f(x):
        total = jax.lax.scan(lambda total, own: (total + own, None), 1e8 * x[0], x)[0]
        total = jax.lax.while_loop(lambda t: t > 1e7, lambda t: t - 1e8, total)
        total = jax.lax.cond(total > 0, jax.nn.relu, jnp.negative, total)
        return total * jnp.linalg.solve(jnp.diag(x), x).at[0].add(1)[jnp.argmin(x)]

    x = np.array([1, 2, 4], np.float32)
    program = jax.make_jaxpr(f)(x)
    with jax.enable_x64(True):
        assert in_64_bits(program, [x])[0] == 14
    assert f(x) != 14


@pytest.mark.parametrize(
    ("f", "bounds", "exact"),
    [
        (lambda r: (1 - jnp.exp(-(r[0] ** -4))) * r[0] ** 2, (0, np.inf), special.gamma(0.25) / 3),
        (lambda x: 1 / (x[0] * jnp.log(x[0])), (3, np.inf), np.inf),
    ],
    ids=["cancels", "diverges"],
)
def test_a_tail_that_floats_lose(f, bounds, exact):
    assert_right_or_flagged(partial(jnis.integrate, f, bounds, **USUAL), exact, 1e-3)


def shifted(x, mean):
    return 3 - (x[0] - mean)


@pytest.mark.slow
def test_inputs_on_too_coarse_a_grid():
    def run(mean):
        return jnis.probability(shifted, jnis.Normal(mean), args=(mean,), **USUAL)

    with imprecise():
        run(1e7)
    assert_right(run(1e5), stats.norm.sf(3), 0.02)
    assert_right(run(10.0), stats.norm.sf(3), 1e-3)


@pytest.mark.slow
def test_a_correlation_near_one():
    both = jnis.NormalCopula([jnis.LogNormal()] * 2, [[1, 0.999999], [0.999999, 1]])
    estimate = jnis.probability(lambda x: 4 * 2e-6**0.5 - jnp.log(x[0] / x[1]), both, **USUAL)
    assert_right(estimate, stats.norm.sf(4), 3e-3)


@pytest.mark.slow
def test_a_likelihood_that_underflows():
    y = np.random.default_rng(0).normal(size=60)
    y = (y - y.mean()) / y.std() * 1.02  # its product just reaches the least float

    def log_likelihood(x):
        return jnp.log(jnp.prod(jax.scipy.stats.norm.pdf(y, x[0])))

    exact = stats.norm.logpdf(y).sum() + np.log(2 * np.pi / 60) / 2 - np.log(10)
    call = partial(
        jnis.posterior_expectation, jnp.sum, log_likelihood, jnis.Uniform(-5, 5), **USUAL
    )
    assert_right_or_flagged(call, exact, 2e-3, PRECISION, lambda e: e.log_evidence)


def successes(shape):
    p = numpyro.sample("p", dist.Beta(shape, shape))
    numpyro.sample("y", dist.Binomial(12, p), obs=12)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_prior_with_mass_beyond_the_last_float(wide):
    with jax.enable_x64(wide):
        with imprecise():
            jnis.posterior(successes, args=(0.1,), **USUAL)
        sound = jnis.posterior(successes, args=(2.0,), **USUAL)
    assert sound.ok
    assert sound.log_evidence == approx(special.betaln(14, 2) - special.betaln(2, 2), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_a_posterior_that_is_improper_at_zero(wide):
    def model():
        s = numpyro.sample("s", dist.ImproperUniform(dist.constraints.positive, (), ()))
        numpyro.factor("prior", -jnp.log(s))
        numpyro.sample(
            "y", dist.Normal(0, jnp.sqrt(1 + s * s)), obs=np.array([1.5, -2.0, 0.3, 2.2])
        )

    with jax.enable_x64(wide), pytest.warns(jnis.EstimateWarning, match="improper"):
        jnis.posterior(model, **USUAL)


def test_a_model_whose_terms_cancel():
    def model():
        r = numpyro.sample("r", dist.Normal())
        numpyro.sample("y", dist.Poisson(1e6 * jnp.exp(r / 1000)), obs=1e6)

    with imprecise():
        jnis.posterior(model, **USUAL)


def test_the_deviation_of_a_posterior_with_a_large_log_likelihood():
    def log_density(x):
        return -1.4e5 - ((x[0] - 2) / 0.0032) ** 2 / 2

    estimate = jnis.posterior(log_density, start=np.zeros(1), keep_samples=True, **USUAL)
    assert estimate.ok and estimate.std[0] == approx(0.0032, rel=0.02)
    assert estimate.samples.weights.sum() == approx(1, rel=1e-4)


def test_the_slope_of_a_formula_that_overflows():
    def value(t):
        fermi = lambda x, t: x[0] / (jnp.exp(x[0] / t) + 1)  # noqa: E731
        return jnis.integrate(fermi, (0, np.inf), args=(t,), **USUAL).value

    assert jax.grad(value)(1.5) == approx(np.pi**2 / 4, rel=1e-3)


def test_a_host_function_gets_64_bits():
    def radiance(x, temperature):
        h, c, k = 6.62607015e-34, 299792458.0, 1.380649e-23
        return 2 * h * x**3 / c**2 / np.expm1(h * x / (k * temperature)) + 1e-12

    estimate = jnis.integrate(jnis.from_numpy(radiance), (1e12, 6e12), args=(300.0,), **USUAL)
    assert_right(estimate, integrate.quad(radiance, 1e12, 6e12, (300.0,))[0], 1e-5)


def test_a_family_that_is_truncated_beyond_its_quantile_function():
    law = dist.TruncatedDistribution(dist.Laplace(0, 1), low=13)
    assert_right_or_flagged(partial(jnis.expectation, jnp.sum, law, **USUAL), 14, 1e-2)


def scaled(x, scale, rate):
    return scale * jnp.exp(rate * x[0])


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.parametrize("name", ["expectation", "importance", "multiple", "nsis"])
@hypothesis.given(st.floats(width=32), st.sampled_from([0.0, 1.0, -8.0, 30.0]))
@hypothesis.example(3e38, 0.0)
@hypothesis.example(1e37, 1.0)
def test_an_ok_result_is_finite(name, scale, rate):
    own = ESTIMATORS[name]
    laws = jax.tree.map(np.float32, own.args[1:])
    estimate = own.func(scaled, *laws, args=(scale, rate), **own.keywords | {"n": 2**12})
    numbers = estimate.value, estimate.stderr, estimate.log_evidence, estimate.error_parts
    assert not estimate.ok or np.isfinite(jax.tree.leaves(numbers)).all()
