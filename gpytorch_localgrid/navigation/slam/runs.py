"""A whole log through a SLAM filter: the path that comes out, its smoothing, and the map of either."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import warn
from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ..poses import Pose
from .core import BIAS, EARTH
from .inputs import Recording
from .priors import warn_if_bias_ran_away
from .smoother import Smoother, Solution
from .tracker import Status, Tracker

Progress = Callable[[int, int], object] | None
# In lengthscales: a smoother whose last step was longer than this has not found its answer.
_UNSETTLED = 0.05


class Waypoints(NamedTuple):
    """The (n, 3) places, the whole field at each in world axes, and the sensor's bias."""

    places: Tensor
    fields: Tensor
    bias: Tensor

    @classmethod
    def of(cls, tracker: Tracker) -> "Waypoints":
        places, anomalies = tracker.filter.waypoints().unbind(1)
        return cls(places, anomalies + tracker.core.vectors[EARTH], tracker.core.vectors[BIAS])

    def mapped(self, empty: MagneticFieldGP) -> MagneticFieldGP:
        """Each counts as one reading, since they are as far apart as independent readings are."""
        gp = copy.deepcopy(empty)
        gp.metadata["sensor_bias"] = self.bias.tolist()
        return gp.update(self.places, self.fields) if len(self.places) else gp


class SLAMPath:
    """A pose for each row of a log, in float64.

    Attributes:
        positions: (n, 3).
        rotations: (n, 3, 3), from body to world.
    """

    def __init__(self, positions: Tensor, rotations: Tensor, waypoints: Waypoints, empty: MagneticFieldGP) -> None:
        self.positions, self.rotations, self._waypoints, self._empty = positions, rotations, waypoints, empty

    @cached_property
    def map(self) -> MagneticFieldGP:
        """The field as it was estimated at the end of the log, in world axes.

        Its `metadata["sensor_bias"]` is to be subtracted from this sensor's readings.
        """
        return self._waypoints.mapped(self._empty)


class SLAMRun(SLAMPath):
    """The online estimates: each pose knows only the rows up to its own.

    Attributes:
        covariances: (n, 6, 6), as a `PoseEstimate` has them.
        statuses: what became of each reading.
    """

    def __init__(
        self, tracker: Tracker, recording: Recording, first: Pose | None, empty: MagneticFieldGP, progress: Progress
    ) -> None:
        """Step the tracker through the recording, by `first` to its first row."""
        count, like = len(recording.positions), recording.positions
        positions, rotations, self.covariances = (like.new_empty(count, *shape) for shape in ((3,), (3, 3), (6, 6)))
        self.statuses: list[Status] = []
        numbers, offsets = [-1] * count, torch.zeros_like(positions)
        increments = recording.increments(tracker.constants.body_frame)
        for row, (odometry, reading) in enumerate(recording.steps(increments, first)):
            positions[row], rotations[row], self.covariances[row], status = tracker.step(odometry, reading)
            self.statuses.append(status)
            if nearest := tracker.filter.nearest_waypoint():
                numbers[row], offsets[row] = nearest
            if progress and (row % 100 == 99 or row == count - 1):
                progress(row + 1, count)
        super().__init__(positions, rotations, Waypoints.of(tracker), empty)
        # Later loops moved the waypoints. Poses that move along make a better start for the smoother.
        anchors = torch.tensor(numbers, device=like.device)
        moved = positions.clone()
        moved[anchors >= 0] = (self._waypoints.places[anchors[anchors >= 0]]) + offsets[anchors >= 0]
        self._start = Solution(moved, rotations.clone(), tracker.core.vectors, anchors[:0], like[:0])
        variances = tracker.calibration_variances(tracker.core.vectors[EARTH : BIAS + 1].norm())
        self._problem = recording, tracker.constants, tracker.options.drift, variances
        if first is None:  # earlier rows may have shown the bias
            warn_if_bias_ran_away(recording, self._waypoints.bias)

    @torch.no_grad()
    def smooth(self, progress: Progress = None) -> SLAMPath:
        """The most probable path and map given this run's rows, by Gauss-Newton. The filter is untouched.

        Earlier calls of `run` are not part of it, nor of its map: to smooth a whole log, pass it in one call.
        It gives an `AccuracyWarning` if it does not settle.

        Args:
            progress: called with the iterations done and the most that there can be.

        Returns:
            The poses and the map, without covariances. The first pose stays.

        Raises:
            ValueError: if the equations are singular.
        """
        smoother = Smoother(*self._problem)
        if len(self.positions) < 2 or not len(smoother.used):
            return self
        best, moved = smoother.solve(self._start, progress)
        if moved > _UNSETTLED:
            warn(
                f"The smoother did not settle: its last step moved the poses by {moved:.2g} lengthscales. The filter "
                "may have closed a wrong loop, or the deviations of the odometry may not fit the log."
            )
        warn_if_bias_ran_away(self._problem[0], best.core[BIAS])
        waypoints = Waypoints(best.positions[best.rows], best.values + best.core[EARTH], best.core[BIAS])
        return SLAMPath(best.positions, best.rotations, waypoints, self._empty)
