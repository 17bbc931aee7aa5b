"""The kinds of trouble that only the data can show, and what to do about each."""

import enum


class EstimateWarning(UserWarning):
    """An estimate's value or error bar should not be trusted."""


class Status(enum.IntFlag):
    """The bits of `Estimate.status`, which is 0 when all is well."""

    OK = 0
    NONFINITE = 1
    NOTHING_SEEN = 2
    FEW_WEIGHTS = 4
    HEAVY_TAIL = 8
    TOLERANCE_NOT_MET = 16
    MISSED_SUPPORT = 32
    PRECISION = 64
    LEVEL_NOT_REACHED = 128
    CUT_SHORT = 256
    NEEDLE = 512
    FUNNEL = 1024
    MORE_MODES = 2048
    DRAWS_DISAGREE = 4096
    POOR_MODEL = 8192
    NESTED = 16384
    INVALID = 32768
    NO_VARIANCE = 65536
    MOVING_JUMP = 131072


POOR_FIT = Status.FEW_WEIGHTS | Status.HEAVY_TAIL | Status.FUNNEL

REMEDIES = {
    Status.NONFINITE: (
        "NaN or infinity at {count} points, such as x = {point}. Fix the function or density "
        "there, or narrow the domain."
    ),
    Status.NOTHING_SEEN: (
        "no nonzero value seen{outputs}. It may truly be 0, or lie in a region "
        "too small to find: narrow the domain, raise `n`, or start from a proposal near it."
    ),
    Status.FEW_WEIGHTS: (
        "a few weights carry the sum (effective sample size {ess:.3g}), so the error bar is "
        "unreliable. Raise `n`, or use a proposal closer to the integrand. A posterior may be "
        "improper."
    ),
    Status.HEAVY_TAIL: (
        "the weights have a heavy tail (Pareto index {tail:.2f}): the variance may be infinite, or "
        "the integral divergent, or the posterior improper. Use a proposal with heavier tails, or "
        "raise `n`."
    ),
    Status.TOLERANCE_NOT_MET: (
        "the tolerance was not met. Raise `n`, loosen `rtol`, or give `atol` for a value near 0."
    ),
    Status.MISSED_SUPPORT: (
        "the proposal misses part of the target's support. Widen it, or mix it with the target. "
        "If the target is meant to end there, make its log density -inf outside."
    ),
    Status.PRECISION: (
        "the working precision cannot hold the problem. Much of the result lies at a singular "
        "bound, far in a tail or outside the range of floats, or the function overflows, "
        "underflows or cancels. Enable float64 with `jax_enable_x64`, work in logs, rescale, or "
        "move a singular end to 0. The integral may diverge, or the posterior be improper."
    ),
    Status.LEVEL_NOT_REACHED: (
        "the pilot's level of `g` never reached 0. It followed the slope of `g` from the median "
        "and from points spread three times as widely as the inputs, and nothing failed. The event "
        "is impossible or was not found, so 0 is no bound on its probability. Raise `n`, or write "
        "`g` so that it falls steadily towards the event."
    ),
    Status.CUT_SHORT: (
        "some busy periods neither ended nor overflowed within the limit on events. The queue is "
        "too close to balance for this level: lower `level`, or raise `max_events`."
    ),
    Status.NEEDLE: (
        "the function is nonzero on so small a part of the domain that the pilot met it by luck, "
        "and would miss another such part. Narrow the domain or the trial density, or raise `n`."
    ),
    Status.FUNNEL: (
        "the density rises steeply down a funnel, whose neck the proposal may not reach, so the "
        "evidence may be too low. Raise `n`, or give the scale at its neck a prior that avoids 0."
    ),
    Status.MORE_MODES: (
        "modes remain: the search was still finding new ones when its budget or its room ran out, "
        "so the value or the evidence may be too low. Raise `n`. For an event, let `g` return one "
        "margin for each member; for a mixture, order its labels."
    ),
    Status.DRAWS_DISAGREE: (
        "`draws` disagree with the posterior that was found. They may come from another model or "
        "other data, or cover only some modes, or reach mass that the proposal does not. Check the "
        "chains, and compare with a call without `draws`."
    ),
    Status.POOR_MODEL: (
        "the surrogate cannot follow `g`, which may jump, oscillate or be flat near its boundary. "
        "Raise `n` above 512, or let `g` return a smooth margin, and one for each member."
    ),
    Status.NESTED: (
        "the function holds another estimate, with one key for all points. Its error is "
        "shared by them, and is missing from this error bar. Integrate over all axes at once, or "
        "make the inner key depend on the point, with `jax.random.fold_in`."
    ),
    Status.INVALID: (
        "an input is invalid: a distribution's parameter, or an index that is out of range. Make "
        "the same call outside jit and vmap for an error that names it."
    ),
    Status.NO_VARIANCE: (
        "an output is constant, to within rounding, at all points, so it has no Sobol' indices. "
        "Leave it out, or subtract its large constant part."
    ),
    Status.MOVING_JUMP: (
        "a jump in the function moves with the parameter, and the derivative misses that part, or "
        "the function has no derivative at some points. Smooth the jump, write it as an event of "
        "`probability`, or move the parameter into the distribution."
    ),
}
