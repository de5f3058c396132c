"""The points behind a training loader, each once, however its sampler shuffles, repeats, pads or drops them."""

import random
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from lightning_fabric.utilities.distributed import DistributedSamplerWrapper
from lightning_utilities.core.apply_func import apply_to_collection
from pytorch_lightning.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils import data

from .patch_loader import PatchSampler
from .ranks import Ranks

_PROBED = 64


class TrainingSet:
    """Reads the loader's dataset with the loader's settings, but not through its sampler.

    Attributes:
        rows: the indices into the dataset that training draws from, in order.
    """

    def __init__(self, loader: Any, ranks: Ranks) -> None:
        _check_loader(loader)
        self.loader = loader
        sampler: Any = loader.batch_sampler or loader.sampler
        self._batch_size: int | None = None  # None if the dataset's items are batches
        shared_out = False
        while isinstance(sampler, DistributedSamplerWrapper) or type(sampler) is data.BatchSampler:
            if isinstance(sampler, DistributedSamplerWrapper):
                sampler, shared_out = sampler.dataset._sampler, True  # type: ignore[attr-defined]
            else:
                self._batch_size, sampler = sampler.batch_size, sampler.sampler
        if ranks.size > 1 and not (shared_out or isinstance(sampler, data.DistributedSampler)):
            raise ValueError(
                "Without a DistributedSampler there is no telling whether the ranks hold the same training points or "
                "different ones. Give all of them the whole dataset, and leave use_distributed_sampler on."
            )
        self._sampler, self._size = sampler, -1
        self.follow_size()

    def follow_size(self) -> bool:
        """Find the rows anew if the dataset has grown or shrunk, and say whether it has."""
        if len(self.loader.dataset) == self._size:
            return False
        self.rows, self._size = self._rows_of(self._sampler), len(self.loader.dataset)
        if not len(self.rows):
            raise ValueError("The training loader has no points, so there is nothing to build a map from.")
        return True

    def share(self, ranks: Ranks) -> np.ndarray:
        return np.array_split(self.rows, ranks.size)[ranks.own]

    def sample(self, count: int) -> np.ndarray:
        """At most `count` rows, and the same ones every time."""
        if len(self.rows) <= count:
            return self.rows
        return np.sort(np.random.default_rng(0).choice(self.rows, count, replace=False))

    def batches(self, rows: np.ndarray) -> Iterator[tuple[str, Any]]:
        """Each batch of those rows, after its name for error messages."""
        size = self._batch_size or 1
        groups = [rows[start : start + size] for start in range(0, len(rows), size)]
        for group, batch in zip(groups, self._fetch(groups, self.loader.num_workers), strict=True):
            yield f"the batch of training items {group[0]} to {group[-1]}", batch

    @property
    def items_are_points(self) -> bool:
        plain = self.loader.collate_fn in (data.default_collate, data.default_convert)
        return plain and self._batch_size is not None

    def fingerprint(self) -> int:
        """A checksum of the number of rows and of a few of them, under the same draws of any random transforms."""
        parts = [np.int64(len(self.rows)).tobytes()]
        with isolate_rng():
            for seed in (random.seed, np.random.seed, torch.default_generator.manual_seed):
                seed(0)
            batches = list(self._fetch(list(self.sample(_PROBED)[:, None]), 0))
        apply_to_collection(batches, Tensor, lambda values: parts.append(_bytes(values)), allow_frozen=True)
        return zlib.crc32(b"".join(parts))

    def _rows_of(self, sampler: Any) -> np.ndarray:
        everything = np.arange(len(self.loader.dataset))
        if isinstance(sampler, PatchSampler):
            self._batch_size = sampler.batch_size
            return everything
        if type(sampler) in (data.SequentialSampler, data.RandomSampler):
            return np.arange(len(sampler.data_source))
        if type(sampler) is data.DistributedSampler:
            return np.arange(len(sampler.dataset))  # type: ignore[arg-type]
        if type(sampler) is data.WeightedRandomSampler:
            return sampler.weights.nonzero()[:, 0].cpu().numpy()
        if type(sampler) is data.SubsetRandomSampler:
            sampler = sampler.indices
        with isolate_rng():
            draws = [np.asarray(draw) for draw in _finite(sampler)]
        if draws and draws[0].ndim:
            self._batch_size = max(map(len, draws))
        rows = np.unique(np.concatenate([draw.ravel() for draw in draws])) if draws else everything[:0]
        if not (isinstance(sampler, list | tuple | range | np.ndarray | Tensor) or np.array_equal(rows, everything)):
            raise ValueError(
                f"An epoch of the {type(sampler).__name__} draws {len(rows):,} of the dataset's {len(everything):,} "
                "items, so it is not clear which belong in the map. Select them with torch.utils.data.Subset, and "
                "use one of torch's samplers or one that visits every item."
            )
        return rows

    def _fetch(self, groups: list[np.ndarray], workers: int) -> Iterator[Any]:
        loader, dataset = self.loader, self.loader.dataset
        if type(dataset) is data.TensorDataset and self.items_are_points:
            return (list(dataset[torch.from_numpy(group)]) for group in groups)
        indices = [group.tolist() if self._batch_size else group.item() for group in groups]
        order: Any = {"batch_sampler": indices} if loader.batch_sampler else {"sampler": indices, "batch_size": None}
        reader = data.DataLoader(
            dataset, **order, collate_fn=loader.collate_fn, num_workers=workers, worker_init_fn=loader.worker_init_fn,
            multiprocessing_context=loader.multiprocessing_context if workers else None,
        )  # fmt: skip
        return iter(reader)


def _check_loader(loader: Any) -> None:
    if loader is None:
        raise ValueError(
            "With limit_train_batches=0 Lightning loads no training data, so there is nothing to build a map from. "
            "To build one without training, use max_epochs=0."
        )
    if not isinstance(loader, data.DataLoader):
        raise TypeError(
            f"The map is built by reading one DataLoader's dataset, but training has a {type(loader).__name__}. "
            "Join several datasets with torch.utils.data.ConcatDataset."
        )
    if isinstance(loader.dataset, data.IterableDataset):
        raise TypeError(
            "An IterableDataset cannot promise each point once, which the map needs. Use a dataset with __len__ and "
            "__getitem__; or train on a sample, and then stream the rest into module.gp.update."
        )


def _finite(sampler: Any) -> Any:
    if not hasattr(sampler, "__len__"):
        raise TypeError(
            f"The {type(sampler).__name__} has no length, so it is not clear which items belong in the map."
        )
    return sampler


def _bytes(values: Tensor) -> bytes:
    return values.detach().to("cpu", torch.float64).numpy().tobytes()
