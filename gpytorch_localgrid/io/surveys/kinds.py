"""Tell a survey's tables from bags and scans, which other commands read."""

import re
from collections.abc import Sequence
from pathlib import Path

from ..bags import is_bag
from ..tables import decompressed

# The start of a PLY, PNG or PCD file, or a scan in a CARMEN log.
_SCANS = re.compile(rb"\Aply\r?\n|\A\x89PNG|^FIELDS .*\nSIZE |^(?:[FR]LASER|R(?:OBOT|AW)LASER\d) \d", re.MULTILINE)


def named_as_table(path: Path) -> bool:
    return re.search(r"\.([ct]sv|xyz|parquet|xlsx)(\.(gz|bz2|xz|zip|zst))?$", path.name, re.IGNORECASE) is not None


def check_not_scans(paths: Sequence[Path]) -> None:
    for path in filter(is_bag, paths):
        raise ValueError(f"{path} is a ROS bag, not a table. These read bags: localgrid occupancy, slam and localize")
    for path in filter(_holds_scans, paths):
        raise ValueError(f"{path} holds range scans, not a table. Map them with: localgrid occupancy {path} -o MAP")


def _holds_scans(path: Path) -> bool:
    if path.is_dir():
        return any(each.suffix.lower() in (".png", ".pcd", ".ply") for each in path.iterdir())
    if not path.is_file():
        return False
    try:
        with decompressed(path) as file:
            return _SCANS.search(file.read(2**16)) is not None
    except Exception:  # reading it as a table will name the fault
        return False
