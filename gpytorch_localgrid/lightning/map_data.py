"""Measurements in memory, split and batched for a `MapModule`."""

from numbers import Real
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from ..models.fitting.patches import PATCH_SIZE, cut_patches
from ..models.inputs import as_tensor
from ..navigation.inputs import read_seed, read_whole
from .batches import checked
from .patch_loader import PatchLoader, PatchSampler, positions
from .ranks import Ranks


class MapDataModule(pl.LightningDataModule):
    """Serves shuffled batches of neighbouring points, which say more about a kernel than scattered points do.

    Args:
        x: (n, d) points. For a feature extractor, any shape (n, ...); with more than three columns the batches are
            plain random ones.
        y: values, (n,) or (n, outputs).
        noise: variances in place of the likelihood's: one, one per point, or one per point and output.
        validation: the share of the points to hold out at random, or other data as ``(x, y)`` or ``(x, y, noise)``.
            Points that are held out are not in the map. 0 turns validation off.
        batch_size: the most points in a batch.
        seed: chooses the points to hold out, and every epoch's batches.

    Raises:
        ValueError: if the shapes do not agree, a number is not finite, or no point is left for training.
    """

    def __init__(
        self, x: Any, y: Any, noise: Any = None, *,
        validation: float | tuple[Any, ...] = 0.1, batch_size: int = PATCH_SIZE, seed: int = 0,
    ) -> None:  # fmt: skip
        super().__init__()
        self.batch_size, self._seed = read_whole(batch_size, "batch_size", 1), read_seed(seed)
        data = _read("the data", x, y, noise)
        if isinstance(validation, tuple | list):
            self._training, held_out = data, _read_validation(validation, data, noise)
        else:
            self._training, held_out = _split(data, validation, self._seed)
        self._validation = _neighbours_together(held_out)

    def train_dataloader(self) -> DataLoader:
        """Batches of ``(x, y)`` or ``(x, y, noise)``, cut anew in each epoch. A checkpoint keeps its place."""
        if getattr(self.trainer, "overfit_batches", 0):  # Lightning would replace the sampler with a plain one
            return DataLoader(_neighbours_together(self._training), self.batch_size)
        ranks = Ranks(self.trainer.global_rank, self.trainer.world_size) if self.trainer else Ranks()
        sampler = PatchSampler(self._training, self.batch_size, self._seed, ranks)
        return PatchLoader(self._training, batch_size=None, sampler=sampler)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        """The held-out points with neighbours together, or an empty list if there are none."""
        return DataLoader(self._validation, self.batch_size) if len(self._validation) else []


def _read(what: str, x: Any, y: Any, noise: Any = None) -> TensorDataset:
    """x keeps its type and shape, which are a feature extractor's business and tell the map how precise it is."""
    x = torch.atleast_1d(x.detach() if isinstance(x, Tensor) else as_tensor(x, "x"))
    if x.numel() == 0:
        raise ValueError(f"There are no points in {what}: x has shape {tuple(x.shape)}.")
    rows = x.reshape(len(x), -1)
    extremes = torch.stack([rows.amin(1), rows.amax(1)], 1) if not x.is_complex() else x
    batch = checked(extremes, y, noise, (None, None), x.device, what)
    return TensorDataset(x, *(values.squeeze(1) for values in (batch.y, batch.noise) if values is not None))


def _read_validation(given: Any, training: TensorDataset, training_noise: Any) -> TensorDataset:
    if len(given) not in (2, 3):
        raise ValueError(f"validation must be a share, (x, y) or (x, y, noise), but it has {len(given)} entries.")
    x, y, noise = (*given, None)[:3]
    if noise is None and training_noise is not None:
        if as_tensor(training_noise, "noise").numel() > 1:
            raise ValueError("The training points bring their own noise, so give validation as (x, y, noise) too.")
        noise = training_noise
    data = _read("the validation data", x, y, noise)
    for name, own, other in zip("xy", data.tensors, training.tensors, strict=False):
        if own[0].numel() != other[0].numel():
            raise ValueError(
                f"{name} has shape {tuple(other.shape)} for training, but {tuple(own.shape)} for validation."
            )
    return data


def _split(data: TensorDataset, share: Any, seed: int) -> tuple[TensorDataset, TensorDataset]:
    if not isinstance(share, Real) or not 0 <= float(share) < 1:
        raise ValueError(f"validation must be a share from 0 to below 1, (x, y) or (x, y, noise), not {share!r}.")
    count = max(1, round(float(share) * len(data))) if share else 0
    if count == len(data):
        raise ValueError(f"validation={share} leaves none of the {len(data)} points for training.")
    order = np.random.default_rng(seed).permutation(len(data))
    return _rows(data, np.sort(order[count:])), _rows(data, order[:count])


def _neighbours_together(data: TensorDataset) -> TensorDataset:
    """Variances are solved for window by window, so a compact batch costs less than a scattered one."""
    if len(data) <= PATCH_SIZE or (x := positions(data.tensors[0])) is None:
        return data
    patches = cut_patches(x, np.ones(x.shape[1]), np.arange(len(x)), len(x) // PATCH_SIZE, np.random.default_rng(0))
    return _rows(data, np.concatenate(patches))


def _rows(data: TensorDataset, rows: np.ndarray) -> TensorDataset:
    return TensorDataset(*data[torch.from_numpy(rows)])
