"""The library's own warning and error types, and the limit on numbers."""

# Larger numbers would overflow once squared, and are in practice "no data" markers such as 3.4e38.
LARGEST = 1e30


class AccuracyWarning(UserWarning):
    """The map's answers may be further from the exact GP's than documented; the message says why."""


class MapSizeError(ValueError):
    """The work would take more memory than allowed. Nothing was changed."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"
