"""What SciPy and NumPyro users bring, and the ends of floating point."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jnis
from benchmarks import distributions as sweep
from tests.checks import assert_right

expectation = partial(jnis.expectation, key=0, n=2**12)
SHAPES = st.floats(-4, 6).map(lambda power: float(np.float32(10**power)))
Z = np.linspace(-8, 8, 17)
COV = np.array([[2.0, 0.6], [0.6, 1.0]])


def first(x):
    return x[0]


def x_or_its_log(x, logarithm):
    return jnp.where(logarithm, -jnp.log1p(-x[0]), x[0])


def squares(x):
    return jnp.append(x, jnp.outer(x, x))


@pytest.mark.slow
def test_a_seeded_part_of_the_sweep(float32):
    families = dict([*sweep.scipy_families(), *sweep.numpyro_families()])
    names = [
        "f",
        "pearson3",
        "triang",
        "invgamma",
        "truncnorm",
        "numpyro.Pareto",
        "numpyro.Laplace",
    ]
    assert {name: sweep.verdict(families[name]) for name in names} == dict.fromkeys(names, "right")


@jax.jit
def _through(q):
    x = q._from_normal(jnp.asarray(Z[:, None]))
    return x[:, 0], q.log_prob(x), q._to_normal(x)[:, 0]


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@given(a=SHAPES, b=SHAPES)
def test_own_families_invert_their_cdf_for_any_shapes(precision, a, b):
    info = np.finfo(precision)
    for make, exact in [
        (partial(jnis.Gamma, a, b), stats.gamma(a, scale=1 / b)),
        (partial(jnis.Beta, a, b), stats.beta(a, b)),
        (partial(jnis.StudentT, a), stats.t(a)),
    ]:
        with jax.enable_x64(precision == np.float64):
            x, log_density, _ = (np.asarray(part, float) for part in _through(make()))
        low, high = exact.support()
        assert ((low < x) & (x < high)).all() and np.isfinite(log_density).all()
        # Beyond these, floats or SciPy's own functions give out.
        free = (abs(x) < min(float(info.max) / 2, 1e150)) & (abs(x) > 2 * info.tiny)
        step = (
            30
            * info.eps
            * (
                np.minimum(abs(x), 1e150) * (1 + abs(np.log(abs(x) + info.tiny)))
                + (low < 0) * (Z == 0) / min(a, 1) ** 0.5
            )
        )
        tails = [np.where(Z < 0, exact.cdf(x + s * step), exact.sf(x - s * step)) for s in (-1, 1)]
        p, slack = stats.norm.sf(abs(Z)), 1e-5 + 1e3 * info.eps
        assert ((tails[0] < p * (1 + slack)) & (tails[1] > p * (1 - slack)))[free].all(), exact.dist
        with np.errstate(invalid="ignore", over="ignore"):
            near = np.array([exact.logpdf(x + s * step) for s in (-1, 0, 1)])
            allowed = np.ptp(near, axis=0) + slack * (1 + abs(near[1]))
            assert not (abs(log_density - near[1]) > allowed)[free].any(), exact.dist


@given(std=SHAPES, high=SHAPES)
def test_a_truncated_normal_is_accurate_however_narrow(std, high):
    x, log_density, _ = _through(jnis.TruncatedNormal(0, std, 0, high))
    mass = special.erf(high / std / 2**0.5)
    exact = std * 2**0.5 * special.erfinv(stats.norm.cdf(Z) * mass)
    np.testing.assert_allclose(x[Z < 4], exact[Z < 4], rtol=1e-10)
    np.testing.assert_allclose(
        log_density, stats.norm.logpdf(x, 0, std) - np.log(mass / 2), 1e-10, 1e-12
    )


@pytest.mark.slow
def test_very_large_and_very_small_shapes(float32):
    assert_right(expectation(lambda x: 1e6 * x[0], jnis.Beta(2, 1e6)), 2e6 / (1e6 + 2), 1e-4)
    assert_right(expectation(first, jnis.Gamma(0.001, 0.001), n=2**15), 1, 1e-3)
    estimate = expectation(lambda x: x[0] * (1 - x[0]), jnis.Beta(0.001, 0.001), n=2**15)
    assert_right(estimate, 4.99002e-4, 1e-3)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.slow
def test_mass_beyond_the_last_float_is_flagged_where_it_matters(precision):
    with jax.enable_x64(precision == np.float64):
        piled = jnis.Beta(2, 0.1)
        assert_right(expectation(x_or_its_log, piled, args=(False,)), 2 / 2.1, 1e-4)
        for run in (
            partial(expectation, x_or_its_log, piled, args=(True,)),
            partial(expectation, lambda x: jnp.log(x[0]), stats.weibull_min(0.002)),
            partial(
                jnis.importance_sample, lambda x: jnp.log1p(-x[0]), piled, piled, key=0, n=2**12
            ),
        ):
            with pytest.warns(jnis.EstimateWarning, match="floating point"):
                run()
        with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
            cut = expectation(lambda x: jnp.exp(-0.8 * x[0]), numpyro.Laplace(0.0, 1.0), n=2**14)
        assert cut.status & jnis.Status.PRECISION or abs(cut.value - 25 / 9) < 2 * cut.stderr < 0.01


def test_no_draw_lies_on_an_end():
    assert jnis.TruncatedNormal(0, 10, 0).transform(1e-17) == pytest.approx(
        1.2533141373e-16, 1e-9, 0
    )
    for q in (stats.expon(1), stats.uniform(2, 3), stats.triang(0.5, 1), jnis.LogNormal(0, 99)):
        ours = jnis.Independent([q])
        (low,), (high,) = ours._support()
        x = ours.transform([0.0, 1.0])
        assert low < x[0] < x[1] < high


def test_a_family_is_known_by_its_class_and_a_factor_is_kept(float32):
    namesake = stats.rv_histogram(([1, 3], [10, 11, 12]), name="norm")
    for q in (namesake, namesake()):
        assert jnis.Independent([q]).transform(0.5) == pytest.approx(34 / 3)
    root = np.array([[1, 0], [1, 3e-4]], np.float32)
    ours = jnis.Independent([numpyro.MultivariateNormal(np.zeros(2), scale_tril=root)])
    assert ours.transform([0.5, stats.norm.cdf(1)])[1] == pytest.approx(3e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "mean", "cov"),
    [
        (lambda: stats.multivariate_normal([1, 2], COV), [1, 2], COV),
        pytest.param(lambda: stats.multivariate_t([1, 2], COV, df=10), [1, 2], COV * 1.25,
                     marks=pytest.mark.slow),
        (lambda: stats.norm([0, 1], [1, 2]), [0, 1], np.diag([1, 4])),
        (lambda: stats.logistic([0, 1]), [0, 1], np.eye(2) * np.pi**2 / 3),
        (lambda: [stats.poisson(3), 2.5], [3, 2.5], np.diag([3, 0])),
        (lambda: numpyro.InverseGamma(6.0, 5.0).expand([2]).to_event(1), [1, 1], np.eye(2) / 4),
        (lambda: jnis.NormalCopula([jnis.LogNormal(0, 0.5), stats.norm()], [[1, 0.6], [0.6, 1]]),
         [np.exp(1 / 8), 0],
         [[np.exp(0.25) * np.expm1(0.25), 0.3 * np.exp(1 / 8)], [0.3 * np.exp(1 / 8), 1]]),
    ],
)  # fmt: skip
@pytest.mark.slow
def test_two_moments_of_what_users_bring(make, mean, cov):
    estimate = expectation(lambda x: 5 + squares(x), make())
    assert_right(estimate, 5 + np.append(mean, cov + np.outer(mean, mean)), 5e-3)


def test_quantiles_and_densities_of_other_kinds():
    folded = numpyro.FoldedDistribution(numpyro.StudentT(3.0, 0.0, 10.0))
    cases = [
        (folded, stats.t(3, 0, 10).ppf(0.65), lambda x: stats.t(3, 0, 10).logpdf(x) + np.log(2)),
        (
            numpyro.InverseGamma(3.0, 2.0),
            stats.invgamma(3, scale=2).ppf(0.3),
            stats.invgamma(3, scale=2).logpdf,
        ),
        (stats.randint(1, 101), 30, lambda x: np.log(0.01)),
    ]
    if hasattr(stats, "truncate"):
        cut = stats.truncate(stats.Normal(), -1, 2)
        cases += [(cut, stats.truncnorm(-1, 2).ppf(0.3), stats.truncnorm(-1, 2).logpdf)]
        cases += [(stats.Normal(), special.ndtri(0.3), stats.norm.logpdf)]
    for source, quantile, log_density in cases:
        ours = jnis.Independent([source])
        assert ours.transform(0.3 - 1e-12) == pytest.approx(quantile, rel=1e-9)
        assert ours.log_prob(quantile) == pytest.approx(log_density(quantile), rel=1e-9)
    t, x = stats.multivariate_t([1, 2], COV, df=3), np.array([[0.3, -4.0], [50, 2]])
    np.testing.assert_allclose(jnis.Independent([t]).log_prob(x), t.logpdf(x))
    copula = jnis.NormalCopula(
        [stats.norm(0, 2**0.5), stats.norm()], np.corrcoef([[1, 2, 4], [1, 3, 2]])
    )
    exact = stats.multivariate_normal(cov=copula.scores.cov * np.outer([2**0.5, 1], [2**0.5, 1]))
    np.testing.assert_allclose(copula.log_prob(x), exact.logpdf(x))


@pytest.mark.parametrize("variation", [1e-4, 0.1, 1.0, 20.0])
def test_from_moments(variation):
    mean, std = 3.0, 3.0 * variation
    for family, exact in [
        (jnis.LogNormal, lambda q: stats.lognorm(q.std, scale=np.exp(q.mean))),
        (jnis.Gumbel, lambda q: stats.gumbel_r(q.loc, q.scale)),
        (jnis.Gamma, lambda q: stats.gamma(q.shape, scale=1 / q.rate)),
        (jnis.Weibull, lambda q: stats.weibull_min(q.shape, scale=q.scale)),
    ]:
        found = exact(jax.tree.map(np.asarray, family.from_moments(mean, std)))
        np.testing.assert_allclose([found.mean(), found.std()], [[mean], [std]], rtol=1e-6)


PAIR = [jnis.Normal(), jnis.Normal()]


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: jnis.Weibull.from_moments(-1, 1), "`mean` must be positive"),
        (lambda: jnis.Gumbel.from_moments(1, 0), "`std` must be positive"),
        (lambda: jnis.NormalCopula(PAIR, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: jnis.NormalCopula(PAIR, [[1, 0.2], [0.3, 1]]), "symmetric"),
        (lambda: jnis.NormalCopula(PAIR, COV), "ones on its diagonal"),
        (lambda: jnis.NormalCopula(PAIR, np.eye(3)), "shape"),
        (lambda: jnis.NormalCopula([jnis.Mixture(PAIR)], [[1]]), "quantile function"),
        (lambda: jnis.Independent([numpyro.Dirichlet(np.ones(3))]), "jnis.posterior"),
        (lambda: jnis.Independent([stats.dirichlet([1, 2])]), "jnis.posterior"),
        (lambda: jnis.Independent([stats.gamma]), "needs its parameters"),
        (lambda: jnis.Independent([stats.gamma(-1)]), "SciPy rejects"),
        (lambda: jnis.Mixture([stats.poisson(3)]), "continuous"),
        (lambda: expectation(first, stats.poisson(3), proposal=jnis.Normal()), "continuous"),
    ],
)
def test_what_cannot_be_taken_is_named(make, match):
    with pytest.raises((ValueError, TypeError), match=match):
        make()


_MAKERS = [
    lambda a: stats.lognorm(a, scale=2 * a),
    lambda a: stats.gumbel_r(a, a),
    lambda a: jnis.Normal([a, -a], a),
    lambda a: jnis.Normal([0, a], cov=[[1, 0.5], [0.5, 1 + a]]),
    lambda a: a,
]


@given(st.lists(st.tuples(st.sampled_from(_MAKERS), st.floats(0.1, 2)), min_size=1, max_size=3))
def test_neighbours_of_one_family_keep_their_own_parameters(chosen):
    parts = [make(factor * a) for make, a in chosen for factor in (1, 1.5)]
    joint = jnis.Independent(parts)
    z = np.linspace(-2, 2, joint.dim)
    apart = [part._from_normal(own) for part, own in zip(joint.parts, joint._split(z), strict=True)]
    np.testing.assert_allclose(joint._from_normal(z), np.concatenate(apart), rtol=1e-13)
