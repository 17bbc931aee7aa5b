"""Drive an outside program on a process pool, interrupt the run, and resume it from its journal."""

import math
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path
from typing import Any

# It stands for a solver: the tip deflection of a cantilever in mm, from its stiffness and its load.
SOLVER = "import sys; stiffness, load = map(float, sys.argv[1:]); print(8000 * load / stiffness)"
LIMIT = 20.0


def margin(x: Any) -> float:
    """One run of the program."""
    command = [sys.executable, "-I", "-S", "-c", SOLVER, *map(repr, x.tolist())]
    return LIMIT - float(subprocess.run(command, capture_output=True, check=True).stdout)


class Interrupted(Executor):
    """A pool whose user presses Ctrl-C after some calls."""

    def __init__(self, pool: Executor, calls: int) -> None:
        self.pool, self.calls = pool, calls

    def submit(self, *task: Any) -> Any:
        self.calls -= 1
        if self.calls < 0:
            raise KeyboardInterrupt
        return self.pool.submit(*task)


def main() -> Any:
    """Returns the points and margins of the journal.

    The workers import this file, so JAX is imported only here.
    """
    import jax
    import numpy as np
    from scipy import stats

    import jnis

    jax.config.update("jax_enable_x64", True)
    inputs = jnis.LogNormal([10.0, 3.0], [0.1, 0.25])

    def run(executor: Executor, journal: Path) -> jnis.Estimate:
        g = jnis.from_numpy(margin, shape=(), batched=False, executor=executor, journal=journal)
        return jnis.probability(g, inputs, key=0, n=96)

    spawn = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2, spawn) as pool:
        journal = Path(folder) / "runs.csv"
        try:
            run(Interrupted(pool, 32), journal)
        except KeyboardInterrupt:
            print(f"Interrupted, with {journal.read_text().count(chr(10)) - 1} calls on disk.")
        estimate = run(pool, journal)
        calls = np.loadtxt(journal, delimiter=",", skiprows=1, usecols=range(3))
        print(f"Resumed, with {len(calls)} calls in all.")
    print(estimate.summary())
    exact = stats.lognorm(0.0725**0.5, scale=8000 * math.exp(-7)).sf(LIMIT)
    print(f"exact  {exact:.4g}")
    return calls


if __name__ == "__main__":
    calls = main()
