"""Optional dependencies, imported only where they are used."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import an optional module, or raise an ImportError that names the extra which installs it.

    Example:
        >>> from jaxsensi.base.extras import require
        >>> require("pandas", "tables").__name__
        'pandas'
    """
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which the '{extra}' extra installs. "
            f'In a clone of jaxsensi, run: pip install ".[{extra}]"'
        ) from error
