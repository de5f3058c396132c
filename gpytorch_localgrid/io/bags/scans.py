"""The laser scans or point clouds of a bag, each paired with its pose."""

import math
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..._errors import counted
from ..scan_files.frames import warn_if_rounded
from ..scan_files.records import Cloud, RangeScan, ScanOptions
from .beams import cloud_columns, cloud_points, laser_angles, laser_ranges, laser_reach
from .posing import read_posed
from .storage import Bag, Message

_LASER, _CLOUD = "sensor_msgs/msg/LaserScan", "sensor_msgs/msg/PointCloud2"
_LEVEL, _STEEP = 2, 10  # degrees between the laser's plane and the ground


class BagScans:
    """A first pass checks the messages and finds their poses. Iterating reads them again, one at a time."""

    def __init__(self, paths: Sequence[Path], options: ScanOptions) -> None:
        self._bag, self._sensor_max, self._beyond = Bag(paths), options.sensor_max, 0
        self._path = paths[0]
        self._topic = self._bag.choose((_LASER, _CLOUD), options.bag.topic, "--topic")
        self._laser = self._bag.types[self._topic] == _LASER
        if options.sensor_max is not None and not self._laser:
            raise ValueError(f"--sensor-max applies to laser scans, but {self._topic} has point clouds. Leave it out.")
        posed = read_posed(self._bag, self._topic, options.bag, self._check, mapping=True)
        self.notes, self.frame, self._used = posed.notes, posed.frame, posed.known
        self._poses, self._placings = posed.bodies @ posed.mounts, posed.placings
        if self._laser and np.isfinite(self._placings).any():
            raise ValueError(f"The scans on {self._topic} name a fixed frame as their own. Correct their frame_id.")
        if self._beyond:
            self.notes.append(
                f"{counted(self._beyond, 'reading')} beyond range_max will be skipped. If such beams met nothing, give "
                "that range as --sensor-max."
            )
        self.dims = self._laser_dims() if self._laser else 3

    def __len__(self) -> int:
        return int(self._used.sum())

    def __iter__(self) -> Iterator[RangeScan | Cloud]:
        for row, message in enumerate(self._bag.messages({self._topic})):
            if self._used[row]:
                pose = self._poses[row].copy()
                yield self._scan(message, pose) if self._laser else self._cloud(message, pose, self._placings[row])

    def _check(self, message: Message) -> None:
        if not self._laser:
            cloud_columns(message.content, message.where)
            return
        laser_angles(scan := message.content, message.where)
        if self._sensor_max is None:
            self._beyond += int((np.isfinite(scan.ranges) & (scan.ranges > laser_reach(scan, None))).sum())

    def _laser_dims(self) -> int:
        """A laser that looks at the floor would put walls all over a 2-D map."""
        tilts = np.degrees(np.arccos(np.abs(self._poses[:, 2, 2]).clip(max=1)))
        usual = np.median(tilts[self._used])
        if usual > _STEEP:
            self.notes.append(f"The laser is tilted by {usual:.0f} degrees, so its scans are read as 3-D points.")
            return 3
        if usual > _LEVEL:
            warnings.warn(
                f"The laser is tilted by {usual:.1f} degrees. Beams that reach the floor make walls in a 2-D map: "
                "cut them short with --max-range.",
                stacklevel=1,
            )
        if (steep := self._used & (tilts > _STEEP)).any():
            self.notes.append(f"Left out {counted(int(steep.sum()), 'scan')} tilted by more than {_STEEP} degrees.")
        self._used = self._used & ~steep
        return 2

    def _scan(self, message: Message, pose: np.ndarray) -> RangeScan | Cloud:
        ranges, angles = laser_ranges(message.content, self._sensor_max), laser_angles(message.content, message.where)
        directions = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
        if self.dims == 3:
            return Cloud(message.where, np.where(ranges < np.inf, ranges, np.nan)[:, None] * directions, pose)
        # Seen from above, which also mirrors the beams of a laser that hangs upside down.
        east, north = pose[:2, :3] @ directions.T
        heading = math.atan2(pose[1, 0], pose[0, 0])
        turned = (east + 1j * north) * np.exp(-1j * heading)
        reach = laser_reach(message.content, self._sensor_max)
        return RangeScan(message.where, ranges * np.abs(turned), np.angle(turned), np.r_[pose[:2, 3], heading], reach)

    def _cloud(self, message: Message, pose: np.ndarray, placing: np.ndarray) -> Cloud:
        points = cloud_points(message.content, message.where)
        if np.isnan(placing).any():
            return Cloud(message.where, points, pose)
        points[~np.isfinite(points).all(1) | ~points.any(1)] = np.nan  # drivers write zeros for no return
        warn_if_rounded(points, self._path)
        pose[:3, :3] = placing[:3, :3]
        return Cloud(message.where, points - (pose[:3, 3] - placing[:3, 3]) @ placing[:3, :3], pose)
