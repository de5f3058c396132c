"""Checks of the files that a user names."""

from collections.abc import Iterable
from pathlib import Path


def check_distinct(paths: Iterable[Path], content: str = "measurements") -> None:
    """A link counts as the file that it leads to."""
    seen: set[object] = set()
    for path in paths:
        status = path.stat()
        identity = (status.st_dev, status.st_ino) if status.st_ino else path.resolve()  # some drives number no files
        if identity in seen:
            raise ValueError(f"{path} is given twice, so its {content} would count double. Name it once.")
        seen.add(identity)


def check_filled(path: Path) -> None:
    if not path.stat().st_size and not path.is_dir():
        raise ValueError(f"{path} is empty. Copy it again, or leave it out.")
