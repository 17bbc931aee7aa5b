"""What an estimate keeps of its run, so that the run can go on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.automatic.measure import Learned
from jnis.core.inputs import is_traced
from jnis.core.pytree import Node
from jnis.engine.estimate import Estimate, Samples
from jnis.engine.fingerprint import Fingerprint
from jnis.engine.options import Options
from jnis.engine.sums import Sums


class Run(Node, static=("n", "stage", "unit", "learns")):
    """The sampler, its sums, and so the place in its sequence."""

    n: int  # the most evaluations that it can have spent
    stage: int  # how many times it has been resumed
    unit: int = 1  # the rows of its net have a multiple of this length
    learns: bool = True  # False if it was given a proposal
    learned: Learned | None = None
    sums: Sums | None = None
    model: Any = None  # of a surrogate: the state of its learner
    kept: Any = None  # the samples and their places, if a polynomial may be fitted to them


def check_resumable(first: object, problem: Fingerprint, options: Options) -> None:
    """Refuse to go on from anything but a run of this problem with a smaller budget."""
    if not isinstance(first, Estimate):
        raise TypeError(f"`resume` must be an earlier Estimate, got {type(first).__name__}.")
    if not isinstance(first._run, Run) or first._problem is None:
        raise ValueError(
            "`resume` needs the Estimate of an automatic function as that returned it. One from "
            "`combine`, `apply`, another estimator or an earlier release holds no run."
        )
    if np.ndim(first.status):
        raise ValueError("`resume` is a batch of estimates. Resume each under `vmap`.")
    if cause := first._problem.difference(problem):
        raise ValueError(
            f"`resume` is a run of another problem: {cause}. To reuse only what it has learned, "
            "pass its `proposal`."
        )
    if (first.samples is not None) != options.keep_samples:
        raise ValueError("`keep_samples` must be as it was in the run that is resumed.")
    if not is_traced(first.n_evals) and options.n < int(first.n_evals):
        raise ValueError(
            f"`n` counts the {int(first.n_evals):,} evaluations of the run that is resumed, and so "
            f"must be at least that; got {options.n:,}."
        )


def spent_by(first: Estimate | None) -> int:
    """The evaluations of an earlier run, or under a trace the most that they can be."""
    if first is None:
        return 0
    return first._run.n if is_traced(first.n_evals) else int(first.n_evals)


def after(first: Estimate, estimate: Estimate) -> Estimate:
    """The `estimate` of a further stage, with the cost, history and faults of the `first`."""
    join = jnp if is_traced((first, estimate)) else np
    history = jax.tree.map(lambda *parts: join.concatenate(parts), first.history, estimate.history)
    return estimate.replace(
        n_evals=first.n_evals + estimate.n_evals,
        history=history,
        faults=first.faults.merge(estimate.faults),
        _key=first._key,
    )


def with_earlier_samples(first: Estimate, estimate: Estimate, share: Array) -> Estimate:
    """With the kept samples of the `first`, which are this `share` of the sums."""
    assert first.samples is not None and first._places is not None
    shift = jnp.log(share)
    if first.log_evidence is not None and estimate.log_evidence is not None:
        shift += first.log_evidence - estimate.log_evidence
    samples: Samples = first.samples._replace(log_weights=first.samples.log_weights + shift)
    own = samples, first._places * (share > 0)
    if estimate.samples is not None:
        own = jax.tree.map(lambda *a: jnp.concatenate(a), own, (estimate.samples, estimate._places))
    return estimate.replace(samples=own[0], _places=own[1])


def unless_worse(found: Estimate, first: Estimate | None, model: str) -> Estimate:
    """What a sampler has `found` after a `first` result by this `model`, or that if it is surer."""
    if first is None or is_traced((first, found)) or first.method != model or not first.ok:
        return found
    (value, stderr), (old, old_stderr) = (
        [
            np.concatenate(list(map(np.ravel, jax.tree.leaves(part))))
            for part in (own.value, own.stderr)
        ]
        for own in (found, first)
    )
    if np.isnan(value).any() or (found.ok and (stderr <= old_stderr).any()):
        return found
    # The model cannot have seen what only the sampler has met.
    gaps = abs(value - old) if found.ok else abs(value) - abs(old)
    if (gaps > 4 * (stderr + old_stderr)).any():
        return found
    account = ("n_evals", "history", "faults", "samples", "_places", "_run")
    return first.replace(**{name: getattr(found, name) for name in account})
