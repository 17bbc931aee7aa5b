"""Which inputs matter: Sobol' indices."""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jnis.automatic import run
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.objective import Objective
from jnis.chaos import inputs, regression
from jnis.chaos.basis import GRID, Variables, products, tabulated
from jnis.chaos.indices import indices, paired
from jnis.chaos.regression import MOST_POINTS, Data, Model
from jnis.core import control
from jnis.core.compiling import apart, detached, step
from jnis.core.inputs import real_dtype
from jnis.core.inversion import in_chunks
from jnis.core.numerics import dot, normal_score
from jnis.core.pytree import stacked, take
from jnis.core.types import DistributionLike, Key, UserFunction
from jnis.distributions.adapters import as_distribution
from jnis.distributions.base import Distribution
from jnis.distributions.copula import is_marginal
from jnis.distributions.independent import Independent
from jnis.engine.diagnostics import flag, hill_index
from jnis.engine.entry import entered, estimator, with_probes
from jnis.engine.errors import combined
from jnis.engine.estimate import Estimate, History, announce, spelled
from jnis.engine.options import Options, SharedOptions, parse_options, require_budget
from jnis.engine.precision import Audit, audited
from jnis.engine.scatter import GROUPS
from jnis.engine.status import Status
from jnis.engine.sums import Batch, Faults, find_faults
from jnis.functions.host_calls import spent_on_probes
from jnis.functions.integrand import Layout
from jnis.interface.stages import fingerprint
from jnis.points.bits import key_words
from jnis.points.sets import generate

_LEAST, _MOST = 32, 2**20  # evaluations
_MOST_AXES = 256
_UNEXPLAINED = 1e-2  # with less of the variance left to the points, a heavy tail does no harm


