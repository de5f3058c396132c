"""Import an optional dependency, or say how to install it."""

import importlib
from typing import Any


class MissingExtraError(ImportError):
    """A library of one of the package's extras is not installed."""


def require(module: str, extra: str, purpose: str) -> Any:
    """`purpose` starts the message, as in "Reading survey.laz"."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f"Install it with: pip install 'gpytorch_localgrid[{extra}]'"
        ) from None
