"""Checks of the files that a command is given, before any work."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

RASTER_SUFFIXES, OCCUPANCY_SUFFIXES = (".tif", ".tiff", ".nc"), (".yaml", ".yml", ".pgm", ".ply")
EXPORT_SUFFIXES = (".png", *RASTER_SUFFIXES, *OCCUPANCY_SUFFIXES)
_PACKED = r"\.(gz|bz2|xz|zip|zst)"
_TABLES, _RECORDINGS = "csv|tsv|xyz|xlsx|parquet", "las|laz|pcd|bag|db3|mcap|log|clf"


def check_places(usage: str, maps: Sequence[Path | None] = (), data: Sequence[Path] = ()) -> None:
    """Refuse data in the place of a map, and the reverse. Damage is left to the readers, which can name it."""
    for path in filter(_is_map, data):
        raise ValueError(f"{path} is not a file of data, but a map. The command is: localgrid {usage}")
    for file in maps:
        if file and _is_other_than_map(file):
            raise ValueError(f"{file} is not a map file. The command is: localgrid {usage}")


def check_output(output: Path, sources: Sequence[Path]) -> None:
    """For anything but a map: it can be written, and doing so would destroy neither an input nor a map."""
    _check_writable(output, sources)
    if _is_map(output):
        raise ValueError(f"The output would overwrite the map {output}. Choose another name with -o.")


def check_map_output(output: Path, sources: Sequence[Path]) -> None:
    """A map replaces only a map, and takes no other format's name: after `-o *.csv` that is the first survey's."""
    _check_writable(output, sources)
    if output.suffix.lower() in EXPORT_SUFFIXES:
        raise ValueError(f"This writes a map file, such as map.lgm. Then run: localgrid export map.lgm -o {output}")
    if _is_named(output, f"{_TABLES}|{_RECORDINGS}|txt") or re.fullmatch(_PACKED, output.suffix.lower()):
        fault = f"{output} is the name of a data file"
    elif _is_other_than_map(output):
        fault = f"{output} holds something else"
    else:
        return
    harm = ", which the map would overwrite" * output.is_file()
    raise ValueError(f"-o names the map file to write, and {fault}{harm}. End it in .lgm.")


def check_table_output(output: Path, sources: Sequence[Path]) -> None:
    check_output(output, sources)
    if output.suffix.lower() in EXPORT_SUFFIXES or _is_named(output, f"{_RECORDINGS}|lgm"):
        raise ValueError(
            f"predict writes a table, so end {output} in .csv, .tsv, .xlsx or .parquet. For a raster or a picture, "
            "use `localgrid export`."
        )


def check_trajectory_output(output: Path, sources: Sequence[Path]) -> None:
    check_output(output, sources)
    if output.suffix.lower() in EXPORT_SUFFIXES or _is_named(output, f"{_TABLES}|{_RECORDINGS}|lgm"):
        raise ValueError(
            f"-o names the trajectory, as in {output.with_suffix('.tum')}. It is text in the TUM format "
            "(t x y z qx qy qz qw), and its picture goes beside it."
        )


def _check_writable(output: Path, sources: Sequence[Path]) -> None:
    from ...io.atomic import check_destination

    check_destination(output)
    if output.parent in map(Path, ("/dev", "/dev/fd")) and output.is_file() and output.stat().st_size:  # after >>
        raise ValueError(f"{output} leads to a file whose content would be replaced. To append to it, use | cat >>.")
    for source in sources:
        if output.is_file() and output.samefile(source):
            raise ValueError(f"The output would overwrite the input {source}. Choose another name with -o.")


def _is_named(path: Path, suffixes: str) -> bool:
    return re.search(rf"\.({suffixes})({_PACKED})?$", path.name.lower()) is not None


def _is_map(path: Path) -> bool:
    """Whether it starts as safetensors do: with a length below 4 GB in 8 bytes, and then a JSON object."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


def _is_other_than_map(path: Path) -> bool:
    """Whether it has content, and neither a map's name nor a map's start."""
    readable = path.is_file() and os.access(path, os.R_OK)
    return readable and path.stat().st_size > 0 and path.suffix.lower() != ".lgm" and not _is_map(path)
