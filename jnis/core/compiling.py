"""How jnis compiles: once for each function and shape."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.extend
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from jnis.core.caches import cache_for
from jnis.core.inputs import Function, is_traced, lenient
from jnis.core.pytree import freeze, thaw
from jnis.core.types import (
    PyTree,
    Tree,
)

Result = TypeVar("Result")

_constant = jax.jit(lambda: 0)
with jax.core.eval_context():
    _UNTRACED = jax.extend.core.get_opaque_trace_state()


def platform() -> str:
    """Where arrays go, by the caller's `jax.default_device` or else by default."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device)


def on_cpu() -> bool:
    """Whether that is a CPU."""
    return platform() == "cpu"


def in_any_trace() -> bool:
    """Whether a JAX transformation is under way."""
    return jax.extend.core.get_opaque_trace_state() != _UNTRACED


def is_staging() -> bool:
    """Whether operations are being recorded for compiling, and not run now."""
    return in_any_trace() and is_traced(_constant())


def is_padded() -> bool:
    """Whether arrays have a fixed capacity, so that compiled steps serve any budget.

    A trace is compiled for its own budget in any case, and an accelerator's capacity is too large.
    """
    return on_cpu() and not is_staging()


def is_concrete(tree: PyTree) -> bool:
    """Whether `tree` has its values now, and a call with it would run now."""
    return not is_traced(tree) and not is_staging()


def _with_constants(traced: ClosedJaxpr, constants: list[Array]) -> list[Array]:
    """Run a function that was traced with no arguments, with these for what it closed over."""
    return jax.extend.core.jaxpr_as_fun(traced.replace(consts=constants))()


def apart(function: Callable[[], Result], always: bool = False) -> Result:
    """`function()` with no gradient, and on a CPU or `always` one problem at a time under `vmap`.

    Batched, every branch would run for every problem, and every loop as long as the longest.
    """
    if not in_any_trace():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(inputs: list[Array]) -> list[Array]:
        return _with_constants(traced, inputs)

    run = jax.custom_batching.sequential_vmap(run) if always or on_cpu() else run
    return jax.tree.unflatten(jax.tree.structure(shapes), run(jax.lax.stop_gradient(traced.consts)))


def tangent_only(function: Callable[[], Tree]) -> Tree:
    """Zeros, with the derivative of `function()`, which runs only if that is asked for."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def run(*inputs: PyTree) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(shapes), _with_constants(traced, list(inputs)))

    zeros = jax.custom_jvp(lambda *inputs: jax.tree.map(jax.numpy.zeros_like, shapes))
    zeros.defjvp(functools.partial(_tangent_of, run, zeros), symbolic_zeros=True)
    return zeros(*traced.consts)


def _tangent_of(
    run: Callable[..., Tree], zeros: Callable[..., Tree], inputs: PyTree, tangents: PyTree
) -> tuple[Tree, Tree]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

    def of_moving(*values: Array) -> Tree:
        given = dict(zip(moving, values, strict=True))
        return run(*(given.get(i, value) for i, value in enumerate(inputs)))

    slope = jax.jvp(of_moving, [inputs[i] for i in moving], [tangents[i] for i in moving])[1]
    return zeros(*inputs), slope


def detached(tree: Tree) -> Tree:
    """`tree` with no gradient. Under a bare `jax.grad` it is then no longer traced at all."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def jit(function: Function, static_argnums: tuple[int, ...] = ()) -> Function:
    """`jax.jit`, under JAX's usual rules of promotion."""
    return cast(Function, lenient(jax.jit(function, static_argnums=static_argnums)))


def jit_with_static(*positions: int) -> Callable[[Function], Function]:
    """`jit`, with the arguments at `positions` held static."""
    return lambda function: jit(function, positions)


@functools.cache
def _is_open(name: str, value: Any) -> bool:
    """Whether this XLA has a compiler option, and the user's XLA_FLAGS leave it open."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        _constant.lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _options(once: bool, hot: bool) -> dict[str, int]:
    wanted = {
        "xla_backend_optimization_level": 0 if once else 1,
        "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,
        "xla_cpu_use_fusion_emitters": hot,
    }
    return {name: value for name, value in wanted.items() if _is_open(name, value)}


def step(
    *static: int, once: bool = False, hot: bool = False
) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Compile one of jnis's own steps, which must call no function of the user's.

    Called by itself on a CPU, it is optimized only as far as that repays. One that runs `once` or
    twice a call, or on small arrays, is not optimized at all. A `hot` one holds much of a call's
    run time, and takes the back end that runs twice as fast but compiles half as fast. Inside a
    caller's trace, a step is compiled as the rest of that is.
    """

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        nested = jax.jit(function, static_argnums=static)

        @functools.cache
        def alone() -> Callable[..., Result]:
            return jax.jit(function, static_argnums=static, compiler_options=_options(once, hot))

        @functools.wraps(function)
        def call(*args: PyTree) -> Result:
            return (nested if in_any_trace() or not on_cpu() else alone())(*args)

        return call

    return decorate


def _jitted(function: Callable[..., Any], args: PyTree) -> tuple[Callable[..., Any], list[Any]]:
    """A jitted function of the leaves of `args` and any more arrays, and those leaves."""
    leaves, structure = jax.tree.flatten(frozen := freeze(args))

    # One jit for each structure, so that dropping it frees the user's closures and their code.
    def call(leaves: list[Any], *rest: Any) -> Any:
        return function(*thaw(jax.tree.unflatten(structure, leaves)), *rest)

    call.__name__ = function.__name__
    return cache_for(frozen).get((function, structure), lambda: jax.jit(call)), leaves


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` that traces numbers and arrays, and holds functions and other objects static."""

    @functools.wraps(function)
    @lenient
    def call(*args: PyTree) -> Result:
        jitted, leaves = _jitted(function, args)
        return jitted(leaves)

    return call


def bound(function: Callable[..., Result], *first: PyTree) -> Callable[..., Result]:
    """`compiled(function)` with its `first` arguments given, for many calls with arrays."""
    jitted, leaves = _jitted(function, first)
    leaves = leaves if is_staging() or is_traced(leaves) else jax.device_put(leaves)
    return functools.partial(jitted, leaves)
