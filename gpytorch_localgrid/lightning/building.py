"""Build a map in one pass, each rank from its share of the points."""

import copy
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ..models.inputs import Batch
from ..models.local_grid_gp import LocalGridGP
from .ranks import Ranks

# Small batches are joined up to this many points: an update's fixed cost is that of thousands.
_CHUNK = 2**16


def rebuild(gp: LocalGridGP, share: Iterable[Batch], ranks: Ranks) -> None:
    """Leave the solved map of all ranks' shares in `gp`; or, after an error, an empty one."""
    part = copy.deepcopy(gp.reset())
    ranks.attempt(lambda: _ingest(part, share))
    try:
        if ranks.size == 1:
            gp.reset().merge(part)
        else:
            _merge_all(gp, part, ranks)
        gp._settle()
    except BaseException:
        gp.reset()
        raise


def joined(batches: list[Batch]) -> tuple[Tensor, Tensor, Tensor | None]:
    noises = [batch.noise for batch in batches if batch.noise is not None]
    if 0 < len(noises) < len(batches):
        raise ValueError("Some training batches bring their own noise and some do not. Give it for all or for none.")
    x, y = torch.cat([batch.x for batch in batches]), torch.cat([batch.y for batch in batches])
    return x, y, torch.cat(noises) if noises else None


def _ingest(gp: LocalGridGP, batches: Iterable[Batch]) -> None:
    for chunk in _chunks(batches):
        gp.update(*joined(chunk))


def _chunks(batches: Iterable[Batch]) -> Iterator[list[Batch]]:
    chunk, size = [], 0
    for batch in batches:
        chunk.append(batch)
        size += len(batch.x)
        if size >= _CHUNK:
            yield chunk
            chunk, size = [], 0
    if chunk:
        yield chunk


def _merge_all(gp: LocalGridGP, part: LocalGridGP, ranks: Ranks) -> None:
    """One share travels at a time, and all ranks add them in the same order."""
    own = ranks.attempt(part._state)
    for source in range(ranks.size):
        part._restore(*ranks.broadcast(own, source))
        gp.merge(part)
