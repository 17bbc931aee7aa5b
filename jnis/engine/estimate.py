"""The result of every estimator."""

import inspect
import itertools
import math
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnis.core.compiling import detached, jit, step
from jnis.core.inputs import as_count, as_key, is_traced, lenient
from jnis.core.numerics import normal_score
from jnis.core.pytree import Node
from jnis.core.types import (
    Key,
    Numbers,
    PyTree,
)
from jnis.engine import delta, derived
from jnis.engine.diagnostics import flag
from jnis.engine.statistics import student_quantile
from jnis.engine.status import POOR_FIT, REMEDIES, EstimateWarning, Status
from jnis.engine.summary import Text, summary, zero_outputs
from jnis.engine.sums import Faults
from jnis.functions.host_calls import first_tolerated

Tolerance = tuple[Array, Array]
_LETTERS = 28


def spelled(name: str) -> np.ndarray:
    """A name as an array, among which a trace can choose."""
    return np.frombuffer(name.encode()[:_LETTERS].ljust(_LETTERS, b"\0"), np.uint8)


class History(NamedTuple):
    """One entry per round, along the first axis; the last is the final stage."""

    n_evals: Array  # spent in that round
    value: PyTree
    stderr: PyTree
    ess: Array


class Samples(NamedTuple):
    """The final stage: `sum(weights * values)` is the estimate before any control variate."""

    points: Array  # (m, d)
    log_weights: Array  # (m,)
    values: PyTree  # of `f`, with a first axis of m

    @property
    def weights(self) -> Array:
        """`exp(log_weights)`."""
        return jnp.exp(self.log_weights)