class _Sizes(NamedTuple):
    """The evaluations. The second part is more plain points, or pairs if the function is rough."""

    known: int  # plain points that an earlier run has evaluated
    first: int
    second: int
    pairs: int

    @classmethod
    def of(cls, spare: int, known: int, dim: int) -> "_Sizes":
        total = min(spare, _MOST) + known
        first = max(min(total // 2, MOST_POINTS), known)
        pairs = (total - first) // (dim + 2) // GROUPS * GROUPS
        second = max(min(total, MOST_POINTS) - first, pairs * (dim + 2))
        return cls(known, first, second, pairs)

    @property
    def capacity(self) -> int:
        return regression.capacity(self.first + self.second)


@step(0, 1, 2, once=True)
def _scores(design: Any, sizes: _Sizes, dim: int, key: Array) -> tuple[Array, Array]:
    """The plain points, and the second part as pairs. A larger budget begins with the same ones."""
    count = max(sizes.first + sizes.second, sizes.capacity)
    u = generate(design, key, count, dim).T
    both = generate(design, jax.random.fold_in(key, sizes.known), max(sizes.pairs, 8), 2 * dim).T
    pairs = paired(*jnp.split(both[:, : sizes.pairs], 2))
    pairs = jnp.hstack([pairs, u[:, sizes.first + pairs.shape[1] : sizes.first + sizes.second]])
    return normal_score(u, 1 - u), normal_score(pairs, 1 - pairs)


def _variables(base: Distribution, on_grid: Array | None, z: Array, x: Array) -> Variables:
    """A stack of those that may suit."""
    found = [usual := Variables.of_scores(z, inputs.bounded_axes(base))]
    found += [] if on_grid is None else [inputs.of_inputs(base, on_grid, x, usual)]
    return jax.tree.map(lambda *own: jnp.stack(own), *found)


class _Fit(NamedTuple):
    model: Model
    basis: Array  # which of the variables it is of
    unexplained: Array  # the largest share of any output's variance


@step()
def _first_fit(
    base: Distribution, on_grid: Array | None, z: Array, x: Array, targets: Array, count: Array
) -> tuple[Data, Model, Array, Array]:
    ones, wanted = jnp.ones_like(z[0]), jnp.bool_(True)
    variables = _variables(base, on_grid, z, x)
    models = lax.map(
        lambda own: regression.fitted(Data(own, ones, targets, count), wanted), variables
    )
    best = jnp.argmin(jnp.log(models.errors + np.finfo(z.dtype).tiny).sum(1))
    model = take(models, best)
    return Data(take(variables, best), ones, targets, count), model, model.is_cramped(count), best


@step(once=True)
def _unexplained(model: Model) -> Array:
    shares = model.errors / ((model.coefficients[:, 1:] ** 2).sum(1) + model.errors)
    return jnp.nan_to_num(shares).max()


def _fitted(*given: Any) -> _Fit:
    data, first, cramped, basis = _first_fit(*given)
    model = regression.in_full(data, first, cramped)
    return _Fit(model, basis, _unexplained(model))


@step(0, once=True)
def _concluded(
    sizes: _Sizes,
    layout: Layout,
    fit: _Fit,
    given: tuple[Any, ...],
    values: Array,
    units: Array,
    rough: Array,
) -> Estimate:
    """`given` are the inputs' distribution and grid, and the second part's scores and points."""
    (base, on_grid, z, x), dim, targets = given, given[0].dim, _padded(values / units, sizes)
    residuals = None
    if count := sizes.pairs * (dim + 2):

        def predicted(both: Array) -> Array:
            variables = take(_variables(base, on_grid, *jnp.split(both.T, 2)), fit.basis)
            return dot(coefficients, products(tabulated(variables)[0], fit.model.terms)).T

        coefficients = fit.model.linear_in(targets)
        own = in_chunks(predicted, jnp.vstack([z, x]).T[:count], MOST_POINTS).T
        residuals = values[:, sizes.first : sizes.first + count] / units - own
    used = jnp.where(rough, sizes.first, min(sizes.first + sizes.second, sizes.capacity))
    found, contrasts, missed = indices(fit.model, targets, used, residuals, rough)
    scales = jnp.vstack([units.T, units.T**2, jnp.ones((2 * dim, len(units)), units.dtype)])
    # Rounding moves each value by a share of itself, and so the parts of their spread by more.
    spread = jnp.sqrt(lax.stop_gradient(found[1]))
    rounding = 8 * layout.eps * jnp.vstack([1 + 0 * spread, spread, 1 / spread + 0 * missed[2:]])
    varies = spread > 30 * layout.eps
    found = found.at[2:].multiply(varies)

    def named(rows: Array) -> dict[str, Any]:
        rows = rows * scales
        first, total = jnp.split(rows[..., 2:, :], 2, -2)
        own = {"mean": rows[..., 0, :], "variance": rows[..., 1, :], "first": first, "total": total}
        return jax.tree.map(layout.restore, own)

    parts = {"sampling": combined(abs(lax.stop_gradient(contrasts))), "model": missed}
    parts["rounding"] = jnp.where(varies, rounding, 0)
    sound, still = jnp.isfinite(values).all(), lax.stop_gradient(values / units)
    squares = (still - still.mean(1, keepdims=True))[:, : sizes.first] ** 2
    tail, heavy = hill_index(jnp.pad(squares, ((0, 0), (0, 65))), jnp.int32(sizes.first))
    status = flag(~varies, Status.NO_VARIANCE)
    status |= flag(heavy & (tail > 1) & (fit.unexplained > _UNEXPLAINED), Status.HEAVY_TAIL)
    value, stderr = (
        named(jnp.where(sound, found, np.nan)),
        named(combined(jnp.stack(list(parts.values())))),
    )
    n_evals, ess = jnp.int32(values.shape[1] - sizes.known), used.astype(units.dtype)
    return Estimate(
        value=value, stderr=stderr, n_evals=n_evals, ess=ess,
        tail_index=tail.max().astype(ess.dtype),
        status=jnp.where(sound, status, np.int32(Status.NONFINITE)), proposal=None,
        history=stacked(History(n_evals, value, stderr, ess)), log_evidence=None,
        log_evidence_stderr=None, samples=None, faults=None, dof=GROUPS - 1,
        error_parts={name: named(own) for name, own in parts.items()}, _contrasts=named(contrasts),
        _method=jnp.where(rough, spelled("pairs"), spelled("polynomial")),
    )  # fmt: skip


def _padded(rows: Array, sizes: _Sizes) -> Array:
    """The first columns that a fit can hold."""
    return jnp.pad(rows, ((0, 0), (0, max(sizes.capacity - rows.shape[1], 0))))[:, : sizes.capacity]


def _analysed(objective: Objective, first: Estimate | None, options: Options) -> Estimate:
    known = (
        np.zeros((objective.layout.width, 0), real_dtype()) if first is None else first._run.model
    )
    spare, dim = options.n - run.spent_by(first) - spent_on_probes(), objective.dim
    if first is None:
        require_budget(options.n, _LEAST + spent_on_probes())
    elif spare < _LEAST:
        return first
    sizes, evaluator, base = (
        _Sizes.of(spare, known.shape[1], dim),
        Evaluator(objective),
        detached(objective.base),
    )
    key = options.key if first is None else jax.random.wrap_key_data(first._run.kept)
    plain, pairs = _scores(options.design, sizes, dim, key)
    on_grid, x = None, detached(evaluator.place(plain[:, : sizes.capacity]).x)
    if inputs.has_own_polynomials(base):
        on_grid = detached(evaluator.place(np.tile(GRID, (dim, 1)).astype(x.dtype)).x)  # type: ignore[arg-type]

    def evaluated(z: Array, earlier: Any) -> tuple[Array, Array]:
        if not z.shape[1]:
            return z, earlier
        seen = evaluator.evaluate(z, z.shape[1], 1)
        return detached(seen.placed.x), jnp.hstack([earlier, seen.values])

    def fitted(values: Array, count: int) -> _Fit:
        given = (
            base,
            on_grid,
            plain[:, : sizes.capacity],
            x,
            _padded(detached(values) / units, sizes),
        )
        return apart(lambda: _fitted(*given, np.int32(min(count, sizes.capacity))))

    values = evaluated(plain[:, sizes.known : sizes.first], known)[1]
    units = jnp.nan_to_num(abs(detached(values)), posinf=0).max(1, keepdims=True)
    units = jnp.where(units > 0, units, 1)
    fit = fitted(values, sizes.first)
    # Pairs measure the residual's parts to within its share over the root of their number.
    rough = (fit.unexplained * sizes.pairs > 1) | (sizes.first == MOST_POINTS and sizes.pairs > 0)
    z = jnp.where(rough, pairs, plain[:, sizes.first : sizes.first + sizes.second])
    second, values = evaluated(z, values)
    fit = control.cond(rough, lambda: fit, functools.partial(fitted, values, values.shape[1]))
    estimate = _concluded(
        sizes, objective.layout, fit, (base, on_grid, z, second), values, units, rough
    )
    points = jnp.hstack([x[:, : sizes.first], second]).T
    faults = find_faults(Batch(points, jnp.zeros_like(points[:, 0]), detached(values)))
    estimate = estimate.replace(faults=faults, proposal=objective.base)
    if (audit := Audit.of(objective.f, base)) is not None:
        estimate = _audited(estimate, audit, points[:_LEAST], options)
    estimate = (
        estimate.replace(_key=key_words(key)) if first is None else run.after(first, estimate)
    )
    kept = sizes.first if isinstance(rough, jax.core.Tracer) or rough else MOST_POINTS
    own = run.Run(options.n, 0, model=detached(values)[:, :kept], kept=jax.random.key_data(key))
    return estimate.replace(_run=own)


def _audited(estimate: Estimate, audit: Audit, points: Array, options: Options) -> Estimate:
    """With the flag that the test of precision gives the mean."""
    own = {name: getattr(estimate, name)["mean"] for name in ("value", "stderr")}
    mean = estimate.replace(**own, error_parts={"rounding": own["stderr"]})
    witnesses = Faults(jnp.ones(len(points), np.int32), jnp.pad(points, ((0, 0), (0, 1))))
    found = audited(mean, audit, witnesses, jnp.int32(len(points)), options.replace(tolerance=None))
    return estimate.replace(status=found.status)


def _is_independent(base: Distribution) -> bool:
    if isinstance(base, Independent):
        return all(map(_is_independent, base.parts))
    factor = getattr(getattr(base, "scores", base), "factor", None)
    if isinstance(factor, np.ndarray) and factor.ndim == 2:
        return not np.tril(factor, -1).any()
    return base.dim == 1 or is_marginal(base)


@estimator(without=("control",))
def sobol_indices(
    f: UserFunction,
    distribution: DistributionLike,
    *,
    key: Key,
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The mean and variance of `f(X)`, and each input's share of that variance.

    They come from a sparse polynomial. If that explains too little, half of the budget goes to
    pairs of points, which measure the rest. A tolerance is tested, but does not end the run early.

    Args:
        f: `f(x, *args)` for one point of shape `(d,)`, giving real numbers in any shape.
        distribution: of the inputs, which must be independent.
        key: a JAX key or an int.
        resume: an earlier result of this problem, whose run goes on. `n` counts its calls too.

    Returns:
        An `Estimate` of `"mean"`, `"variance"`, `"first"` and `"total"`. A first-order index is the
        share that an input explains alone, and a total one includes its interactions. Both have
        the inputs along a first axis. `summary()` prints them.
    """
    base = as_distribution(distribution, "distribution", atoms=True)
    settings = parse_options(key, options, without=("control",)).replace(keep_samples=False)
    if not _is_independent(base):
        raise ValueError(
            "Sobol' indices need independent inputs, and those of `distribution` may be dependent. "
            "Pass a list of marginals, or write `f` in terms of independent inputs."
        )
    if base.dim > _MOST_AXES:
        raise ValueError(f"`sobol_indices` takes at most {_MOST_AXES} inputs, got {base.dim:,}.")
    with entered(base, resume):
        objective = Objective.of(f, None, base, settings.args).in_chunks(settings.chunk_size)
        if objective.layout.is_complex:
            raise ValueError("`f` must be real. Return its real and imaginary parts apart.")
        objective = objective.replace(domain=objective.domain.replace(scored=False))
        problem = fingerprint(objective, settings, "indices")
        if resume is not None:
            run.check_resumable(resume, problem, settings)
        estimate = with_probes(_analysed(objective, resume, settings)).replace(_problem=problem)
    estimate = objective.with_nesting_flagged(estimate)
    return announce(
        estimate if settings.tolerance is None else estimate.held_to(settings.tolerance)
    )
