"""What every learner promises. Each case is a problem on which one of them wins.

The cases of a group are one function with other `args`, so that they share their compiled code.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jnis
from jnis.interface import table
from tests.automatic.test_compiled import assert_agree
from tests.checks import approx, assert_right


class Group(NamedTuple):
    """`f(xp, x, t, kind)` for x ~ N(0, I). Case number `kind` has the value `exact[kind](t)`."""

    estimator: Callable
    f: Callable
    dim: int
    n: int
    exact: dict[str, Callable]


def _by_kind(xp, kind, *values):
    return xp.select([kind == number for number in range(len(values))], values)


def _means(xp, x, t, kind):
    return _by_kind(
        xp,
        kind,
        t * (3 + xp.tanh(x).sum(-1) / 4),
        xp.maximum(x.sum(-1) / 2 - t, 0),
        xp.exp(-2 * t * abs(x).sum(-1)),
        xp.exp(-200 * t * ((x[..., 1:] - x[..., :1] - 0.5) ** 2).sum(-1)),
    )


def _ridge(t):
    precision = np.eye(4) + 400 * t * (difference := np.eye(4)[1:] - np.eye(4)[0]).T @ difference
    pull = 200 * t * difference.sum(0)
    exponent = pull @ np.linalg.solve(precision, pull) / 2 - 150 * t
    return np.exp(exponent) / np.linalg.det(precision) ** 0.5


def _events(xp, x, t, kind):
    curved = 2 + t - x[..., 0] + 0.1 * x[..., 1] ** 2
    return _by_kind(xp, kind, curved, 20 + t - (x**2).sum(-1) + 0 * curved)


def _many_axes(xp, x, t, kind):
    return _by_kind(xp, kind, 2.5 + t - x.max(-1), 7.4 + 0.1 * t - (x > 1.5).sum(-1))


def _parabola(t):
    return integrate.quad(lambda y: stats.norm.pdf(y) * stats.norm.sf(2 + t + 0.1 * y * y), -9, 9)[
        0
    ]


GROUPS = {
    "means": Group(
        jnis.expectation,
        _means,
        4,
        2**13,
        {
            "plain": lambda t: 3 * t,
            "turned": lambda t: stats.norm.pdf(t) - t * stats.norm.sf(t),
            "product": lambda t: special.erfcx(2**0.5 * t) ** 4,
            "maps": _ridge,
        },
    ),
    "few axes": Group(
        jnis.expectation,
        lambda xp, x, t, kind: xp.maximum(x[..., 0] - t, 0) * x[..., 1] ** 2,
        2,
        2**13,
        {"cells": lambda t: stats.norm.pdf(t) - t * stats.norm.sf(t)},
    ),
    "events": Group(
        jnis.probability,
        _events,
        5,
        2**13,
        {"lines": _parabola, "maps": lambda t: stats.chi2.sf(20 + t, 5)},
    ),
    "many axes": Group(
        jnis.probability,
        _many_axes,
        40,
        2**14,
        {
            "planes": lambda t: -np.expm1(40 * special.log_ndtr(2.5 + t)),
            "shared": lambda t: stats.binom.sf(7, 40, stats.norm.sf(1.5)),
        },
    ),
    "few calls": Group(jnis.probability, _events, 2, 96, {"surrogate": _parabola}),
}
CASES = [(group, name) for group, own in GROUPS.items() for name in own.exact]
every_learner = pytest.mark.parametrize(("group", "name"), CASES)


@cache
def in_jax(f):
    return partial(f, jnp)


def run(group, name, f=None, t=1.0, mean=0.0, kind=None, **options):
    own = GROUPS[group]
    kind = list(own.exact).index(name) if kind is None else kind
    law, options = jnis.Normal(mean + np.zeros(own.dim)), {"key": 0, "n": own.n} | options
    return own.estimator(f or in_jax(own.f), law, args=(t, kind), **options)


class Counted:
    """A group's function on the host, which keeps its calls."""

    def __init__(self, f):
        self.f, self.points = f, []
        self.wrapped = jnis.from_numpy(self, shape=())

    def __call__(self, x, *args):
        self.points += map(tuple, x)
        return self.f(np, x, *args)


@cache
def on_host(group):
    return Counted(GROUPS[group].f)


def test_every_learner_of_the_table_has_a_case():
    learners = [
        own for own in vars(table).values() if isinstance(own, type) and hasattr(own, "name")
    ]
    assert {own.name for own in learners} | {"surrogate"} == {name for _, name in CASES}


@every_learner
def test_it_wins_and_is_right(group, name):
    estimate = run(group, name)
    assert estimate.method == name
    assert_right(estimate, GROUPS[group].exact[name](1.0), 0.03)
    parts = np.array(list(estimate.error_parts.values()))
    assert np.sqrt(parts @ parts) == approx(estimate.stderr)


