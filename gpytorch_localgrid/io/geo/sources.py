"""Recognise the geographic formats that are read as tables."""

from pathlib import Path

from ..tables.base import Table, TableOptions

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def open_source(path: Path, options: TableOptions | None = None) -> Table | None:
    """By the file's first bytes. None for a file of any other kind."""
    if not path.is_file():  # a pipe would lose the bytes
        return None
    with path.open("rb") as file:
        start = file.read(32)
    if start[:4] == b"LASF" and min(start) < 9:  # the version is such a byte, and text has none
        from .lidar import LidarTable

        return LidarTable(path, options)
    if start[:4] in _TIFF:
        from .geotiff import GeoTiffTable

        return GeoTiffTable(path, options)
    return None
