"""Optional dependencies, imported on first use."""

import importlib
from types import ModuleType


def require(module: str, extra: str, needed_by: str) -> ModuleType:
    """Import `module`, or raise an ImportError that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{needed_by} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'Install it with `pip install ".[{extra}]"` in a checkout of sparse_mnewton.'
        ) from error


def optional(module: str) -> ModuleType | None:
    """Import `module`, or return None where the caller has another way."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return None
