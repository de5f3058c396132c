"""The Lightning module that learns a particle filter's noise from recorded runs."""

import math
from collections.abc import Iterator
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from .._precision import without_autocast
from ..models.base_map import BaseMap
from ..models.inputs import as_tensor
from ..navigation.gp_localize import GPLocalize
from ..navigation.graph_motion import GraphMotion
from ..navigation.inputs import read_seed, read_whole, warn_if_rounded
from ..navigation.motion import MotionModel, check_motion
from ..navigation.particles import Particles, moments
from ..navigation.surveyed import SurveyedObservation
from ..navigation.surveyed_map import is_on_graph, least_lengthscale
from .checks import check_trainable, check_trainer, read_rates

_WINDOW = 25  # steps that a gradient flows back through


class LocalizationModule(pl.LightningModule):
    """Learns the motion and observation parameters of `GPLocalize` in a surveyed map, by training through the filter.

    A batch is one run, ``(start, controls, readings, positions)``: the first state (s,), and for each of n steps its
    control, its reading (k,) and the true position after it (d,), NaN where that is not known. Use a loader with
    ``batch_size=None``. The loss is the negative log density of the true positions under the filter's mean and
    covariance. It logs ``train_loss``, and ``error`` (the mean distance) and ``loss`` prefixed ``val_`` and ``test_``.

    Args:
        fields: a map with data, or a `SurveyedObservation` of one. The map is neither trained nor put in checkpoints,
            but it moves to the Trainer's device and back to the CPU with the module.
        motion: a motion model. Its parameters are learned if it is an `nn.Module` whose samples are differentiable.
        lr: Adam's learning rate. The library's parameters are logarithms, so 0.05 is about 5% a step, in any unit.
        num_particles: in training and validation.
        seed: of the filters' random numbers.

    Attributes:
        observation: the `SurveyedObservation`, to pass to `GPLocalize` afterwards.
        motion: the motion model, likewise.

    Raises:
        ValueError: for an empty map, one of occupancy, or a map or motion on a graph.
    """

    observation: SurveyedObservation
    motion: MotionModel

    def __init__(
        self, fields: BaseMap[Any] | SurveyedObservation, motion: MotionModel, *,
        lr: float = 0.05, num_particles: int = 300, seed: int = 0,
    ) -> None:  # fmt: skip
        super().__init__()
        check_motion(motion)
        settings = read_rates(lr=lr)
        settings |= {"num_particles": read_whole(num_particles, "num_particles", 1), "seed": read_seed(seed)}
        self.save_hyperparameters(*settings)
        self.hparams.update(settings)
        self.observation = fields if isinstance(fields, SurveyedObservation) else SurveyedObservation(fields)
        self.motion = motion
        if isinstance(motion, GraphMotion) or is_on_graph(self.observation.gp):
            raise ValueError(
                "LocalizationModule scores a mean position, which the nodes of a graph do not have. Set the noise "
                "with SurveyedObservation(gp, noise_std=...)."
            )

    def setup(self, stage: str) -> None:
        """Refuse Apple's MPS and 16-bit precision."""
        check_trainer(self.trainer)

    def on_fit_start(self) -> None:
        """Refuse a module with nothing to train."""
        check_trainable(self)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A deviation is one number or one for each axis or field, and the checkpoint decides which."""
        for name, parameter in self.named_parameters():
            saved = checkpoint["state_dict"].get(name, parameter)
            sizes = (1, len(self.observation.noise_std)) if name == "observation.log_noise_std" else (saved.numel(),)
            is_scale = name.rpartition(".")[2].startswith("log_") and saved.dim() == parameter.dim() == 1
            if is_scale and len(saved) != len(parameter) and len(saved) in sizes:
                parameter.data, parameter.grad = saved.to(parameter, copy=True), None

    def configure_optimizers(self) -> Any:
        """Adam over all parameters."""
        return torch.optim.Adam(self.parameters(), lr=self.hparams["lr"])

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """The run's mean loss. Gradients are taken every 25 steps, so memory does not grow with the run."""
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        gradients, total, count = [torch.zeros_like(parameter) for parameter in parameters], 0.0, 0
        for losses, _ in self._windows(batch, self.global_step):
            found = torch.autograd.grad(losses.sum(), parameters, materialize_grads=True)
            gradients = [before + gradient for before, gradient in zip(gradients, found, strict=True)]
            total, count = total + float(losses.detach().sum()), count + len(losses)
        self.log("train_loss", total / count, prog_bar=True, batch_size=count)
        return total / count + sum(map(_with_gradient, parameters, gradients)) / count  # type: ignore[return-value]

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Log the run's ``val_loss`` and ``val_error``."""
        self._score(batch, "val")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Log the run's ``test_loss`` and ``test_error``."""
        self._score(batch, "test")

    def _score(self, batch: Any, stage: str) -> None:
        """With the same random numbers every time, so that epochs can be compared."""
        losses, errors = map(torch.cat, zip(*self._windows(batch, 0), strict=True))
        for name, values in (("loss", losses), ("error", errors)):
            self.log(f"{stage}_{name}", float(values.mean()), prog_bar=True, batch_size=len(values), sync_dist=True)

    def _windows(self, batch: Any, turn: int) -> Iterator[tuple[Tensor, Tensor]]:
        """The losses and the errors of the steps whose position is known."""
        start, controls, readings, truth = _read_run(batch, self.observation.gp)
        options = {"num_particles": self.hparams["num_particles"], "seed": self.hparams["seed"] + turn}
        localizer = GPLocalize(self.observation, self.motion, start, recover=False, **options)
        known = (~truth.isnan().any(1)).tolist()
        for first in range(0, len(truth), _WINDOW):
            scores = []
            for row in range(first, min(first + _WINDOW, len(truth))):
                with without_autocast(truth.device):  # a motion model may hold a float32 network
                    localizer._step(controls[row], readings[row])
                if known[row]:
                    scores.append(self._miss(localizer, truth[row]))
            localizer._particles = Particles(*(part.detach() for part in localizer._particles))
            if scores:
                yield torch.stack(scores).unbind(1)  # type: ignore[misc]

    def _miss(self, localizer: GPLocalize, truth: Tensor) -> Tensor:
        """The negative log density of the true position, and its distance."""
        mean, covariance = moments(self.motion.positions(localizer.states), localizer.weights)
        error, identity = truth - mean, torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
        # Particles that have collapsed to a point would otherwise give a gradient that swamps all others.
        covariance = (
            covariance + 1e-3 * (error.square().sum() + covariance.trace()).detach().clamp(min=1e-20) * identity
        )
        surprise = error @ torch.linalg.solve(covariance, error) + (2 * math.pi * covariance).logdet()
        return torch.stack([surprise / 2, error.detach().norm()])


