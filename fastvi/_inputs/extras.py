"""Imports optional packages late, and says how to install one that is missing."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or raise an error that names the ``extra`` of fastvi that installs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"this needs {package}: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of fastvi',
            name=package,
        ) from error
