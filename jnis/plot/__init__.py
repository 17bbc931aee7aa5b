"""Plots of proposals and estimates. They need matplotlib, and each returns its `Figure`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from jnis.core.types import DistributionLike, Numbers
from jnis.core.weights import joint_weights, relative_terms
from jnis.distributions.adapters import as_distribution
from jnis.engine.estimate import Estimate
from jnis.engine.summary import has_indices
from jnis.points.sets import sobol

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["convergence", "exceedance", "indices", "marginals", "slice2d", "weights"]

_DRAWS = 2**15


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "jnis.plot needs matplotlib: `pip install matplotlib`, or install jnis's `plot` extra."
        ) from None
    columns = min(count, 4)
    rows = -(-count // columns)
    size = (max(3.6 * columns, 5.5), 3.4 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _importance(estimate: Estimate) -> np.ndarray:
    """What each kept point counts for: `|f| p / q`, or `p / q` when self-normalized."""
    if estimate.samples is None:
        raise ValueError("The weights were not kept; pass keep_samples=True to the estimator.")
    _, log_weights, values = estimate.samples
    rows = jax.vmap(lambda value: ravel_pytree(value)[0], out_axes=1)(values)
    sizes = abs(rows) if estimate.log_evidence is None else np.ones_like(log_weights)[None]
    sizes = np.where(log_weights > -np.inf, sizes, 0)
    return np.asarray(joint_weights(relative_terms(jax.numpy.asarray(sizes), log_weights)[0]))


def _subject(source: Any, samples: Any, weights: Any) -> tuple[Any, np.ndarray, Any, Any]:
    """The proposal, even draws from it, and the samples to show with their weights."""
    if isinstance(source, Estimate):
        if samples is None and source.samples is not None:
            samples, weights = source.samples.points, _importance(source)
        source = source.proposal
    proposal = as_distribution(source, "proposal")
    draws = np.asarray(proposal.transform(sobol(0, _DRAWS, proposal.dim)))
    if samples is not None:
        samples = np.asarray(samples, float).reshape(len(samples), -1)
        if samples.shape[1] != proposal.dim:
            raise ValueError(f"`samples` must have shape (m, {proposal.dim}), got {samples.shape}.")
    return proposal, draws, samples, None if weights is None else np.asarray(weights)


def _checked_axes(axes: Sequence[int], dim: int) -> list[int]:
    if not len(axes) or not all(0 <= axis < dim for axis in axes):
        raise ValueError(f"`axes` must be axes below {dim}, got {tuple(axes)}.")
    return list(axes)


def _range(column: np.ndarray) -> tuple[float, float]:
    """Nearly all of the draws, but not the far reaches of a heavy or defensive tail."""
    least, low, high, most = np.quantile(column, [0.0005, 0.03, 0.97, 0.9995])
    return max(least, low - (high - low) / 2), min(most, high + (high - low) / 2)


def marginals(
    proposal: DistributionLike | Estimate,
    samples: Numbers | None = None,
    weights: Numbers | None = None,
    *,
    axes: Sequence[int] | None = None,
) -> "Figure":
    """Marginal densities of a distribution or of an `Estimate`'s proposal, over any samples.

    An estimate's own kept samples are shown by default. So are only the first 12 axes.
    """
    proposal, draws, samples, weights = _subject(proposal, samples, weights)
    axes = _checked_axes(range(min(proposal.dim, 12)) if axes is None else axes, proposal.dim)
    figure, panels = _panels(len(axes))
    for panel, axis in zip(panels, axes, strict=True):
        edges = np.linspace(*_range(draws[:, axis]), 81)
        if samples is not None:
            mass = np.ones(len(samples)) if weights is None else weights
            heights = np.histogram(samples[:, axis], edges, weights=mass / mass.sum())[0]
            label = "samples" if weights is None else "weighted samples"
            panel.stairs(heights / np.diff(edges), edges, fill=True, color="0.8", label=label)
        if proposal.dim == 1 or hasattr(proposal, "marginal"):
            x = np.linspace(edges[0], edges[-1], 600)
            one = proposal if proposal.dim == 1 else proposal.marginal(axis)
            density = np.exp(one.log_prob(x[:, None]))
        else:
            x = (edges[1:] + edges[:-1]) / 2
            density = np.histogram(draws[:, axis], edges)[0] / len(draws) / np.diff(edges)
        panel.plot(x, density, label="proposal")
        panel.set(xlabel=f"x[{axis}]", ylabel="density", ylim=(0, None))
    panels[0].legend()
    return figure


def slice2d(
    proposal: DistributionLike | Estimate,
    samples: Numbers | None = None,
    *,
    axes: Sequence[int] = (0, 1),
    at: Numbers | None = None,
) -> "Figure":
    """The density on a plane through the point `at` (by default the medians), under any samples."""
    proposal, draws, samples, _ = _subject(proposal, samples, None)
    first, second = _checked_axes(axes, proposal.dim)
    mesh = np.meshgrid(*(np.linspace(*_range(draws[:, axis]), 160) for axis in (first, second)))
    x = np.tile(np.median(draws, 0) if at is None else np.asarray(at, float), (*mesh[0].shape, 1))
    x[..., first], x[..., second] = mesh
    figure, (panel,) = _panels(1)
    image = panel.pcolormesh(*mesh, np.exp(proposal.log_prob(x)), cmap="Blues")
    figure.colorbar(image, label="proposal density")
    if samples is not None:
        shown = samples[np.random.default_rng(0).permutation(len(samples))[:600]]
        panel.plot(
            shown[:, first], shown[:, second], ".", color="C1", ms=2, scalex=False, scaley=False
        )
    panel.set(xlabel=f"x[{first}]", ylabel=f"x[{second}]")
    return figure


def convergence(estimate: Estimate, *, output: int = 0) -> "Figure":
    """By round: the estimate of one flattened `output`, its error, and the effective share."""
    history = estimate.history
    value, stderr = (
        np.asarray(jax.vmap(lambda row: ravel_pytree(row)[0][output])(part)).real
        for part in (history.value, history.stderr)
    )
    spent = np.cumsum(history.n_evals)
    figure, panels = _panels(3)
    panels[0].errorbar(spent, value, 2 * stderr, fmt=".", label="each round ± 2 errors")
    panels[0].axhline(value[-1], color="C1", lw=1, label="final stage")
    panels[0].legend()
    panels[1].semilogy(spent, np.where(stderr > 0, stderr, np.nan), ".-")
    panels[2].plot(spent, np.asarray(history.ess) / np.asarray(history.n_evals), ".-")
    for panel, label in zip(panels, ("value", "standard error", "effective share"), strict=True):
        panel.set(xlabel="evaluations", ylabel=label, xscale="log")
    return figure


def weights(estimate: Estimate) -> "Figure":
    """The spread of the final stage's weights, and how few of them carry their sum.

    They include `|f|`, unless the estimator is self-normalized.
    """
    relative = np.sort(_importance(estimate))[::-1]
    relative /= relative.mean()
    figure, (spread, carried) = _panels(2)
    spread.hist(np.log10(np.maximum(relative, 1e-6)), bins=60, log=True)
    spread.set(xlabel="log10(weight / mean)", ylabel="points")
    rank = np.arange(1, len(relative) + 1)
    carried.loglog(rank, np.cumsum(relative) / len(rank), label="these weights")
    carried.loglog(rank, rank / len(rank), "--", color="0.5", label="equal weights")
    carried.set(xlabel="largest weights", ylabel="share of the sum")
    carried.legend()
    ess, tail = float(estimate.ess), float(estimate.tail_index)
    figure.suptitle(f"effective sample size {ess:,.0f}, tail index {tail:.2f}")
    return figure


def indices(estimate: Estimate, names: Sequence[str] | None = None, *, output: int = 0) -> "Figure":
    """The Sobol' indices of one flattened `output`, by the inputs' `names`, with 95% intervals."""
    if not has_indices(estimate):
        raise ValueError("`estimate` must be a result of jnis.sobol_indices.")
    dim = len(jax.tree.leaves(estimate.value["first"])[0])
    names = [f"x[{axis}]" for axis in range(dim)] if names is None else list(names)
    if len(names) != dim:
        raise ValueError(f"`names` must have {dim} entries, one for each input; got {len(names)}.")
    figure, (panel,) = _panels(1)
    figure.set_figheight(max(3.4, 0.4 * dim))
    for shift, kind, label in (-0.2, "first", "first order"), (0.2, "total", "total"):
        value, low, high = (
            np.clip(jax.vmap(lambda row: ravel_pytree(row)[0][output])(own[kind]), 0, 1)
            for own in (estimate.value, *estimate.interval())
        )
        panel.barh(
            np.arange(dim) + shift, value, 0.4, xerr=[value - low, high - value], label=label
        )
    panel.set(
        yticks=range(dim), yticklabels=names, ylim=(dim - 0.4, -0.6), xlabel="share of the variance"
    )
    panel.legend()
    return figure


def exceedance(estimate: Estimate, thresholds: Numbers | None = None) -> "Figure":
    """The probability of exceeding each loss, with the 95% band of the Monte Carlo error.

    `estimate` is of `jnis.exceedance`, `quantile` or `shortfall`. It knows its `thresholds` or its
    levels, so these are needed only if it has been through `apply` or `combine`.
    """
    aims = getattr(estimate._run, "aims", None)
    if thresholds is None and aims is None:
        raise ValueError("`estimate` must be a result of jnis.exceedance, quantile or shortfall.")
    figure, (panel,) = _panels(1)
    rows = estimate.value, *estimate.interval()
    if aims is None or aims.thresholds is not None:
        losses = np.ravel(aims.thresholds if aims and thresholds is None else thresholds)  # type: ignore[arg-type]
        value, low, high = (np.ravel(own)[np.argsort(losses)] for own in rows)
        panel.plot(np.sort(losses), value, ".-")
        panel.fill_between(np.sort(losses), low, high, alpha=0.3)
    else:
        tails = np.where(aims.levels.signs > 0, aims.levels.tails, 1 - aims.levels.tails)
        for name in ("quantile", "shortfall")[: 1 + aims.excess]:
            value, low, high = (
                np.ravel(own[name] if aims.excess else own)[np.argsort(tails)] for own in rows
            )
            panel.plot(value, np.sort(tails), ".-", label=name)
            panel.fill_betweenx(np.sort(tails), low, high, alpha=0.3)
        panel.legend()
    panel.set(xlabel="loss", ylabel="probability of exceeding it", yscale="log")
    return figure
