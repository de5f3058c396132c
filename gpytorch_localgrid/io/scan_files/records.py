"""What the readers of scans yield, and the options that steer them."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np


class RangeScan(NamedTuple):
    where: str
    ranges: np.ndarray  # (n,) metres; +inf where the beam met nothing
    angles: np.ndarray  # (n,) radians in the sensor's frame
    pose: np.ndarray  # (3,) x, y and heading of the sensor
    reach: float = math.inf  # the laser's longest range: a beam with no return is clear no further


class Cloud(NamedTuple):
    where: str
    points: np.ndarray  # (n, 3) in the sensor's frame, NaN rows included
    pose: np.ndarray  # (4, 4) sensor to world


class DepthFrame(NamedTuple):
    where: str
    depth: np.ndarray  # (h, w) metres along the optical axis; NaN where invalid, +inf where nothing returned
    intrinsics: np.ndarray  # (3, 3)
    pose: np.ndarray  # (4, 4) camera to world


Record = RangeScan | Cloud | DepthFrame


@dataclass(frozen=True)
class BagOptions:
    topic: str | None = None  # of the sensor
    pose_topic: str | None = None  # of Odometry messages, or /tf
    frame: str | None = None  # the fixed one
    mount: tuple[float, ...] | None = None  # the sensor's x, y, z, roll, pitch and yaw on the robot

    def given(self) -> list[str]:
        return [f"--{name.replace('_', '-')}" for name, value in vars(self).items() if value is not None]


@dataclass(frozen=True)
class ScanOptions:
    poses: Path | None = None
    intrinsics: Path | tuple[float, float, float, float] | None = None  # a file, or fx, fy, cx, cy
    depth_scale: float | None = None  # units per metre
    sensor_max: float | None = None  # metres; inf takes every reading for a hit
    world_frame: bool = False  # the clouds' points are in the world frame, and a pose gives only the sensor's position
    bag: BagOptions = field(default_factory=BagOptions)

    def __post_init__(self) -> None:
        if self.depth_scale is not None and not 0 < self.depth_scale < math.inf:
            raise ValueError(f"--depth-scale is {self.depth_scale:g}. Give the units per metre, such as 1000.")
        if self.sensor_max is not None and not self.sensor_max > 0:
            raise ValueError(f"--sensor-max is {self.sensor_max:g}. Give a positive range in metres, or inf for none.")
