"""Keeping OpenBLAS on one thread while the host searches, or while a program factors small matrices.

Either makes thousands of small calls. OpenBLAS's threads spin while they wait for each other, so where the cores
are shared with other work, two threads take three times the CPU time of one. Alone, they gain little.
"""

import contextlib
import ctypes
import functools
import importlib
from collections.abc import Iterator
from typing import Any

OF_NUMPY, OF_JAX = "numpy.linalg._umath_linalg", "scipy.linalg._flapack"  # modules that link to each one's copy
_NAMES = "scipy_openblas_{}_num_threads64_", "scipy_openblas_{}_num_threads", "openblas_{}_num_threads"


@contextlib.contextmanager
def one_thread(module: str = OF_NUMPY) -> Iterator[None]:
    """The number of threads is put back afterwards. With another BLAS than OpenBLAS, nothing happens."""
    controls = _controls(module)
    before = controls[0]() if controls else 1
    if before > 1:
        controls[1](1)
    try:
        yield
    finally:
        if before > 1:
            controls[1](before)


@functools.cache
def _controls(module: str) -> list[Any]:
    """The functions that get and set the number, as found through a module that links to them."""
    for name in _NAMES:
        with contextlib.suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(importlib.import_module(module).__file__)
            return [getattr(library, name.format(verb)) for verb in ("get", "set")]
    return []
