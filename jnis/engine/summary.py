"""An estimate as a table."""

from typing import Any

import jax
import numpy as np

from jnis.core.types import PyTree


class Text(str):
    """A string that shows as itself at a prompt."""

    __repr__ = str.__str__


def _names(tree: PyTree) -> list[str]:
    """One for each number."""
    names = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
        for index in np.ndindex(np.shape(leaf)):
            names.append(f"{name}[{','.join(map(str, index))}]" if index else name)
    return names


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def zero_outputs(value: PyTree, stderr: PyTree) -> str:
    """Names the first few outputs that are 0 with no error, if there are several outputs."""
    names, zero = np.array(_names(value)), (_flat(value) == 0) & (_flat(stderr) == 0)
    shown = ", ".join(f"`{name}`" for name in names[zero][:3]) + " and more" * int(zero.sum() > 3)
    return f" for {shown or 'some output'}" * (len(names) > 1)


def _quantiles(values: PyTree, weights: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    columns = np.hstack([np.reshape(a, (len(weights), -1)) for a in jax.tree.leaves(values)]).real
    used = weights > 0
    if not used.any():
        return np.full((len(levels), columns.shape[1]), np.nan)
    return np.quantile(columns[used], levels, 0, weights=weights[used], method="inverted_cdf")


def _table(names: list[str], columns: dict[str, np.ndarray]) -> list[str]:
    cells = [["", *names]]
    for title, numbers in columns.items():
        digits = 2 if title.endswith("error") else 7 if title in ("mean", "value") else 4
        cells.append([title, *(f"{number:.{digits}g}" for number in numbers)])
    widths = [max(map(len, column)) for column in cells]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, rest, widths[1:])])
        for name, *rest in zip(*cells, strict=True)
    ]


def _by_input(estimate: Any) -> list[str]:
    """The mean, the variance and a table of Sobol' indices, for each output."""
    lines, names = [], _names(estimate.value["mean"])

    def rows(tree: PyTree) -> np.ndarray:
        return np.hstack([np.reshape(a, (len(a), -1)) for a in jax.tree.leaves(tree)]).T

    both = estimate.value, estimate.stderr
    for i, name in enumerate(names):
        lines += [name] * (len(names) > 1)
        for title in ("mean", "variance"):
            value, error = (_flat(own[title])[i] for own in both)
            lines.append(f"{title} {value:.7g} ± {error:.2g}")
        columns = {
            f"{title}{suffix}": rows(own[title])[i]
            for title in ("first", "total")
            for suffix, own in zip(("", " error"), both, strict=True)
        }
        lines += _table(_names({"x": columns["first"]}), columns)
    return lines


def has_indices(estimate: Any) -> bool:
    """Whether it is of `sobol_indices`."""
    value = estimate.value
    named = isinstance(value, dict) and set(value) == {"mean", "variance", "first", "total"}
    return named and "model" in (estimate.error_parts or ())


def summary(estimate: Any, level: float) -> str:
    """See `Estimate.summary`."""
    if np.ndim(estimate.status):
        raise ValueError("This is a batch of estimates. Take one: jax.tree.map(lambda a: a[i], e).")
    is_posterior = estimate.log_evidence is not None
    columns = {
        "mean" if is_posterior else "value": _flat(estimate.value),
        "error": _flat(estimate.stderr),
    }
    if estimate.std is not None:
        columns["sd"] = _flat(estimate.std)
    if is_posterior and estimate.samples is not None:
        levels = (1 - level) / 2, 0.5, (1 + level) / 2
        found = _quantiles(estimate.samples.values, np.asarray(estimate.samples.weights), levels)
        columns |= {f"{100 * own:.6g}%": row for own, row in zip(levels, found, strict=True)}
    lines = (
        _by_input(estimate) if has_indices(estimate) else _table(_names(estimate.value), columns)
    )
    if is_posterior and estimate.samples is not None:
        lines.append(
            f"The outer quantiles bound the {100 * level:.6g}% credible interval; `error` is the "
            "mean's Monte Carlo error."
        )
    if is_posterior:
        lines.append(
            f"log evidence {estimate.log_evidence:.6f} ± {estimate.log_evidence_stderr:.2g}"
        )
    if estimate.reliability_index is not None:
        lines.append(f"reliability index {estimate.reliability_index:.4f}")
    if estimate.design_point is not None:
        point, factors = estimate.design_point, estimate.importance_factors
        lines += _table(_names({"x": point}), {"design point": point, "importance": factors})
    lines.append(
        f"{int(estimate.n_evals):,} evaluations, effective sample size {estimate.ess:,.0f}"
    )
    if not estimate.ok:
        lines.append(f"Unreliable: {estimate.message}")
    return Text("\n".join(lines))
