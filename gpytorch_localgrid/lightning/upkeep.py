"""Keep a module's map in step with its hyperparameters, its features and its training set."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from pytorch_lightning.utilities.seed import isolate_rng

from ..models.inputs import Batch, as_tensor
from ..models.lasting import lasting
from ..models.local_grid_gp import LocalGridGP
from . import building, features
from .batches import located, unpack
from .checks import is_trainable
from .ranks import Ranks
from .starting import set_starting_values
from .training_set import TrainingSet

if TYPE_CHECKING:
    from .map_module import MapModule

# The most training items that starting values are derived from, and those that show the size of the coordinates.
_STARTING_ITEMS, _PROBED_ITEMS = 200_000, 64


@dataclasses.dataclass
class Record:
    """What a module remembers of its training. It travels in the state dict."""

    reach: list[float] | None = None  # the size of the coordinates along each axis; None until training has started
    fingerprint: int | None = None  # of the training set
    points: int = 0  # that the last pass put into the map
    extractor: list[float] | None = None  # its signature during that pass


class Upkeep:
    """Methods that take `ranks` must be called by all of them.

    Attributes:
        data: the training set, while the module is being fitted.
        total: its number of points.
    """

    def __init__(self) -> None:
        self.record, self.total = Record(), 0
        self.data: TrainingSet | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "data": None}

    def adopt_training_set(self, module: "MapModule", ranks: Ranks) -> None:
        """Take up the trainer's loader if it is new, and set the starting values if the module has had none."""
        loader = module.trainer.train_dataloader
        if self.data and self.data.loader is loader and self.record.reach is not None:
            return
        with _aside(module):
            data = ranks.attempt(lambda: TrainingSet(loader, ranks))
            self._check_fingerprint(module.gp, ranks.gather(ranks.attempt(data.fingerprint)))
            self.drop_map(module.gp)
            self.total = sum(ranks.gather(ranks.attempt(lambda: _count(module, data, ranks))))
            if self.record.reach is None:
                reach = ranks.attempt(lambda: _start(module, data) if ranks.own == 0 else [])
                self.record.reach, state = ranks.broadcast((reach, module.gp.state_dict()))
                module.gp.load_state_dict(state)
        self.data = data

    def require_map(self, module: "MapModule", ranks: Ranks) -> bool:
        """During `fit`, the ranks rebuild an outdated map between them. Returns whether they did."""
        if self.data is None:
            if self.record.reach is not None and not self.is_current(module):
                raise RuntimeError(
                    "This module has no map for its present hyperparameters and features: they have changed, or its "
                    "state was taken between passes. Build one with Trainer(max_epochs=0).fit(module, training_data)."
                )
            return False
        features.share_buffers(module.feature_extractor, ranks)
        if self.data.follow_size():
            self.drop_map(module.gp)
        if all(ranks.gather(self.is_current(module))):
            return False
        self.drop_map(module.gp)
        with _aside(module):
            building.rebuild(module.gp, _located(module, self.data, self.data.share(ranks)), ranks)
        self.record.points, self.record.extractor = module.gp.num_points, features.signature(module.feature_extractor)
        return True

    def is_current(self, module: "MapModule") -> bool:
        """Whether there is a map, and it was built with the present hyperparameters and features."""
        try:
            if module.gp._checked_content() is None:
                return False
        except RuntimeError:
            return False
        return self.record.extractor is None or features.has_signature(module.feature_extractor, self.record.extractor)

    def drop_map(self, gp: LocalGridGP) -> None:
        self.check_no_other_data(gp)
        gp.reset()
        self.record.points = 0

    def check_no_other_data(self, gp: LocalGridGP) -> None:
        if gp.num_points not in (0, self.record.points):
            raise RuntimeError(
                f"The map holds {gp.num_points:,} measurements, and training would lose those that it did not put "
                "there: it rebuilds the map from the training set alone. Call gp.reset() to drop them. To keep them, "
                "put them in the training set, or add them with gp.update or gp.merge after fit."
            )

    def _check_fingerprint(self, gp: LocalGridGP, fingerprints: list[int]) -> None:
        if len(set(fingerprints)) > 1:
            raise ValueError(
                "The ranks have different training sets, so their shares would not add up to one map. Give all of "
                "them the same dataset in the same order: seed whatever generates, shuffles or splits it."
            )
        if gp.num_points and self.record.fingerprint not in (None, fingerprints[0]):
            warnings.warn(
                f"The training set has changed, so the map's {gp.num_points:,} earlier points are dropped. "
                "To keep them, train on both sets. To drop them without this warning, call gp.reset() first.",
                stacklevel=2,
            )
        self.record.fingerprint = fingerprints[0]


@contextlib.contextmanager
def _aside(module: "MapModule") -> Iterator[None]:
    """For work that must not disturb training, and whose tensors must serve autograd later.

    Whichever stage asks, transfer hooks see that of validation, so that no augmentation gets into the map.
    """
    stage, module.trainer.validating = module.trainer.state.stage, True
    try:
        with lasting(), isolate_rng(), features.evaluating(module.feature_extractor):
            yield
    finally:
        module.trainer.state.stage = stage


def _delivered(module: "MapModule", data: TrainingSet, rows: np.ndarray) -> Iterator[tuple[str, Any]]:
    """Training batches on the device, after the transfer hooks."""
    trainer = module.trainer
    for what, batch in data.batches(rows):
        batch = module._on_before_batch_transfer(trainer.precision_plugin.convert_input(batch))
        yield what, trainer.strategy.batch_to_device(batch, module.device)


def _located(module: "MapModule", data: TrainingSet, rows: np.ndarray) -> Iterator[Batch]:
    return (located(batch, module.gp, module.feature_extractor, what) for what, batch in _delivered(module, data, rows))


def _count(module: "MapModule", data: TrainingSet, ranks: Ranks) -> int:
    """The number of points in this rank's share."""
    rows = data.share(ranks)
    if data.items_are_points:
        return len(rows)
    return sum(len(torch.atleast_1d(as_tensor(unpack(batch)[1], "y"))) for _, batch in _delivered(module, data, rows))


def _start(module: "MapModule", data: TrainingSet) -> list[float]:
    """Set the starting values, and return the size of the coordinates."""
    wanted = module.hparams["initialize"] and is_trainable(module.gp)
    batches = list(_located(module, data, data.sample(_STARTING_ITEMS if wanted else _PROBED_ITEMS)))
    x, y, noise = building.joined(batches)
    if wanted:
        set_starting_values(module.gp, x, y, noise, features_move=is_trainable(module.feature_extractor))
    return [size or 1.0 for size in x.abs().amax(0).tolist()]
