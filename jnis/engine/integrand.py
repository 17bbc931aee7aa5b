"""A user's function of one point, as a batched function with real columns."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.inputs import real_dtype
from jnis.pytree import thaw

MAX_OUTPUTS = 2**16


class Integrand:
    """Maps points `(m, d)` to columns `(k, m)`. A complex output takes two columns."""

    def __init__(self, f: Callable[..., Any], args: Any, dim: int, name: str = "f") -> None:
        f = thaw(f)
        if not callable(f):
            raise TypeError(f"`{name}` must be a function of one point, got {type(f).__name__}.")
        self.name = name
        # The jit is for its cache: the user's Python runs once, however many stages call it.
        self.at_point = jax.jit(lambda x: _as_arrays(f(x, *thaw(args)), name))
        try:
            outputs = self.at_point.eval_shape(jax.ShapeDtypeStruct((dim,), real_dtype()))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note(
                f"jnis traces `{name}` with JAX. Write it with jax.numpy (jnp.where for branches), "
                "or wrap a NumPy function of a batch of points in jnis.from_numpy."
            )
            raise
        self.leaves, self.structure = jax.tree.flatten(outputs)
        sizes = [math.prod(leaf.shape) for leaf in self.leaves]
        self.size = sum(sizes)
        if not 0 < self.size <= MAX_OUTPUTS:
            raise ValueError(
                f"`{name}` must return from 1 to {MAX_OUTPUTS:,} numbers, got {self.size:,}."
            )
        self.is_complex = any(_is_complex(leaf) for leaf in self.leaves)
        self.width = self.size * (1 + self.is_complex)
        self._splits = np.cumsum(sizes)[:-1]
        floats = [leaf.dtype for leaf in self.leaves if jnp.issubdtype(leaf.dtype, jnp.inexact)]
        self.eps = max(float(jnp.finfo(dtype).eps) for dtype in [real_dtype(), *floats])

    def __call__(self, x: Array) -> Array:
        return jax.vmap(lambda point: self.flatten(self.at_point(point)), out_axes=1)(x)

    def flatten(self, output: Any) -> Array:
        """One output, or anything of its shape, as `(k,)`: real parts, then imaginary parts."""
        parts = self.structure.flatten_up_to(output)
        flat = jnp.concatenate(
            [
                jnp.broadcast_to(jnp.asarray(part), leaf.shape).ravel()
                for part, leaf in zip(parts, self.leaves, strict=True)
            ]
        )
        return (jnp.concatenate([flat.real, flat.imag]) if self.is_complex else flat).astype(
            real_dtype()
        )

    def restore(self, columns: Array, is_error: bool = False) -> Any:
        """Undo `flatten` along the last axis. The error of a complex value is its modulus."""
        flat = columns
        if self.is_complex:
            parts = jnp.split(columns, 2, axis=-1)
            flat = jnp.hypot(*parts) if is_error else jax.lax.complex(*parts)
        pieces = [
            (piece if _is_complex(leaf) else piece.real).reshape(flat.shape[:-1] + leaf.shape)
            for piece, leaf in zip(jnp.split(flat, self._splits, -1), self.leaves, strict=True)
        ]
        return jax.tree.unflatten(self.structure, pieces)


class Scalar(Integrand):
    """A function that must return one real number. Maps points `(m, d)` to `(m,)`."""

    def __init__(self, f: Callable[..., Any], args: Any, dim: int, name: str) -> None:
        super().__init__(f, args, dim, name)
        if self.width != 1:
            found = ", ".join(f"{leaf.dtype}{list(leaf.shape)}" for leaf in self.leaves)
            raise ValueError(f"`{name}` must return one real number for a point, got {found}.")

    def __call__(self, x: Array) -> Array:
        return super().__call__(x)[0]


def _is_complex(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.complexfloating))


def _as_arrays(output: Any, name: str) -> Any:
    try:
        return jax.tree.map(
            lambda leaf: jnp.asarray(float(leaf) if isinstance(leaf, int) else leaf), output
        )
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must return numbers, arrays or a pytree of them.") from error
