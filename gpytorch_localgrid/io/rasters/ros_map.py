"""The pair of files that ROS's map_server loads: a PGM image, and the YAML file that places it."""

from pathlib import Path

import numpy as np

from ...occupancy.raster import FREE_BELOW, OCCUPIED_ABOVE, OccupancyGrid
from ..atomic import replacing

# By CellState. map_server reads a pixel as (255 - value) / 255, which for 205 is just above FREE_BELOW: unknown.
_SHADES = np.array([205, 254, 205, 0], np.uint8)


def ros_map_paths(path: Path) -> tuple[Path, Path]:
    """The YAML file and the image, given either."""
    return (path.with_suffix(".yaml"), path) if path.suffix.lower() == ".pgm" else (path, path.with_suffix(".pgm"))


def write_ros_map(path: Path, grid: OccupancyGrid) -> None:
    """Write both files of a 2-D grid. Neither is replaced until both are complete."""
    if grid.state.dim() != 2:
        raise ValueError(f"A ROS map is 2-D, and this grid is {grid.state.dim()}-D. Flatten it first.")
    description, image = ros_map_paths(path)
    pixels = _SHADES[grid.state.cpu().numpy()].T[::-1]  # the top row has the greatest y
    fields = {
        "image": _quoted(image.name),
        "mode": "trinary",
        "resolution": _float(grid.resolution),
        "origin": f"[{_float(grid.origin[0])}, {_float(grid.origin[1])}, 0.0]",
        "negate": 0,
        "occupied_thresh": OCCUPIED_ABOVE,
        "free_thresh": FREE_BELOW,
    }
    with replacing(description) as new_description:
        new_description.write_bytes("".join(f"{name}: {value}\n" for name, value in fields.items()).encode())
        with replacing(image) as new_image:
            new_image.write_bytes(f"P5\n{pixels.shape[1]} {pixels.shape[0]}\n255\n".encode() + pixels.tobytes())


def _float(value: float) -> str:
    """Every digit, with a point and no exponent: to YAML 1.1, 1e-05 is text."""
    return np.format_float_positional(float(value), trim="0")


def _quoted(name: str) -> str:
    if any("\ud800" <= letter <= "\udfff" for letter in name):
        raise ValueError(f"The file name {name!a} is not UTF-8, so YAML cannot hold it. Choose another.")
    escaped = name.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in escaped) + '"'
