"""Size a buffer for the service times in a CSV column: Poisson arrivals, one server, load 0.5."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jnis
from examples.columns import from_command_line

LEVELS, RISK = range(4, 33, 4), 1e-9

if __name__ == "__main__":
    times, arguments = from_command_line(__doc__, "overflow.png")
    jax.config.update("jax_enable_x64", True)
    service = jnis.LBFP.fit(times, bounds=(0, np.inf))
    arrivals, chances = jnis.Exponential(0.5 / times.mean()), {}
    for level in LEVELS:
        estimate = jnis.queueing.overflow_probability(arrivals, service, level, key=0, n=50_000)
        print(f"K = {level:2}: {estimate}")
        chances[level] = float(estimate.value)
    safe = [level for level, chance in chances.items() if chance < RISK]
    print(f"K = {safe[0]} keeps the risk below {RISK}." if safe else f"No K here reaches {RISK}.")
    plt.semilogy(list(chances), list(chances.values()), "o-")
    plt.axhline(RISK, color="0.5", linestyle="--")
    plt.gca().set(xlabel="K, jobs in the system", ylabel="overflow probability per busy period")
    plt.savefig(arguments.output)
