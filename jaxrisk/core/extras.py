"""Importing optional dependencies."""

import importlib
from types import ModuleType


def require(module: str, extra: str | None) -> ModuleType:
    """Import a module, or say what to install: the extra that brings it, or the package itself."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        if extra:
            remedy = f"install jaxrisk with its [{extra}] extra: pip install '.[{extra}]' in the checkout"
        else:
            remedy = "install it"
        raise ImportError(f"this needs {module.split('.')[0]}; {remedy}") from error
