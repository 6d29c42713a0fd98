"""Global sensitivity analysis in JAX: which inputs drive a model's output, and how sure that answer is."""

from jaxsensi import influence, metrics, models
from jaxsensi.api.accumulator import Accumulator
from jaxsensi.api.analyze import analyze
from jaxsensi.api.analyze_design import analyze_design
from jaxsensi.api.convergence import convergence
from jaxsensi.api.ecdf import ecdf
from jaxsensi.api.from_runs import from_runs
from jaxsensi.api.given_data import find_clusters, given_data, given_data_importance, given_data_total
from jaxsensi.api.peers import from_salib, from_scipy
from jaxsensi.api.pick_freeze import pick_freeze
from jaxsensi.api.profile import Profile, profile
from jaxsensi.api.sample import sample
from jaxsensi.api.screen import screen
from jaxsensi.api.shapley import given_data_shapley, shapley
from jaxsensi.base.warning import SensitivityWarning
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.design import Design
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform
from jaxsensi.designs.skewed import Beta, Exponential, Gamma, Gumbel, Weibull
from jaxsensi.designs.truncated import Truncated
from jaxsensi.indices.balls import Balls
from jaxsensi.indices.classes import Classes
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.measures import Atoms, Known, Sampled
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.universal import Universal
from jaxsensi.inference.estimate import Estimate, Indices
from jaxsensi.inference.status import Status
from jaxsensi.report.result import to_frame
from jaxsensi.smoothers.crossfit import CrossFit
from jaxsensi.smoothers.neighbours import Neighbours
from jaxsensi.smoothers.ridge import Ridge
from jaxsensi.smoothers.window import Window

__all__ = [
    "Accumulator",
    "Atoms",
    "Balls",
    "Beta",
    "Choice",
    "Classes",
    "Correlated",
    "CramerVonMises",
    "CrossFit",
    "Design",
    "Estimate",
    "Exponential",
    "Gamma",
    "Gumbel",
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
    "Truncated",
    "Uniform",
    "Universal",
    "Weibull",
    "Window",
    "analyze",
    "analyze_design",
    "convergence",
    "ecdf",
    "find_clusters",
    "from_runs",
    "from_salib",
    "from_scipy",
    "given_data",
    "given_data_importance",
    "given_data_shapley",
    "given_data_total",
    "influence",
    "metrics",
    "models",
    "pick_freeze",
    "profile",
    "sample",
    "screen",
    "shapley",
    "to_frame",
]
