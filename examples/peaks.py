"""Three narrow peaks in the 4-dimensional cube: jnis beside Sobol points, as the budget grows."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import norm
from scipy.stats import qmc

import jnis

CENTRES = np.array([[0.25, 0.3, 0.4, 0.6], [0.5, 0.7, 0.6, 0.3], [0.75, 0.4, 0.3, 0.5]])
WIDTHS = np.array([[0.03, 0.05, 0.04, 0.04], [0.07, 0.025, 0.04, 0.04], [0.03, 0.03, 0.04, 0.04]])
BUDGETS, KEYS = [2**power for power in range(12, 18)], range(8)


def peaks(x: Array) -> Array:
    """The mean of three normal densities. Its integral is 1, to 11 digits."""
    return jnp.exp(norm.logpdf(x[..., None, :], CENTRES, WIDTHS).sum(-1)).mean(-1)


def error(values: list[Array]) -> float:
    """The root mean square error."""
    return float(np.sqrt(np.mean((np.array(values) - 1) ** 2)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    errors = {"jnis": [], "Sobol points": []}
    print("evaluations   error: jnis   Sobol points")
    for n in BUDGETS:
        estimates = [jnis.integrate(peaks, [(0, 1)] * 4, key=key, n=n) for key in KEYS]
        ours = error([estimate.value for estimate in estimates])
        theirs = error([peaks(qmc.Sobol(4, seed=key).random(n)).mean() for key in KEYS])
        errors["jnis"].append(ours)
        errors["Sobol points"].append(theirs)
        print(f"{n:11,} {ours:13.1e} {theirs:14.1e}")
