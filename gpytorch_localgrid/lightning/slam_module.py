"""The Lightning module that trains through the SLAM filter."""

import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import pytorch_lightning as pl
import roma
import torch
from torch import Tensor, nn

from ..navigation.slam.core import Innovation
from ..navigation.slam.inputs import Recording, read_recording, read_truth
from ..navigation.slam.magnetic_slam import MagneticSLAM
from ..navigation.slam.tracker import Tracker
from .optimizer import RelativeAdam

# Of the Student's t that scores innovations and errors, so that an outlier cannot take over a gradient.
_DEGREES = 20.0


class SLAMModule(pl.LightningModule):
    """Learns a `MagneticSLAM`'s kernel, noise and odometry deviations, and optionally a correction of the odometry.

    A batch is one of the `windows` of a log, or several as a `DataLoader` stacks them. Each starts a new filter. The
    loss is the negative log density of its innovations, plus that of the true positions where they are known, per
    row. It logs ``train_loss``, ``val_loss`` and ``test_loss``, and with truth ``val_error`` and ``test_error``, the
    RMS distance.

    Args:
        slam: a filter that has taken no step. Its parameters that require gradients are changed in place.
        correction: maps (n, 6) steps, each a translation and a rotation vector, to what should be added to them.
        lr: Adam's rate for the filter's values: 0.05 is about 5% a step, in any unit.
        correction_lr: that for the correction's.
    """

    def __init__(
        self, slam: MagneticSLAM, correction: nn.Module | None = None, *, lr: float = 0.05, correction_lr: float = 1e-3
    ) -> None:
        super().__init__()
        if not isinstance(slam, MagneticSLAM) or not isinstance(correction, nn.Module | None):
            raise TypeError("SLAMModule takes a MagneticSLAM, and an nn.Module or None as the correction.")
        _check_empty(slam)
        for name, rate in (("lr", lr), ("correction_lr", correction_lr)):
            if not isinstance(rate, Real) or not 0 <= rate < math.inf:
                raise ValueError(f"{name} must be a finite number that is not negative, not {rate!r}.")
        self.save_hyperparameters("lr", "correction_lr")
        self.slam, self.correction = slam.train(), correction
        self._squares: dict[int, Tensor] = {}  # by data loader: the summed squared errors, and their number

    @staticmethod
    def windows(
        positions: Any, orientations: Any, readings: Any, *, length: int = 300, stride: int | None = None,
        true_positions: Any = None, true_orientations: Any = None, quaternion_order: str | None = None,
    ) -> list[dict[str, Tensor]]:  # fmt: skip
        """Cut a log, given as for `MagneticSLAM.run`, into a data set. A window should span a loop of the path.

        Args:
            length: rows in a window.
            stride: rows between their starts; half the length by default. The last window ends at the last row.
            true_positions: one per row, NaN where unknown.
            true_orientations: one per row. Without them, a window's heading is fitted to the true positions.
        """
        stride = max(length // 2, 1) if stride is None else stride
        if not (isinstance(length, Integral) and isinstance(stride, Integral) and length > 1 and stride > 0):
            raise ValueError(f"length must be a whole number above 1 and stride above 0, not {length!r}, {stride!r}.")
        log = read_recording(positions, orientations, readings, quaternion_order)
        columns = log._asdict() | read_truth(true_positions, true_orientations, quaternion_order, log)
        last = max(len(log.positions) - length, 0)
        starts = [*range(0, last, stride), last]
        return [{name: values[first : first + length] for name, values in columns.items()} for first in starts]

    @torch.no_grad()
    def corrected(
        self, positions: Any, orientations: Any, *, quaternion_order: str | None = None
    ) -> tuple[Tensor, Tensor]:
        """A log's odometry after the correction, as positions and rotation matrices for `MagneticSLAM.run`."""
        log = read_recording(
            positions, orientations, torch.zeros(len(positions), 3), quaternion_order, self.slam._device()
        )
        modes = {module: module.training for module in self.modules()}
        try:
            increments = self.eval()._increments(log)
        finally:
            for module, mode in modes.items():
                module.training = mode
        places, rotations = list(log.positions[:1]), list(log.rotations[:1])
        for translation, turn in zip(*increments, strict=True):
            places.append(places[-1] + (rotations[-1] @ translation if self._body_frame else translation))
            rotations.append(rotations[-1] @ turn)
        return torch.stack(places), torch.stack(rotations)

    def setup(self, stage: str) -> None:
        """This comes before the Trainer rounds the parameters to its precision."""
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError("SLAM trains in float64. Give the Trainer the precision 32-true or 64-true.")

    def on_fit_start(self) -> None:
        _check_empty(self.slam)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("There is nothing to train: no parameter requires gradients.")

    def configure_optimizers(self) -> Any:
        groups = [{"params": list(self.slam.parameters()), "lr": self.hparams["lr"]}]
        if self.correction is not None:
            groups.append({"params": list(self.correction.parameters()), "lr": self.hparams["correction_lr"]})
        return RelativeAdam(groups, self.slam, lambda: [1.0] * 3, lambda: self.slam._constants().anomaly[None])

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        losses = torch.stack([self._replay(window)[0] for window in _each(batch)])
        self.log("train_loss", float(losses.detach().mean()), prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._score(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        self._score(batch, "test", dataloader_idx)

    def on_validation_epoch_start(self) -> None:
        self._squares = {}

    def on_validation_epoch_end(self) -> None:
        self._log_errors("val")

    def on_test_epoch_start(self) -> None:
        self._squares = {}

    def on_test_epoch_end(self) -> None:
        self._log_errors("test")

    @property
    def _body_frame(self) -> bool:
        return self.slam._options.increments == "body"

    def _score(self, batch: Any, stage: str, loader: int) -> None:
        for window in _each(batch):
            loss, errors = self._replay(window)
            self.log(f"{stage}_loss", float(loss), prog_bar=True, batch_size=1, sync_dist=True)
            sums = errors.new_tensor([errors.square().sum().item(), len(errors)])
            self._squares[loader] = self._squares.get(loader, 0) + sums

    def _log_errors(self, stage: str) -> None:
        """Every process takes part, also one whose windows had no truth."""
        for loader, own in self._squares.items():
            total, count = self.trainer.strategy.reduce(own.clone(), reduce_op="sum").tolist()
            if count:
                name = f"{stage}_error" + f"/dataloader_idx_{loader}" * (len(self._squares) > 1)
                self.log(name, math.sqrt(total / count), prog_bar=True, sync_dist=True, add_dataloader_idx=False)

    def _increments(self, log: Recording) -> tuple[Tensor, Tensor]:
        translations, turns = log.increments(self._body_frame)
        if self.correction is None or not len(turns):
            return translations, turns
        steps = torch.cat([translations, roma.rotmat_to_rotvec(turns)], 1)
        changes = self.correction(steps.to(next(self.correction.parameters(), steps).dtype))
        if changes.shape != steps.shape or not changes.isfinite().all():
            raise ValueError(f"The correction must give finite numbers in its input's shape, {tuple(steps.shape)}.")
        steps = steps + changes
        return steps[:, :3], roma.rotvec_to_rotmat(steps[:, 3:])

    def _replay(self, window: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The loss, and the errors of the positions whose truth is known."""
        log = Recording(*(window[name] for name in Recording._fields))
        if log.positions.dtype != torch.float64:
            raise ValueError("SLAM trains in float64. Leave the windows in it, as SLAMModule.windows makes them.")
        constants = self.slam._constants()
        start = window["true_rotations"][0] if "true_rotations" in window else log.rotations[0]
        tracker = Tracker(constants, self.slam._options, log.positions[0], start)
        estimates, innovations = [], []
        for odometry, reading in log.steps(self._increments(log)):
            estimates.append(tracker.step(odometry, reading))
            innovations += [tracker.innovation] if tracker.innovation else []
        # Every parameter takes part even in a window without readings, or several processes would fall out of step.
        loss = 0 * (constants.anomaly + constants.noise + constants.odometry_std.sum() + estimates[-1].position.sum())
        if innovations:
            loss = loss + _surprise(Innovation(*map(torch.stack, zip(*innovations, strict=True))))
        errors = log.positions[:0]
        if "true_positions" in window and (known := window["true_positions"].isfinite().all(1)).sum() > 1:
            positions = torch.stack([estimate.position for estimate in estimates])[known]
            spreads = torch.stack([estimate.covariance[:3, :3] for estimate in estimates])[known]
            errors = _errors(
                positions, window["true_positions"][known], self._body_frame and "true_rotations" not in window
            )
            floor = (0.01 * constants.lengths.detach()).square().diag()  # no truth is exact
            loss = loss + _surprise(Innovation(errors, spreads + floor))
        return loss / len(estimates), errors.detach()


def _check_empty(slam: MagneticSLAM) -> None:
    if slam._tracker is not None:
        raise ValueError("This filter has a map, which training would outdate. Save it if needed, and reset() it.")


def _each(batch: Any) -> list[Mapping[str, Tensor]]:
    if not isinstance(batch, Mapping) or not set(Recording._fields) <= set(batch):
        raise ValueError("A batch must come from SLAMModule.windows, through a DataLoader.")
    if batch["positions"].dim() == 2:
        return [batch]
    return [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]


def _errors(positions: Tensor, truth: Tensor, fit_heading: bool) -> Tensor:
    """Both paths are taken from their first position, since the odometry had drifted before the window began."""
    positions, truth = positions - positions[0], truth - truth[0]
    if fit_heading:
        products = truth[:, :2].T @ positions[:, :2].detach()
        angle = torch.atan2(products[0, 1] - products[1, 0], products.trace())
        truth = truth @ roma.rotvec_to_rotmat(nn.functional.pad(angle[None], (2, 0))).T
    return positions - truth


def _surprise(batch: Innovation) -> Tensor:
    """The summed negative log density, up to a constant."""
    distances = (batch.residual * torch.linalg.solve(batch.covariance, batch.residual)).sum(1)
    return ((_DEGREES + 3) * (distances / _DEGREES).log1p() + batch.covariance.logdet()).sum() / 2
