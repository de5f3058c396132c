"""The forms that partitions come in."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch

from .._extras import require
from .running import Runner

_FORM = "(x, y) or (x, y, noise variances)"


def listed(partitions: Iterable[Any]) -> list[Any]:
    """Callables and delayed objects."""
    if callable(partitions) or _is_lazy(partitions):
        raise TypeError(f"partitions must be a sequence of callables, or Dask collections as a tuple {_FORM}.")
    partitions = list(partitions)
    if partitions and all(_is_lazy(each) and not callable(each) for each in partitions):
        return _aligned(*partitions)
    for number, partition in enumerate(partitions):
        if not callable(partition):
            raise TypeError(
                f"Partition {number} is a {type(partition).__name__}. Each must be a callable or a dask.delayed "
                f"object that gives {_FORM}, so that its data are read where they are needed."
            )
    return partitions


def argument(runner: Runner, partition: Any) -> Any:
    """What to give a task that calls `chunks`."""
    return runner.compute(partition) if _is_lazy(partition) else partition


def chunks(partition: Any) -> Iterator[tuple[Any, Any, Any]]:
    """(x, y, noise or None), from a callable or from what a delayed object came to."""
    given = partition() if callable(partition) else partition
    single = not isinstance(given, Iterable) or isinstance(given, np.ndarray | torch.Tensor)
    single = single or (isinstance(given, tuple) and len(given) > 0 and not isinstance(given[0], tuple))
    for chunk in [given] if single else given:
        if not (isinstance(chunk, tuple) and len(chunk) in (2, 3)):
            found = f"{len(chunk)} values" if isinstance(chunk, tuple) else f"a {type(chunk).__name__}"
            raise TypeError(f"A partition must give a tuple {_FORM}, or an iterator of those, but one gave {found}.")
        yield chunk[0], chunk[1], chunk[2] if len(chunk) == 3 else None


def _is_lazy(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def _aligned(*collections: Any) -> list[Any]:
    """The blocks of rows of Dask arrays, data frames or series."""
    dask = require("dask", "dask", "Reading Dask collections")
    rows = getattr(collections[0], "chunks", [None])[0]
    known = rows is not None and not np.isnan(rows).any()
    columns = []
    for each in collections:
        if hasattr(each, "rechunk"):
            each = each.rechunk(dict.fromkeys(range(1, each.ndim), -1) | ({0: rows} if known else {}))
        blocks = each.to_delayed()
        columns.append(blocks.ravel().tolist() if isinstance(blocks, np.ndarray) else blocks)
    if len(columns) not in (2, 3) or len(set(map(len, columns))) > 1:
        raise ValueError(f"Dask collections must come as {_FORM}, each in the same partitions.")
    return [dask.delayed(tuple)(list(blocks)) for blocks in zip(*columns, strict=True)]
