"""Tell bags from other files."""

from pathlib import Path

_SUFFIXES = (".bag", ".db3", ".mcap")
_ROS1 = b"#ROSBAG V"


def is_bag(path: Path) -> bool:
    """By its name or first bytes; a folder by the files in it."""
    if path.is_dir():
        return any(file.name.lower().removesuffix(".zstd").endswith(_SUFFIXES) for file in path.iterdir())
    if path.suffix.lower() in _SUFFIXES or not path.is_file():
        return path.suffix.lower() in _SUFFIXES
    with path.open("rb") as file:
        return file.read(len(_ROS1)) == _ROS1