class Estimate(Node, static=("dof", "named", "_sites", "_axes", "_failure")):
    """A value with its standard error, and whether they can be trusted.

    Attributes:
        value, stderr: shaped like the integrand's output.
        error_parts: what `stderr` is made of, by name, each shaped like it. Their squares add up.
        n_evals: evaluations spent, pilots included.
        ess: the final stage's effective sample size, the least over the outputs.
        tail_index: the weights' Pareto index. The variance is infinite from 0.5.
        status: the bits of `jnis.Status`; see also `ok` and `message`.
        proposal: the distribution that the final stage drew from.
        history: `n_evals`, `value`, `stderr` and `ess` for each round.
        log_evidence, log_evidence_stderr: self-normalized estimators only.
        samples: the final stage's `points`, `log_weights` and `values`, with `keep_samples=True`.
        faults: the `number` of points that gave NaN or infinity, and one such `point`.
        dof: the error bar's degrees of freedom.
        std: self-normalized estimators only: each output's standard deviation under the target.
        reliability_index: of `probability`: `-Φ⁻¹(value)`.
        design_point: of `probability`: the failing point that is likeliest in normal scores.
        importance_factors: each input's share of the squared distance to it, summing to 1.
    """

    value: PyTree
    stderr: PyTree
    n_evals: Array
    ess: Array
    tail_index: Array
    status: Array
    proposal: Any
    history: History
    log_evidence: Array | None
    log_evidence_stderr: Array | None
    samples: Samples | None
    faults: Faults
    dof: int
    std: PyTree = None
    reliability_index: Array | None = None
    design_point: Array | None = None
    importance_factors: Array | None = None
    named: bool = False  # whether draws are shaped like `value`, and are not bare points
    _axis_misfits: Array | None = None  # each axis's part in what the proposal gets wrong
    _sites: tuple[tuple[str, int], ...] = ()  # the names of the axes, and how many each has
    _axes: tuple[Any, Any] = ((), ())  # the names of each site's dimensions, and their coordinates
    _may_jump: Any = None  # not None if a jump in the function may move with a traced input
    _bounds: Array | None = None  # of a probability, with NaN counted as safe and as failed
    _failure: str = ""  # the first exception of a host function that counted as NaN
    error_parts: dict[str, PyTree] = None  # type: ignore[assignment]
    _contrasts: PyTree = None  # like `value` with a first axis: see `scatter`
    _method: Array | None = None  # see `spelled`
    _key: Array | None = None  # the words of its key, or of the keys of the runs that it combines
    _problem: Any = None  # a `Fingerprint`
    _places: Array | None = None  # of the samples: see `loop.Kept`
    _run: Any = None  # what an automatic estimator needs to go on

    @property
    def method(self) -> Any:
        """The name of the learner that was used, outside a trace. A batch has an array of them."""
        if is_traced(self._method):
            raise TypeError("`method` is a string, and so is known only outside jit and vmap.")
        letters = np.asarray(spelled("") if self._method is None else self._method)
        names = np.ascontiguousarray(letters).view(f"S{_LETTERS}")[..., 0].astype(str)
        return names if names.ndim else str(names)

    @property
    def ok(self) -> Array:
        """Whether no trouble was seen."""
        return self.status == 0

    @property
    def message(self) -> str:
        """What went wrong and what to try. For a batch, it is of the first in trouble.

        When `ok` it is empty, unless a host function raised where that does not matter.
        """
        status = np.asarray(self.status)
        failure = self._failure and f" The first call that failed raised {self._failure}"
        if not status.any():
            return failure.strip()
        at = np.unravel_index(np.argmax(status != 0), status.shape)
        facts = {
            "count": np.asarray(self.faults.number)[at],
            "point": np.array2string(np.asarray(self.faults.point)[at], threshold=12),
            "ess": np.asarray(self.ess)[at],
            "tail": np.asarray(self.tail_index)[at],
            "outputs": zero_outputs(
                *jax.tree.map(lambda own: np.asarray(own)[at], (self.value, self.stderr))
            ),
        }
        text = " Also, ".join(REMEDIES[bit].format(**facts) for bit in Status(int(status[at])))
        if status[at] & POOR_FIT and self._sites and self._axis_misfits is not None:
            text += _at_fault(self._sites, np.asarray(self._axis_misfits)[at])
        if status[at] & Status.NONFINITE and self._bounds is not None:
            low, high = np.clip(np.asarray(self._bounds)[at], 0, 1)
            text += (
                f" The probability is about {low:.4g} if NaN counts as safe, and {high:.4g} if it "
                "counts as failed."
            )
        return text + failure

    @lenient
    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """The Student-t interval `(low, high)` of the Monte Carlo error, each shaped like `value`.

        It says how well `value` has been computed, and shrinks as `n` grows. It is not a credible
        interval: for one of those, see `quantile`.
        """
        _check_level(level)
        t = student_quantile(self.dof, level)

        def end(sign: float) -> PyTree:
            return jax.tree.map(
                lambda v, e: v + sign * t * e * (1 + 1j if jnp.iscomplexobj(v) else 1),
                self.value,
                self.stderr,
            )

        return end(-1), end(1)

    def summary(self, level: float = 0.95) -> str:
        """A table of the values and their errors, with what else is known of them.

        A posterior adds each deviation and the log evidence. If samples were kept, it adds each
        median and the central credible interval of this `level`.
        """
        _check_level(level)
        return summary(self, level)

    @lenient
    def quantile(self, levels: Numbers) -> "Estimate":
        """An estimate of each output's quantiles under the target, with the `levels` first.

        For a posterior, `quantile([0.025, 0.975])` gives the 95% credible intervals, and its
        `stderr` their Monte Carlo error. It needs `keep_samples=True`.
        """
        if np.ndim(self.status):
            return jax.vmap(lambda own: own.quantile(levels))(self)
        return announce(derived.quantiles(self, levels), self.status)

    @lenient
    def resample(self, key: Key, n: int) -> PyTree:
        """`n` equally weighted draws from the target, by systematic resampling of `samples`.

        The target is the posterior, the inputs' distribution, or for `integrate` the uniform one
        on the domain. It is not weighted by `f`: for that, see `events`. The draws are points
        `(n, d)`, or for `posterior` shaped like `value` with a first axis of `n`.
        """
        samples = derived.kept_samples(self)
        chosen = derived.shuffled(as_key(key), samples.log_weights, as_count(n, "n"))
        return jax.tree.map(
            lambda own: own[chosen], samples.values if self.named else samples.points
        )

    @lenient
    def events(self, key: Key, n: int) -> Array:
        """`n` equally weighted points `(n, d)`, in proportion to `|f|` times the target's density.

        For `probability` they are failing points. They are resampled from `samples`, so points
        repeat once `n` nears `ess`. With no nonzero value to draw by, they are NaN.
        """
        logs = derived.event_weights(samples := derived.kept_samples(self))
        chosen = derived.shuffled(as_key(key), logs, as_count(n, "n"))
        return jnp.where(logs.max() > -np.inf, samples.points[chosen], np.nan)

    def to_arviz(self, key: Key, n: int) -> Any:
        """The draws of `resample` as one chain for ArviZ, with the model's coordinates."""
        return derived.as_arviz(self.resample(key, n), self._axes)

    @lenient
    def apply(self, function: Callable[[PyTree], PyTree]) -> "Estimate":
        """An estimate of `function(value)`, whose error bar counts the outputs' correlations.

        `function` is written with `jax.numpy`. The error bar is that of its tangent, so it should
        be nearly linear across the error bars of `value`. A result that is not finite is flagged.

        Examples:
            >>> import jnis
            >>> both = jnis.integrate(lambda x: jnp.array([x[0] ** 2, x[0]]), (0, 1), key=0, n=128)
            >>> round(float(both.apply(lambda v: v[0] / v[1]).value), 2)
            0.67
        """
        if np.ndim(self.status):
            return jax.vmap(lambda own: own.apply(function))(self)
        if self.error_parts is None:
            raise ValueError("An Estimate from an earlier release does not hold its correlations.")
        value, parts, contrasts = delta.carried(
            function, self.value, self.error_parts, self._contrasts
        )
        new = derived.in_place_of(self, value, parts, contrasts)
        return new.flagged(_is_broken(new) & self.ok, Status.NONFINITE)

    def as_probability(self) -> "Estimate":
        """With its value brought into [0, 1], and the reliability index of that."""
        value, index = _value_and_index(self.value)
        return self.replace(value=value, reliability_index=index)

    def widened(self, part: str, error: PyTree, tolerance: Tolerance | None) -> "Estimate":
        """A copy with `error`, shaped like `stderr`, added to this part of its error bar."""
        own, stderr = (
            jax.tree.map(jnp.hypot, old, error) for old in (self.error_parts[part], self.stderr)
        )
        wider = self.replace(stderr=stderr, error_parts=self.error_parts | {part: own})
        return wider if tolerance is None else wider.held_to(tolerance)

    def held_to(self, tolerance: Tolerance) -> "Estimate":
        """A copy that is flagged unless every 95% half-width is within `(rtol, atol)`."""
        (rtol, atol), t = tolerance, student_quantile(self.dof)
        wide = jax.tree.map(
            lambda v, e: (t * e > atol + rtol * abs(v)).any(), self.value, self.stderr
        )
        return self.flagged(jnp.stack(jax.tree.leaves(wide)), Status.TOLERANCE_NOT_MET)

    def flagged(self, condition: Array, status: Status) -> "Estimate":
        """A copy with `status` set if `condition` holds."""
        return self.replace(status=self.status | flag(condition, status))

    def __repr__(self) -> str:
        leaves = jax.tree.leaves((self.value, self.stderr, self.status))
        if is_traced(leaves) or not all(
            isinstance(a, Array | np.ndarray | np.generic) for a in leaves
        ):
            return f"Estimate(value={self.value}, stderr={self.stderr})"
        text = jax.tree.map(lambda v, e: Text(_format_array(v, e)), self.value, self.stderr)
        trouble = Status(int(np.bitwise_or.reduce(np.ravel(self.status))))
        return f"{text!r}  [{trouble.name}]" if trouble else repr(text)


