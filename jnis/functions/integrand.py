"""A user's function of one point, as a batched function with real columns."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.tree_util import PyTreeDef

from jnis.core import doubts
from jnis.core.caches import Cache, cache_for
from jnis.core.compiling import compiled, detached, in_any_trace
from jnis.core.inputs import is_traced, real_dtype
from jnis.core.pytree import Node, Snapshot, freeze, thaw
from jnis.core.types import (
    PyTree,
    UserFunction,
)
from jnis.functions import digest, indices, jumps, noise
from jnis.functions.callbacks import recomputed
from jnis.functions.footprint import footprint, most_points
from jnis.functions.host_calls import HostUse, note_host_use, watching_host
from jnis.functions.labels import with_args
from jnis.functions.nesting import shares_a_key
from jnis.functions.programs import bound_to, called_program, interpreted
from jnis.functions.widened import in_64_bits

MAX_OUTPUTS = 2**16


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """How a function's output lies in a row of reals: real parts, then any imaginary parts."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    complex_leaves: tuple[bool, ...]
    eps: float  # the relative rounding of the coarsest output
    nested: bool = False  # whether the function holds an estimator with one key for all points

    @classmethod
    def of(cls, outputs: PyTree) -> "Layout":
        """Of arrays, or of their shapes and types."""
        leaves, tree = jax.tree.flatten(outputs)
        floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        return cls(
            tree,
            tuple(leaf.shape for leaf in leaves),
            tuple(bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating)) for leaf in leaves),
            max(float(jnp.finfo(dtype).eps) for dtype in [real_dtype(), *floats]),
        )

    @property
    def is_complex(self) -> bool:
        """Whether any output is complex."""
        return any(self.complex_leaves)

    @property
    def size(self) -> int:
        """The number of outputs."""
        return sum(map(math.prod, self.shapes))

    @property
    def width(self) -> int:
        """The number of real columns."""
        return self.size * (1 + self.is_complex)

    def flatten(self, output: PyTree) -> Array:
        """One output, or anything of its shape, as `(width,)`."""
        parts = zip(self.structure.flatten_up_to(output), self.shapes, strict=True)
        flat = jnp.concatenate(
            [jnp.broadcast_to(jnp.asarray(a), shape).ravel() for a, shape in parts]
        )
        flat = jnp.concatenate([flat.real, flat.imag]) if self.is_complex else flat
        return flat.astype(real_dtype())

    def restore(self, columns: Array, is_error: bool = False) -> PyTree:
        """Undo `flatten` along the last axis. The error of a complex value is its modulus."""
        flat = columns
        if self.is_complex:
            real, imaginary = jnp.split(columns, 2, axis=-1)
            flat = jnp.hypot(real, imaginary) if is_error else real + 1j * imaginary
        pieces = jnp.split(flat, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], -1)
        leaves = [
            (piece if keep else piece.real).reshape(flat.shape[:-1] + shape)
            for piece, shape, keep in zip(pieces, self.shapes, self.complex_leaves, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)


SCALAR = Layout(jax.tree.structure(0), ((),), (False,), 0.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """A function as it was traced, and what that showed."""

    jaxpr: ClosedJaxpr  # of a point and the leaves of `args`
    layout: Layout
    is_boolean: bool
    host: HostUse
    cache: Cache = dataclasses.field(default_factory=Cache)  # of what is compiled from it

    @functools.cached_property
    def digest(self) -> str:
        """Stands for its operations, but not for the arrays that they read."""
        hosts = [digest.of_code(own.function) for own in self.host.simulators]
        return digest.of_program(self.jaxpr, hosts)

    @functools.cached_property
    def reach(self) -> jumps.Reach:
        """How its inputs reach its outputs."""
        return jumps.reach(self.jaxpr)

    @functools.cached_property
    def footprint(self) -> int:
        """The bytes of its largest array, for one point."""
        return footprint(self.jaxpr)

    @functools.cached_property
    def has_lookups(self) -> bool:
        """Whether it reads any array at an index."""
        return indices.has_lookups(self.jaxpr)


def _trace(
    structure: PyTreeDef, shapes: tuple[jax.ShapeDtypeStruct, ...], dim: int, name: str
) -> Program:
    def call(x: Array, *leaves: Array) -> PyTree:
        f, args = jax.tree.unflatten(structure, leaves)
        if not callable(f := thaw(f)):
            raise TypeError(f"`{name}` must be a function of one point, got {type(f).__name__}.")
        _check_signature(f, args, name)
        return _as_arrays(with_args(functools.partial(f, x), args), name)

    def traced() -> tuple[ClosedJaxpr, PyTree]:
        point = jax.ShapeDtypeStruct((dim,), real_dtype())
        # An accelerator would otherwise round the factors of a product to a few digits.
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return jax.make_jaxpr(lambda *own: call(*own), return_shape=True)(point, *shapes)

    before = noise.global_state()
    try:
        with watching_host() as host:
            jaxpr, outputs = traced()
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            f"jnis traces `{name}` with JAX, `args` included. Write it with jax.numpy "
            "(jnp.where for branches), or wrap a batched NumPy function in jnis.from_numpy."
        )
        raise
    held = jax.tree.leaves(jax.tree.unflatten(structure, shapes), lambda a: isinstance(a, Snapshot))
    suspects = [own.value for own in held if isinstance(own, Snapshot)]
    if noise.global_state() != before or noise.may_draw(suspects, set()):
        _check_repeats(jaxpr, traced()[0], name)
    _check_coordinates(jaxpr, dim, name)
    layout = dataclasses.replace(Layout.of(outputs), nested=shares_a_key(jaxpr, [True]))
    if not 0 < layout.size <= MAX_OUTPUTS:
        raise ValueError(
            f"`{name}` must return from 1 to {MAX_OUTPUTS:,} numbers, got {layout.size:,}."
        )
    return Program(
        jaxpr, layout, any(leaf.dtype == bool for leaf in jax.tree.leaves(outputs)), host
    )


class Integrand(Node, static=("program", "chunk_size")):
    """Maps points `(m, d)` to columns `(k, m)`. The user's Python runs once, when it is traced.

    Its leaves are all that the function depends on, so `stop_gradient` and `jit` see all of it.
    """

    program: Program
    inputs: tuple[Array, ...]  # the arrays in the function itself, and then those in `args`
    captured: tuple[Array, ...]  # the traced values that it closes over
    chunk_size: int | None = None  # the most points at once, if the user has said so

    def __init__(self, f: UserFunction, args: PyTree, dim: int, name: str = "f") -> None:
        leaves, structure = jax.tree.flatten(frozen := freeze((f, args)))
        shapes, owner = tuple(map(jax.typeof, leaves)), cache_for(frozen)
        key = structure, shapes, dim, real_dtype(), jax.default_matmul_precision.value
        slot: list[Program] = owner.get(key, list)
        if not slot:
            slot.append(_trace(structure, shapes, dim, name))
            slot[0].cache.serial = owner.serial
            for own in jax.tree.leaves(frozen, lambda leaf: isinstance(leaf, Snapshot)):
                if isinstance(own, Snapshot):
                    own.forgive_changes()
        program = slot[0]
        captured = tuple(value for value in program.jaxpr.consts if is_traced(value))
        # A traced value belongs to one trace, and a program that holds it serves no other.
        slot[:] = [] if captured else [program]
        note_host_use(program.host)
        super().__init__(program, tuple(leaves), captured)
        self._check_lookups(name)
        if in_any_trace():
            found, reach = doubts.current(), program.reach
            numbered = enumerate([*leaves, *program.jaxpr.consts], 1)
            moved = {i: own for i, own in numbered if i in reach.by_jumps and is_traced(own)}
            found.stepped += [own for i, own in moved.items() if i not in reach.smoothly]
            found.args_move_a_step |= bool(moved)
            found.has_steps |= jumps.POINT in reach.by_jumps

    def _check_lookups(self, name: str) -> None:
        if not self.program.has_lookups:
            return
        wrong = _out_of_range(still := detached(self))
        if not is_traced(wrong) and wrong and not self.program.host.called:
            wrong = _reaches_output(still)
        message = (
            f"`{name}` reads an array at an index that is out of range, where JAX would quietly "
            "read the nearest entry. Indices count from 0: number groups from 0 to their count "
            "less 1."
        )
        doubts.refuse_if(wrong, IndexError(message))

    @property
    def layout(self) -> Layout:
        """Of the output."""
        return self.program.layout

    @property
    def cache(self) -> Cache:
        """See `cache_for`."""
        return self.program.cache

    def _closed(self) -> ClosedJaxpr:
        given, jaxpr = iter(self.captured), self.program.jaxpr
        return jaxpr.replace(consts=[next(given) if is_traced(c) else c for c in jaxpr.consts])

    def numbers(self) -> PyTree:
        """All the arrays that the function reads."""
        return self.inputs, self._closed().consts

    def at_point(self, x: Array) -> PyTree:
        """The output at one point."""
        leaves = jax.extend.core.jaxpr_as_fun(self._closed())(x, *self.inputs)
        return jax.tree.unflatten(self.layout.structure, leaves)

    def columns(self, x: Array) -> Array:
        """The same for points `(d, m)`."""
        return self.mapped(lambda point: self.layout.flatten(self.at_point(point)), x)

    def mapped(self, at_point: Callable[[Array], Array], x: Array) -> Array:
        """`vmap` of a run of this function, in batches that memory can hold, under `grad` too."""
        most = most_points(self.program.footprint, self.chunk_size)
        if x.shape[1] <= most:
            return jax.vmap(at_point, 1, 1)(x)
        return lax.map(recomputed(at_point), x.T, batch_size=most).T

    def quiet_columns(self, x: Array) -> Array:
        """The columns `(k, m)`, from a run in which nothing prints or counts again."""

        def apply(equation: JaxprEqn, given: list[Array]) -> list[Array]:
            inner = called_program(equation)
            return bound_to(equation, given) if inner is None else interpreted(inner, given, apply)

        return self._by(functools.partial(interpreted, apply=apply), x)

    def in_64_bits(self, x: Array) -> Array:
        """The columns `(k, m)` at points `(d, m)`, under `jax.enable_x64`."""
        return self._by(in_64_bits, x)

    def _by(self, run: Callable[[ClosedJaxpr, list[Array]], list[Array]], x: Array) -> Array:
        def at_point(point: Array) -> Array:
            leaves = run(self._closed(), [point, *self.inputs])
            return self.layout.flatten(jax.tree.unflatten(self.layout.structure, leaves))

        return self.mapped(at_point, x)

    def __call__(self, x: Array) -> Array:
        return self.columns(x.T)


@compiled
def _out_of_range(f: Integrand) -> Array:
    return indices.out_of_range(f._closed(), [None, *f.inputs])


@compiled
def _reaches_output(f: Integrand) -> Array:
    point = jnp.linspace(0.3, 0.7, f.program.jaxpr.in_avals[0].size)  # type: ignore[attr-defined]
    return indices.reaches_output(f._closed(), [point, *f.inputs])


class Scalar(Integrand):
    """A function that must return one real number. Maps points `(m, d)` to `(m,)`."""

    def __init__(self, f: UserFunction, args: PyTree, dim: int, name: str) -> None:
        super().__init__(f, args, dim, name)
        if self.layout.width != 1:
            found = "complex values" if self.layout.is_complex else f"shapes {self.layout.shapes}"
            raise ValueError(f"`{name}` must return one real number for a point, got {found}.")

    def columns(self, x: Array) -> Array:
        return super().columns(x)[0]


def _is_key(array: Array) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)


