"""What a SLAM filter holds, and how that is checked, copied, moved and saved."""

import copy
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from ...models.guards import exclusive
from ...models.hyperparameters import show
from ...models.lasting import LastingModule, lasting
from ...models.watch import Watch
from ..inputs import log_parameter
from ..poses import Pose
from .core import Constants
from .options import Options, check_constants, check_modules, checked
from .tracker import Tracker


class FilterState(LastingModule):
    """The hyperparameters, and the run that was begun under them."""

    _changing = ("_tracker",)
    _start: Pose
    _last_row: Pose | None  # the odometry's pose, if the last step was that of a log's row
    _tracker: Tracker | None
    _watch: Watch | None

    @torch.inference_mode(False)
    def __init__(
        self, covar_module: gpytorch.kernels.Kernel, likelihood: gpytorch.likelihoods.Likelihood,
        position_std: Any, rotation_std: Any, options: Options,
    ) -> None:  # fmt: skip
        super().__init__()
        check_modules(covar_module, likelihood)
        self.covar_module, self.likelihood, self.mean_module = covar_module, likelihood, gpytorch.means.ZeroMean()
        device = next(covar_module.parameters()).device
        for name, std in (("position_std", position_std), ("rotation_std", rotation_std)):
            self.register_parameter(
                f"log_{name}", nn.Parameter(log_parameter(std, name, (1, 3)).data.to(device).expand(3).clone())
            )
        self._options = checked(options)
        self.metadata: dict[str, Any] = {}

    @property
    def position_std(self) -> Tensor:
        """(3,): the deviation of a step's error along each world axis. It is learnable, as `log_position_std`."""
        return self.log_position_std.exp()

    @property
    def rotation_std(self) -> Tensor:
        """(3,): that about each world axis, in radians. It is learnable, as `log_rotation_std`."""
        return self.log_rotation_std.exp()

    @exclusive
    def get_extra_state(self) -> dict[str, Any]:
        """What `state_dict` holds besides the hyperparameters: the options, and the run so far."""
        settings, tensors = self._state()
        return {"settings": settings, "tensors": {name: tensor.clone() for name, tensor in tensors.items()}}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Go on from what `get_extra_state` gave."""
        self._restore(state["settings"], state["tensors"])

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | {"_watch": None}

    @exclusive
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

    def _current(self) -> Tracker:
        """The run so far, or one that has not begun."""
        return self._tracker if self._tracker and self._watch and self._watch.unchanged(self) else self._checked()

    @torch.no_grad()
    def _checked(self) -> Tracker:
        if self._tracker is None:
            constants = self._constants()
            check_constants(constants)
            return Tracker(constants, self._options, *self._start)
        for name, old, new in zip(Constants._fields, self._tracker.constants[:4], self._constants()[:4], strict=False):
            if not torch.allclose(old, new, rtol=2e-6, atol=0):
                raise RuntimeError(
                    f"Hyperparameters changed after the filter's first step: {name} was {show(old)} and is "
                    f"{show(new)}. Restore the old values, or call reset()."
                )
        self._watch = Watch(self)
        return self._tracker

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        run, tensors = self._tracker.state() if self._tracker else (None, {})
        tensors["log_stds"] = torch.stack([self.log_position_std, self.log_rotation_std]).detach().double()
        for name, pose in (("start", self._start), ("last_row", self._last_row)):
            if pose:
                tensors[name] = torch.cat([pose[0][None], pose[1]])
        settings = {"options": self._options._asdict(), "run": run, "metadata": copy.deepcopy(self.metadata)}
        return settings, {name: tensor.contiguous() for name, tensor in tensors.items()}

    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        with lasting():
            tensors = {name: tensor.to(self._device(), copy=True) for name, tensor in tensors.items()}
            self._options, self.metadata = Options(**settings["options"]), copy.deepcopy(settings["metadata"])
            self.log_position_std.copy_(tensors["log_stds"][0])
            self.log_rotation_std.copy_(tensors["log_stds"][1])
            self._start, self._watch = (tensors["start"][0], tensors["start"][1:]), None
            self._last_row = (tensors["last_row"][0], tensors["last_row"][1:]) if "last_row" in tensors else None
            self._tracker = settings["run"] and Tracker.restored(self._options, settings["run"], tensors)
