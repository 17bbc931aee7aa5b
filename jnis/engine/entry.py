"""The way from a public estimator into its compiled body, and back."""

import functools
import inspect
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core import doubts
from jnis.core.compiling import compiled, platform
from jnis.core.inputs import Function, as_key, lenient, real_dtype
from jnis.core.types import (
    PyTree,
)
from jnis.distributions.base import Distribution
from jnis.engine.estimate import Estimate, announce, spelled, warn
from jnis.engine.options import HELP
from jnis.engine.sharding import outside_any_mesh
from jnis.engine.status import Status
from jnis.functions.host_calls import awaited, current, host_calls
from jnis.functions.refusal import with_no_slope_in
from jnis.points.bits import key_words

_OUT_OF_MEMORY = (
    "jnis ran out of memory. Pass a smaller `chunk_size`, which is the most points that a function "
    "gets at once. With `keep_samples`, quantiles or a batch under vmap, lower `n` or the batch."
)


def _with_doubts(body: Callable[..., Estimate], *args: PyTree, **named: Any) -> Estimate:
    """The result of `body`, with what the checks of its traced inputs have found."""
    with doubts.collected() as found:
        estimate = body(*args, **named)
    if found.invalid:
        estimate = estimate.flagged(jnp.stack(found.invalid), Status.INVALID)
    if found.args_move_a_step or (found.points_move and found.has_steps):
        estimate = estimate.replace(_may_jump=np.True_)
    value, log_evidence = with_no_slope_in((estimate.value, estimate.log_evidence), found.stepped)
    return estimate.replace(value=value, log_evidence=log_evidence)


def _signed(function: Function) -> Function:
    """An estimator whose result knows its key, and has the estimator's name if it has no other."""

    @functools.wraps(function)
    def call(*args: PyTree, **named: Any) -> Estimate:
        if platform() == "tpu" and real_dtype() == np.float64:
            warn("A TPU has no float64 for factorizations and sums. Turn `jax_enable_x64` off.")
        try:
            estimate = _with_doubts(function, *args, **named)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            if isinstance(error, MemoryError) or re.search(
                "RESOURCE_EXHAUSTED|Out of memory", str(error)
            ):
                kind = MemoryError if isinstance(error, MemoryError) else jax.errors.JaxRuntimeError
                raise kind(f"{error}\n{_OUT_OF_MEMORY}") from error
            raise
        if estimate._method is None:
            estimate = estimate.replace(_method=spelled(function.__name__))
        if estimate._key is None:
            estimate = estimate.replace(_key=key_words(as_key(named["key"])))
        return estimate

    return cast(Function, call)


def estimator(without: tuple[str, ...] = ()) -> Callable[[Function], Function]:
    """Mark a public estimator: it works in JAX's strict modes, and `help` lists its options."""

    def decorate(function: Function) -> Function:
        lines = (f"{name}: {text}" for name, text in HELP.items() if name not in without)
        options = "".join("\n    " + line.replace("\n", "\n        ") for line in lines)
        public = lenient(outside_any_mesh(_signed(function)))
        public.__doc__ = f"{inspect.getdoc(function)}\n\nOptions:{options}"
        return public

    return decorate


def entered(
    domain: Distribution, resume: object = None, first: Callable[[], Array] | None = None
) -> AbstractContextManager[None]:
    """The context in which to trace and run functions that are defined on `domain`.

    A host function shows the shape of its output at the uniforms of the run's `first` point, if
    those are known. Otherwise it does at a point that serves nothing else, and that is new to any
    run that there is to `resume`.
    """
    earlier = getattr(resume, "_run", None)
    earlier = earlier.run._run if isinstance(earlier, tuple) else earlier  # type: ignore[attr-defined]
    stage = getattr(earlier, "stage", -1) + 1
    uniforms: Callable[[], Any] = first or (
        lambda: np.full(domain.dim, 0.4 + 0.1 * stage / (1 + stage))
    )
    return host_calls(lambda: domain.transform(uniforms()), first is not None, resume is not None)


def with_probes(estimate: Estimate) -> Estimate:
    """With the calls that have only shown a host function's shape."""
    calls = current()
    if calls is None or not calls.probes:
        return estimate
    rounds = jnp.asarray(estimate.history.n_evals).at[-1].add(calls.probes)
    history = estimate.history._replace(n_evals=rounds)
    return estimate.replace(n_evals=estimate.n_evals + calls.probes, history=history)


def run(body: Callable[..., Estimate], domain: Distribution, *args: PyTree) -> Estimate:
    """Compile `body(*args)` once, call it, and warn of trouble."""
    with entered(domain):
        estimate = with_probes(awaited(compiled(_with_doubts)(body, *args)))
    return announce(estimate)
