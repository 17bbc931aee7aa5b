"""Nonparametric importance sampling for JAX."""

from jnis import paths, plot, points, queueing
from jnis.distributions.copula import NormalCopula, StudentCopula
from jnis.distributions.elementary import Cauchy, Exponential, Gumbel, HalfCauchy, Uniform, Weibull
from jnis.distributions.incomplete import Beta, Gamma, StudentT
from jnis.distributions.independent import Independent
from jnis.distributions.mixture import Mixture
from jnis.distributions.normal import LogNormal, Normal, TruncatedNormal
from jnis.distributions.partition import Partition
from jnis.distributions.triangular import Triangular
from jnis.engine.estimate import Estimate
from jnis.engine.pooling import combine
from jnis.engine.status import EstimateWarning, Status
from jnis.estimators.biasing import scale, tilt, translate
from jnis.estimators.efficient import efficient_sample
from jnis.estimators.importance import importance_sample
from jnis.estimators.multiple import multiple_importance_sample
from jnis.estimators.nis import nis
from jnis.estimators.nsis import nsis
from jnis.estimators.positivized import positivized_sample
from jnis.estimators.sequential import sequential_importance_sample
from jnis.functions.host import from_numpy
from jnis.interface.functions import expectation, integrate, posterior_expectation
from jnis.interface.jacobian import jacobian
from jnis.interface.probability import probability
from jnis.interface.sensitivity import sobol_indices
from jnis.interface.simultaneous import simultaneous_expectations
from jnis.interface.tails import exceedance, quantile, shortfall
from jnis.models.posterior import posterior
from jnis.polygon.lbfp import LBFP
from jnis.polygon.tuning import bin_width_loss, tune_bin_width
from jnis.storage.files import load, save

__version__ = "0.1.0"

__all__ = [
    "LBFP",
    "Beta",
    "Cauchy",
    "Estimate",
    "EstimateWarning",
    "Exponential",
    "Gamma",
    "Gumbel",
    "HalfCauchy",
    "Independent",
    "LogNormal",
    "Mixture",
    "Normal",
    "NormalCopula",
    "Partition",
    "Status",
    "StudentCopula",
    "StudentT",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "bin_width_loss",
    "combine",
    "efficient_sample",
    "exceedance",
    "expectation",
    "from_numpy",
    "importance_sample",
    "integrate",
    "jacobian",
    "load",
    "multiple_importance_sample",
    "nis",
    "nsis",
    "paths",
    "plot",
    "points",
    "positivized_sample",
    "posterior",
    "posterior_expectation",
    "probability",
    "quantile",
    "queueing",
    "save",
    "scale",
    "sequential_importance_sample",
    "shortfall",
    "simultaneous_expectations",
    "sobol_indices",
    "tilt",
    "translate",
    "tune_bin_width",
]
