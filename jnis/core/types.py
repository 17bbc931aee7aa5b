"""Names for the kinds of value that many signatures share."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import numpy.typing
from jax import Array

PyTree: TypeAlias = Any  # arrays in any nest of containers, which Python's types cannot express
Tree = TypeVar("Tree")  # one that keeps its structure
UserFunction: TypeAlias = Callable[..., PyTree]

# What users pass.
Key: TypeAlias = int | np.integer | np.ndarray | Array
Numbers: TypeAlias = numpy.typing.ArrayLike | Array  # a number, or a list or array of them

# These are NumPy's or Python's while they are known, and JAX's once a step has computed them.
EitherArray: TypeAlias = Array | np.ndarray
Count: TypeAlias = int | np.integer | Array
Real: TypeAlias = float | np.floating | EitherArray
Boolean: TypeAlias = bool | np.bool_ | EitherArray

Support: TypeAlias = tuple[EitherArray, EitherArray]  # the least and the greatest on each axis


class _HasLogProb(Protocol):
    """A distribution of jnis, of NumPyro, or of the user's own."""

    def log_prob(self, x: Any, /) -> Any: ...


class _HasCdf(Protocol):
    """A distribution of SciPy."""

    def cdf(self, x: Any, /) -> Any: ...


DistributionLike: TypeAlias = _HasLogProb | _HasCdf | Sequence["DistributionLike | float"]
Target: TypeAlias = DistributionLike | UserFunction  # a function is a log density
