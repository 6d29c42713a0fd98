"""Global sensitivity analysis in JAX: which inputs drive a model's output, and how sure that answer is."""

from jaxsensi import influence, metrics, models
from jaxsensi.analysis import analyze
from jaxsensi.designs.design import Design, sample
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform
from jaxsensi.designs.outputs import analyze_design, from_salib, from_scipy
from jaxsensi.empirical import ecdf
from jaxsensi.estimators.accumulator import Accumulator
from jaxsensi.estimators.given_data import given_data, given_data_total
from jaxsensi.estimators.pick_freeze import pick_freeze
from jaxsensi.indices.balls import Balls
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.measures import Atoms, Known, Sampled
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.universal import Universal
from jaxsensi.profiles import Profile, profile
from jaxsensi.report.estimate import Estimate, Indices
from jaxsensi.smoothers.crossfit import CrossFit
from jaxsensi.smoothers.neighbours import Neighbours
from jaxsensi.smoothers.ridge import Ridge
from jaxsensi.smoothers.window import Window
from jaxsensi.status import SensitivityWarning, Status

__all__ = [
    "Accumulator",
    "Atoms",
    "Balls",
    "CramerVonMises",
    "CrossFit",
    "Design",
    "Estimate",
    "Indices",
    "Known",
    "LogNormal",
    "LogUniform",
    "Neighbours",
    "Normal",
    "Profile",
    "Ridge",
    "Sampled",
    "SensitivityWarning",
    "Sobol",
    "Status",
    "Triangular",
    "Uniform",
    "Universal",
    "Window",
    "analyze",
    "analyze_design",
    "ecdf",
    "from_salib",
    "from_scipy",
    "given_data",
    "given_data_total",
    "influence",
    "metrics",
    "models",
    "pick_freeze",
    "profile",
    "sample",
]
