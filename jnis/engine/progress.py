"""A progress bar driven from inside compiled code."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jnis.core.types import (
    Boolean,
    Count,
)


def progress_bar(enabled: bool, label: str, total: int) -> Callable[[Count, Boolean], None]:
    """A function `(done, finished)` that traced code calls to report evaluations so far."""
    if not enabled:
        return lambda done, finished: None
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError(
            "progress=True needs tqdm: `pip install tqdm`, or install jnis's `progress` extra."
        ) from None
    bars: list[Any] = []

    def show(done: Array, finished: Array) -> None:
        if not bars:
            bars.append(tqdm(total=total, desc=label, unit="eval", unit_scale=True))
        bars[0].update(max(int(np.max(done)) - bars[0].n, 0))
        if np.all(finished):
            bars.pop().close()

    return lambda done, finished: jax.debug.callback(show, done, finished)
