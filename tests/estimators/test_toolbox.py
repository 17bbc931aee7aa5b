from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import special, stats

import jnis
from tests.checks import assert_right, over_keys

NORMAL, EXPONENTIAL, HALF_LINE = jnis.Normal(), jnis.Exponential(2), (0, np.inf)


def cube(x):
    return x[0] ** 3


def variance(estimate):
    return estimate.stderr**2 * estimate.n_evals


iid = partial(jnis.importance_sample, key=0, points="iid", n=2**18)


@pytest.mark.slow
def test_thesis_example_1_12():
    assert_right(
        jnis.importance_sample(lambda x: x[0] ** 6, EXPONENTIAL, jnis.Exponential(0.3), key=0),
        10.6875 + 0.75**2,
        1e-4,
    )
    fit = partial(jnis.Partition.fit, lambda x: -2 * x[0], HALF_LINE, f=cube)
    for tail in ("auto", "exponential", "polynomial", "pareto"):
        estimate = iid(cube, EXPONENTIAL, fit(tail=tail))
        assert_right(estimate, 0.75, 1e-3)
        assert variance(estimate) < 10.6875 / 300
    normalized = iid(cube, EXPONENTIAL, fit(self_normalize=True), self_normalize=True)
    assert 0.97 * 1.18603 < variance(normalized) < 1.1 * 1.18603


@pytest.mark.slow
def test_partition_heads_heavy_tails_and_distant_peaks():
    def log_density(x):
        return -x[0] - jnp.log(np.pi * x[0]) / 2

    head = jnis.Partition.fit(log_density, HALF_LINE)
    assert_right(
        iid(lambda x: x[0] ** 0.25, log_density, head), special.gamma(0.75) / np.pi**0.5, 1e-3
    )
    for target in (jnis.StudentT(0.7), jnis.Normal(300, 0.01)):
        proposal = jnis.Partition.fit(target.log_prob, (-np.inf, np.inf))
        x = target.transform(np.array([1e-9, 1e-4, 0.3, 0.99, 1 - 1e-9])[:, None])
        assert (target.log_prob(x) - proposal.log_prob(x)).max() < 1.5


@pytest.mark.slow
def test_thesis_example_3_8():
    def log_density(x):
        constant = 384 * 2**0.5 / (4 + 3 * np.pi**0.5) / np.pi
        return (
            jnp.log(constant * (x[0] + x[1]) / (x[1] + 1) ** 5 / (x[3] ** 4 + 1))
            - (x[0] + 2 * x[2]) ** 2
        )

    def f(x):
        return x[0] ** 2 * x[1] * x[2] * (x[3] - 0.5**0.5)

    proposal = jnis.Partition.fit(log_density, [HALF_LINE] * 4, f=lambda x: f(x) ** 2 + 0.01)
    estimate = jnis.importance_sample(lambda x: [f(x), f(x) ** 2], log_density, proposal, key=0)
    assert_right(estimate, [0, 0.0129149], 0.02)


@pytest.mark.slow
def test_infinite_variance_is_flagged_and_sound_proposals_are_not():
    def flagged(proposal):
        return (
            1
            - over_keys(
                lambda key: iid(cube, EXPONENTIAL, proposal, key=key, n=2**14), 100
            ).ok.mean()
        )

    assert flagged(jnis.Exponential(8)) >= 0.8
    assert flagged(jnis.Weibull(2, 0.5)) >= 0.8
    assert flagged(jnis.Exponential(1)) <= 0.02


@pytest.mark.slow
def test_missed_support_is_flagged_only_where_it_matters():
    for target in (NORMAL, NORMAL.log_prob):
        with pytest.warns(jnis.EstimateWarning, match="misses part"):
            iid(lambda x: x[0] ** 2, target, jnis.Uniform(-1, 1), n=2**12)
    assert iid(lambda x: abs(x[0]) < 1, NORMAL, jnis.Uniform(-1, 1), n=2**12).ok


def bump(x):
    return jnp.exp(-2 * (x[0] - 2) ** 2)


@pytest.mark.slow
def test_mixture_with_control_variates_meets_its_bound():
    near, shares = jnis.Normal(1.6, 0.47), np.array([0.5, 0.5])
    exact = stats.norm.pdf(2, 0, 1.25**0.5) * (np.pi / 2) ** 0.5
    bound = min(
        variance(iid(bump, NORMAL, q)) / s for q, s in zip((NORMAL, near), shares, strict=True)
    )
    run = partial(
        jnis.multiple_importance_sample,
        bump,
        NORMAL,
        [NORMAL, near],
        key=0,
        shares=shares,
        points="iid",
    )
    controlled = run()
    assert_right(controlled, exact, 1e-3)
    # The error bar has 31 degrees of freedom, hence the margin.
    assert variance(controlled) < 2 * bound < variance(run(control_variates=False))


