"""Open bags, laser logs, depth images and point clouds as one sequence of posed scans."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby
from pathlib import Path

from .._errors import counted
from .bags import is_bag
from .bags.scans import BagScans
from .paths import check_distinct, check_filled
from .scan_files import depth
from .scan_files.carmen import CarmenLog
from .scan_files.frames import CLOUD_READERS, Frames
from .scan_files.poses import time_in_name
from .scan_files.records import Cloud, DepthFrame, RangeScan, Record, ScanOptions

__all__ = ["Cloud", "DepthFrame", "RangeScan", "Record", "ScanOptions", "Scans", "open_scans"]

_LOG, _IMAGE, _CLOUD, _BAG = "CARMEN logs", "depth images", "point clouds", "ROS bags"


class Scans:
    """Yields one record at a time, and can be iterated again. `notes` say what was inferred or left out."""

    def __init__(self, dims: int, sources: Sequence[BagScans | CarmenLog | Frames], notes: list[str]) -> None:
        self.dims, self._sources = dims, sources
        self.notes = notes + [note for source in sources for note in source.notes]
        self.frame = next((source.frame for source in sources if isinstance(source, BagScans)), None)  # of the poses

    def __len__(self) -> int:
        return sum(map(len, self._sources))

    def __iter__(self) -> Iterator[Record]:
        return chain.from_iterable(self._sources)


def open_scans(paths: Iterable[str | os.PathLike[str]], options: ScanOptions | None = None) -> Scans:
    """Check logs in full, and the headers and poses of images and clouds, so that errors come before the work."""
    options = options or ScanOptions()
    notes: list[str] = []
    given = [Path(path) for path in paths]
    if not given:
        raise ValueError("No scans were given. Name a bag, a CARMEN log, depth images, or PCD or PLY clouds.")
    if bags := [path for path in given if _kind(path) == _BAG]:
        if others := [path for path in given if path not in bags]:
            others[0].stat()
            raise ValueError(f"{bags[0]} is a bag and {others[0]} is not. Map one kind, and add the other with update.")
        _check_options(options, bags)
        source = BagScans(bags, options)
        return Scans(source.dims, [source], notes)
    ordered = _series_in_order(given)
    if ordered != given and options.poses:
        notes.append("The files are matched to --poses in the order of the numbers in their names, not as given.")
    files = [file for path in ordered for file in (_folder_files(path, notes) if path.is_dir() else [path])]
    _check_files(files)
    _check_options(options, files)
    logs = [CarmenLog(path, options.sensor_max) for path in files if _kind(path) == _LOG]
    if 0 < len(logs) < len(files):
        other = next(path for path in files if _kind(path) != _LOG)
        raise ValueError(f"{logs[0].path} holds 2-D scans, but {other} is 3-D. Make a map of each.")
    return Scans(2, logs, notes) if logs else Scans(3, [Frames(files, options)], notes)


def _kind(path: Path) -> str:
    """Data sets often keep a bag beside the frames that were taken from it. Then the folder means the frames."""
    if is_bag(path) and not (path.is_dir() and _has_frames(path)):
        return _BAG
    suffix = path.suffix.lower()
    return _CLOUD if suffix in CLOUD_READERS else _IMAGE if suffix in depth.SUFFIXES else _LOG


def _has_frames(folder: Path) -> bool:
    if (folder / "metadata.yaml").is_file():
        return False
    return (folder / "depth.txt").is_file() or any(_kind(path) in (_IMAGE, _CLOUD) for path in _visible_files(folder))


def _natural(path: Path) -> tuple[float, list[str | int]]:
    """Sorts frame-2 before frame-10, and 1.25 before 1.5."""
    parts = re.split("([0-9]+)", path.name)
    return time_in_name(path) or 0.0, [int(part) if index % 2 else part for index, part in enumerate(parts)]


def _series_in_order(paths: list[Path]) -> list[Path]:
    """A shell puts frame-10 before frame-2, so neighbours whose names differ only in their numbers are sorted."""
    series = groupby(paths, lambda path: (path.parent, re.sub("[0-9]+", "0", path.name)))
    return [path for _, group in series for path in sorted(group, key=_natural)]


def _folder_files(folder: Path, notes: list[str]) -> list[Path]:
    """By the first layout that fits."""
    if (folder / "depth.txt").is_file() and (listed := depth.read_listing(folder / "depth.txt")):
        return list(listed)
    files = _visible_files(folder)
    images = [path for path in files if _kind(path) == _IMAGE]
    clouds = [path for path in files if _kind(path) == _CLOUD]
    below = [path for name in depth.SUBFOLDERS for path in _visible_files(folder / name) if _kind(path) == _IMAGE]
    named = [path for path in images if path.stem.endswith(".depth")] or below
    if named := named or [path for path in images if "depth" in path.stem.lower()]:
        if clouds:
            notes.append(f"{folder}: the depth images are read, and not the {counted(len(clouds), 'cloud')} there.")
        return named
    if len({path.stem for path in clouds}) < len(clouds):
        raise ValueError(f"{folder} holds the same clouds as PCD and as PLY. Name one kind, as in {folder / '*.pcd'}.")
    if found := clouds or [path for path in images if not re.search("colou?r|rgb", path.stem.lower())]:
        return found
    raise ValueError(
        f"{folder} holds no depth images (.png, .tif, .npy) or clouds (.pcd, .ply). "
        "Name the folder that does, or the logs or bags themselves."
    )


def _visible_files(folder: Path) -> list[Path]:
    paths = folder.iterdir() if folder.is_dir() else ()
    return sorted((path for path in paths if not path.name.startswith(".") and not path.is_dir()), key=_natural)


def _check_files(files: list[Path]) -> None:
    check_distinct(files, "scans")
    for path in files:
        if not path.is_file():
            raise ValueError(f"{path} is a pipe or a device, and scans are read twice. Save it to a file first.")
        check_filled(path)


def _check_options(options: ScanOptions, files: list[Path]) -> None:
    kinds = set(map(_kind, files))
    for name, given, applies in (
        ("--poses", options.poses is not None, (_IMAGE, _CLOUD)),
        ("--intrinsics", options.intrinsics is not None, (_IMAGE,)),
        ("--depth-scale", options.depth_scale is not None, (_IMAGE,)),
        ("--sensor-max", options.sensor_max is not None, (_LOG, _BAG)),
        ("--world-frame", options.world_frame, (_CLOUD,)),
        *((name, True, (_BAG,)) for name in options.bag.given()),
    ):
        if given and kinds.isdisjoint(applies):
            raise ValueError(
                f"{name} applies to {' and '.join(applies)}, but only {' and '.join(sorted(kinds))} were given, "
                f"such as {files[0]}. Leave it out."
            )
