"""The way from a public estimator into its compiled body, and back."""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, cast

import jax
import numpy as np

from jnis.core.compiling import compiled
from jnis.core.inputs import Function, as_key, lenient
from jnis.core.types import (
    PyTree,
)
from jnis.distributions.base import Distribution
from jnis.engine.estimate import Estimate, announce, spelled
from jnis.engine.options import HELP
from jnis.engine.sharding import outside_any_mesh
from jnis.functions.host_calls import host_calls
from jnis.points.bits import key_words


def _signed(function: Function) -> Function:
    """An estimator whose result knows its key, and has the estimator's name if it has no other."""

    @functools.wraps(function)
    def call(*args: PyTree, **named: Any) -> Estimate:
        estimate = function(*args, **named)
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


def entered(domain: Distribution) -> AbstractContextManager[None]:
    """The context in which to trace and run functions that are defined on `domain`."""
    return host_calls(lambda: domain.transform(np.full(domain.dim, 0.4)))


def run(body: Callable[..., Estimate], domain: Distribution, *args: PyTree) -> Estimate:
    """Compile `body(*args)` once, call it, and warn of trouble."""
    with entered(domain):
        estimate = jax.block_until_ready(compiled(body)(*args))
    return announce(estimate)
