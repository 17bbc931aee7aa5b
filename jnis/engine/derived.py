"""Estimates and draws that are made from another estimate. `Estimate`'s methods describe them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.compiling import compiled
from jnis.core.pytree import Static
from jnis.core.types import Numbers, PyTree
from jnis.core.weights import joint_log_weights
from jnis.engine import ranks
from jnis.engine.errors import combined
from jnis.engine.ranks import Levels, Ranked, Sample, Statistic
from jnis.engine.scatter import NET_DOF
from jnis.functions.integrand import Layout


def in_place_of(estimate: Any, value: PyTree, parts: dict[str, PyTree], contrasts: PyTree) -> Any:
    """`estimate` with its cost and flags, but of another quantity."""
    stderr = jax.tree.map(lambda *own: combined(jnp.stack(own)), *parts.values())
    last = type(estimate.history)(estimate.n_evals, value, stderr, estimate.ess)
    return estimate.replace(
        value=value, stderr=stderr, error_parts=parts, _contrasts=contrasts,
        dof=min(estimate.dof, len(jax.tree.leaves(contrasts)[0]) - 1),
        history=jax.tree.map(lambda own: jnp.asarray(own)[None], last), samples=None, std=None,
        log_evidence=None, log_evidence_stderr=None, reliability_index=None, named=False,
        _bounds=None, _places=None, _problem=None, _run=None,
    )  # fmt: skip


def of_statistic(estimate: Any, found: Statistic, shaped: Callable[[Array, bool], PyTree]) -> Any:
    """`in_place_of`, from a statistic of its samples. `shaped` lays out values, or else errors."""
    still = lax.stop_gradient(found)
    rounding = 8 * np.finfo(still.value.dtype).eps * abs(still.value)
    parts = {
        "sampling": combined(abs(still.contrasts)),
        "rounding": rounding,
        "unseen": still.unseen,
    }
    errors = {name: shaped(own, True) for name, own in parts.items()}
    new = in_place_of(estimate, shaped(found.value, False), errors, shaped(found.contrasts, False))
    status = estimate.status | jnp.bitwise_or.reduce(found.status.ravel())
    return new.replace(status=status, dof=min(new.dof, NET_DOF))


def by_level(statistic: Callable[[Any], Statistic], levels: PyTree) -> Statistic:
    """With an axis for the `levels` before that of the outputs."""
    found = lax.map(jax.checkpoint(statistic), levels)
    return found._replace(contrasts=found.contrasts.swapaxes(0, 1))


def kept_samples(estimate: Any) -> Any:
    """Or an error that says how to get them."""
    if estimate.samples is None:
        raise ValueError("The points were not kept; pass keep_samples=True to the estimator.")
    return estimate.samples


def _columns(values: PyTree) -> tuple[Layout, Array]:
    layout = Layout.of(jax.tree.map(lambda own: own[0], values))
    return layout, jax.vmap(layout.flatten, out_axes=1)(values)


@compiled
def _quantiles(estimate: Any, levels: Levels, shape: tuple[int, ...]) -> Any:
    (layout, columns), weights = (
        _columns(estimate.samples.values),
        jax.nn.softmax(estimate.samples.log_weights),
    )
    if layout.is_complex:
        raise ValueError("Complex outputs have no quantiles.")
    # An estimate from an earlier release does not know its replicates, but they are in order.
    places: Any = estimate._places
    places = -1 - np.arange(len(weights)) * 8 // len(weights) if places is None else places

    def of_column(values: Array) -> Statistic:
        sample, ranked = Sample(values, weights, places), Ranked.of(values, weights)
        return by_level(
            lambda own: ranks.quantile(sample, ranked, own.tails, own.signs, True), levels
        )

    found = lax.map(of_column, columns)
    found = Statistic._make(
        [*(jnp.moveaxis(own[..., 0], 0, -1) for own in found[:3]), found.status]
    )

    def shaped(rows: Array, is_error: bool) -> PyTree:
        return layout.restore(rows.reshape(*rows.shape[:-2], *shape, len(columns)))

    return of_statistic(estimate, found, shaped)


def quantiles(estimate: Any, levels: Numbers) -> Any:
    """See `Estimate.quantile`."""
    kept_samples(estimate)
    bare = estimate.replace(proposal=None, _run=None, _problem=None)
    found = _quantiles(bare, Levels.of(levels), Static(np.shape(levels)))
    return found.replace(proposal=estimate.proposal)


def resampled(key: Array, log_weights: Array, n: int) -> Array:
    """`n` indices by systematic resampling."""
    totals = lax.cummax(jnp.cumsum(jnp.exp(log_weights - log_weights.max())))
    targets = (jnp.arange(n) + jax.random.uniform(key)) / n * totals[-1]
    return jnp.minimum(jnp.searchsorted(totals, targets, side="right"), len(totals) - 1)


def shuffled(key: Array, log_weights: Array, n: int) -> Array:
    """The same in a random order."""
    shift_key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, resampled(shift_key, log_weights, n))


def event_weights(samples: Any) -> Array:
    """The logs of the weights times the size of the values."""
    layout, columns = _columns(samples.values)
    columns = jnp.hypot(*jnp.split(columns, 2)) if layout.is_complex else columns
    live = (samples.log_weights > -np.inf) & jnp.isfinite(columns)
    return joint_log_weights(jnp.where(live, columns, 0), samples.log_weights)


def as_arviz(draws: PyTree, axes: tuple[Any, Any]) -> Any:
    """One chain, for ArviZ 0 or 1. `axes` has each site's dimensions, and their coordinates."""
    try:
        import arviz
    except ImportError:
        raise ImportError("`to_arviz` needs ArviZ: `pip install arviz`.") from None
    chain = {
        jax.tree_util.keystr(path, simple=True, separator=".") or "x": np.asarray(own)[None]
        for path, own in jax.tree.leaves_with_path(draws)
    }
    coords = {name: list(own) for name, own in axes[1]}
    dims = {
        name: [own or f"{name}_dim_{i}" for i, own in enumerate(names)]
        for name, names in axes[0]
        if name in chain and chain[name].ndim == 2 + len(names)
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=chain, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": chain}, coords=coords, dims=dims)
