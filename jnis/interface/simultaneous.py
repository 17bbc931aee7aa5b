"""Several integrals under different targets, from one sample (Tanadkithirun, chapter 4)."""

from collections.abc import Sequence
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jnis.core.pytree import Node, thaw
from jnis.core.types import (
    DistributionLike,
    Key,
    PyTree,
    UserFunction,
)
from jnis.distributions.mixture import Mixture, as_components
from jnis.engine.entry import estimator
from jnis.engine.estimate import Estimate, announce
from jnis.engine.options import SharedOptions, parse_options
from jnis.interface.functions import estimate_of


class _Reweighted(Node):
    """Each function, times its target's density over the mixture's."""

    functions: tuple[PyTree, ...]
    mixture: Mixture

    def __call__(self, x: Array, *args: PyTree) -> PyTree:
        log_terms = self.mixture._log_terms(x)
        ratios = jnp.exp(log_terms - self.mixture._blend(log_terms))
        outputs = [f(x, *args) for f in thaw(self.functions)]

        def weighted(*values: PyTree) -> Array:
            pairs = zip(ratios, values if len(values) > 1 else values * len(ratios), strict=True)
            return jnp.stack([jnp.where(ratio > 0, value, 0) * ratio for ratio, value in pairs])

        return jax.tree.map(weighted, *outputs)


@estimator()
def simultaneous_expectations(
    f: UserFunction | Sequence[UserFunction],
    targets: Sequence[DistributionLike],
    *,
    key: Key,
    proposal: DistributionLike | None = None,
    resume: Estimate | None = None,
    **options: Unpack[SharedOptions],
) -> Estimate:
    """The mean of `f` under each of `targets`, stacked along a new first axis.

    `f` is one function, or a list with one for each target. They share one proposal, learned
    towards `sqrt(Σ α_j f_j² p_j²)` unless given. The other arguments are as in `integrate`.
    """
    mixture = Mixture(as_components(targets, "targets"))
    functions = tuple(f) if isinstance(f, list | tuple) else (f,)
    if len(functions) not in (1, len(targets)):
        raise ValueError(f"`f` must be one function or {len(targets)}, got {len(functions)}.")
    settings = parse_options(key, options)
    return announce(
        estimate_of(
            "auto", _Reweighted(functions, mixture), None, mixture, proposal, resume, settings
        )
    )
