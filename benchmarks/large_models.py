"""NumPyro models with 100 to 200 parameters, and two whose likelihood solves an ODE.

References are from integrating the many parameters out, exactly or by a filter on a grid, and the
few that remain by importance sampling. None is from jnis.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.experimental.ode import odeint
from numpyro import sample
from scipy import special, stats

from benchmarks.posteriors_table import Reference, data


def radon():
    """Gelman and Hill's varying intercepts and slopes, not centred, on posteriordb's data."""
    d, line = data("radon"), []
    for name in ("alpha", "beta"):
        mean = sample(f"mu_{name}", dist.Normal(0.0, 10.0))
        std = sample(f"sigma_{name}", dist.HalfNormal(1.0))
        raw = sample(f"{name}_raw", dist.Normal(jnp.zeros(85), 1.0))
        line.append((mean + std * raw)[d["county_idx"] - 1])
    noise = sample("sigma_y", dist.HalfNormal(1.0))
    sample("y", dist.Normal(line[0] + line[1] * d["floor_measure"], noise), obs=d["log_radon"])


def _simulated_returns():
    shocks, noise = np.random.default_rng(5).normal(size=(2, 200))
    h = [0.35 * shocks[0] / np.sqrt(1 - 0.93**2)]
    for shock in shocks[1:]:
        h.append(0.93 * h[-1] + 0.35 * shock)
    return np.exp((np.array(h) - 1) / 2) * noise


RETURNS = _simulated_returns()


def volatility():
    """Kim, Shephard and Chib's stochastic volatility, not centred, on 200 simulated days."""
    mu, phi = sample("mu", dist.Normal(0.0, 3.0)), sample("phi", dist.Beta(20.0, 1.5))
    sigma = sample("sigma", dist.HalfNormal(1.0))
    shocks = sigma * sample("shocks", dist.Normal(jnp.zeros(200), 1.0))
    first = shocks[0] / jnp.sqrt(1 - phi**2)
    h = jnp.append(first, jax.lax.scan(lambda h, e: (phi * h + e,) * 2, first, shocks[1:])[1])
    sample("y", dist.Normal(0.0, jnp.exp((mu + h) / 2)), obs=RETURNS)


_RNG = np.random.default_rng(1)
COUNTS = _RNG.poisson(np.exp(0.7 + 0.7 * _RNG.normal(size=100)))


def overdispersed(counts=COUNTS):
    """Poisson counts with a random effect each, not centred, on simulated data."""
    mu, tau = sample("mu", dist.Normal(0.0, 2.0)), sample("tau", dist.HalfNormal(1.0))
    effects = sample("effects", dist.Normal(jnp.zeros(len(counts)), 1.0))
    sample("y", dist.Poisson(jnp.exp(mu + tau * effects)), obs=counts)


def on_grid(sites, axes, log_density):
    """The reference of a few parameters, from their log density at points `(m, d)` of a grid."""
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, len(axes))
    logs = log_density(points) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    mean = special.softmax(logs) @ points
    sd = np.sqrt(special.softmax(logs) @ (points - mean) ** 2)
    return Reference(sites, mean, 0 * mean, sd, special.logsumexp(logs))


def overdispersed_reference(counts=COUNTS):
    """Each effect is integrated out by Gauss and Hermite's rule."""
    nodes, weights = special.roots_hermitenorm(120)
    values, repeats = np.unique(counts, return_counts=True)

    def log_density(x):
        rates = np.exp(x[:, :1] + x[:, 1:] * nodes)
        each = [stats.poisson.pmf(value, rates) @ weights / weights.sum() for value in values]
        priors = stats.norm.logpdf(x[:, 0], 0, 2) + stats.halfnorm.logpdf(x[:, 1])
        return repeats @ np.log(each) + priors

    return on_grid(("mu", "tau"), [np.linspace(-1, 2, 61), np.arange(0.015, 2, 0.03)], log_density)


TIMES = np.arange(11.0)
DECAYED = 5 * np.exp(-0.3 * TIMES) + 0.2 * _RNG.normal(size=11)


def decay():
    """First-order decay, through a solver."""
    rate, start = (
        sample("rate", dist.LogNormal(-1.0, 1.0)),
        sample("start", dist.LogNormal(1.0, 1.0)),
    )
    path = odeint(lambda y, t, rate: -rate * y, start, TIMES, rate, rtol=1e-7, atol=1e-7)
    sample("y", dist.Normal(path, 0.2), obs=DECAYED)


def decay_reference():
    """From the solution in closed form."""

    def log_density(x):
        fit = stats.norm.logpdf(DECAYED, x[:, 1:] * np.exp(-x[:, :1] * TIMES), 0.2).sum(1)
        return fit + stats.lognorm.logpdf(x, 1, scale=np.exp([-1, 1])).sum(1)

    return on_grid(
        ("rate", "start"), [np.linspace(0.15, 0.5, 99), np.linspace(4, 6.5, 99)], log_density
    )


# The Hudson's Bay Company's pelts of hare and lynx from 1900 to 1920, in thousands (Howard 2009).
_HARE = "30 47.2 70.2 77.4 36.3 20.6 18.1 21.4 22 25.4 27.1 40.3 57 76.6 52.3 19.5 11.2 7.6 14.6"
_LYNX = "4 6.1 9.8 35.2 59.4 41.7 19 13 8.3 9.1 7.4 8 12.3 19.5 45.7 51.1 29.7 15.8 9.7"
PELTS = np.array([f"{_HARE} 16.2 24.7".split(), f"{_LYNX} 10.1 8.6".split()], float).T


def predator_prey():
    """Lotka and Volterra's equations with Carpenter's (2018) priors, through a solver."""

    def slopes(y, t, rates):
        return y * jnp.array([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])

    usual, spread = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    rates = sample("rates", dist.TruncatedNormal(usual, spread, low=0.0))
    start = sample("start", dist.LogNormal(np.log([10.0, 10.0]), 1.0))
    noise = sample("noise", dist.LogNormal(-np.ones(2), 1.0))
    path = odeint(slopes, start, np.arange(21.0), rates, rtol=1e-6, atol=1e-5)
    sample("y", dist.LogNormal(jnp.log(path), noise), obs=PELTS)


def _stored(sites, rows, log_evidence, error):
    return Reference(sites, *np.array(rows).T, log_evidence, error)


MODELS = {
    model.__name__: model for model in (radon, volatility, overdispersed, decay, predator_prey)
}
# Each row is a mean, its error and the posterior deviation.
REFERENCES = {
    "radon": lambda: _stored(
        ("mu_alpha", "mu_beta", "sigma_alpha", "sigma_beta", "sigma_y"),
        [
            (1.49187, 4.5e-5, 0.0510),
            (-0.64869, 9.1e-5, 0.0817),
            (0.32434, 4.0e-5, 0.0453),
            (0.25544, 5.5e-5, 0.1281),
            (0.72050, 2.2e-5, 0.0181),
        ],
        -1061.7486,
        5e-4,
    ),
    "volatility": lambda: _stored(
        ("mu", "phi", "sigma"),
        [(-1.3814, 3.9e-3, 0.578), (0.92898, 1e-4, 0.0363), (0.43835, 2.5e-4, 0.0987)],
        -160.2939,
        1.5e-3,
    ),
    "overdispersed": overdispersed_reference,
    "decay": decay_reference,
}
