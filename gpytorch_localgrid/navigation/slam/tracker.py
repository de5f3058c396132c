"""One run of a SLAM filter: the order of a step, and what becomes of missing readings and outliers."""

import math
from typing import Any, Literal, NamedTuple, get_args

import torch
from scipy.special import chdtri
from torch import Tensor

from ... import _undo
from ..poses import Pose
from .core import BIAS, EARTH, POSE, Constants, Core, Innovation, Thinning
from .options import Options, each_axis
from .waypoints import WaypointFilter
from .window import WindowFilter

# After this many outliers in a row it is the filter that is wrong: the sensor was recalibrated, say.
_PATIENCE = 20

Status = Literal["used", "redundant", "missing", "outlier"]


class PoseEstimate(NamedTuple):
    """What a SLAM step returns, in float64.

    Attributes:
        position: (3,).
        rotation: (3, 3), from body to world.
        covariance: (6, 6), of the errors of position and then of rotation, both in world axes.
        status: what became of the reading: "used", "redundant" so close to the last one, "missing" or "outlier".
    """

    position: Tensor
    rotation: Tensor
    covariance: Tensor
    status: Status


class Tracker:
    """Its inputs are valid float64 tensors. It is differentiable in them and in the constants."""

    def __init__(self, constants: Constants, options: Options, position: Tensor, rotation: Tensor) -> None:
        self.constants, self.options = constants, options
        self.core = Core(torch.cat([position[None], position.new_zeros(5, 3)]), rotation)
        variances = torch.cat([position.new_zeros(2 * POSE), (options.drift * constants.odometry_std).square()])
        self.filter: WaypointFilter | WindowFilter
        if options.method == "window":
            self.filter = WindowFilter(constants, self.core, variances, options.window)
        else:
            self.filter = WaypointFilter(constants, self.core, variances, options.capacity)
        self.counts: dict[str, int] = dict.fromkeys(get_args(Status), 0)
        self.innovation: Innovation | None = None  # of the last step's reading, if it was looked at
        self._thinning, self._outliers_in_a_row = Thinning(), 0
        self._length = constants.lengths.min().item()
        self._limit = float(chdtri(3, 1 - options.gate))

    def step(self, odometry: Pose | None, reading: Tensor | None) -> PoseEstimate:
        _undo.keep(vars(self), self.counts, vars(self.core), vars(self._thinning), vars(self.filter))
        self._predict(odometry)
        status = self._correct(reading)
        self.counts[status] += 1
        position, rotation = self.core.position.clone(), self.core.rotation.clone()
        return PoseEstimate(position, rotation, self.filter.pose_covariance(), status)

    def _predict(self, odometry: Pose | None) -> None:
        distance = 0.0
        if odometry is not None:
            translation, turn = odometry
            self.filter.predict(translation, turn)
            distance = math.hypot(*translation.tolist())
        self._thinning.advance(distance / self._length)

    def _correct(self, reading: Tensor | None) -> Status:
        self.innovation = None
        if reading is None:
            return "missing"
        if not self._thinning.due:
            return "redundant"
        if not self.counts["used"]:
            self._expect(reading)
        passed, self.innovation = self.filter.correct(reading, self._thinning.redundancy, self._limit)
        if passed:
            self._thinning, self._outliers_in_a_row = Thinning(0.0), 0
            return "used"
        self._outliers_in_a_row += 1
        if self._outliers_in_a_row % _PATIENCE == 0:
            self._expect(reading)
        return "outlier"

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = self.filter.state()
        own = {"counts": dict(self.counts), "travelled": self._thinning.travelled, "in_a_row": self._outliers_in_a_row}
        constants = dict(zip(Constants._fields[:4], map(torch.atleast_1d, self.constants[:4]), strict=True))
        core = {"vectors": self.core.vectors, "rotation": self.core.rotation}
        return own | {"filter": settings}, tensors | constants | core

    @classmethod
    def restored(cls, options: Options, settings: dict[str, Any], tensors: dict[str, Tensor]) -> "Tracker":
        """The constants are stored too: read again from the modules, they could differ in the last digit."""
        field = tensors["lengths"], tensors["potential"][0], tensors["noise"][0]
        constants = Constants(*field, tensors["odometry_std"], options.increments == "body")
        tracker = cls(constants, options, tensors["vectors"][0], tensors["rotation"])
        tracker.core.vectors, tracker.counts = tensors["vectors"], dict(settings["counts"])
        tracker._thinning, tracker._outliers_in_a_row = Thinning(settings["travelled"]), settings["in_a_row"]
        tracker.filter.restore(settings["filter"], tensors)
        return tracker

    def calibration_variances(self, size: Tensor) -> Tensor:
        """(6,): the prior of Earth's field and the bias, for readings of this magnitude."""
        # Beyond this limit, as after a spike, rounding would lose the noise beside it.
        limit = 1e10 * self.constants.noise + 1e7 * self.constants.anomaly
        broad = size.square().minimum(limit) + self.constants.anomaly
        given = (*each_axis(self.options.earth_std), *each_axis(self.options.bias_std))
        return torch.stack([broad if std is None else size.new_tensor(std**2) for std in given])

    def _expect(self, reading: Tensor) -> None:
        """Centre a broad prior of Earth's field on a reading, whose size also tells the unit."""
        vectors = list(self.core.vectors)
        vectors[EARTH] = self.core.rotation @ (reading - vectors[BIAS])
        self.core.vectors = torch.stack(vectors)
        self.filter.doubt_calibration(self.calibration_variances(reading.norm()))
