"""Data as users bring them give the result of plain float arrays, or an error that names them."""

import dataclasses
import gc
import types
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import stats

import jnis
from tests.checks import assert_right

integrate = partial(jnis.integrate, bounds=(0, 1), key=0, n=2**10)
sample = partial(
    jnis.importance_sample, target=jnis.Uniform(), proposal=jnis.Uniform(), key=0, n=2**10
)
posterior = partial(jnis.posterior, key=0, n=2**14)


class Plain:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, x):
        return jnp.exp(-self.rate * x[0])


@dataclasses.dataclass(slots=True)
class Slotted:
    rate: float


def decay(x, holder):
    return jnp.exp(-holder.rate * x[0])


@pytest.mark.parametrize("estimator", [integrate, sample])
@pytest.mark.parametrize("make", [Plain, Slotted, lambda rate: types.SimpleNamespace(rate=rate)])
def test_an_object_in_args_that_changes_between_calls(estimator, make):
    holder = make(1.0)
    for holder.rate in (1.0, 3.0):
        assert_right(estimator(decay, args=(holder,)), -np.expm1(-holder.rate) / holder.rate, 1e-2)


@pytest.mark.parametrize(
    "form", [lambda s: s, lambda s: s.__call__, lambda s: partial(decay, holder=s)]
)
def test_a_callable_whose_array_changes_in_place(form):
    holder = Plain(np.array(1.0))
    f = form(holder)
    for rate in (1.0, 3.0):
        holder.rate[...] = rate
        assert_right(integrate(f), -np.expm1(-rate) / rate, 1e-3)


def test_what_tracing_changes_causes_no_new_trace():
    class Counting:
        traces = 0

        def __call__(self, x):
            self.traces += 1
            return x[0]

    f = Counting()
    integrate(f), integrate(f)
    assert f.traces == 1


def total_of_leaves(x, data):
    return x[0] * sum(jnp.sum(jnp.asarray(leaf) * 1.0) for leaf in jax.tree.leaves(data))


_DTYPES = st.sampled_from(["bool", "uint8", "int32", "int64", "uint64", "float32", "float64"])
_FORMS = {
    "array": lambda a: a,
    "list": lambda a: a.tolist(),
    "masked": lambda a: np.ma.array(a, mask=a == a.max()),
    "unmasked": np.ma.array,
    "series": lambda a: pd.Series(a, ["a", "b", "c"]),
    "numbered": lambda a: pd.Series(a, [2, 0, 1]),
    "nullable": lambda a: pd.Series(a).convert_dtypes(),
    "frame": lambda a: pd.DataFrame({"y": a}),
}
_NESTINGS = [lambda a: a, lambda a: {"inner": [a]}]


@settings(max_examples=40)
@given(_DTYPES, st.sampled_from(sorted(_FORMS)), st.sampled_from(_NESTINGS), st.data())
def test_any_argument_is_taken_as_floats_or_named(dtype, form, nesting, data):
    elements = {"min_value": -(2.0**100), "max_value": 2.0**100} if "float" in dtype else None
    values = data.draw(arrays.arrays(dtype, 3, elements=elements))
    with jax.enable_x64(False):
        try:
            found = jax.jit(lambda: _taken(nesting(_FORMS[form](values))))()
        except ValueError as error:
            assert "`args[0]" in str(error)
            wide = values.dtype.itemsize == 8 and abs(values.astype(float)).max() > 1
            assert form == "masked" or wide
            return
    assert form != "masked"
    floats = values.astype(float)
    assert float(found) == pytest.approx(floats.sum(), abs=1e-6 * abs(floats).sum() + 1e-30)


def _taken(argument):
    """What the integrand gets, through the steps of every estimator and without its sampling."""
    options = jnis.engine.options.parse_options(0, {"args": (argument,)})
    return jnis.functions.integrand.Integrand(total_of_leaves, options.args, 1).at_point(
        jnp.ones(1)
    )


@pytest.mark.slow
def test_what_is_never_read_by_jax_is_not_refused(float32):
    table = pd.DataFrame({"id": 10**15 + np.arange(2), "y": [1.0, 2.0]})
    assert_right(integrate(lambda x, d: x[0] * d["y"].sum(), args=(table,)), 1.5, 1e-5)
    on_host = jnis.from_numpy(lambda x, ids: x[:, 0] * np.diff(ids))
    assert_right(sample(on_host, args=(table["id"].to_numpy(),)), 0.5, 1e-2)
    with pytest.raises(ValueError, match=r"`args\[0\]\['id'\]` holds int64"):
        integrate(lambda x, d: x[0] * d["id"][0], args=(table,))


def test_masked_entries_are_refused_wherever_data_enter():
    masked = np.ma.masked_equal([1, 2, -999, 3], -999)
    for call, name in [
        (partial(integrate, total_of_leaves, args=({"y": masked},)), r"args\[0\]\['y'\]"),
        (partial(posterior, normal_mean, kwargs={"y": masked}), r"kwargs\['y'\]"),
        (
            partial(
                posterior,
                lambda y: numpyro.sample(
                    "y", dist.Normal(numpyro.sample("m", dist.Normal())), obs=y
                ),
                args=(masked,),
            ),
            r"args\[0\]",
        ),
        (partial(jnis.LBFP.fit, masked), "samples"),
        (partial(jnis.Normal, masked), "mean"),
    ]:
        with pytest.raises(ValueError, match=f"`{name}` has masked"):
            call()


@pytest.mark.parametrize(
    "times", [17 * 10**17 + 10**10 * np.arange(5), 1.7e9 + 10.0 * np.arange(5)]
)
def test_timestamps_are_right_in_float64_and_refused_in_float32(times):
    run = partial(integrate, lambda x, t: x[0] * ((t - t[0]) / (t[1] - t[0])).sum(), args=(times,))
    assert_right(run(), 5, 1e-6)
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`args\[0\]`.*origin"):
        run()


