"""Batches of neighbouring points, in an order that follows from a seed and the epoch alone."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from ..models.fitting.patches import cut_patches
from .ranks import Ranks

_THINNING = 4


def positions(x: Tensor) -> np.ndarray | None:
    """x as (n, d), or None if it is not 1 to 3 coordinates but the input of a feature extractor."""
    if x.dim() > 2 or (x.dim() == 2 and x.shape[1] > 3):
        return None
    return x.reshape(len(x), -1).to("cpu", torch.float64).numpy()


class PatchSampler(DistributedSampler):
    """Yields the rows of one batch at a time. Being a `DistributedSampler` keeps Lightning from replacing it."""

    def __init__(self, dataset: TensorDataset, batch_size: int, seed: int, ranks: Ranks) -> None:
        self.batch_size, self._x = batch_size, dataset.tensors[0]
        self._count = -(-len(dataset) // batch_size)
        super().__init__(range(self._count), ranks.size, ranks.own, seed=seed)  # type: ignore[arg-type]
        self.served = 0  # batches of this epoch
        self.resume_at: tuple[int, int] | None = None  # an epoch, and the batches of it that were served before

    def set_epoch(self, epoch: int) -> None:
        self.epoch, self.served = epoch, 0

    def __iter__(self) -> Iterator[Tensor]:
        # Lightning sets the epoch after it asks for the first iterator, so nothing is read until the first batch.
        (epoch, served), self.resume_at = self.resume_at or (self.epoch, 0), None
        rng = np.random.default_rng([self.seed, self.epoch])
        patches = self._patches(rng)
        own = np.resize(rng.permutation(self._count), len(self) * self.num_replicas)[self.rank :: self.num_replicas]
        for number in range(served if epoch == self.epoch else 0, len(own)):
            self.served = number + 1
            yield torch.from_numpy(patches[own[number]])

    def _patches(self, rng: np.random.Generator) -> list[np.ndarray]:
        """Patches of dense data may be too small to show the lengthscale, so some points go to ever thinner ones."""
        x, rows, count = positions(self._x), rng.permutation(len(self._x)), self._count
        if x is None:
            return np.array_split(rows, count)
        # The axes may share a unit, or have nothing in common.
        extent = np.ptp(x, axis=0)
        scales = np.where(extent > 0, extent, 1.0) if self.epoch % 2 else np.ones_like(extent)
        patches = []
        while count:
            later = count // _THINNING
            kept = len(rows) * later // count
            patches += cut_patches(x, scales, rows[kept:], count - later, rng)
            rows, count = rows[:kept], later
        return patches


class PatchLoader(DataLoader):
    """Lightning keeps its state in checkpoints, so a run can resume in the middle of an epoch."""

    sampler: PatchSampler

    def state_dict(self) -> dict[str, int]:
        epoch, served = self.sampler.resume_at or (self.sampler.epoch, self.sampler.served)
        return {"epoch": epoch, "served": served}

    def load_state_dict(self, state: dict[str, int]) -> None:
        self.sampler.resume_at = state["epoch"], state["served"]
