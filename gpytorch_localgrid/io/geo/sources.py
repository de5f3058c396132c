"""Recognise the geographic formats that are read as tables."""

from pathlib import Path
from typing import Any


def open_source(path: Path, options: Any) -> Any:
    """None for a file of any other kind."""
    return None
