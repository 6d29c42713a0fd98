"""Global sensitivity analysis in JAX: which inputs drive a model's output, and how sure that answer is."""

from jaxsensi.status import SensitivityWarning, Status

__all__ = ["SensitivityWarning", "Status"]