@pytest.mark.parametrize(
    ("read", "data", "exact"),
    [
        (lambda d: d[1].sum(), pd.DataFrame([[1, 10], [2, 20]]), 30),
        (lambda d: d[:, 1].sum(), pd.DataFrame([[1, 10], [2, 20]]), 30),
        (lambda d: d[1].sum() / d.shape[0], pd.DataFrame([[1, 10], [2, 20]]), 15),
        (lambda s: s["a"] + s.loc["b"] * s.sum(), pd.Series([2, 6], ["a", "b"]), 50),
        (lambda s: s["a"], pd.Series([2, 6], ["b", "a"]), 6),
        (lambda s: s[0] + 10 * s.iloc[0], pd.Series([2, 6], [1, 0]), 26),
        (lambda s: s[0], pd.Series([2, 6], ["a", "b"]), 2),
        (lambda s: jnp.sum(s * s), pd.Series([2, 6], [7, 3]), 40),
    ],
)
def test_labels_mean_what_they_do_in_pandas(read, data, exact):
    assert_right(integrate(lambda x, d: 2 * x[0] * read(d), args=(data,)), exact, 1e-6)


def test_series_in_different_orders_are_refused():
    first = pd.Series([2, 6], ["a", "b"])
    with pytest.raises(ValueError, match=r"`args\[0\]` and `args\[1\]`.*reindex"):
        integrate(lambda x, a, b: a @ b, args=(first, first[::-1]))


def normal_mean(y, mask=None):
    mean = numpyro.sample("mean", dist.Normal())
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Normal(mean), obs=y, obs_mask=mask)


@pytest.mark.slow
def test_a_models_labels_may_change():
    def model(table):
        numpyro.sample("mean", dist.Normal(table["a"]))

    for index, exact in (["a", "b"], 2), (["b", "a"], 6):
        assert_right(posterior(model, args=(pd.Series([2.0, 6], index),)), {"mean": exact}, 1e-3)


@pytest.mark.filterwarnings("ignore:Out-of-support values")  # NumPyro's own, on the NaN
@pytest.mark.slow
def test_missing_observations():
    y = np.array([1, np.nan, 3, 2])
    estimate = posterior(normal_mean, args=(y, ~np.isnan(y)))
    assert estimate.ok and estimate.value["mean"] == pytest.approx(1.5, abs=2e-3)
    exact = stats.multivariate_normal(np.zeros(3), np.eye(3) + 1).logpdf([1, 3, 2])
    assert estimate.log_evidence == pytest.approx(exact, abs=3e-3)


@pytest.mark.slow
def test_a_scaled_density():
    def model():
        with numpyro.handlers.scale(scale=2):
            numpyro.sample("rate", dist.Gamma(3, 2))

    assert_right(posterior(model), {"rate": 1.25}, 1e-3)


@pytest.mark.slow
def test_entries_that_are_always_zero():
    def model():
        numpyro.sample("root", dist.LKJCholesky(2, 2))

    estimate = posterior(model, f=lambda sites: sites["root"] ** 2)
    assert_right(estimate, np.array([[1, 0], [0.2, 0.8]]), 1e-3)


@pytest.mark.slow
def test_a_shape_from_the_data():
    def model(group, y):
        with numpyro.plate("groups", jnp.max(group) + 1):
            means = numpyro.sample("means", dist.Normal())
        numpyro.sample("y", dist.Normal(means[group]), obs=y)

    estimate = posterior(model, args=(jnp.array([0, 1, 1]), jnp.array([2.0, 3, 3])))
    assert_right(estimate, {"means": np.array([1, 2])}, 1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_a_transformed_support(sign):
    moved = dist.TransformedDistribution(
        dist.HalfNormal(1), dist.transforms.AffineTransform(2, sign)
    )
    estimate = jnis.importance_sample(lambda x: x[0], moved, jnis.Normal(2, 2), key=0, n=2**14)
    assert_right(estimate, 2 + sign * (2 / np.pi) ** 0.5, 3e-3)


@pytest.mark.parametrize("family", [stats.lognorm(3), stats.cauchy(1, 0.1), stats.pareto(0.8)])
def test_heavy_tailed_samples(family):
    levels = np.array([0.5, 0.75, 0.99])
    polygon = jnis.LBFP.fit(family.rvs(20_000, random_state=0))
    np.testing.assert_allclose(family.cdf(polygon.transform(levels)[:, 0]), levels, atol=0.03)
    assert np.trapezoid(polygon.heights, polygon.knots[0]) == pytest.approx(1)


@pytest.mark.slow
def test_an_estimate_inside_an_integrand_is_flagged_unless_its_key_varies():
    def volume(x, vary):
        key = jax.random.fold_in(jax.random.key(0), (1e9 * x[0]).astype(int) if vary else 0)
        cube = jnis.Uniform(np.zeros(4))
        return jnis.importance_sample(lambda y: y @ y < x[0], cube, cube, key=key, n=64).value

    with pytest.warns(jnis.EstimateWarning, match="holds another estimate"):
        sample(partial(volume, vary=False))
    assert_right(sample(partial(volume, vary=True)), np.pi**2 / 96, 0.03)


@pytest.mark.parametrize("estimator", [integrate, sample])
@pytest.mark.slow
def test_a_lambda_takes_its_compiled_code_with_it(estimator):
    def f(x):
        return x[0]

    estimator(f)
    alive = weakref.ref(f)
    del f
    gc.collect()
    assert alive() is None
