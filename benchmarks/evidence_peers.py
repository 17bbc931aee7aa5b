"""dynesty and nautilus on an `Evidence`: the log evidence, the evaluations and the CPU seconds."""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.evidence_table import Evidence

# dynesty's default. nautilus has fewer live points and networks than its own, to run in minutes.
LIVE = 500
PATIENCE = 150  # seconds, after which nautilus is stopped


def _dynesty(prior: Callable, likelihood: Callable, dim: int, seed: int, n: int) -> tuple:
    import dynesty

    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(likelihood, prior, dim, nlive=LIVE, rstate=rng)
    sampler.run_nested(maxcall=8 * n, print_progress=False)
    return sampler.results.logz[-1], sampler.ncall


def _nautilus(prior: Callable, likelihood: Callable, dim: int, seed: int, n: int) -> tuple:
    import nautilus

    options = {"n_live": LIVE, "n_networks": 1, "vectorized": True, "seed": seed}
    sampler = nautilus.Sampler(prior, likelihood, dim, **options)
    sampler.run(n_like_max=8 * n, timeout=PATIENCE)
    return sampler.log_z, sampler.n_like


PEERS = {"dynesty": _dynesty, "nautilus": _nautilus}


def run(peer: str, problem: Evidence, seed: int, n: int) -> list[float]:
    """Each stops by its own rule, or at `8 * n` evaluations."""
    low, high = np.array(problem.bounds, float).T
    functions = lambda u: low + u * (high - low), partial(problem.log_likelihood, np)
    begin = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        log_evidence, spent = PEERS[peer](*functions, len(low), seed, n)
    return [float(log_evidence), float(spent), time.process_time() - begin]
