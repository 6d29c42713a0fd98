"""Keeping NumPy's matrix products on one thread while the host searches.

A search makes thousands of small products. OpenBLAS's threads spin while they wait for each other, so where the cores
are shared with other work, two threads take three times the CPU time of one. Alone, they gain little.
"""

import contextlib
import ctypes
import functools
import importlib
from collections.abc import Iterator
from typing import Any

_NAMES = "scipy_openblas_{}_num_threads64_", "scipy_openblas_{}_num_threads", "openblas_{}_num_threads"


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The number of threads is put back afterwards. With another BLAS than OpenBLAS, nothing happens."""
    controls = _controls()
    before = controls[0]() if controls else 1
    if before > 1:
        controls[1](1)
    try:
        yield
    finally:
        if before > 1:
            controls[1](before)


@functools.cache
def _controls() -> list[Any]:
    """The functions that get and set the number, as found through the NumPy module that links to them."""
    for name in _NAMES:
        with contextlib.suppress(ImportError, OSError, AttributeError):
            library = ctypes.CDLL(importlib.import_module("numpy.linalg._umath_linalg").__file__)
            return [getattr(library, name.format(verb)) for verb in ("get", "set")]
    return []
