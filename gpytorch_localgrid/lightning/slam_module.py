"""The Lightning module that trains through the SLAM filter."""

import math
from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import roma
import torch
from torch import Tensor, nn

from .._precision import without_autocast
from ..navigation.inputs import read_poses, read_whole
from ..navigation.poses import Pose, dead_reckoned, increments_along
from ..navigation.slam.inputs import Recording, read_recording, read_truth
from ..navigation.slam.magnetic_slam import MagneticSLAM
from .checks import check_network, check_trainable, check_trainer, read_rates
from .features import evaluating
from .optimizer import RelativeAdam
from .slam_objective import window_loss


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

    Attributes:
        slam: the filter, to `run` afterwards.
        correction: the network, which `corrected` applies.

    Raises:
        ValueError: if the filter has taken a step, as training would outdate its map.
    """

    def __init__(
        self, slam: MagneticSLAM, correction: nn.Module | None = None, *, lr: float = 0.05, correction_lr: float = 1e-3
    ) -> None:
        super().__init__()
        if not isinstance(slam, MagneticSLAM):
            raise TypeError(f"slam must be a MagneticSLAM, not a {type(slam).__name__}.")
        _check_empty(slam)
        check_network(correction, "correction")
        settings = read_rates(lr=lr, correction_lr=correction_lr)
        self.save_hyperparameters(*settings)
        self.hparams.update(settings)
        self.slam, self.correction = slam.train(), correction
        self._squares: dict[int, Tensor] = {}  # by data loader: the summed squared errors, and their number

    @staticmethod
    def windows(
        positions: Any, orientations: Any, readings: Any, *, length: int = 300, stride: int | None = None,
        true_positions: Any = None, true_orientations: Any = None, quaternion_order: str | None = None,
    ) -> list[dict[str, Tensor]]:  # fmt: skip
        """Cut a log into a data set. A window should span a loop of the path.

        Args:
            positions: as for `MagneticSLAM.run`.
            orientations: likewise.
            readings: likewise.
            length: rows in a window.
            stride: rows between their starts; half the length by default. The last window ends at the last row.
            true_positions: one per row, NaN where unknown.
            true_orientations: one per row. Without them, a window's heading is fitted to the true positions.
            quaternion_order: "wxyz" or "xyzw", which quaternions need. It holds for the true ones too.

        Returns:
            A dictionary of float64 tensors for each window. Give the list to a `DataLoader`.
        """
        length = read_whole(length, "length", 2)
        stride = length // 2 if stride is None else read_whole(stride, "stride", 1)
        log = read_recording(positions, orientations, readings, quaternion_order)
        columns = log._asdict() | read_truth(true_positions, true_orientations, quaternion_order, log)
        last = max(len(log.positions) - length, 0)
        starts = [*range(0, last, stride), last]
        return [{name: values[first : first + length] for name, values in columns.items()} for first in starts]

    @torch.no_grad()
    def corrected(
        self, positions: Any, orientations: Any, *, quaternion_order: str | None = None
    ) -> tuple[Tensor, Tensor]:
        """A log's odometry after the correction, which runs in evaluation mode.

        Args:
            positions: as for `MagneticSLAM.run`.
            orientations: likewise.
            quaternion_order: "wxyz" or "xyzw", which quaternions need.

        Returns:
            (n, 3) positions and (n, 3, 3) rotations from the same first pose, for `MagneticSLAM.run`.
        """
        positions, rotations = read_poses(positions, orientations, quaternion_order, self.slam._device())
        with evaluating(self.correction):
            steps = self._increments(positions, rotations)
        return dead_reckoned((positions[0], rotations[0]), steps, self._body_frame)

    def setup(self, stage: str) -> None:
        """Refuse Apple's MPS and 16-bit precision."""
        check_trainer(self.trainer)

    def on_fit_start(self) -> None:
        """Refuse a filter that has a map, or a module with nothing to train."""
        _check_empty(self.slam)
        check_trainable(self)

    def configure_optimizers(self) -> Any:
        """Adam, with relative steps for the filter's values and plain ones for the correction."""
        groups = [{"params": list(self.slam.parameters()), "lr": self.hparams["lr"]}]
        if self.correction is not None:
            groups.append({"params": list(self.correction.parameters()), "lr": self.hparams["correction_lr"]})
        return RelativeAdam(groups, self.slam, lambda: [1.0] * 3, lambda: self.slam._constants().anomaly[None])

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """The mean loss of the batch's windows."""
        losses = torch.stack([self._replay(window)[0] for window in _each(batch)])
        self.log("train_loss", float(losses.detach().mean()), prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Log ``val_loss``, and add the windows to ``val_error``."""
        self._score(batch, "val", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Log ``test_loss``, and add the windows to ``test_error``."""
        self._score(batch, "test", dataloader_idx)

    def on_validation_epoch_start(self) -> None:
        """Clear the sums of the errors."""
        self._squares = {}

    def on_validation_epoch_end(self) -> None:
        """Log ``val_error``, if there was any truth."""
        self._log_errors("val")

    def on_test_epoch_start(self) -> None:
        """Clear the sums of the errors."""
        self._squares = {}

    def on_test_epoch_end(self) -> None:
        """Log ``test_error``, if there was any truth."""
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

    def _increments(self, positions: Tensor, rotations: Tensor) -> Pose:
        """Those between the poses, after the correction."""
        translations, turns = increments_along(positions, rotations, self._body_frame)
        if self.correction is None or not len(turns):
            return translations, turns
        steps = torch.cat([translations, roma.rotmat_to_rotvec(turns)], 1)
        with without_autocast(steps.device):  # so that training and `corrected` apply the same correction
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
        steps = self._increments(log.positions, log.rotations)
        return window_loss(self.slam, log, steps, window.get("true_positions"), window.get("true_rotations"))


def _check_empty(slam: MagneticSLAM) -> None:
    if slam._tracker is not None:
        raise ValueError("This filter has a map, which training would outdate. Save it if needed, and reset() it.")


def _each(batch: Any) -> list[Mapping[str, Tensor]]:
    if not isinstance(batch, Mapping) or not set(Recording._fields) <= set(batch):
        raise ValueError("A batch must come from SLAMModule.windows, through a DataLoader.")
    if batch["positions"].dim() == 2:
        return [batch]
    return [dict(zip(batch, values, strict=True)) for values in zip(*batch.values(), strict=True)]