@every_learner
def test_draws_and_density_agree(group, name):
    own, proposal = GROUPS[group], run(group, name).proposal
    x = np.asarray(proposal.transform(jnis.points.iid(1, 2**15, own.dim)))
    values = own.f(np, x, 1.0, list(own.exact).index(name))
    values = values <= 0 if own.estimator is jnis.probability else values
    terms = values * np.exp(stats.norm.logpdf(x).sum(1) - proposal.log_prob(x))
    error, exact = stats.sem(terms), own.exact[name](1.0)
    assert abs(terms.mean() - exact) < 4.5 * error < 0.15 * exact


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@every_learner
def test_calls_made_are_those_reported_and_at_most_n(group, name):
    f = on_host(group)
    budgets = [33, 100] if name == "surrogate" else [9, 20, 31, 600, 1000, 2500, 4096, 7001]
    for n in budgets:
        f.points.clear()
        estimate = run(group, name, f.wrapped, n=n)
        assert len(f.points) == estimate.n_evals == estimate.history.n_evals.sum() <= n
    for options in ({"points": "iid", "n": 4096}, {"proposal": estimate.proposal, "n": 20}):
        f.points.clear()
        assert run(group, name, f.wrapped, **options).n_evals == len(f.points) <= options["n"]


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.parametrize(
    ("group", "name"), [("means", "turned"), ("means", "maps"), ("events", "lines")]
)
def test_calls_with_gradients_are_counted_too(group, name):
    calls, own = [], GROUPS[group]

    def f(x, *args):
        jax.debug.callback(lambda _: calls.append(1), x)
        return own.f(jnp, x, *args)

    estimate = run(group, name, f, n=3000)
    jax.effects_barrier()
    assert len(calls) == estimate.n_evals <= 3000


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.parametrize(
    ("group", "name"), [("few axes", "cells"), ("means", "plain"), ("few calls", "surrogate")]
)
def test_a_gradient_makes_no_further_call(group, name):
    f, n = on_host(group), min(GROUPS[group].n, 2000)

    def value(mean):
        estimate = run(group, name, f.wrapped, mean=mean, n=n)
        return estimate.value, estimate.n_evals

    f.points.clear()
    slope, n_evals = jax.grad(value, has_aux=True)(0.0)
    assert len(f.points) == n_evals <= n
    ahead, behind = (run(group, name, mean=h, n=2**14).value for h in (0.05, -0.05))
    assert slope == approx((ahead - behind) / 0.1, rel=0.1)


@every_learner
def test_ok_means_that_the_tolerance_is_met(group, name):
    met = []
    for rtol in (0.1, 1e-2, 5e-3, 1e-3, 1e-5, 1e-15)[:: 5 if name == "surrogate" else 1]:
        with warnings.catch_warnings(action="ignore", category=jnis.EstimateWarning):
            estimate = run(group, name, rtol=rtol)
        low, high = estimate.interval()
        assert not estimate.ok or (high - low) / 2 <= rtol * estimate.value * (1 + 1e-9)
        met.append(bool(estimate.ok))
    assert met[0] and not met[-1]


@pytest.mark.parametrize("group", GROUPS)
def test_plain_jit_and_vmap_agree(group):
    def one(kind):
        return run(group, None, kind=kind).replace(proposal=None, _run=None)

    kinds = np.arange(len(GROUPS[group].exact))
    batch = jax.jit(jax.vmap(one))(kinds)
    assert list(batch.method) == list(GROUPS[group].exact)
    for kind in kinds:
        assert_agree(one(int(kind)), jax.tree.map(lambda leaf, kind=kind: leaf[kind], batch))


@pytest.mark.parametrize(("group", "name"), [case for case in CASES if case[1] != "shared"])
def test_gradients_are_right(group, name):
    exact = GROUPS[group].exact[name]
    slope = jax.grad(lambda t: run(group, name, t=t).value)(1.0)
    within = 0.1 if GROUPS[group].estimator is jnis.probability else 0.01
    assert slope == approx((exact(1.001) - exact(0.999)) / 0.002, rel=within)


def test_the_gradient_of_a_count_in_its_inputs_is_right():
    slope = jax.grad(lambda mean: run("many axes", "shared", mean=mean).value)(0.0)
    ahead, behind = stats.binom.sf(7, 40, stats.norm.sf([1.499, 1.501]))
    assert slope == approx((ahead - behind) / 0.002, rel=0.1)


@pytest.mark.filterwarnings("ignore::jnis.EstimateWarning")
@pytest.mark.parametrize(
    ("group", "name"),
    [pytest.param(*case, marks=[pytest.mark.slow] * (case[0] == "many axes")) for case in CASES],
)
def test_a_resumed_run_repeats_no_call(group, name):
    f, n = on_host(group), GROUPS[group].n
    f.points.clear()
    first = run(group, name, f.wrapped, n=max(n // 8, 48))
    more = run(group, name, f.wrapped, resume=first)
    assert len(set(f.points)) == len(f.points) == more.n_evals == more.history.n_evals.sum() <= n
    assert more.n_evals >= first.n_evals + (name != "surrogate")
    exact = GROUPS[group].exact[name](1.0)
    assert_right(run(group, name, resume=run(group, name, n=max(n // 8, 48))), exact, 0.04)


def test_a_polynomial_cannot_pass_over_the_ridge_that_a_proposal_has_found():
    for key in range(3):
        assert_right(run("means", "maps", n=1024, key=key), _ridge(1.0), 0.1)