@pytest.mark.parametrize("heuristic", ["power", "cutoff", "maximum"])
@pytest.mark.slow
def test_heuristics_are_unbiased(heuristic):
    proposals = [jnis.Normal(-1, 1.2), jnis.Uniform(0, 3), jnis.Normal(1, 1.5)]
    estimate = jnis.multiple_importance_sample(
        lambda x: x[0] ** 2, NORMAL, proposals, key=0, shares=[2, 1, 3], heuristic=heuristic
    )
    assert_right(estimate, 1, 1e-3)


@pytest.mark.parametrize("shares", [[1, -1], [1], [0, 0]])
def test_bad_shares(shares):
    with pytest.raises(ValueError, match="`shares`"):
        jnis.multiple_importance_sample(cube, NORMAL, [NORMAL] * 2, key=0, shares=shares)


@pytest.mark.slow
def test_positivization():
    run = partial(
        jnis.positivized_sample,
        lambda x: x[0] + x[0] ** 2,
        NORMAL,
        key=0,
        control=(lambda x: x[0] ** 2, 1),
    )
    # What the control leaves is x, whose parts are exactly Rayleigh.
    right = jnis.Weibull(2, 2**0.5)
    assert_right(run(right, jnis.Normal(-1.2, 0.9), points="iid"), 1, 1e-3)
    assert_right(run(jnis.Normal(0.5, 1.2), jnis.Normal(-0.5, 1.2), smoothing=0.1), 1, 1e-4)
    with pytest.warns(jnis.EstimateWarning, match="misses part"):
        run(jnis.Uniform(0, 1), NORMAL)


def test_efficient_sampling_finds_the_exact_member():
    normal = jnis.efficient_sample(
        lambda x: jnp.exp(x[0] - x[0] * x[1] / 2),
        jnis.Normal([0, 0]),
        jnis.Normal([0, 0]),
        key=0,
        points="iid",
    )
    assert_right(normal, np.exp(2 / 3) / 0.75**0.5, 1e-9)
    exponential = jnis.efficient_sample(cube, EXPONENTIAL, EXPONENTIAL, key=0, points="iid")
    assert_right(exponential, 0.75, 3e-3)
    assert exponential.proposal.rate == pytest.approx(0.5, rel=0.2)


@pytest.mark.slow
def test_truncation_caps_the_weights():
    estimate = jnis.importance_sample(lambda x: 1.0, NORMAL, jnis.Normal(1), key=0, truncate=1.0)
    assert_right(estimate, 2 * stats.norm.cdf(-0.5), 1e-4)


@pytest.mark.slow
def test_conditioning_and_output_biasing_are_never_worse():
    pair, exact = jnis.Normal([0, 0]), stats.norm.sf(6 / 2**0.5)
    inputs = iid(lambda x: x.sum() > 6, pair, jnis.translate(pair, [3.8, 2.2]))
    output = iid(lambda s: s[0] > 6, jnis.Normal(0, 2**0.5), jnis.Normal(6, 2**0.5))
    conditional = iid(lambda x: ndtr(x[0] - 6), NORMAL, jnis.Normal(3.8))
    for estimate in (inputs, output, conditional):
        assert_right(estimate, exact, 0.02)
    assert max(output.stderr, conditional.stderr) < 0.8 * inputs.stderr


def kalman(observations):
    mean, var, log_evidence = 0.0, 1.0, 0.0
    for t, y in enumerate(observations):
        mean, var = (0.8 * mean, 0.64 * var + 0.25) if t else (mean, var)
        log_evidence += stats.norm.logpdf(y, mean, (var + 1) ** 0.5)
        mean, var = mean + var / (var + 1) * (y - mean), var / (var + 1)
    return mean, log_evidence


@pytest.mark.parametrize(
    ("times", "resample", "points"),
    [(5, False, "sobol"), (40, True, "stratified")],
)
@pytest.mark.slow
def test_sequential_sampling_matches_a_kalman_filter(times, resample, points):
    observations = 1 + np.sin(np.arange(times))
    mean, log_evidence = kalman(observations)
    run = partial(
        jnis.sequential_importance_sample,
        lambda path: path[-1, 0],
        NORMAL,
        lambda x: jnis.Normal(0.8 * x, 0.5),
        lambda x, y: -0.5 * (y - x[0]) ** 2 - 0.5 * np.log(2 * np.pi),
        observations,
        key=0, n=2**15, resample=resample, points=points,
    )  # fmt: skip
    estimate = run()
    assert_right(estimate, mean, 0.03)
    assert abs(estimate.log_evidence - log_evidence) < 6 * estimate.log_evidence_stderr < 0.2
    guided = run(self_normalize=False, proposal=lambda x, y: jnis.Normal(0.64 * x + 0.2 * y, 0.5))
    assert_right(guided, mean * np.exp(log_evidence), 0.05)
