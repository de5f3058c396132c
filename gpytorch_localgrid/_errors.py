"""The library's own warning and error types, and the limit on numbers."""

import sys
import warnings
from types import FrameType

# Larger numbers would overflow once squared, and are in practice "no data" markers such as 3.4e38.
LARGEST = 1e30


class AccuracyWarning(UserWarning):
    """The map's answers may be further from the exact GP's than documented; the message says why."""


class MapSizeError(ValueError):
    """The work would take more memory than allowed. Nothing was changed."""


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn at the line that called into this package, however deep in it and in torch's wrappers the cause is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in (__package__, "torch", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
