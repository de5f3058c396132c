"""From scans and depth images to the labelled points of an occupancy map."""

import dataclasses
import math
from typing import Any, Self

import gpytorch
from torch import Tensor

from ...occupancy import beams, sampling
from ...occupancy.sensor import SensorModel
from .. import stored
from ..base_map import Held
from ..guards import atomic, exclusive
from . import occupancy_inputs
from .latent_map import LatentMap
from .occupancy_inputs import as_array


class SensorMap(LatentMap[Held]):
    """A `LatentMap` that takes range sensors, and counts their scans.

    Attributes:
        sensor: the `SensorModel` for scans that bring none. It can be changed at any time.
    """

    _shared_keys = frozenset({"resolution", "sensor", "scans", "content", "skipped", "metadata"})

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood | None,
        resolution: float,
        sensor: SensorModel | None,
        memory_limit: float,
    ) -> None:
        super().__init__(covar_module, likelihood, memory_limit)
        self.sensor = occupancy_inputs.checked_sensor(SensorModel() if sensor is None else sensor)
        self._resolution, self._scans = occupancy_inputs.checked_resolution(resolution), 0

    @property
    def resolution(self) -> float:
        """The side of a cell, which sets the steps of sampling, of collision checks and of grids."""
        return self._resolution

    @property
    @exclusive
    def num_scans(self) -> int:
        """The number of scans and images taken. `num_points` counts their samples, `num_skipped` their bad beams."""
        return self._scans

    @atomic
    def reset(self) -> Self:
        """Forget all scans and labels. The options and `metadata` stay.

        Returns:
            The map itself.
        """
        self._scans = 0
        return super().reset()

    @atomic
    def update_scan(
        self, points: Any, origin: Any = None, *, pose: Any = None, sensor: SensorModel | None = None
    ) -> Self:
        """Add one scan's end points, with either the sensor's `origin` or its `pose`.

        Args:
            points: (n, 2) or (n, 3). Those that are NaN, infinite or at the sensor are skipped.
            origin: the sensor's position, (d,), for points in the world frame.
            pose: for points in the sensor's frame: a sensor-to-world matrix, or in 2-D also (x, y, heading).
            sensor: for this scan, in place of the map's.

        Returns:
            The map itself.

        Raises:
            TypeError: both of `origin` and `pose` were given, or neither.
            ValueError: a shape does not fit, or the pose is not finite and rigid.
            MapSizeError: the scan has too many samples, or the map would outgrow `memory_limit`.
        """
        self._warn_if_tracked(points, origin, pose)
        placing = as_array(origin, "origin"), as_array(pose, "pose")
        rounded = (points, origin) if pose is None else (pose,)
        return self._take_beams(beams.from_points(as_array(points, "points"), *placing), sensor, rounded)

    @atomic
    def update_ranges(
        self, ranges: Any, angles: Any, pose: Any, *, sensor_max: float = math.inf, sensor: SensorModel | None = None
    ) -> Self:
        """Add one 2-D laser scan.

        Args:
            ranges: (n,), in the map's unit. NaN, -inf, zero and negative ones are failed readings, and are skipped.
                +inf is a beam that met nothing: it clears space and makes no wall.
            angles: (n,), in radians to the left of the heading.
            pose: the sensor's (x, y, heading), or a sensor-to-world matrix.
            sensor_max: the laser's longest range. Ranges of this or more count as +inf, and clear no space beyond it.
            sensor: for this scan, in place of the map's.

        Returns:
            The map itself.

        Raises:
            ValueError: a shape does not fit, the angles are not radians, or the pose is not finite and rigid.
            MapSizeError: the scan has too many samples, or the map would outgrow `memory_limit`.
        """
        self._warn_if_tracked(ranges, angles, pose)
        arrays = as_array(ranges, "ranges"), as_array(angles, "angles"), as_array(pose, "pose")
        return self._take_beams(beams.from_ranges(*arrays, sensor_max), sensor, (pose,))

    @atomic
    def update_depth(
        self, depth: Any, intrinsics: Any, pose: Any, *, scale: float | None = None, sensor: SensorModel | None = None
    ) -> Self:
        """Add one image of depths along the optical axis z, with x to the right and y down.

        Args:
            depth: (height, width). Pixels that are NaN, zero or negative are skipped, as is 65535 in an integer image.
                +inf clears space.
            intrinsics: (fx, fy, cx, cy) in pixels, or the 3 x 3 camera matrix.
            pose: the 4 x 4 camera-to-world matrix.
            scale: the image's units per unit of the map. By default 1000 for integers and 1 for floats.
            sensor: for this scan, in place of the map's.

        Returns:
            The map itself.

        Raises:
            ValueError: the intrinsics do not fit the image, or the pose is not finite and rigid.
            MapSizeError: the scan has too many samples, or the map would outgrow `memory_limit`.
        """
        self._warn_if_tracked(depth, intrinsics, pose)
        arrays = occupancy_inputs.depths(depth, scale), as_array(intrinsics, "intrinsics"), as_array(pose, "pose")
        return self._take_beams(beams.from_depth(*arrays), sensor, (pose,))

    def _take_beams(self, scan: beams.Beams, sensor: SensorModel | None, rounded: tuple[Any, ...]) -> Self:
        """`rounded` holds what the user gave in world coordinates."""
        if (dims := self._shape()[0]) not in (None, len(scan.origin)):
            raise ValueError(f"This map is {dims}-D, and cannot take a {len(scan.origin)}-D scan.")
        sensor = occupancy_inputs.checked_sensor(self.sensor if sensor is None else sensor)
        samples = sampling.sample(scan, sensor, self.resolution)
        self._take(occupancy_inputs.as_batch(samples, self._noise(), rounded, self._device()))
        self._scans += 1
        return self

    def _note_merged(self, other: Any) -> Self:
        self._scans += other._scans
        return super()._note_merged(other)

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = super()._state()
        sensor = dataclasses.asdict(occupancy_inputs.checked_sensor(self.sensor))
        sensor = {name: value for name, value in sensor.items() if value != math.inf}  # JSON has no infinity
        return settings | {"resolution": self.resolution, "sensor": sensor, "scans": self._scans}, tensors

    @atomic
    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        sensor = SensorModel(**settings["sensor"])
        resolution = occupancy_inputs.checked_resolution(settings["resolution"])
        scans = stored.whole(settings["scans"], "number of scans")
        super()._restore(settings, tensors)
        self.sensor, self._resolution, self._scans = sensor, resolution, scans
