"""The Lightning module that learns a map's hyperparameters and builds the map."""

import contextlib
import dataclasses
from typing import Any

import pytorch_lightning as pl
import torch
from gpytorch.distributions import MultivariateNormal
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy, Strategy
from pytorch_lightning.utilities import CombinedLoader
from torch import Tensor, nn

from ..models.gmrf.gmrf import GMRF
from ..models.hyperparameters import measurement_noise
from ..models.inputs import as_tensor
from ..models.local_grid_gp import LocalGridGP
from . import checkpoints, features
from .batches import located
from .checks import check_network, check_trainer, is_trainable, read_rates
from .objective import batch_loss
from .optimizer import RelativeAdam
from .ranks import Ranks
from .scores import Scores
from .upkeep import Record, Upkeep

# Per measurement. Steps shrink below this gradient, so that batches that say little do not make the values wander.
_SLIGHT_GRADIENT = 0.01


class MapModule(pl.LightningModule):
    """Learns a map's hyperparameters from batches of ``(x, y)`` or ``(x, y, noise)``, and builds the map.

    A training step raises the exact marginal likelihood of the batch's patches. The map is built in a pass of its
    own over the training set, whenever validation, a checkpoint, a call or the end of `fit` finds it out of date.
    It logs ``train_loss``, and ``rmse``, ``nlpd`` and ``coverage`` with the prefixes ``val_`` and ``test_``.

    Args:
        gp: the map, which must be empty for `fit`. Its modules become float64. Parameters with
            ``requires_grad=False`` keep their values.
        feature_extractor: a network that turns `x` into the map's 1 to 3 coordinates, and is trained with it.
        lr: the hyperparameters' learning rate. It is relative: 0.02 is about 2% a step, in any unit.
        feature_lr: Adam's learning rate for the feature extractor.
        initialize: derive starting values from the data, the first time the module is trained. With False,
            training starts from the values that `gp` has.

    Attributes:
        gp: after `fit`, the map of all the training points.

    Raises:
        TypeError: if `gp` is no `LocalGridGP`.
        RuntimeError: in `fit`, if the map holds measurements that training did not put there.
    """

    def __init__(
        self, gp: LocalGridGP, *, feature_extractor: nn.Module | None = None,
        lr: float = 0.02, feature_lr: float = 1e-3, initialize: bool = True,
    ) -> None:  # fmt: skip
        super().__init__()
        described: Any = gp  # what `load_from_checkpoint` passes, unless it is given a map
        self._constructed = isinstance(described, dict) and "modules" in described
        gp = checkpoints.construct(described) if self._constructed else gp
        _check_map(gp)
        check_network(feature_extractor, "feature_extractor")
        settings = read_rates(lr=lr, feature_lr=feature_lr) | {"initialize": bool(initialize)}
        self.save_hyperparameters(*settings)
        self.hparams.update(settings)
        self.gp, self.feature_extractor = gp.double(), feature_extractor
        # DDP, optimizers and the step counter all need a parameter, also when everything else is frozen.
        self._anchor = nn.Parameter(torch.zeros((), device=gp._device()))
        self._upkeep = Upkeep()
        self._scores: list[Scores] = []
        self.register_state_dict_pre_hook(_drop_outdated_map)

    def forward(self, x: Any) -> MultivariateNormal:
        """The map's posterior at `x`, or at its features. The feature extractor runs in evaluation mode.

        Args:
            x: (..., n, d) points, or whatever the feature extractor takes.

        Raises:
            RuntimeError: outside `fit`, if the hyperparameters or features have changed since the map was built.
        """
        self._upkeep.require_map(self, Ranks())
        device = self.gp._device()
        if self.feature_extractor is not None and not isinstance(x, Tensor):
            x = as_tensor(x, "x").to(device)
        with features.evaluating(self.feature_extractor):
            return self.gp(features.extract(self.feature_extractor, x, device))

    def configure_optimizers(self) -> Any:
        """Adam, with relative steps for the hyperparameters and plain ones for the feature extractor."""
        hyperparameters = [*self.gp.parameters(), self._anchor]
        groups = [{"params": hyperparameters, "lr": self.hparams["lr"], "eps": _SLIGHT_GRADIENT}]
        taken = set(map(id, hyperparameters))
        if others := [parameter for parameter in self.parameters() if id(parameter) not in taken]:
            groups.append({"params": others, "lr": self.hparams["feature_lr"]})
        return RelativeAdam(groups, self.gp, lambda: self._upkeep.record.reach or [])

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        """Minus the log likelihood of the batch and its share of the log priors, per measurement."""
        # DDP expects a gradient for every parameter, also for a noise that the batch replaces.
        zero = 0 * sum((parameter.sum() for parameter in self.gp.parameters()), self._anchor)
        if not is_trainable(self.gp) and not is_trainable(self.feature_extractor):
            return zero
        data = located(batch, self.gp, self.feature_extractor, "a training batch")
        if not len(data.x):
            return zero + 0 * data.x.sum()
        loss = batch_loss(self.gp, data._replace(x=data.x.double()), self._upkeep.total) + zero
        self.log("train_loss", loss, prog_bar=True, batch_size=len(data.x))
        return loss

    def validation_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Add the batch to the ``val_`` scores."""
        self._score(batch, self._scores[dataloader_idx], "a validation batch")

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        """Add the batch to the ``test_`` scores."""
        self._score(batch, self._scores[dataloader_idx], "a test batch")

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> dict[str, Tensor]:
        """The field's ``mean`` and ``std``, for a batch that is `x` or starts with it."""
        posterior = self(batch[0] if isinstance(batch, tuple | list) else batch)
        return {"mean": posterior.mean, "std": posterior.stddev}

    def setup(self, stage: str) -> None:
        """Refuse sharded strategies, Apple's MPS and 16-bit precision."""
        _check_strategy(self.trainer.strategy)
        check_trainer(self.trainer)
        self.gp.double()
        self._upkeep.data = None

    def on_fit_start(self) -> None:
        """Refuse a map whose measurements training would lose."""
        self._upkeep.check_no_other_data(self.gp)
        self.gp.train()  # the mode means nothing to a map, but Lightning warns about it

    def on_train_start(self) -> None:
        """Take up the training set, and set the starting values."""
        self._upkeep.adopt_training_set(self, self._ranks)

    def on_train_epoch_start(self) -> None:
        """Take up the training set, if its loader is new."""
        self._upkeep.adopt_training_set(self, self._ranks)

    def on_train_epoch_end(self) -> None:
        """After the last epoch, build the map."""
        trainer = self.trainer
        last = trainer.current_epoch + 1 == trainer.max_epochs or trainer.global_step == trainer.max_steps
        if last or trainer.should_stop:  # callbacks get on_train_end before the module does
            self._upkeep.require_map(self, self._ranks)

    def on_train_end(self) -> None:
        """Build the map, if it is out of date."""
        self._upkeep.require_map(self, self._ranks)

    def on_fit_end(self) -> None:
        """Build the map also if there were no epochs, when Lightning calls none of the training hooks."""
        upkeep, device = self._upkeep, self.device
        try:
            if upkeep.data is None or not upkeep.is_current(self):
                self.to(self.trainer.strategy.root_device)  # Lightning has already moved the module back to the CPU
            upkeep.adopt_training_set(self, self._ranks)
            upkeep.require_map(self, self._ranks)
        finally:
            self.to(device)
        upkeep.data = None

    def on_validation_epoch_start(self) -> None:
        """Build the map, if it is out of date."""
        self._start_scores(self.trainer.val_dataloaders)

    def on_validation_epoch_end(self) -> None:
        """Log the ``val_`` scores."""
        self._log_scores("val")

    def on_test_epoch_start(self) -> None:
        """Check that the map is up to date."""
        self._start_scores(self.trainer.test_dataloaders)

    def on_test_epoch_end(self) -> None:
        """Log the ``test_`` scores."""
        self._log_scores("test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Add an up-to-date map. Lightning calls this on every rank, unless it is saving after an exception."""
        state, upkeep = checkpoint["state_dict"], self._upkeep
        if checkpoints.takes_map(type(self)):
            checkpoint.setdefault("hyper_parameters", {})["gp"] = checkpoints.describe(self.gp, state)
        if upkeep.data is None:
            return
        if not checkpoints.holds_parameters(state, self):
            state["_extra_state"] = self.get_extra_state()  # so that it is known to be trained, and to lack its map
        elif self.trainer.interrupted:
            with contextlib.suppress(Exception):  # the pass may be what failed, and a run can resume without a map
                upkeep.require_map(self, Ranks())
            state.update(self.state_dict())
        elif upkeep.require_map(self, self._ranks):
            state.update(self.state_dict())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """If no `gp` was given, suit the stored values to the map that was made from the checkpoint."""
        if self._constructed:
            checkpoints.restate(checkpoint["state_dict"], checkpoint["hyper_parameters"]["gp"])

    def get_extra_state(self) -> dict[str, Any]:
        """What `state_dict` holds of how the map was built."""
        return {"record": dataclasses.asdict(self._upkeep.record), "features": self.feature_extractor is not None}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """Take that back. A state is refused if only one of it and this module has a feature extractor."""
        if state["features"] != (self.feature_extractor is not None):
            raise ValueError(
                "The stored map is over the features of a network. Pass a feature_extractor= built the same way."
                if state["features"]
                else "The stored map has no feature extractor, and this module has one."
            )
        self._upkeep.record = Record(**state["record"])

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.global_rank, self.trainer.world_size)

    def _start_scores(self, loaders: Any) -> None:
        if not self.trainer.sanity_checking:
            self._upkeep.require_map(self, self._ranks)
        self._scores = [Scores(loader) for loader in CombinedLoader(loaders).flattened]

    def _score(self, batch: Any, scores: Scores, what: str) -> None:
        """The sanity check comes before there is a map, so it only shows that the batches can be read."""
        data = located(batch, self.gp, self.feature_extractor, what)
        noise = measurement_noise(self.gp.likelihood, data.noise)
        if not self.trainer.sanity_checking:
            posterior = self.gp(data.x.double())
            mean, variance = (torch.column_stack([part]) for part in (posterior.mean, posterior.variance))
            scores.add(data.y - mean, (variance + noise).expand_as(data.y))

    def _log_scores(self, stage: str) -> None:
        for number, scores in enumerate(self._scores):
            suffix = f"/dataloader_idx_{number}" if len(self._scores) > 1 else ""
            for name, value in scores.result(self._ranks).items():
                self.log(f"{stage}_{name}{suffix}", value, prog_bar=True, sync_dist=True, add_dataloader_idx=False)


def _drop_outdated_map(module: nn.Module, prefix: str, keep_vars: bool) -> None:
    """A map refuses to give its state under changed hyperparameters. One rank alone may ask, so none is rebuilt."""
    assert isinstance(module, MapModule)
    if module._upkeep.data and not module._upkeep.is_current(module):
        module._upkeep.drop_map(module.gp)


def _check_map(gp: Any) -> None:
    if isinstance(gp, GMRF):
        raise TypeError(
            "MapModule trains on patches of the data, and a GMRF's likelihood needs them all at once. Use lg.fit, or "
            "train an ExactGP with an lg.GMRFKernel in a LightningModule of your own and call lg.GMRF.from_exact_gp."
        )
    if not isinstance(gp, LocalGridGP):
        raise TypeError(f"gp must be a LocalGridGP, not a {type(gp).__name__}.")


def _check_strategy(strategy: Strategy) -> None:
    if not isinstance(strategy, SingleDeviceStrategy | DDPStrategy) or isinstance(strategy, DeepSpeedStrategy):
        raise ValueError(f"A map needs whole parameters on every rank: use DDP, not {type(strategy).__name__}.")
