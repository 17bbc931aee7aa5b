"""Real posteriors as NumPyro models, written from their mathematical descriptions.

Their data and reference moments are posteriordb's (Magnusson, Bürkner and Vehtari), and are not
part of this project: `use_data` names the folder that holds them. Sites have posteriordb's names.
Proper priors are normalized, and flat ones have density 1.
"""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import factor, plate, sample
from numpyro.distributions import constraints
from scipy import special, stats

_FOLDERS = []
# Rubin (1981).
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def use_data(folder):
    """Read the posteriors' files from this folder from now on."""
    _FOLDERS[:] = [Path(folder)] if folder else []


def record(name):
    """All that is stored about a posterior."""
    if not _FOLDERS or not (_FOLDERS[0] / f"{name}.json").is_file():
        raise SystemExit(
            f"This benchmark needs posteriordb's data: pass --data FOLDER, where FOLDER holds "
            f"{name}.json. docs/benchmarks.md describes the files."
        )
    return json.loads((_FOLDERS[0] / f"{name}.json").read_text())


@cache
def data(name):
    """A posterior's data, as arrays."""
    return {field: np.asarray(value) for field, value in record(name)["data"].items()}


def flat(site, support=constraints.real, shape=()):
    """A parameter whose prior density is 1 on `support`."""
    return sample(site, dist.ImproperUniform(support, (), shape))


def design(*columns):
    """An intercept and these predictors."""
    return np.column_stack([np.ones(len(columns[0])), *columns])


def flat_regression(x, y, sigma):
    """Normal linear regression with flat coefficients."""
    beta = flat("beta", shape=x.shape[1:])
    sample("y", dist.Normal(x @ beta, sigma), obs=y)


def kilpisjarvi():
    """Summer temperature on an uncentred year: intercept and slope lie on a thin ridge."""
    d = data("kilpisjarvi")
    alpha = sample("alpha", dist.Normal(d["pmualpha"], d["psalpha"]))
    beta = sample("beta", dist.Normal(d["pmubeta"], d["psbeta"]))
    sample("y", dist.Normal(alpha + beta * d["x"], flat("sigma", constraints.positive)), obs=d["y"])


def garch11():
    """GARCH(1, 1), flat on the stationary triangle `alpha1 + beta1 < 1`."""
    d = data("garch11")
    mu = flat("mu")
    alpha0 = flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = flat("beta1", constraints.interval(0.0, 1 - alpha1))

    def step(variance, now):
        return alpha0 + alpha1 * (now - mu) ** 2 + beta1 * variance, variance

    _, variances = jax.lax.scan(step, d["sigma1"] ** 2, d["y"])
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=d["y"])


def hmm():
    """A two-state hidden Markov model with unit normal emissions; both first states weigh 1."""
    y = data("hmm")["y"]
    rows = [sample(site, dist.Dirichlet(jnp.ones(2))) for site in ("theta1", "theta2")]
    mu = flat("mu", constraints.positive_ordered_vector, (2,))
    factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0]), 1.0).log_prob(mu).sum())
    first, second = jnp.log(jnp.stack(rows))
    emission = dist.Normal(mu, 1.0).log_prob

    def step(forward, now):
        return jnp.logaddexp(forward[0] + first, forward[1] + second) + emission(now), None

    forward, _ = jax.lax.scan(step, emission(y[0]), y[1:])
    factor("y", jnp.logaddexp(*forward))


def kidiq():
    """Children's scores on their mothers' schooling and IQ, with an uncentred interaction."""
    d = data("kidiq")
    x = design(d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"])
    flat_regression(x, d["kid_score"], sample("sigma", dist.HalfCauchy(2.5)))


def sblrc():
    """Regression on correlated predictors, 10,000 times narrower than its prior."""
    d = data("sblrc")
    beta = sample("beta", dist.Normal(jnp.zeros(d["X"].shape[1]), 10.0))
    sample("y", dist.Normal(d["X"] @ beta, sample("sigma", dist.HalfNormal(10.0))), obs=d["y"])


def mesquite():
    """The leaf weight of 46 bushes; the coefficients are in the hundreds."""
    d = data("mesquite")
    fields = ("diam1", "diam2", "canopy_height", "total_height", "density", "group")
    x = design(*(d[field] for field in fields))
    flat_regression(x, d["weight"], flat("sigma", constraints.positive))


def schools_centered():
    """The eight schools in their centred form: a funnel, with no mode."""
    mu = sample("mu", dist.Normal(0.0, 5.0))
    tau = sample("tau", dist.HalfCauchy(5.0))
    theta = sample("theta", dist.Normal(mu, tau).expand(SCHOOL_EFFECTS.shape))
    sample("y", dist.Normal(theta, SCHOOL_ERRORS), obs=SCHOOL_EFFECTS)


def diamonds():
    """Log price on 24 centred predictors, through the QR factor `R` of [1, predictors, price]."""
    d = data("diamonds")
    b = sample("b", dist.Normal(jnp.zeros(24), 1.0))
    intercept = sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    squares = jnp.sum((d["R"] @ jnp.hstack([intercept, b, -1.0])) ** 2)
    factor("y", -0.5 * squares / sigma**2 - d["N"] * jnp.log(jnp.sqrt(2 * jnp.pi) * sigma))


POSTERIORS = {
    model.__name__: model
    for model in (
        kilpisjarvi,
        garch11,
        hmm,
        kidiq,
        sblrc,
        mesquite,
        schools_centered,
        diamonds,
    )
}


# Two with exact answers, written for this project.

_RNG = np.random.default_rng(100)
GROUP_ERRORS = _RNG.uniform(5, 15, 100)
GROUP_EFFECTS = _RNG.normal(4, np.hypot(6, GROUP_ERRORS))
MIXED = np.append(_RNG.normal(-2, 1, 60), _RNG.normal(2.5, 1, 40))


def groups_100():
    """The schools' model in its centred form, with 100 groups."""
    mu = sample("mu", dist.Normal(0.0, 5.0))
    tau = sample("tau", dist.HalfCauchy(5.0))
    with plate("groups", len(GROUP_EFFECTS)):
        sample(
            "y", dist.Normal(sample("theta", dist.Normal(mu, tau)), GROUP_ERRORS), obs=GROUP_EFFECTS
        )


def switching():
    """A mixture of two unit normals, whose labels can be swapped."""
    share = sample("share", dist.Beta(2.0, 2.0))
    means = sample("means", dist.Normal(jnp.zeros(2), 5.0))
    mixing = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(mixing, dist.Normal(means, 1.0)), obs=MIXED)