def _check_level(level: float) -> None:
    if not 0 < level < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.95; got {level}.")


def _is_broken(estimate: Estimate) -> Any:
    """Whether a value or an error bar is NaN or infinite. Outside a trace this compiles nothing."""
    own = estimate.value, estimate.stderr, estimate.log_evidence, estimate.log_evidence_stderr
    numbers = jax.tree.leaves(detached(own))
    module: Any = jnp if is_traced(numbers) else np
    return ~module.isfinite(module.hstack([a.ravel() if a.ndim > 1 else a for a in numbers])).all()


def _at_fault(sites: tuple[tuple[str, int], ...], misfits: np.ndarray) -> str:
    """A sentence that names the sites with most of the misfit."""
    names, sizes = zip(*sites, strict=True)
    shares = np.array([part.sum() for part in np.split(misfits, np.cumsum(sizes)[:-1])])
    worst = [f"`{names[i]}`" for i in np.argsort(-shares)[:3] if shares[i] > shares.max() / 3]
    return f" The proposal fits worst at {', '.join(worst)}." if worst else ""


@jit
def at_most_one(value: Array) -> Array:
    """A probability's estimate brought into [0, 1], with its gradient unchanged."""
    return value + jax.lax.stop_gradient(jnp.clip(value, 0, 1) - value)


