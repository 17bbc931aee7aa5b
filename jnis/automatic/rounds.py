"""One batch of the pilot: draw, evaluate, and judge the proposal by it."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jnis.arrays import held, xp
from jnis.automatic.candidates.base import Candidate
from jnis.automatic.evaluator import Evaluator
from jnis.automatic.schedule import PARTS
from jnis.engine.options import Options
from jnis.engine.pilot import Round, review, usable
from jnis.engine.sums import Batch
from jnis.numerics import dot
from jnis.weights import centre, effective_size, relative_terms

SMOOTH = 1e-5  # a trial's variance that only a smooth integrand reaches
_TRUSTED = 50  # effective points, from which a batch's own error bar is believed


class Trial(NamedTuple):
    """What a batch showed of its proposal, relative to the size of the integrand."""

    variance: Array  # of the mean of one of its parts
    largest: Array  # term
    scatter: Array  # the variance of the terms' sizes
    need: Array  # evaluations that would meet the tolerance


class Seen(NamedTuple):
    """An evaluated batch."""

    z: Array
    log_proposal: Array
    batch: Batch
    margins: Array | None
    summary: Round
    trial: Trial


def run_batch(evaluator: Evaluator, proposal: Candidate, u: Array, options: Options) -> Seen:
    """Draw from `proposal` with the uniforms `u`, and evaluate."""
    z = proposal.draw(u)
    log_proposal, control = proposal.weigh(z)
    sight = held(evaluator.sight(z))
    batch = evaluator.batch(sight, log_proposal, z)._replace(controls=control)
    return Seen(
        z,
        log_proposal,
        batch,
        sight.margins,
        *judge(batch, evaluator.objective.self_normalized, options),
    )


def judge(batch: Batch, normalized: bool, options: Options) -> tuple[Round, Trial]:
    """Measure the estimator that the final stage would use, control variates included."""
    summary, control = review(batch, normalized), batch.controls
    assert control is not None
    values, log_weights = usable(batch)
    mean = centre(values, log_weights)[0][:, None] if normalized else 0
    values = xp.concatenate([values - mean, xp.ones_like(values[:1])]) if normalized else values
    terms, log_units = relative_terms(values, log_weights)
    size = abs(terms).mean(1, keepdims=True)
    scatter, ess = (terms / size).var(1), effective_size(abs(terms)).min()
    sizes = xp.sqrt(((terms / xp.where(size > 0, size, 1)) ** 2).mean(0))
    terms_largest = sizes.max()
    terms = terms.reshape(len(terms), -1, len(control)).sum(1)
    if batch.baseline is not None:
        baseline, log_unit = batch.baseline
        if normalized:
            baseline = xp.concatenate([baseline[:-1] - mean * baseline[-1], baseline[-1:]])
        terms -= xp.sign(baseline) * xp.exp(xp.log(abs(baseline)) + log_unit - log_units[:, None])
    size = size * (len(log_weights) / len(control))
    terms /= xp.where(size > 0, size, 1)
    centred = control - control.mean()
    slopes = dot(terms, centred) / ((centred**2).sum() + 1e-9)
    means = (terms - slopes[:, None] * control).reshape(len(terms), PARTS, -1).mean(-1)
    variances = means.var(1, ddof=1)
    # On a smooth integrand a scramble is now and then far worse than the rest, the more rarely the
    # longer it is. If no large weight is to blame, one such part should not decide.
    typical = xp.median(((means - xp.median(means, 1, keepdims=True)) ** 2).mean(0))
    variance = variances.mean()
    variance = xp.where(
        (terms_largest < 10) & (variance < SMOOTH), xp.minimum(variance, 300 * typical), variance
    )
    need = xp.asarray(np.inf)
    if options.tolerance is not None:
        count, allowed = (
            len(log_weights),
            options.tolerance[1] + options.tolerance[0] * abs(summary.value),
        )
        evenness = (variances * (count / PARTS) / xp.maximum(scatter, 1e-30))[: len(allowed)]
        need = (count * evenness * (2.2 * summary.stderr / allowed) ** 2).max()
        need = xp.where(ess > _TRUSTED, need, np.inf)
    # Having seen nothing is no sign of a small variance.
    trial = [xp.where(size.max() > 0, own, 1e9) for own in (variance, terms_largest, sizes.var())]
    return summary, Trial._make([*trial, need])
