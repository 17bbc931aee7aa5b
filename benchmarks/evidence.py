"""The log evidence at 2^17 evaluations: hard shapes beside two peers, and large models."""

from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS

import jnis
from benchmarks import evidence_peers, harness
from benchmarks.evidence_table import STANDARD, VARIANTS, Evidence
from benchmarks.large_models import MODELS, REFERENCES
from benchmarks.posteriors_table import use_data

N = 2**17
PEER_RUNS = 1
TITLES = "RMS error", "flagged", "most error bars off", "warm, s"


def _rms(errors: Any) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def scored(found: list[jnis.Estimate], exact: float, seconds: float) -> list[Any]:
    """The cells under `TITLES`. Flagged runs count in the error."""
    errors = np.array([e.log_evidence - exact for e in found])
    off = [abs(own) / e.log_evidence_stderr for own, e in zip(errors, found, strict=True) if e.ok]
    return [_rms(errors), sum(not e.ok for e in found), max(off, default=np.nan), seconds]


def _ours(problem: Evidence, runs: int, n: int) -> list[Any]:
    run = problem.estimator()
    found, _, seconds = harness.repeat(lambda key: run(key=key, n=n), runs)
    return scored(found, problem.exact(), seconds)


def shapes(problems: dict[str, Evidence], runs: int, n: int = N) -> None:
    """jnis alone."""
    harness.header(f"n = {n:,}", *TITLES)
    for name, problem in problems.items():
        harness.row([name, *_ours(problem, runs, n)])


def beside_peers(problems: dict[str, Evidence], runs: int, kept: str | None) -> None:
    """A gain is in MSE × evaluations, since the peers choose their own number."""
    columns = "error", "evaluations", "s", "gain"
    harness.header(
        "problem", *TITLES, *(f"{peer}: {c}" for peer in evidence_peers.PEERS for c in columns)
    )
    for name, problem in problems.items():
        cells = _ours(problem, runs, N)
        for peer in evidence_peers.PEERS:
            runs_of_peer = [
                harness.remembered(
                    kept,
                    f"{peer} {name} {seed}",
                    partial(evidence_peers.run, peer, problem, seed, N),
                )
                for seed in range(PEER_RUNS)
            ]
            found, spent, seconds = np.array(runs_of_peer).T
            error = _rms(found - problem.exact())
            gain = harness.gain(cells[0], error * (spent.mean() / N) ** 0.5)
            cells += [error, f"{spent.mean():,.0f}", seconds.mean(), gain]
        harness.row([name, *cells])


def nuts_draws(model: Any) -> Any:
    """Four chains of 1,000."""
    chains = MCMC(
        NUTS(model),
        num_warmup=500,
        num_samples=1000,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    chains.run(jax.random.key(0))
    return chains.get_samples(group_by_chain=True)


def models(names: list[str], runs: int) -> None:
    """Those with a reference."""
    harness.header("model", *TITLES, "worst RMS error of a mean, in sd")
    for name in names:
        model, exact = MODELS[name.split(",")[0]], REFERENCES[name.split(",")[0]]()
        run = partial(jnis.posterior, model, draws=nuts_draws(model) if "," in name else None)
        found, _, seconds = harness.repeat(lambda key, run=run: run(key=key), runs)
        errors = np.array([exact.flat(e.value) - exact.mean for e in found]) / exact.sd
        harness.row([name, *scored(found, exact.log_evidence, seconds), max(map(_rms, errors.T))])


if __name__ == "__main__":
    arguments = harness.start(
        __doc__,
        8,
        only="standard, long, variants or models",
        peers="a JSON file that keeps the peers' runs",
        data="the folder of posteriordb's files",
    )
    use_data(arguments.data)
    parts = {
        "models": partial(models, [*REFERENCES, "volatility, from NUTS's draws"], arguments.runs),
        "standard": partial(beside_peers, STANDARD, arguments.runs, arguments.peers),
        "long": partial(shapes, harness.chosen(STANDARD, "rosenbrock-10"), arguments.runs, 2**20),
        "variants": partial(shapes, VARIANTS, arguments.runs // 2),
    }
    for part in harness.chosen(parts, arguments.only).values():
        part()
