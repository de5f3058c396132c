"""RMSE, NLPD and coverage over a whole loader, whatever its batches and however many ranks share it."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from .ranks import Ranks

_HALF_WIDTH = 1.959963984540054  # of the central 95% of a normal distribution, in standard deviations


class Scores:
    def __init__(self, loader: Any) -> None:
        batcher = getattr(loader, "batch_sampler", None)
        sampler = getattr(batcher or loader, "sampler", None)
        self._batch_size: int = getattr(batcher, "batch_size", 1)
        self._padded_length = _padded_length(sampler)
        self._batches = 0
        self._sums: Tensor | None = None

    def add(self, errors: Tensor, variances: Tensor) -> None:
        """Take the loader's next batch. Both are (n, outputs), and the variances include the measurement noise."""
        squares = errors.square()
        surprise = (squares / variances + (2 * math.pi * variances).log()) / 2
        covered = (squares <= _HALF_WIDTH**2 * variances).to(squares)
        terms = torch.stack([torch.ones_like(squares), squares, surprise, covered])
        sums = terms[:, : self._unpadded(len(errors))].sum((1, 2))
        self._sums = sums if self._sums is None else self._sums + sums
        self._batches += 1

    def result(self, ranks: Ranks) -> dict[str, float]:
        parts = [part for part in ranks.gather([] if self._sums is None else self._sums.tolist()) if part]
        count, squares, surprise, covered = map(sum, zip([0.0] * 4, *parts, strict=True))
        if not count:
            return {}
        return {"rmse": math.sqrt(squares / count), "nlpd": surprise / count, "coverage": covered / count}

    def _unpadded(self, size: int) -> int:
        """How many of this batch's points count."""
        items = self._padded_length - self._batches * self._batch_size
        if not 0 < items <= self._batch_size:
            return size
        if items not in (1, size):
            raise ValueError(
                f"The last batch has {size} points from {items} items, of which one is the DistributedSampler's "
                "padding and cannot be told apart. Make each item one point, or use batch_size=1 or None."
            )
        return 0 if items == 1 else size - 1


def _padded_length(sampler: Any) -> int:
    """A `DistributedSampler` evens out the ranks by ending some shares with another's item. 0 for any other share."""
    if not isinstance(sampler, DistributedSampler):
        return 0
    own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    return len(sampler) if own < len(sampler) else 0
