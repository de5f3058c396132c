"""Bring the partitions' pieces to their shards, down the k-d tree and three levels at a time.

At each step a piece is cut in at most eight, and small pieces of one region are added up. So the tasks number about
(partitions + shards) log shards, however the partitions are scattered.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

from . import ingesting
from .pieces import Box, Piece
from .relay import Relay
from .running import Runner, Task
from .shards import Region, piece_budget
from .template import Layer

_LEVELS = 3
_MOST_AT_ONCE = 16


@dataclass(frozen=True)
class Parcel:
    """What the client knows of a piece that a worker holds."""

    piece: Task
    nbytes: int
    extent: Box


class Shuffle:
    def __init__(self, runner: Runner, layer: Layer, relay: Relay) -> None:
        self._runner, self._layer, self._relay = runner, layer, relay
        self._budget = piece_budget(layer.template.memory_limit)
        self._messages: list[Task] = []

    def run(self, root: Region, pieces: list[Task]) -> list[tuple[Box, Task]]:
        """Each shard's box and sums, which reach a little beyond the box. It takes the pieces out of their list."""
        shards, work = {}, self._weighed({root: pieces})
        pieces.clear()
        while work:
            following: dict[Region, list[Task | Parcel]] = {}
            for region in list(work):
                parcels = work.pop(region)
                batches = list(self._batches(parcels, least=1 if region.halves else 2))
                if not region.halves and len(batches) <= 1:
                    shards[region] = self._combined(parcels, complete=True)
                elif not region.halves or len(parcels) > max(_MOST_AT_ONCE, 2 * len(batches)):
                    following[region] = [self._combined(own) if len(own) > 1 else own[0] for own in batches]
                else:
                    for part in region.cut(lambda _, depth: depth == _LEVELS):
                        following[part] = list(self._inside(part.box, parcels))
            work = self._weighed(following)
        for messages in self._runner.gather(self._messages):
            self._relay(messages)
        return [(region.box, shards[region]) for region in root.cut(lambda *_: False)]

    def unpacked(self, task: Task) -> Task:
        """The piece of a task that also returns warnings, which are kept for the user."""
        self._messages.append(self._runner.submit(itemgetter(1), task))
        return self._runner.submit(itemgetter(0), task)

    def _combined(self, parcels: list[Parcel], complete: bool = False) -> Task:
        pieces = [parcel.piece for parcel in parcels]
        return self.unpacked(self._runner.submit(ingesting.combine, self._layer, complete, *pieces))

    def _inside(self, box: Box, parcels: list[Parcel]) -> Iterator[Task | Parcel]:
        for parcel in parcels:
            if box.covers(parcel.extent):
                yield parcel
            elif box.meets(parcel.extent):
                yield self._runner.submit(Piece.inside, parcel.piece, box)

    def _batches(self, parcels: list[Parcel], least: int) -> Iterator[list[Parcel]]:
        batch: list[Parcel] = []
        for parcel in parcels:
            full = len(batch) == _MOST_AT_ONCE or sum(each.nbytes for each in [*batch, parcel]) > self._budget
            if full and len(batch) >= least:
                yield batch
                batch = []
            batch.append(parcel)
        if batch:
            yield batch

    def _weighed(self, work: dict[Region, list[Task | Parcel]]) -> dict[Region, list[Parcel]]:
        """Wait for the new pieces, and drop the empty ones."""
        new = [each for own in work.values() for each in own if not isinstance(each, Parcel)]
        sizes = iter(self._runner.gather([self._runner.submit(_weigh, piece) for piece in new]))
        parcels = {
            region: [each if isinstance(each, Parcel) else Parcel(each, *next(sizes)) for each in own]
            for region, own in work.items()
        }
        return {region: [parcel for parcel in own if parcel.nbytes] for region, own in parcels.items()}


def _weigh(piece: Piece) -> tuple[int, Box | None]:
    return piece.nbytes, piece.extent()
