"""Simultaneous localization and mapping in a magnetic field."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from ...models.coupled.magnetic_field_gp import MagneticFieldGP
from ...models.guards import atomic, exclusive
from ...models.hyperparameters import float64_copy
from ...models.inputs import as_tensor
from ...models.lasting import lasting
from ...models.surveys import recipes
from .. import poses
from ..inputs import warn_if_rounded
from . import inputs
from .core import BIAS, EARTH
from .fit import fit_scales
from .options import Options, check_scales
from .priors import DRIFT, priors_for
from .runs import Progress, SLAMRun, Waypoints
from .state import FilterState
from .tracker import PoseEstimate, Tracker


class MagneticSLAM(FilterState):
    """An error-state filter over the pose, Earth's field, the sensor's bias, the odometry's drift and the map.

    It needs no bounds and keeps no readings, and a step's cost does not grow with the map.

    Args:
        covar_module: the potential's RBF kernel, as for a `MagneticFieldGP`. `from_log` fits one.
        likelihood: a `GaussianLikelihood`, for each component of a reading.
        position_std: of the odometry's error per step: one number, or one per world axis.
        rotation_std: likewise, in radians about each world axis.
        increments: whether translations are along the "body" axes before the step, or the "world" axes.
        earth_std: the prior deviation of Earth's field around the first reading. By default that reading's size.
        bias_std: that of the sensor's bias, with the same default: one, or one per body axis. 0 means calibrated.
            A sensor that never tilts needs 0 along its vertical axis, as in `[None, None, 0]`.
        drift: that of a constant error in each step of the odometry, as a share of its standard deviation. The
            default suits up to 20 steps per lengthscale; with n, multiply it by sqrt(20 / n).
        gate: the share of good readings that pass as no outliers. 1 passes all.
        method: "waypoints", or "window" for the published filter, whose covariance is too small.
        capacity: the waypoints that are fully correlated at a time. Others are archived until they are needed.
        window: the published filter's radius, in lengthscales.

    Attributes:
        metadata: JSON data of your own. It is saved with the filter, and copied to its maps.

    Raises:
        TypeError: for another likelihood, or modules with a `batch_shape`.
        ValueError: for another kernel, or an option out of range.

    Example:
        >>> import gpytorch
        >>> import gpytorch_localgrid as lg
        >>> modules = gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood()
        >>> slam = lg.MagneticSLAM(*modules, position_std=0.01, rotation_std=0.001)
        >>> pose = slam.step(([0.25, 0.0, 0.0], 0.02), [20.0, 0.0, -45.0])
        >>> pose.position.tolist(), pose.status
        ([0.25, 0.0, 0.0], 'used')
    """

    def __init__(
        self, covar_module: gpytorch.kernels.Kernel, likelihood: gpytorch.likelihoods.Likelihood, *,
        position_std: Any, rotation_std: Any, increments: str = "body",
        earth_std: float | None = None, bias_std: Any = None, drift: float = DRIFT, gate: float = 0.999,
        method: str = "waypoints", capacity: int = 128, window: float = 3.0,
    ) -> None:  # fmt: skip
        options = Options(increments, earth_std, bias_std, drift, gate, method, capacity, window)
        super().__init__(covar_module, likelihood, position_std, rotation_std, options)
        self.reset()

    @classmethod
    @torch.inference_mode(False)
    def from_log(
        cls, positions: Any, orientations: Any, readings: Any, *, quaternion_order: str | None = None,
        lengthscale: float | None = None, signal_std: float | None = None, noise_std: float | None = None,
        **options: Any,
    ) -> Self:  # fmt: skip
        """A filter that has taken no step, with the field's hyperparameters fitted to a log unless they are given.

        The defaults of `bias_std` and `drift` follow the log too. It gives an `AccuracyWarning` if the fit finds
        little but noise.

        Args:
            positions: as for `run`, in any unit of length.
            orientations: as for `run`.
            readings: as for `run`, in any unit.
            quaternion_order: "wxyz" or "xyzw", which quaternions need.
            lengthscale: of the field, in the positions' unit.
            signal_std: of one component of the anomalies, in the readings' unit.
            noise_std: of one component of a reading, likewise.
            **options: the constructor's, of which `position_std` and `rotation_std` are needed.

        Raises:
            ValueError: if the log is malformed, is too short to fit, or has readings that never change.
        """
        recording = inputs.read_recording(positions, orientations, readings, quaternion_order)
        check_scales(lengthscale=lengthscale, signal_std=signal_std, noise_std=noise_std)
        scales = fit_scales(recording.without_repeats(), (lengthscale, signal_std, noise_std))
        inputs.warn_if_faint(scales.signal_std, scales.noise_std, fitted=signal_std is None or noise_std is None)
        gp = recipes.magnetic_map(recipes.Given(*([scale] for scale in scales)), None)  # type: ignore[arg-type]
        gp.to(recording.positions.device).requires_grad_()
        return cls(gp.covar_module, gp.likelihood, **priors_for(recording, scales.lengthscale) | options)

    @property
    @exclusive
    def counts(self) -> dict[str, int]:
        """How many steps ended in each status: "used", "redundant", "missing" and "outlier"."""
        return dict(self._current().counts)

    @property
    @exclusive
    def earth_field(self) -> Tensor:
        """(3,), in world axes. It can be told from the bias only along axes that the sensor's turns have changed."""
        return self._current().core.vectors[EARTH].clone()

    @property
    @exclusive
    def sensor_bias(self) -> Tensor:
        """(3,): the constant that the sensor adds to each reading, in the body's axes."""
        return self._current().core.vectors[BIAS].clone()

    @property
    @exclusive
    def map(self) -> MagneticFieldGP:
        """A new map of the field as now estimated. Its error bars leave out the doubt about where it lies."""
        return Waypoints.of(self._current()).mapped(self._empty_map())

    @atomic
    def reset(
        self, position: Any = (0.0, 0.0, 0.0), orientation: Any = None, *, quaternion_order: str | None = None
    ) -> Self:
        """Forget the map and start at this pose, which is taken as exact. The hyperparameters can then change.

        Args:
            position: 3 numbers, or 2 at height 0.
            orientation: from body to world: a matrix, a quaternion, a heading in radians, or None for no rotation.
            quaternion_order: "wxyz" or "xyzw", which a quaternion needs.

        Returns:
            This filter.
        """
        self._start = inputs.read_pose(position, orientation, quaternion_order, self._device())
        self._tracker = self._watch = self._last_row = None
        return self

    @atomic
    def step(self, odometry: Any, reading: Any, *, quaternion_order: str | None = None) -> PoseEstimate:
        """Move, then read. A step that is refused changes nothing.

        Args:
            odometry: (translation, rotation) since the last step, a translation alone, or None for no time passed.
                The translation is 2 or 3 numbers along the axes that `increments` names. The rotation is the new
                body in the old one's axes: a matrix, a quaternion, or an angle about z in radians.
            reading: the field's three components in the body frame. None, NaN or three zeros mean missing.
            quaternion_order: "wxyz" or "xyzw", which a quaternion needs.

        Returns:
            The pose after the step, its covariance, and what became of the reading.

        Raises:
            ValueError: if the odometry is not finite or holds no rotation, or the reading has another shape.
            RuntimeError: if a hyperparameter has changed since the first step.
        """
        device = self._device()
        odometry = None if odometry is None else inputs.read_odometry(odometry, quaternion_order, device)
        reading = inputs.read_reading(reading, device)
        with lasting():
            if (tracker := self._current()) is not self._tracker or self._last_row:
                self._tracker, self._last_row = tracker, None
            return tracker.step(odometry, reading)

    @exclusive
    def run(
        self, positions: Any, orientations: Any, readings: Any, *,
        quaternion_order: str | None = None, progress: Progress = None,
    ) -> SLAMRun:  # fmt: skip
        """Step through a log, from its first pose. Another call goes on with the rows that follow.

        A call that is refused or interrupted changes nothing.

        Args:
            positions: from odometry alone, (n, 3) or (n, 2).
            orientations: likewise: body-to-world matrices, quaternions, headings in radians, or None.
            readings: (n, 3) in the body frame; NaN or three zeros where missing.
            quaternion_order: "wxyz" or "xyzw", which quaternions need.
            progress: called now and then with the rows done and all rows.

        Returns:
            A pose and a covariance for each row, with the `map` at the end, and a method to `smooth` them.

        Raises:
            ValueError: if the log is malformed, or `reset` was given another pose than its first.
            RuntimeError: after a `step`, or if a hyperparameter has changed since the first row.
        """
        with lasting():
            log = inputs.read_recording(positions, orientations, readings, quaternion_order, self._device())
            pose, tracker, first = (log.positions[0].clone(), log.rotations[0].clone()), self._current(), None
            lengthscale = tracker.constants.lengths.min().item()
            warn_if_rounded(log.positions, as_tensor(positions, "positions").dtype, lengthscale)
            if self._tracker is None:
                inputs.check_start(self._start, pose)
                start, tracker = pose, Tracker(tracker.constants, self._options, *pose)
            elif self._last_row is None:
                raise RuntimeError(
                    "run() cannot follow step(), as it needs the odometry's last pose. Go on with step(), or reset()."
                )
            else:
                inputs.warn_if_restarted(self._start, self._last_row, log, lengthscale)
                first = poses.increments(self._last_row, pose, tracker.constants.body_frame)
                start, tracker = self._start, copy.deepcopy(tracker)
            result = SLAMRun(tracker, log, first, self._empty_map(), progress)
            last_row = log.positions[-1].clone(), log.rotations[-1].clone()
            self.__dict__.update(_start=start, _tracker=tracker, _last_row=last_row)  # at once, in case of Ctrl-C
            return result

    def _empty_map(self) -> MagneticFieldGP:
        gp = MagneticFieldGP(*map(float64_copy, (self.covar_module, self.likelihood)))
        gp.metadata = copy.deepcopy(self.metadata)
        return gp

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        return cls(*modules[:2], position_std=1.0, rotation_std=1.0)
