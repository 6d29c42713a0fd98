"""Global sensitivity analysis in JAX: which inputs drive a model's output, and how sure that answer is."""

from jaxsensi import models
from jaxsensi.designs.design import Design, sample
from jaxsensi.designs.distributions import LogNormal, LogUniform, Normal, Triangular, Uniform
from jaxsensi.status import SensitivityWarning, Status

__all__ = [
    "Design",
    "LogNormal",
    "LogUniform",
    "Normal",
    "SensitivityWarning",
    "Status",
    "Triangular",
    "Uniform",
    "models",
    "sample",
]
