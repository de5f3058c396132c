"""Solve A w = b shard by shard, until the residual of the whole map is within the batch tolerance.

The weights are a sum of corrections, one from each shard, which reach a little into its neighbours. A shard takes the
sums and the corrections within its halo, and changes its own correction to remove the residual in its tiles. Neighbours
take turns, so every step lowers the error, and no halo needs to be wide enough for one step to do. Cutting independent
solutions at the seams would not be safe: with precise data, weights that give the same field can differ widely.
"""

import math
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from ..grid.index import TileIndex
from ..models.field import warn_unresolved
from ..solvers import batch
from ..solvers.cholesky import with_enough_jitter
from . import relay, shards
from .pieces import Box, Piece, Table, total
from .running import Runner, Task
from .template import Layer

# The tiles into its neighbours that a shard follows the residual which its own corrections leave.
_OVERLAP = 2
_MOST_SWEEPS = 20


@dataclass(frozen=True)
class Held:
    """A shard's piece, and the part of it that its neighbours need."""

    whole: Task
    rim: Task


@dataclass(frozen=True)
class Step:
    correction: Piece
    outcome: tuple[bool, float]  # whether the correction changed, and the jitter that it took

    def __sizeof__(self) -> int:
        return self.correction.nbytes


class ShardedField:
    """One layer of the map, held by the workers.

    Attributes:
        counts: the number of tiles that each shard has in each table.
    """

    def __init__(self, runner: Runner, layer: Layer, parts: list[tuple[Box, Task]], warn: relay.Relay) -> None:
        self._runner, self.layer, self._boxes = runner, layer, [box for box, _ in parts]
        peak = sum(runner.gather([runner.submit(_peak, layer, sums) for _, sums in parts]))
        reach, self._halo = _distances(layer, peak)
        self._near = shards.neighbours(self._boxes, reach + self._halo)
        own = {shard: self._held(shard, sums) for shard, (_, sums) in enumerate(parts)}
        self._sums = [
            runner.submit(total, box.grown(self._halo), *self._around(shard, own))
            for shard, box in enumerate(self._boxes)
        ]
        parts.clear()
        own.clear()
        found = runner.gather(
            [runner.submit(_inspect, layer, box, sums) for box, sums in zip(self._boxes, self._sums, strict=True)]
        )
        self.counts = [counts for counts, _ in found]
        warn(message for _, messages in found for message in messages)
        self._corrections: dict[int, Held] = {}
        self.jitter = layer.new_field().store.jitter

    def solve(self, progress: batch.Progress) -> None:
        if self.layer.new_field().prediction:  # which keeps no weights
            return
        order = [shard for shard in shards.turns(self._near) if self.counts[shard].get("nodes")]
        due = order
        for sweep in range(_MOST_SWEEPS):
            outcomes = self._runner.gather([self._step(shard, sweep) for shard in due], None if sweep else progress)
            changed = [shard for shard, (moved, _) in zip(due, outcomes, strict=True) if moved]
            disturbed = {other for shard in changed for other in self._near[shard]}
            if (jitter := max(jitter for _, jitter in outcomes)) > self.jitter:
                self.jitter, disturbed = jitter, set(order)
            if not (due := [shard for shard in order if shard in disturbed]):
                return
        batch.warn_unconverged()

    def column(self, shard: int, table: str, part: str) -> Task:
        """The "tiles" or the "rows" of a shard's own part of a table."""
        weights = self._around(shard, self._corrections) if (table, part) == ("nodes", "rows") else []
        return self._runner.submit(_column, self._boxes[shard], table, part, self._sums[shard], *weights)

    def _step(self, shard: int, sweep: int) -> Task:
        runner, corrections = self._runner, self._corrections
        before = corrections[shard].whole if shard in corrections else Piece()
        box, around = self._boxes[shard], self._around(shard, corrections)
        free = box.grown(_OVERLAP if sweep else 0)
        step = runner.submit(
            _correct, self.layer, box, free, self._halo, self.jitter, self._sums[shard], before, *around
        )
        corrections[shard] = self._held(shard, runner.submit(attrgetter("correction"), step))
        return runner.submit(attrgetter("outcome"), step)

    def _held(self, shard: int, piece: Task) -> Held:
        return Held(piece, self._runner.submit(Piece.outside, piece, self._boxes[shard].grown(-self._halo)))

    def _around(self, shard: int, held: dict[int, Held]) -> list[Task]:
        return [held[near].whole if near == shard else held[near].rim for near in self._near[shard] if near in held]


def _distances(layer: Layer, peak: float) -> tuple[int, int]:
    """In tiles beyond a shard: how far its sums and its correction reach, and how far its solver reads."""
    basis = layer.basis
    summed = math.ceil(max(basis.node_reach, basis.information_reach) / basis.tile_side) + 1
    if layer.new_field().prediction:
        return summed, 0
    written = _OVERLAP + 1 + math.ceil(basis.overlap(peak) / basis.tile_side)
    return max(written, summed), written + math.ceil(basis.coupling_radius(peak) / basis.tile_side)


def _peak(layer: Layer, sums: Piece) -> float:
    """The most that a shard's measurements add to the diagonal of A."""
    table = sums.tables.get("information")
    return float(table.rows[:, : layer.basis.tile_side**layer.lattice.dims].max()) if table else 0.0


def _inspect(layer: Layer, box: Box, sums: Piece) -> tuple[dict[str, int], list[str]]:
    """The shard's own tiles in each table, and a warning if all the measurements together outgrow the lattice."""
    layer.check_room(sums.nbytes)
    with relay.caught() as messages:
        if _peak(layer, sums) > layer.new_field()._most_information:
            warn_unresolved(layer.basis)
    return {name: int(box.holds(table.tiles).sum()) for name, table in sums.tables.items()}, messages


def _correct(
    layer: Layer, box: Box, free: Box, halo: int, jitter: float, sums: Piece, before: Piece, *corrections: Piece
) -> Step:
    store = layer.new_field().store
    store.jitter = jitter
    sums.add_to(store)
    total(box.grown(halo), *corrections).add_to(store)
    tiles, start = store.nodes.index.members, store.weights.clone()
    own, within = (np.flatnonzero(each.holds(tiles)) + 1 for each in (box, free))
    with relay.caught():  # what is left unsolved here shows in the next sweep
        with_enough_jitter(store, lambda: batch.solve(store, own, within=within, defer=lambda _: None))
    change = Table(tiles, (store.weights - start)[1 : len(tiles) + 1].numpy())
    moved = np.count_nonzero(change.rows, axis=1) > 0
    correction = total(box.grown(halo), before, Piece(weights=change.where(moved)))
    return Step(correction, (bool(moved.any()), store.jitter))


def _column(box: Box, name: str, part: str, sums: Piece, *corrections: Piece) -> np.ndarray:
    table = sums.tables[name]
    inside = box.holds(table.tiles)
    column = getattr(table, part)[inside]
    if weights := total(box, *corrections).tables.get("weights"):
        column[TileIndex.of(table.tiles[inside]).find(weights.tiles) - 1, : weights.rows.shape[1]] = weights.rows
    return column
