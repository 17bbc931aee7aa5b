"""How jnis compiles: quickly, and once for each function and shape."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.extend
from jax.custom_derivatives import SymbolicZero

from jnis.arrays import hosted, on_host
from jnis.inputs import Function, is_traced, lenient
from jnis.pytree import freeze, thaw

Result = TypeVar("Result")
Tree = TypeVar("Tree")

# On a CPU, the first two halve the compile time. The last keeps short reductions out of a library
# that is slow at them.
_QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_constant = jax.jit(lambda: 0)


def is_staging(tree: Any = None) -> bool:
    """Whether a call with `tree` would be traced, rather than run now."""
    return in_any_trace() and is_traced((_constant(), tree))


def in_any_trace() -> bool:
    """Whether a JAX transformation is under way."""
    now = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return now != jax.extend.core.get_opaque_trace_state()


def is_concrete(tree: Any) -> bool:
    """Whether `tree` has its values now, and a call with it would run now."""
    return not is_traced(tree) and not is_staging()


def _with_constants(traced: Any, constants: list[Any]) -> list[Any]:
    """Run a function that was traced with no arguments, with these for what it closed over."""
    return jax.extend.core.jaxpr_as_fun(traced.replace(consts=constants))()


def apart(function: Callable[[], Result]) -> Result:
    """`function()` with no gradient, and on a CPU one problem at a time under `vmap`.

    Batched, every branch would run for every problem, and every loop as long as the longest.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(inputs: list[Any]) -> list[Any]:
        return _with_constants(traced, inputs)

    run = jax.custom_batching.sequential_vmap(run) if jax.default_backend() == "cpu" else run
    return jax.tree.unflatten(jax.tree.structure(shapes), run(jax.lax.stop_gradient(traced.consts)))


def tangent_only(function: Callable[[], Any]) -> Any:
    """Zeros, with the derivative of `function()`, which runs only if that is asked for."""
    traced, shape = jax.make_jaxpr(function, return_shape=True)()

    def run(*inputs: Any) -> Any:
        return _with_constants(traced, list(inputs))[0]

    zeros = jax.custom_jvp(lambda *inputs: jax.numpy.zeros(shape.shape, shape.dtype))
    zeros.defjvp(functools.partial(_tangent_of, run, zeros), symbolic_zeros=True)
    return zeros(*traced.consts)


def _tangent_of(run: Any, zeros: Any, inputs: Any, tangents: Any) -> tuple[Any, Any]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Any) -> Any:
        given = dict(zip(moving, values, strict=True))
        return run(*(given.get(i, value) for i, value in enumerate(inputs)))

    slope = jax.jvp(of_moving, [inputs[i] for i in moving], [tangents[i] for i in moving])[1]
    return zeros(*inputs), slope


def detached(tree: Tree) -> Tree:
    """`tree` with no gradient. Under a bare `jax.grad` it is then no longer traced at all."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


@functools.cache
def _quick_options() -> dict[str, Any] | None:
    """Those of `_QUICK` that this XLA knows, and that the user's XLA_FLAGS leave open."""
    if jax.default_backend() != "cpu":
        return None
    known = {}
    for name, value in _QUICK.items():
        if name in os.environ.get("XLA_FLAGS", ""):
            continue
        try:
            _constant.lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def jit(function: Function, static_argnums: tuple[int, ...] = (), closed: bool = True) -> Function:
    """`jax.jit`, with the quick options. Inside a caller's trace, the options are the caller's.

    A function that is not `closed` may capture traced values that its arguments do not show.
    """
    nested = jax.jit(function, static_argnums=static_argnums)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, static_argnums=static_argnums, compiler_options=_quick_options())

    @functools.wraps(function)
    @lenient
    def call(*args: Any) -> Any:
        inside = is_staging(args) if closed else in_any_trace()
        if not hosted():
            return (nested if inside else outermost())(*args)
        with on_host(False):
            return (nested if inside else outermost())(*args)

    return cast(Function, call)


def jit_with_static(*positions: int) -> Callable[[Function], Function]:
    """`jit`, with the arguments at `positions` held static."""
    return lambda function: jit(function, positions)


def portable(*static: int) -> Callable[[Function], Function]:
    """`jit_with_static` for a function written with `xp`. On the host it runs as it is."""

    def decorate(function: Function) -> Function:
        jitted = jit(function, static)

        @functools.wraps(function)
        def call(*args: Any) -> Any:
            return (function if hosted() else jitted)(*args)

        return cast(Function, call)

    return decorate


@functools.lru_cache(maxsize=192)
def _jitted(function: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    # One jit per structure, so that evicting an entry frees the user's closures and their code.
    def call(leaves: list[Any], *rest: Any) -> Any:
        return function(*thaw(jax.tree.unflatten(structure, leaves)), *rest)

    call.__name__ = function.__name__
    return jit(call, closed=False)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` that traces numbers and arrays, and holds functions and other objects static."""

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        leaves, structure = jax.tree.flatten(freeze(args))
        return _jitted(function, structure)(leaves)

    return call


def bound(function: Callable[..., Result], *first: Any) -> Callable[..., Result]:
    """`compiled(function)` with its `first` arguments given, for many calls with arrays."""
    leaves, structure = jax.tree.flatten(freeze(first))
    return functools.partial(_jitted(function, structure), jax.device_put(leaves))
