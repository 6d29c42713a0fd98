"""The package's warnings."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

import numpy as np

_SUBJECT = contextvars.ContextVar("subject", default="")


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
    warnings.warn(_SUBJECT.get() + message, SensitivityWarning, stacklevel=level)


@contextlib.contextmanager
def about(output: str) -> Iterator[None]:
    """Within this context, warnings and errors of value name the output that they concern, if it has a name."""
    subject = f"Output {output!r}: " if output else ""
    token = _SUBJECT.set(subject)
    try:
        yield
    except ValueError as error:
        if subject and len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (subject + error.args[0],)
        raise
    finally:
        _SUBJECT.reset(token)


def some(items: list[Any]) -> str:
    """The first few items of a list, for a message."""
    return ", ".join(map(str, items[:5])) + (", ..." if len(items) > 5 else "")


def stretches(numbers: Any, most: int) -> str:
    """Ascending whole numbers, with three or more in a row shortened as in "4, 7-9"."""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1)[:most] + 1)
    texts = [f"{part[0]}-{part[-1]}" if len(part) > 2 else ", ".join(map(str, part)) for part in parts[:most]]
    return ", ".join(texts) + (f" and {len(parts[most]):,} more" if len(parts) > most else "")


def for_each_output(f: Callable[..., Any], names: Iterable[str], *per_output: Iterable[Any]) -> list[Any]:
    """`f` of each output's entries in `per_output`. Its faults name the output."""
    results = []
    for name, *arguments in zip(names, *per_output, strict=True):
        with about(name):
            results.append(f(*arguments))
    return results
