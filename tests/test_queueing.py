import jax
import numpy as np
import pytest

import jnis
from benchmarks.queues import exact_markov, exact_one_server
from jnis.queueing import overflow_probability
from tests.checks import assert_portable, assert_right

N = 30_000


@pytest.mark.parametrize(
    ("servers", "rate", "level"),
    [(1, 0.5, 20), (1, 2.0, 20), (1, 0.5, 1), (1, 0.5, 2), (3, 1.5, 12)],
)
def test_markov_queues_light_and_overloaded(servers, rate, level):
    times = jnis.Exponential(rate), jnis.Exponential(1)
    estimate = overflow_probability(*times, level, servers=servers, key=0, n=N)
    assert_right(estimate, exact_markov(rate, servers, level), 0.02)
    assert estimate.n_evals <= N


@pytest.mark.parametrize(
    "make",
    [
        lambda: jnis.LogNormal(-0.72, 1.2),
        lambda: jnis.LBFP.fit(
            np.append(np.linspace(0.1, 0.5, 70), np.linspace(2, 3, 30)), bounds=(0, 9)
        ),
    ],
)
@pytest.mark.slow
def test_long_tailed_and_measured_service_times(make):
    estimate = overflow_probability(jnis.Exponential(0.5), make(), 15, key=0, n=N)
    assert_right(estimate, exact_one_server(0.5, make(), 15), 0.03)


@pytest.mark.slow
def test_float32_under_vmap(float32):
    def run(level):
        return overflow_probability(
            jnis.Exponential(0.5), jnis.Exponential(1), level, key=0, n=8000
        )

    exact = np.array([exact_markov(0.5, 1, level) for level in (5, 10)])
    assert_right(jax.vmap(run)(np.array([5, 10])), exact, 0.05)
    assert_portable(run, 5)
    with pytest.raises(NotImplementedError, match="no gradient"):
        jax.grad(lambda level: run(level).value)(5.0)


@pytest.mark.slow
def test_gradients_in_the_rates():
    def value(rates):
        times = map(jnis.Exponential, rates)
        return overflow_probability(*times, 8, servers=2, key=0, n=N).value

    slope = (exact_markov(1.0001, 2, 8) - exact_markov(0.9999, 2, 8)) / 0.0002
    np.testing.assert_allclose(jax.grad(value)((1.0, 1.0)), [slope, -slope], rtol=0.06)


def test_nothing_is_cut_short_or_misread_silently():
    times = jnis.Exponential(1), jnis.Exponential(1)
    with pytest.warns(jnis.EstimateWarning, match="neither ended"):
        assert np.isnan(overflow_probability(*times, 50, key=0, n=N, max_events=5).value)
    with pytest.raises(ValueError, match="negative times"):
        overflow_probability(times[0], jnis.Normal(), 5, key=0, n=N)
