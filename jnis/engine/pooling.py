"""Independent runs of one problem, as one estimate."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.core.inputs import is_traced, lenient, real_dtype
from jnis.core.types import PyTree
from jnis.engine.errors import combined
from jnis.engine.estimate import Estimate, Samples, announce
from jnis.engine.scatter import GROUPS
from jnis.engine.sums import pooled_moments

_MANY = 100  # degrees of freedom, which only independent points give
_FREE = ("`points`", "`control`")  # in which runs of one problem may differ
_SHARED = ("rounding", "faults")  # the parts of an error bar that more runs do not average away


def _stacked(trees: Iterable[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def _times(weights: Array, stack: Array) -> Array:
    return weights.reshape(-1, *[1] * (stack.ndim - 1)) * stack


def _dof(weights: Array, runs: Sequence[Estimate]) -> int:
    """Satterthwaite's, if each run's variance is as its weight expects."""
    dofs = np.array([own.dof for own in runs])
    return int(
        dofs.min() if is_traced(weights) else 1 / (np.asarray(weights) ** 2 / dofs).sum() + 0.5
    )


def _as_groups(places: Any) -> Array:
    """Those of one net, as if its eighths were replicates."""
    eighths = GROUPS * (places / (places.max() + 1))
    return jnp.where(places.min() < 0, places, -1 - eighths.astype(np.int32))


def pooled(runs: Sequence[Estimate], slope_of_last: bool = False) -> Estimate:
    """See `combine`. With `slope_of_last`, only the last run has a derivative."""
    # Weights from the runs' own error bars would be biased. A net's variance falls about as 1 / n².
    counts = jnp.stack([own.n_evals for own in runs]).astype(real_dtype())
    weights = (counts / counts.max()) ** (1 if all(own.dof > _MANY for own in runs) else 2)
    weights /= weights.sum()
    last, dof, values = runs[-1], _dof(weights, runs), _stacked(own.value for own in runs)
    found = last.replace(dof=dof, _run=None)
    if last.log_evidence is not None:
        # A mean is a ratio, so a run counts by the mass that it has found.
        logs = jnp.log(weights) + _stacked(own.log_evidence for own in runs)
        weights, errors = jax.nn.softmax(logs), _stacked(own.log_evidence_stderr for own in runs)
        found = found.replace(
            log_evidence=jax.nn.logsumexp(logs),
            log_evidence_stderr=combined(lax.stop_gradient(weights) * errors),
        )
    found = found.replace(value=jax.tree.map(lambda own: _times(weights, own).sum(0), values))
    weights = lax.stop_gradient(weights)
    if slope_of_last:
        value, log_evidence = jax.tree.map(
            lambda both, own: lax.stop_gradient(both) + (own - lax.stop_gradient(own)),
            *((own.value, own.log_evidence) for own in (found, last)),
        )
        found = found.replace(value=value, log_evidence=log_evidence)

    def part(name: str) -> PyTree:
        add = (lambda own: own.sum(0)) if name in _SHARED else combined
        zeros = jax.tree.map(jnp.zeros_like, last.stderr)
        stack = _stacked(own.error_parts.get(name, zeros) for own in runs)
        return jax.tree.map(lambda own: add(_times(weights, own)), stack)

    def deviation(means: Array, deviations: Array) -> Array:
        moments = jnp.stack(
            jnp.broadcast_arrays(
                _times(jnp.log(weights), 1 + 0 * deviations), means.real, deviations
            ),
            1,
        )
        return pooled_moments(moments.reshape(len(runs), 3, -1))[2].reshape(means.shape[1:])

    def joined(trees: Iterable[PyTree]) -> PyTree:
        return jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *trees)

    parts = {name: part(name) for name in dict.fromkeys(n for own in runs for n in own.error_parts)}
    contrasts = (
        jax.tree.map(weight.__mul__, own._contrasts)
        for weight, own in zip(weights, runs, strict=True)
    )
    samples: Samples | None = None
    if all(own.samples is not None for own in runs):
        samples = joined(
            own.samples._replace(log_weights=own.samples.log_weights + jnp.log(weight))  # type: ignore[union-attr]
            for weight, own in zip(weights, runs, strict=True)
        )
    found = found.replace(
        stderr=jax.tree.map(combined, _stacked(parts.values())),
        error_parts=parts,
        _contrasts=joined(contrasts),
        std=last.std
        if last.std is None
        else jax.tree.map(deviation, lax.stop_gradient(values), _stacked(own.std for own in runs)),
        n_evals=sum(own.n_evals for own in runs),
        ess=sum(own.ess for own in runs),
        tail_index=jnp.stack([own.tail_index for own in runs]).max(),
        status=jnp.bitwise_or.reduce(jnp.stack([own.status for own in runs])),
        history=joined(own.history for own in runs),
        faults=_stacked(own.faults for own in runs).pooled(),
        samples=samples,
        _places=samples and jnp.concatenate([_as_groups(own._places) for own in runs]),
        _key=jnp.vstack([own._key for own in runs if own._key is not None]),
    )
    return found if last.reliability_index is None else found.as_probability()


def _check(runs: Sequence[Estimate]) -> None:
    if not runs or not all(isinstance(own, Estimate) for own in runs):
        raise TypeError("`estimates` must be a list of one or more Estimates, or a batch of them.")
    if any(own.error_parts is None for own in runs):
        raise ValueError("An Estimate from an earlier release does not hold its key.")
    for (i, one), (j, other) in itertools.combinations(enumerate(runs), 2):
        shapes = [
            (jax.tree.map(np.shape, own.value), own.log_evidence is None) for own in (one, other)
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"Estimates {i} and {j} are of other shapes or kinds: their values are shaped "
                f"{shapes[0][0]} and {shapes[1][0]}."
            )
        if (
            one._problem
            and other._problem
            and (cause := one._problem.difference(other._problem, _FREE))
        ):
            raise ValueError(f"Estimates {i} and {j} are of different problems: {cause}.")
        if is_traced(keys := (one._key, other._key)):
            continue
        if set.intersection(
            *({tuple(row) for row in np.atleast_2d(np.asarray(own)).tolist()} for own in keys)
        ):
            raise ValueError(
                f"Estimates {i} and {j} have one key, and so the same points. Give each run a key "
                "of its own, or go on from one with `resume`."
            )


@lenient
def combine(estimates: Sequence[Estimate] | Estimate) -> Estimate:
    """Runs of one problem with different keys, as one `Estimate`.

    Each counts by the square of its evaluations, or with independent points by their number. The
    result has the flags of all, and the proposal of the last. It cannot be resumed.

    Args:
        estimates: a list of them, or a batch from `vmap` over the keys.

    Examples:
        >>> import jnis
        >>> runs = [jnis.integrate(lambda x: x[0] ** 2, (0, 3), key=key, n=128) for key in (0, 1)]
        >>> both = combine(runs)
        >>> round(float(both.value), 1), int(both.n_evals)
        (9.0, 256)
    """
    if isinstance(batch := estimates, Estimate):
        count = np.shape(batch.status)[:1]
        runs = (
            [jax.tree.map(lambda own, i=i: own[i], batch) for i in range(*count)]
            if count
            else [batch]
        )
    else:
        runs = list(batch)
    _check(runs)
    if any(np.ndim(own.status) for own in runs):
        raise ValueError("`estimates` holds a batch. Combine batches under `vmap`.")
    return announce(pooled(runs))
