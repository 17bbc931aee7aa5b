"""Nonparametric importance sampling for JAX."""

from jnis import points
from jnis.adaptive.automatic import expectation, integrate, posterior_expectation
from jnis.distributions.elementary import Exponential, Uniform
from jnis.distributions.mixture import Mixture
from jnis.distributions.normal import LogNormal, Normal
from jnis.engine.estimate import Estimate
from jnis.engine.host import from_numpy
from jnis.engine.status import EstimateWarning, Status
from jnis.estimators.importance import importance_sample
from jnis.estimators.nis import nis
from jnis.estimators.nsis import nsis
from jnis.polygon.lbfp import LBFP
from jnis.polygon.tuning import bin_width_loss, tune_bin_width

__version__ = "0.1.0"

__all__ = [
    "LBFP",
    "Estimate",
    "EstimateWarning",
    "Exponential",
    "LogNormal",
    "Mixture",
    "Normal",
    "Status",
    "Uniform",
    "bin_width_loss",
    "expectation",
    "from_numpy",
    "importance_sample",
    "integrate",
    "nis",
    "nsis",
    "points",
    "posterior_expectation",
    "tune_bin_width",
]
