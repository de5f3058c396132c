"""Checks of the files that a command is given, before any work."""

import re
from collections.abc import Sequence
from pathlib import Path

RASTER_SUFFIXES, OCCUPANCY_SUFFIXES = (".tif", ".tiff", ".nc"), (".yaml", ".yml", ".pgm", ".ply")
EXPORT_SUFFIXES = (".png", *RASTER_SUFFIXES, *OCCUPANCY_SUFFIXES)
_DATA_NAME = re.compile(r"\.([ct]sv|txt|xyz|xlsx|parquet|la[sz]|gz|bz2|xz|zip|zst)$", re.IGNORECASE)


def check_output(output: Path, sources: Sequence[Path]) -> None:
    """Before any work: the output can be written, and doing so would not destroy an input."""
    from ...io.atomic import check_destination

    check_destination(output)
    if output.parent in map(Path, ("/dev", "/dev/fd")) and output.is_file() and output.stat().st_size:  # after >>
        raise ValueError(f"{output} leads to a file whose content would be replaced. To append to it, use | cat >>.")
    for source in sources:
        if output.is_file() and output.samefile(source):
            raise ValueError(f"The output would overwrite the input {source}. Choose another name with -o.")


def check_map_output(output: Path, sources: Sequence[Path]) -> None:
    """Likewise, and the name is not another format's: after `-o *.csv` it would be that of the first survey."""
    check_output(output, sources)
    if output.suffix.lower() in EXPORT_SUFFIXES:
        raise ValueError(f"This writes a map file, such as map.lgm. Then run: localgrid export map.lgm -o {output}")
    if _DATA_NAME.search(output.name):
        raise ValueError(f"-o names the map file to write, and {output} is the name of a data file. End it in .lgm.")