@step(once=True)
def _value_and_index(value: Array) -> tuple[Array, Array]:
    """The estimate brought into [0, 1] with its gradient unchanged, and `-Φ⁻¹` of it."""
    value = at_most_one(value)
    index = jnp.where(
        value == 0, np.inf, jnp.where(value == 1, -np.inf, normal_score(1 - value, value))
    )
    return value, index.astype(value.dtype)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however many of our wrappers lie in between."""
    here = inspect.currentframe()
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(here))
    ours = itertools.takewhile(lambda name: name.partition(".")[0] == "jnis", modules)
    warnings.warn(message, category, stacklevel=len(list(ours)) + 1)


def announce(estimate: Estimate, known: Any = 0) -> Estimate:
    """Warn of trouble beyond what is `known`, unless the status is traced.

    An `ok` result holds finite numbers only.
    """
    if is_traced(broken := _is_broken(estimate)) or broken:
        estimate = estimate.flagged(broken & estimate.ok, Status.PRECISION)
    if not is_traced(estimate.faults.number) and np.any(np.asarray(estimate.faults.number)):
        estimate = estimate.replace(_failure=first_tolerated(estimate.faults.point))
    if not is_traced(estimate.status) and np.any(np.asarray(estimate.status) != known):
        still = jax.lax.stop_gradient(estimate) if is_traced(estimate) else estimate
        warn(f"Unreliable estimate: {still.message}", EstimateWarning)
    return estimate


def _format_array(value: PyTree, stderr: PyTree) -> str:
    value, stderr = np.asarray(value), np.asarray(stderr)
    if not value.ndim:
        return _format(value.item(), stderr.item())
    return np.array2string(
        np.arange(value.size).reshape(value.shape),
        formatter={"int": lambda i: _format(value.flat[i].item(), stderr.flat[i].item())},
        separator=", ",
        threshold=24,
    )


def _format(value: float | complex, error: float) -> str:
    """The error to one digit, or two if it starts with 1 or 2, and the value to match."""
    if not (math.isfinite(abs(value)) and 0 < error < math.inf):
        return f"{value:.6g} ± {error:.2g}"
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= power < 6 else max(power, -307)
    value, error = value / 10.0**power, error / 10.0**power
    digits = max(0, -math.floor(math.log10(error / 2.95)))
    text = f"{value:.{digits}f} ± {error:.{digits}f}"
    return f"({text})e{power:+03d}" if power else text
