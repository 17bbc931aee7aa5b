"""Timing and reporting, shared by the benchmarks."""

import argparse
import json
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jnis

_MOST_GAIN = 1e8  # so that one problem solved to rounding does not carry a mean


def start(description: str | None, runs: int, bits: int = 64, **flags: Any) -> argparse.Namespace:
    """Parse the command line, set the precision and print the device."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=runs, help="seeds for each figure")
    parser.add_argument("--bits", type=int, choices=(32, 64), default=bits, help="of the floats")
    for name, text in flags.items():
        parser.add_argument(f"--{name}", help=text)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.bits == 64)
    warnings.simplefilter("ignore", jnis.EstimateWarning)  # the tables count flags
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    print(
        f"Device: {jax.devices()[0].device_kind}, {cores} cores, {platform.machine()}, "
        f"jax {jax.__version__}, float{arguments.bits}, {arguments.runs} runs\n"
    )
    return arguments


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """A call's result, and its seconds."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - begin


def warm_time(function: Callable[..., Any], *args: Any, repeats: int = 7) -> float:
    """The median seconds of a call, after one to compile."""
    return float(np.median([timed(function, *args)[1] for _ in range(repeats + 1)][1:]))


def repeat(function: Callable[[int], Any], runs: int) -> tuple[list[Any], float, float]:
    """Results for seeds 0 to `runs - 1`, the first call's seconds, and the others' median."""
    results, seconds = zip(*(timed(function, seed) for seed in range(runs)), strict=True)
    return list(results), seconds[0], float(np.median(seconds[1:]))


def remembered(path: str | None, name: str, measure: Callable[[], Any]) -> Any:
    """`measure()`, kept under `name` in the JSON file at `path`. Peers are slow, and seeded."""
    if path is None:
        return measure()
    file = Path(path)
    known = json.loads(file.read_text()) if file.exists() else {}
    if name not in known:
        known[name] = measure()
        file.write_text(json.dumps(known))
    return known[name]


def chosen(problems: dict[str, Any], only: str | None) -> dict[str, Any]:
    """The problems that `only` names, with commas, or all."""
    return {name: p for name, p in problems.items() if not only or name in only.split(",")}


def covered(estimates: Iterable[jnis.Estimate], exact: float) -> list[bool]:
    """For each unflagged run, whether its 95% interval holds `exact`, to within rounding."""
    slack = 1e-11 * abs(exact)  # references have 12 digits
    intervals = (estimate.interval() for estimate in estimates if estimate.ok)
    return [bool(low - slack <= exact <= high + slack) for low, high in intervals]


def rmse(values: Iterable[Any], exact: float) -> float:
    """The root mean square error: relative, unless `exact` is 0."""
    numbers = np.array([getattr(value, "value", value) for value in values], float)
    return float(np.sqrt(np.mean((numbers - exact) ** 2)) / (abs(exact) or 1))


def gain(ours: float, theirs: float) -> float:
    """Their MSE over ours, from the two RMSEs, capped."""
    return min((theirs / max(ours, 1e-30)) ** 2, _MOST_GAIN)


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))


def row(cells: Sequence[Any]) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(_cell, cells)) + " |", flush=True)


def header(*titles: str) -> None:
    """Start a Markdown table."""
    print()
    row(titles)
    print("|---" * len(titles) + "|")


def _cell(value: Any) -> str:
    if isinstance(value, str | int):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return ""
    if 100 <= value < 1e5:
        return f"{float(f'{value:.3g}'):,.0f}"
    return f"{value:.3g}" if 0.01 <= value < 100 or value == 0 else f"{value:.1e}"