def _with_gradient(parameter: nn.Parameter, gradient: Tensor) -> Tensor:
    """Zero, with this gradient. The logarithm of a deviation that is fixed at 0 is left out."""
    finite = torch.where(parameter.isfinite(), parameter, 0)
    return ((finite - finite.detach()) * gradient).sum()


def _read_run(batch: Any, gp: BaseMap[Any]) -> tuple[Any, Any, Tensor, Tensor]:
    if not isinstance(batch, tuple | list) or len(batch) != 4:
        raise ValueError("A batch must be one run: (start, controls, readings, positions).")
    start, controls, readings, truth = batch
    precision = as_tensor(truth, "a run").dtype
    readings, truth = (as_tensor(part, "a run").to(gp._device(), torch.float64) for part in (readings, truth))
    if max(readings.dim(), truth.dim()) > 2 or not len(controls) == len(readings) == len(truth):
        raise ValueError(
            f"A run has a control, a reading and a position for each step, but these have {len(controls)} rows and "
            f"the shapes {tuple(readings.shape)} and {tuple(truth.shape)}. Load runs with batch_size=None."
        )
    readings, truth = torch.column_stack([readings]), torch.column_stack([truth])
    if truth.shape[1] != gp._shape()[0] or truth.isinf().any() or readings.isinf().any() or truth.isnan().any(1).all():
        raise ValueError(f"A run needs a true position in {gp._shape()[0]}-D for some step, and no infinite numbers.")
    warn_if_rounded(truth, precision, least_lengthscale(gp))
    return start, controls, readings, truth
