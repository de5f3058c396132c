"""Simultaneous localization and mapping in a magnetic field."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from ..models import recipes
from ..models.hyperparameters import float64_copy, show
from ..models.magnetic_field_gp import MagneticFieldGP
from ..models.watch import Watch
from . import slam_inputs, slam_options
from .motion import log_parameter
from .slam_core import BIAS, EARTH, Constants
from .slam_fit import fit_scales
from .slam_options import Options
from .slam_runs import Progress, SLAMRun, Waypoints
from .slam_tracker import PoseEstimate, Tracker


class MagneticSLAM(gpytorch.Module):
    """An error-state filter over the pose, Earth's field, the sensor's bias, the odometry's drift and the map.

    It needs no bounds and keeps no readings, and a step's cost does not grow with the map.

    Args:
        covar_module: the potential's RBF kernel, as for a `MagneticFieldGP`. `from_log` fits one.
        likelihood: a `GaussianLikelihood`, for each component of a reading.
        position_std: of the odometry's error per step: one number, or one per world axis.
        rotation_std: likewise, in radians about each world axis.
        increments: whether translations are along the "body" axes before the step, or the "world" axes.
        earth_std: the prior deviation of Earth's field around the first reading. By default that reading's size.
        bias_std: that of the sensor's bias, with the same default. 0 means a calibrated sensor.
        drift: that of a constant error in each step of the odometry, as a share of its standard deviation.
        gate: the share of good readings that pass as no outliers. 1 passes all.
        method: "waypoints", or "window" for the published filter, whose covariance is too small.
        capacity: the waypoints that are fully correlated at a time. Others are archived until they are needed.
        window: the published filter's radius, in lengthscales.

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
        earth_std: float | None = None, bias_std: float | None = None, drift: float = 0.1, gate: float = 0.999,
        method: str = "waypoints", capacity: int = 128, window: float = 3.0,
    ) -> None:  # fmt: skip
        super().__init__()
        slam_options.check_modules(covar_module, likelihood)
        self.covar_module, self.likelihood, self.mean_module = covar_module, likelihood, gpytorch.means.ZeroMean()
        device = next(covar_module.parameters()).device
        for name, std in (("position_std", position_std), ("rotation_std", rotation_std)):
            self.register_parameter(
                f"log_{name}", nn.Parameter(log_parameter(std, name, (1, 3)).data.to(device).expand(3).clone())
            )
        self._options = slam_options.checked(
            Options(increments, earth_std, bias_std, drift, gate, method, capacity, window)
        )
        self.metadata: dict[str, Any] = {}
        self.reset()

    @classmethod
    def from_log(
        cls, positions: Any, orientations: Any, readings: Any, *, quaternion_order: str | None = None,
        lengthscale: float | None = None, signal_std: float | None = None, noise_std: float | None = None,
        **options: Any,
    ) -> Self:  # fmt: skip
        """A filter that has taken no step, with the field's hyperparameters fitted to a log unless they are given.

        The log is as for `run`, in any unit. `signal_std` is that of the anomalies. `options` are the constructor's.
        """
        recording = slam_inputs.read_recording(positions, orientations, readings, quaternion_order)
        slam_options.check_scales(lengthscale=lengthscale, signal_std=signal_std, noise_std=noise_std)
        scales = fit_scales(recording, (lengthscale, signal_std, noise_std))
        gp = recipes.magnetic_map(recipes.Given(*([scale] for scale in scales)), None)  # type: ignore[arg-type]
        gp.to(recording.positions.device).requires_grad_()
        return cls(gp.covar_module, gp.likelihood, **options)

    @property
    def position_std(self) -> Tensor:
        """(3,). It is learnable, as `log_position_std`."""
        return self.log_position_std.exp()

    @property
    def rotation_std(self) -> Tensor:
        return self.log_rotation_std.exp()

    @property
    def counts(self) -> dict[str, int]:
        """How many steps ended in each status."""
        return dict(self._current().counts)

    @property
    def earth_field(self) -> Tensor:
        """In world axes. It can be told from the bias only along axes that the sensor's turns have changed."""
        return self._current().core.vectors[EARTH].clone()

    @property
    def sensor_bias(self) -> Tensor:
        return self._current().core.vectors[BIAS].clone()

    @property
    def map(self) -> MagneticFieldGP:
        """A new map of the field as now estimated. Its error bars leave out the doubt about where it lies."""
        return Waypoints.of(self._current()).mapped(self._empty_map())

    def reset(
        self, position: Any = (0.0, 0.0, 0.0), orientation: Any = None, *, quaternion_order: str | None = None
    ) -> Self:
        """Forget the map and start at this pose, which is taken as exact. The hyperparameters can then change."""
        self._start = slam_inputs.read_pose(position, orientation, quaternion_order, self._device())
        self._tracker: Tracker | None = None
        self._watch: Watch | None = None
        self._last_row: tuple[Tensor, Tensor] | None = None
        return self

    def step(self, odometry: Any, reading: Any, *, quaternion_order: str | None = None) -> PoseEstimate:
        """Move, then read. A step that is refused changes nothing.

        Args:
            odometry: (translation, rotation) since the last step, a translation alone, or None for no time passed.
                The rotation is the new body in the old one's axes: a matrix, a quaternion with its `quaternion_order`
                ("wxyz" or "xyzw"), or an angle about z.
            reading: the field's three components in the body frame. None or NaN means missing.
        """
        device = self._device()
        odometry = None if odometry is None else slam_inputs.read_odometry(odometry, quaternion_order, device)
        reading = slam_inputs.read_reading(reading, device)
        with torch.inference_mode(False), torch.no_grad():
            self._tracker, self._last_row = self._current(), None
            return self._tracker.step(odometry, reading)

    def run(
        self, positions: Any, orientations: Any, readings: Any, *,
        quaternion_order: str | None = None, progress: Progress = None,
    ) -> SLAMRun:  # fmt: skip
        """Step through a log, from its first pose. Another call goes on with the rows that follow.

        Args:
            positions: from odometry alone, (n, 3) or (n, 2).
            orientations: likewise: body-to-world matrices, quaternions with a `quaternion_order`, headings or None.
            readings: (n, 3) in the body frame, NaN where missing.
            progress: called now and then with the rows done and all rows.
        """
        with torch.inference_mode(False), torch.no_grad():
            log = slam_inputs.read_recording(positions, orientations, readings, quaternion_order, self._device())
            if not len(log.positions):
                raise ValueError("The log has no rows.")
            if self._tracker is None:
                self._start, first = (log.positions[0].clone(), log.rotations[0].clone()), None
            elif self._last_row is None:
                raise RuntimeError(
                    "run() goes on only after a whole run(), as it needs the odometry's last pose. Go on with step(), "
                    "or reset()."
                )
            else:
                first = slam_inputs.increments(
                    *self._last_row, log.positions[0], log.rotations[0], self._options.increments == "body"
                )
            self._tracker, self._last_row = self._current(), None
            result = SLAMRun(self._tracker, log, first, self._empty_map(), progress)
            self._last_row = log.positions[-1].clone(), log.rotations[-1].clone()
            return result

    def get_extra_state(self) -> dict[str, Any]:
        settings, tensors = self._state()
        return {"settings": settings, "tensors": {name: tensor.clone() for name, tensor in tensors.items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._restore(state["settings"], state["tensors"])

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_watch": None}

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """The filter follows a change of device, but stays float64."""
        before = self._device()
        super()._apply(fn, recurse)
        if self._device() != before:
            self._restore(*self._state())
        return self

    def _device(self) -> torch.device:
        return self.log_position_std.device

    def _constants(self) -> Constants:
        """Differentiable in the parameters."""
        kernel, potential = self.covar_module, self.log_position_std.new_ones((), dtype=torch.float64)
        while isinstance(kernel, gpytorch.kernels.ScaleKernel):
            kernel, potential = kernel.base_kernel, potential * kernel.outputscale.double()
        lengths, noise = kernel.lengthscale.double().flatten().expand(3), self.likelihood.noise.double()[0]
        odometry_std = torch.cat([self.position_std, self.rotation_std]).double()
        return Constants(lengths, potential, noise, odometry_std, self._options.increments == "body")

    @torch.no_grad()
    def _current(self) -> Tracker:
        """The run so far, or one that has not begun."""
        if self._tracker is None:
            constants = self._constants()
            slam_options.check_constants(constants)
            return Tracker(constants, self._options, *self._start)
        if not (self._watch and self._watch.unchanged(self)):
            for name, old, new in zip(
                Constants._fields, self._tracker.constants[:4], self._constants()[:4], strict=False
            ):
                if not torch.allclose(old, new, rtol=2e-6, atol=0):
                    raise RuntimeError(
                        f"Hyperparameters changed after the filter's first step: {name} was {show(old)} and is "
                        f"{show(new)}. Restore the old values, or call reset()."
                    )
            self._watch = Watch(self)
        return self._tracker

    def _empty_map(self) -> MagneticFieldGP:
        gp = MagneticFieldGP(*map(float64_copy, (self.covar_module, self.likelihood)))
        gp.metadata = copy.deepcopy(self.metadata)
        return gp

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        return cls(*modules[:2], position_std=1.0, rotation_std=1.0)

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        run, tensors = self._tracker.state() if self._tracker else (None, {})
        tensors["log_stds"] = torch.stack([self.log_position_std, self.log_rotation_std]).detach().double()
        for name, pose in (("start", self._start), ("last_row", self._last_row)):
            if pose:
                tensors[name] = torch.cat([pose[0][None], pose[1]])
        settings = {"options": self._options._asdict(), "run": run, "metadata": copy.deepcopy(self.metadata)}
        return settings, {name: tensor.contiguous() for name, tensor in tensors.items()}

    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        with torch.inference_mode(False), torch.no_grad():
            tensors = {name: tensor.to(self._device(), copy=True) for name, tensor in tensors.items()}
            self._options, self.metadata = Options(**settings["options"]), copy.deepcopy(settings["metadata"])
            self.log_position_std.copy_(tensors["log_stds"][0])
            self.log_rotation_std.copy_(tensors["log_stds"][1])
            self._start, self._watch = (tensors["start"][0], tensors["start"][1:]), None
            self._last_row = (tensors["last_row"][0], tensors["last_row"][1:]) if "last_row" in tensors else None
            self._tracker = settings["run"] and Tracker.restored(self._options, settings["run"], tensors)