def _check_repeats(first: ClosedJaxpr, second: ClosedJaxpr, name: str) -> None:
    """Refuse a function whose two traces hold other numbers."""
    forms = (digest.of_program(own, []) for own in (first, second))
    pairs = zip(first.consts, second.consts, strict=False)
    floats = [own for own in pairs if not is_traced(own) and not _is_key(own[0])]
    if len(set(forms)) > 1 or not all(np.array_equal(*own, equal_nan=True) for own in floats):
        raise ValueError(
            f"`{name}` draws random numbers outside JAX, and tracing would freeze its first draw. "
            "Make the noise one more input, or wrap the function in jnis.from_numpy."
        )


def _check_signature(f: UserFunction, args: PyTree, name: str) -> None:
    """Refuse a function that takes each coordinate by itself, as SciPy's `nquad` wants."""
    try:
        signature = inspect.signature(f, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(None, *args)
    except TypeError as error:
        raise TypeError(
            f"`{name}` gets one point and the {len(args)} entries of `args`: {error}. For "
            "`lambda a, b: a * b` write `lambda x: x[0] * x[1]`, and pass other values in `args`."
        ) from None


def _as_arrays(output: PyTree, name: str) -> PyTree:
    try:
        return jax.tree.map(
            lambda leaf: jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf), output
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must return numbers, arrays or a pytree of them.") from error


def _check_coordinates(jaxpr: ClosedJaxpr, dim: int, name: str) -> None:
    """Refuse `x[i]` for a constant `i` out of range, which JAX would quietly clamp."""
    constants = {
        step.outvars[0]: step.invars[1].val
        for step in jaxpr.eqns
        if step.primitive.name == "select_n" and isinstance(step.invars[1], jax.extend.core.Literal)
    }
    for step in jaxpr.eqns:
        if step.primitive.name == "dynamic_slice" and step.invars[0] is jaxpr.invars[0]:
            index = next((i for var, i in constants.items() if var is step.invars[1]), 0)
            if not -dim <= index < dim:
                raise IndexError(
                    f"`{name}` reads x[{int(index)}], but a point has shape ({dim},). Give one "
                    "pair of bounds, or one entry of each parameter, for every axis."
                )
