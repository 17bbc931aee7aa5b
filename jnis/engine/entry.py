"""The way from a public estimator into its compiled body, and back."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jnis.compiling import compiled
from jnis.distributions.base import Distribution
from jnis.engine.estimate import Estimate, announce
from jnis.engine.host import host_calls


def entered(domain: Distribution) -> AbstractContextManager[None]:
    """The context in which to trace and run functions that are defined on `domain`."""
    return host_calls(lambda: domain.transform(np.full(domain.dim, 0.4)))


def run(body: Callable[..., Estimate], domain: Distribution, *args: Any) -> Estimate:
    """Compile `body(*args)` once, call it, and warn of trouble."""
    with entered(domain):
        return announce(compiled(body)(*args), stacklevel=4)
