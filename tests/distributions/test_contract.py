"""One contract for every distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jnis
from tests.checks import assert_portable

FAMILIES = {
    "uniform": (lambda: jnis.Uniform(-1, 3), stats.uniform(-1, 4)),
    "normal": (lambda: jnis.Normal(1, 2), stats.norm(1, 2)),
    "exponential": (lambda: jnis.Exponential(2), stats.expon(scale=0.5)),
    "lognormal": (lambda: jnis.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "weibull": (lambda: jnis.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2)),
    "gumbel": (lambda: jnis.Gumbel(1, 2), stats.gumbel_r(1, 2)),
    "cauchy": (lambda: jnis.Cauchy(1, 2), stats.cauchy(1, 2)),
    "half-cauchy": (lambda: jnis.HalfCauchy(5), stats.halfcauchy(scale=5)),
    "truncated": (lambda: jnis.TruncatedNormal(0, 1, 6), stats.truncnorm(6, np.inf)),
    "gamma": (lambda: jnis.Gamma(2.5, 2), stats.gamma(2.5, scale=0.5)),
    "beta": (lambda: jnis.Beta(2, 5), stats.beta(2, 5)),
    "triangular": (lambda: jnis.Triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
    "wedge": (lambda: jnis.Triangular(0, 0, 4), stats.beta(1, 2, 0, 4)),
    "t": (lambda: jnis.StudentT(4, 1, 2), stats.t(4, 1, 2)),
}
DATA = np.random.default_rng(0).normal(size=(500, 2)) @ [[1, 0.5], [0, 1]]
COMPOUND = {
    "correlated": lambda: jnis.Normal([1, 2], cov=[[2, 1], [1, 1]]),
    "mixture": lambda: jnis.Mixture([jnis.Normal([0, 0]), jnis.Uniform([1, 1], 3)], [1, 2]),
    "independent": lambda: jnis.Independent([stats.gumbel_r(1, 2), numpyro.Laplace(0.0, 1.0)]),
    "moved": lambda: jnis.scale(jnis.translate(jnis.Exponential([1, 2]), 1), 2),
    "copula": lambda: jnis.NormalCopula([jnis.Gumbel(), jnis.Uniform()], [[1, 0.5], [0.5, 1]]),
    "student copula": lambda: jnis.StudentCopula(
        [jnis.Gumbel(), jnis.Uniform()], [[1, 0.5], [0.5, 1]], 4
    ),
    "polygon": lambda: jnis.LBFP.fit(DATA),
    "partition": lambda: jnis.Partition.fit(
        lambda x: -(x[0] ** 2) - x[1] - jnp.log(x[1]) / 2,
        [(-np.inf, np.inf), (0, np.inf)],
        cells=32,
    ),
}
EVERY = {name: make for name, (make, _) in FAMILIES.items()} | COMPOUND


@jax.jit
def draw(q, u):
    x = jax.vmap(q.transform)(u)
    return x, q.log_prob(x)


@pytest.mark.parametrize("name", FAMILIES)
def test_matches_scipy_far_into_both_tails(name):
    make, reference = FAMILIES[name]
    z = np.linspace(-9, 9, 36)
    expected = np.where(z < 0, reference.ppf(stats.norm.cdf(z)), reference.isf(stats.norm.sf(z)))
    if name == "cauchy":
        expected = 1 + 2 * np.sign(z) / np.tan(np.pi * stats.norm.sf(abs(z)))
    if name == "half-cauchy":
        expected = np.where(z > 0, 5 / np.tan(np.pi / 2 * stats.norm.sf(z)), expected)
    if name == "truncated":
        expected = np.where(z > 0, stats.norm.isf(stats.norm.sf(6) * stats.norm.sf(z)), expected)
    x = jax.jit(lambda q: q._from_normal(z[:, None]))(make())
    np.testing.assert_allclose(x[:, 0], expected, rtol=1e-8)
    np.testing.assert_allclose(make().log_prob(x[6:-6]), reference.logpdf(x[6:-6, 0]), rtol=1e-8)


def test_extreme_shapes():
    u, shapes = np.array([1e-30, 1e-9, 0.01, 0.4, 0.6, 0.99, 1 - 1e-9])[:, None], [0.2, 1, 30, 3000]
    a, b = (grid.ravel() for grid in np.meshgrid(shapes, shapes))
    for ours, theirs in [
        (jnis.Gamma(a), stats.gamma(a)),
        (jnis.Beta(a, b), stats.beta(a, b)),
        (jnis.StudentT(a + 0.3), stats.t(a + 0.3)),
    ]:
        np.testing.assert_allclose(ours.transform(u + 0 * a), theirs.ppf(u), rtol=1e-6)


def test_quantiles_are_differentiable_in_their_shapes():
    for ours, theirs in [(jnis.Gamma, stats.gamma), (jnis.StudentT, stats.t)]:
        slope = jax.jit(jax.grad(lambda a, q=ours: q(a).transform(0.8)[0]))(3.0)
        assert slope == pytest.approx(
            (theirs(3.001).ppf(0.8) - theirs(2.999).ppf(0.8)) / 0.002, 1e-5
        )


@pytest.mark.parametrize("name", EVERY)
def test_density_is_that_of_the_draws(name, tmp_path):
    q = EVERY[name]()
    u = jnis.points.sobol(0, 2**15, q.dim).at[0].set(0).at[1].set(1)
    x, log_density = draw(q, u)
    assert x.shape == u.shape and np.isfinite(x).all() and (log_density > -np.inf).all()
    # The mean of 1/q over the draws in a box is the box's volume.
    low, high = np.quantile(x, [0.2, 0.8], axis=0)
    volume = np.mean(((x > low) & (x < high)).all(1) * np.exp(-np.maximum(log_density, -50)))
    assert volume == pytest.approx(np.prod(high - low), rel=0.03)
    assert_portable(draw, q, u)
    if name != "independent":
        jnis.save(tmp_path / "q.npz", q)
        np.testing.assert_array_equal(draw(jnis.load(tmp_path / "q.npz"), u)[0], x)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.slow
def test_float32(name, float32):
    q = EVERY[name]()
    x, log_density = draw(q, np.linspace(0, 1, 101 * q.dim, dtype=np.float32).reshape(101, -1))
    assert x.dtype == np.float32 and np.isfinite(x).all() and np.isfinite(log_density[1:-1]).all()


def test_outside_the_support():
    for q in (
        jnis.Uniform(),
        jnis.Exponential(),
        jnis.LogNormal(),
        jnis.Gamma(0.5),
        jnis.Beta(2, 2),
    ):
        assert q.log_prob([-1.0]) == -np.inf


def test_foreign_families_keep_their_parameters():
    parts = [stats.gamma(2, loc=1, scale=3), stats.lognorm(s=0.3, scale=2), stats.logistic(1, 2)]
    q = jnis.Independent([*parts, numpyro.Weibull(2.0, 1.5)])
    parts.append(stats.weibull_min(1.5, scale=2))
    x = q.transform(np.full(4, 0.3))
    np.testing.assert_allclose(x, [part.ppf(0.3) for part in parts])
    np.testing.assert_allclose(
        q.log_prob(x), sum(p.logpdf(t) for p, t in zip(parts, x, strict=True))
    )


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: jnis.Normal(0, -1), "`std`"),
        (lambda: jnis.Normal([0, 0], cov=[[1, 2], [2, 1]]), "`cov`"),
        (lambda: jnis.Normal([0, 0], [1, 1, 1]), "one length"),
        (lambda: jnis.Uniform(1, 0), "`low`"),
        (lambda: jnis.Mixture([jnis.Normal(), jnis.Normal([0, 0])]), "dimension"),
        (lambda: jnis.Mixture([jnis.Normal()] * 2, [-1, 2]), "`weights`"),
        (lambda: jnis.Normal([0, 0]).log_prob(np.zeros(3)), "`x`"),
        (lambda: jnis.Partition.fit(lambda x: 0.0, [(0, 1)] * 30), "too large"),
        (lambda: jnis.tilt(jnis.Cauchy(), 1), "cannot be tilted"),
        (lambda: jnis.tilt(jnis.Exponential(1), 2), "`theta`"),
    ],
)
def test_bad_parameters_are_named(make, match):
    with pytest.raises((ValueError, TypeError), match=match):
        make()


def test_tilting_multiplies_the_density_by_an_exponential():
    x = np.linspace(0.2, 0.9, 8)[:, None]
    mixture = jnis.Mixture([jnis.Normal(0, 2), jnis.Exponential(3)])
    for q in (mixture, jnis.Gamma(2, 3), jnis.Uniform(), jnis.LBFP.fit(DATA[:, 0])):
        assert np.ptp(jnis.tilt(q, 0.7).log_prob(x) - q.log_prob(x) - 0.7 * x[:, 0]) < 1e-3