class Reference(NamedTuple):
    """Means with their errors, and deviations, over the `sites` in order."""

    sites: tuple[str, ...]
    mean: np.ndarray
    stderr: np.ndarray
    sd: np.ndarray
    log_evidence: float
    log_evidence_stderr: float = 0.0

    def flat(self, tree):
        """A dict by site, as one vector."""
        return np.hstack([np.ravel(tree[site]) for site in self.sites])


def _by_quadrature(sites, log_weights, means, variances=0.0):
    weights = special.softmax(log_weights)
    mean = weights @ means
    sd = np.sqrt(weights @ ((means - mean) ** 2 + variances))
    return Reference(sites, mean, 0 * mean, sd, special.logsumexp(log_weights))


def hierarchy(y, errors):
    """The schools' posterior. Given τ it is normal, which leaves one integral over log τ."""
    log_tau, step = np.linspace(-30, 12, 4000, retstep=True)
    tau = np.exp(log_tau)[:, None]
    variances = errors**2 + tau**2
    mu_variance = 1 / (1 / 25 + (1 / variances).sum(1, keepdims=True))
    mu = mu_variance * (y / variances).sum(1, keepdims=True)
    log_weights = stats.norm.logpdf(y, mu, variances**0.5).sum(1, keepdims=True)
    log_weights += stats.norm.logpdf(mu, 0, 5) + np.log(2 * np.pi * mu_variance) / 2
    log_weights += stats.halfcauchy.logpdf(tau, scale=5) + np.log(tau * step)
    own = tau**2 / variances
    means = np.hstack([mu, tau, own * y + (1 - own) * mu])
    spreads = np.hstack([mu_variance, 0 * tau, own * errors**2 + (1 - own) ** 2 * mu_variance])
    return _by_quadrature(("mu", "tau", "theta"), log_weights[:, 0], means, spreads)


def _switching_reference():
    """A grid over one labelling, and its mirror image."""
    axes = np.linspace(0.1, 0.95, 50), np.linspace(-3.5, -0.5, 50), np.linspace(1, 4, 50)
    share, low, high = (axis.ravel()[:, None] for axis in np.meshgrid(*axes))
    density = share * stats.norm.pdf(MIXED, low) + (1 - share) * stats.norm.pdf(MIXED, high)
    log_prior = stats.beta.logpdf(share, 2, 2) + stats.norm.logpdf([low, high], 0, 5).sum(0)
    log_weights = np.log(density).sum(1) + log_prior[:, 0] + sum(np.log(a[1] - a[0]) for a in axes)
    means = np.block([[share, low, high], [1 - share, high, low]])
    return _by_quadrature(("share", "means"), np.tile(log_weights, 2), means)


@cache
def reference(name):
    """The best that is known of a posterior, none of it from jnis."""
    if name == "groups_100":
        return hierarchy(GROUP_EFFECTS, GROUP_ERRORS)
    if name == "schools_centered":
        return hierarchy(SCHOOL_EFFECTS, SCHOOL_ERRORS)
    if name == "switching":
        return _switching_reference()
    stored = record(name)
    sites = tuple(stored["long_run"])
    fields = [("long_run", "mean"), ("long_run", "stderr"), ("reference", "sd")]
    columns = (np.hstack([stored[part][site][field] for site in sites]) for part, field in fields)
    return Reference(sites, *columns, stored["log_evidence"], stored["log_evidence_stderr"])


OURS = {model.__name__: model for model in (groups_100, switching)}
