"""The options that every estimator shares."""

import difflib
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

import jax
import numpy as np
from jax import Array

from jnis.core.inputs import as_count, as_key, as_real, require
from jnis.core.pytree import Node, freeze
from jnis.core.types import (
    EitherArray,
    Key,
    Numbers,
    PyTree,
    Real,
    UserFunction,
)
from jnis.engine.sharding import gathered
from jnis.functions.arguments import taken
from jnis.functions.nesting import marked
from jnis.points.designs import MAX_POINTS, Design
from jnis.points.sets import as_design


class SharedOptions(TypedDict, total=False):
    """The keywords that the estimators share. `HELP` says what they mean."""

    n: float
    args: PyTree
    points: str | Callable[[Array, int, int], Array]
    rtol: Real | None
    atol: Real | None
    control: tuple[UserFunction, PyTree] | None
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    progress: bool
    keep_samples: bool


DEFAULTS: SharedOptions = {
    "n": 2**17,
    "args": (),
    "points": "sobol",
    "rtol": None,
    "atol": None,
    "control": None,
    "chunk_size": None,
    "mesh": None,
    "progress": False,
    "keep_samples": False,
}
HELP = {
    "n": "the most evaluations to spend, pilots included; 2**17 by default.",
    "args": "a tuple passed on to the functions. New arrays in it compile nothing, and gradients\n"
    'in them work. A DataFrame or a Series can be read by label, as `d["y"]`.',
    "points": '`"sobol"`, `"stratified"`, `"latin_hypercube"`, `"moment_matched"`, `"iid"`, or a\n'
    "function `(key, n, d)` that gives uniforms.",
    "rtol": "stop once the 95% half-width is within `atol + rtol * abs(value)`.",
    "atol": "see `rtol`. It is needed for a value near 0.",
    "control": "`(h, mean)`: a control variate, called like `f`, and its known mean.",
    "chunk_size": "the points evaluated at once, which bounds memory.",
    "mesh": "a `jax.sharding.Mesh` whose devices share the final stage.",
    "progress": "show a progress bar, which needs tqdm.",
    "keep_samples": "keep the final stage's points and weights, for `samples` and `resample`.",
}


class Options(Node, static=("n", "design", "chunk_size", "mesh", "progress", "keep_samples")):
    """Checked options. Whatever sets a shape is static; the rest is traced."""

    key: Array
    args: tuple[PyTree, ...]
    tolerance: tuple[Array, Array] | None  # (rtol, atol)
    control: tuple[UserFunction, PyTree] | None
    n: int
    design: Design
    chunk_size: int | None
    mesh: jax.sharding.Mesh | None
    progress: bool
    keep_samples: bool


def as_control(control: object) -> tuple[UserFunction, PyTree] | None:
    """A pair `(h, E[h])`, or None."""
    if control is None:
        return None
    if not (isinstance(control, tuple | list) and len(control) == 2 and callable(control[0])):
        raise TypeError("`control` must be a pair (h, mean): a function like `f`, and its mean.")
    return freeze(tuple(control))


def parse_options(key: Key, given: Mapping[str, object], without: tuple[str, ...] = ()) -> Options:
    """Check the keywords `given`. Those in `without` do not apply to the caller."""
    known = [name for name in DEFAULTS if name not in without]
    for name in given:
        if name not in known:
            hint = "".join(
                f" Did you mean `{m}`?" for m in difflib.get_close_matches(name, known, 1)
            )
            raise TypeError(f"`{name}` is not an option here; they are {', '.join(known)}.{hint}")
    chosen: dict[str, Any] = {**DEFAULTS, **given}
    n = as_count(chosen["n"], "n")
    if n > MAX_POINTS:
        raise ValueError(
            f"`n` is limited to 2**31 - 1, got {n}. Average several calls with different keys."
        )
    tolerance = None
    if chosen["rtol"] is not None or chosen["atol"] is not None:
        tolerance = tuple(_tolerance(chosen[name], name) for name in ("rtol", "atol"))
    mesh, size, args = chosen["mesh"], chosen["chunk_size"], chosen["args"]
    if mesh is not None and not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return Options(
        key=marked(as_key(key)),
        args=taken(gathered(args if type(args) is tuple else (args,))),
        tolerance=tolerance,
        control=as_control(chosen["control"]),
        n=n,
        design=as_design(chosen["points"]),
        chunk_size=None if size is None else as_count(size, "chunk_size"),
        mesh=mesh,
        progress=bool(chosen["progress"]),
        keep_samples=bool(chosen["keep_samples"]),
    )


def _tolerance(value: Numbers | None, name: str) -> EitherArray:
    value = as_real(0.0 if value is None else value, name)
    if value.shape:
        raise ValueError(f"`{name}` must be one number, got shape {value.shape}.")
    require(lambda t: np.isfinite(t) & (t >= 0), f"`{name}` must be finite and at least 0.", value)
    return value


def require_budget(n: int, least: int, why: str = "") -> None:
    """Refuse a budget below `least`."""
    if n < least:
        raise ValueError(f"`n` must be at least {least}{why}, got {n}.")
