"""The package's warnings."""

import contextlib
import os
import sys
import warnings
from types import FrameType
from typing import Any


class SensitivityWarning(UserWarning):
    """The category of every warning that jaxsensi gives.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=js.SensitivityWarning):
        ...     estimate = js.pick_freeze(np.ones(8), np.ones(8))
    """


def warn(message: str) -> None:
    """Give a `SensitivityWarning` that points at the first caller outside the package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    own = package, contextlib.__file__  # the package's decorators run through contextlib
    while frame is not None and frame.f_code.co_filename.startswith(own):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SensitivityWarning, stacklevel=level)


def some(items: list[Any]) -> str:
    """The first few items of a list, for a message."""
    return ", ".join(map(str, items[:5])) + (", ..." if len(items) > 5 else "")
