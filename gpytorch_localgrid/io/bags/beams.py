"""The numbers in LaserScan and PointCloud2 messages."""

import math
from typing import Any

import numpy as np

# By PointField's datatype.
_TYPES = dict(enumerate(["i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8", "i8", "u8"], 1))


def laser_angles(scan: Any, where: str) -> np.ndarray:
    count, start, step = len(scan.ranges), scan.angle_min, scan.angle_increment
    if not (abs(start) < 4 * math.pi and abs(step) * (count - 1) < 2.2 * math.pi and (step or count < 2)):
        raise ValueError(
            f"{where} has {count:,} beams from the angle {start:g} in steps of {step:g}, which is no sweep in radians. "
            "Correct the driver's angle_min and angle_increment."
        )
    return start + step * np.arange(count)


def laser_reach(scan: Any, sensor_max: float | None) -> float:
    """Some drivers leave range_max at zero."""
    return sensor_max or (scan.range_max if scan.range_max > max(0, scan.range_min) else math.inf)


def laser_ranges(scan: Any, sensor_max: float | None) -> np.ndarray:
    """By REP 117: +inf for no return, as is exactly range_max from older drivers, and NaN for a failed reading."""
    reach = np.float32(min(laser_reach(scan, sensor_max), 1e38))
    silent = scan.ranges >= reach if sensor_max else (scan.ranges == reach) | (scan.ranges == np.inf)
    failed = (scan.ranges < scan.range_min) | (scan.ranges > reach) | ~(scan.ranges > 0)
    return np.where(silent, np.inf, np.where(failed, np.nan, scan.ranges)).astype(float)


def cloud_columns(cloud: Any, where: str) -> list[np.ndarray]:
    """x, y and z as (height, width) views of the message's bytes, so that no size it claims is allocated."""
    height, width, step, size = cloud.height, cloud.width, cloud.point_step, len(cloud.data)
    if not height * width:
        return [np.empty((0, 0))] * 3
    # Drivers often neglect row_step where there is no padding.
    row_step = width * step if height == 1 or size == height * width * step else cloud.row_step
    if row_step < width * step or size < (height - 1) * row_step + width * step:
        raise ValueError(
            f"{where} claims {height:,} rows of {width:,} points of {step:,} bytes, {cloud.row_step:,} bytes apart, "
            f"but holds {size:,} bytes. The driver or the file is faulty: filter that message out."
        )
    layouts = [_layout(cloud, axis, where) for axis in "xyz"]
    return [np.ndarray((height, width), kind, cloud.data, offset, (row_step, step)) for kind, offset in layouts]


def cloud_points(cloud: Any, where: str) -> np.ndarray:
    """(n, 3), with the rows that are not finite."""
    with np.errstate(invalid="ignore"):  # a signalling NaN
        return np.stack([column.astype(float).ravel() for column in cloud_columns(cloud, where)], 1)


def _layout(cloud: Any, axis: str, where: str) -> tuple[np.dtype, int]:
    field = next((field for field in cloud.fields if field.name.lower() == axis), None)
    if field is None:
        names = ", ".join(field.name for field in cloud.fields) or "none"
        raise ValueError(f"{where} has no field {axis}; its fields are {names}. Choose another cloud with --topic.")
    kind = np.dtype("<>"[bool(cloud.is_bigendian)] + _TYPES[field.datatype]) if field.datatype in _TYPES else None
    if kind is None or field.offset + kind.itemsize > cloud.point_step:
        raise ValueError(
            f"{where}: the field {axis}, of datatype {field.datatype} at offset {field.offset:,}, is no number within "
            f"a point of {cloud.point_step:,} bytes. The driver or the file is faulty: filter that message out."
        )
    return kind, field.offset
