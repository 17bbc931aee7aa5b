"""The queue at load 0.5, with service times fitted to a column of a CSV file."""

from typing import Any

import numpy as np
from scipy import stats

import jnis
from benchmarks import harness


def exact_markov(rate: float, servers: int, level: int) -> float:
    """For Poisson arrivals and exponential servers of rate 1."""
    return float(1 / np.cumprod([1, *(min(j, servers) / rate for j in range(1, level))]).sum())


def exact_one_server(rate: float, service: Any, level: int) -> float:
    """For Poisson arrivals, from the number that arrive during one service."""
    z = np.linspace(-8, 8, 40_001)
    means = rate * np.asarray(service.transform(stats.norm.cdf(z)[:, None]))
    weights, counts = stats.norm.pdf(z) * (z[1] - z[0]), np.arange(level)
    exactly, more = (
        weights @ stats.poisson.pmf(counts, means),
        weights @ stats.poisson.sf(counts, means),
    )
    jobs = counts[1:]
    arrivals = jobs - jobs[:, None] + 1
    moves = np.where((arrivals >= 0) & (jobs < level - 1), exactly[arrivals % level], 0)
    return float(np.linalg.solve(np.eye(level - 1) - moves, more[level - jobs - 1])[0])


def compare(
    name: str, service: Any, servers: int, levels: tuple[int, ...], methods: tuple[str, ...]
) -> None:
    """The coefficient of variation is each run's own, which 10^6 periods fix closely."""
    rate = 0.5 * servers / float(service.transform(jnis.points.sobol(0, 2**18, 1)).mean())
    for method in methods:

        def run(level: int, method: str = method) -> jnis.Estimate:
            return jnis.queueing.overflow_probability(
                jnis.Exponential(rate),
                service,
                level,
                servers=servers,
                key=level,
                n=10**6,
                method=method,
            )

        run(2)
        for level in levels:
            estimate, seconds = harness.timed(run, level)
            exact = exact_one_server(rate, service, level) if servers == 1 else None
            seen = estimate.value > 0
            harness.row([
                name, servers, level, method, f"{estimate.value:.4g}",
                f"{exact:.4g}" if exact else "",
                estimate.stderr / estimate.value if seen else "none seen", seconds,
            ])  # fmt: skip


if __name__ == "__main__":
    from examples.columns import read_column

    arguments = harness.start(__doc__, 1, csv="the request trace, with a GeneratedTokens column")
    harness.header("service", "servers", "K", "method", "estimate", "exact", "CV", "seconds")
    if arguments.csv:
        trace = jnis.LBFP.fit(read_column(arguments.csv, "GeneratedTokens"), bounds=(0, np.inf))
        compare("trace", trace, 1, (10, 20, 30), ("crude", "interarrival", "nonparametric"))
        compare("trace", trace, 2, (6, 8), ("crude", "interarrival", "nonparametric"))
    compare("log-normal, σ = 1.2", jnis.LogNormal(0, 1.2), 1, (10, 30), ("nonparametric",))
