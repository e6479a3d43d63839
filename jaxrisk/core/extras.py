"""Importing optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str | None) -> Any:
    """Import a module, or say what to install: the extra that brings it, or the package itself."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        remedy = (
            f"install jaxrisk with its [{extra}] extra: pip install '.[{extra}]' in the checkout"
            if extra
            else "install it"
        )
        raise ImportError(f"this needs {module.split('.')[0]}; {remedy}") from error
