"""The tasks that read partitions and sum their measurements.

Where measurements are crowded, their sums are the smaller. Where they are scattered, the sums of one partition could be
as large as the whole map. So each block of tiles travels in whichever form is smaller, until it reaches its shard.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..grid.index import TileIndex
from ..models import inputs, lattice_checks
from ..models.content import Content
from ..models.field import warn_unresolved
from ..models.hyperparameters import about_mean, measurement_noise
from . import partitions, relay
from .pieces import Box, Piece, Table, joined, tiles_of
from .shards import BLOCK_SIDE, block_bytes, piece_budget
from .template import Lattice, Layer, Template

_WAITING = 2**25  # bytes of new points before they are looked through


class Accumulator:
    """Adds up pieces of one layer."""

    def __init__(self, layer: Layer) -> None:
        self._layer, self._field, self._dims = layer, layer.new_field(), layer.lattice.dims
        self._points: list[Table] = []
        self._kept = self._new = 0  # bytes of points, before and since they were last looked through

    @property
    def nbytes(self) -> int:
        return self._field.store.nbytes + self._kept

    def add(self, piece: Piece) -> None:
        piece.add_to(self._field.store)
        if points := piece.tables.get("points"):
            self._points.append(points)
            self._new += points.tiles.nbytes + points.rows.nbytes
        if self._new > max(self._kept, min(_WAITING, piece_budget(self._layer.template.memory_limit))):
            self._sum_points(False)

    def result(self, complete: bool = False) -> Piece:
        """A complete one has only sums."""
        self._sum_points(complete)
        if self._field.unresolved:
            warn_unresolved(self._field.basis)
        return Piece(**Piece.of(self._field.store).tables, **({"points": self._points[0]} if self._points else {}))

    def _sum_points(self, complete: bool) -> None:
        if not self._points:
            return
        points = joined(self._points)
        chosen = np.ones(len(points.rows), bool) if complete else self._crowded(points)
        rows, left = torch.from_numpy(points.rows if chosen.all() else points.where(chosen).rows), points.where(~chosen)
        if len(rows):
            with self._layer.kernel_calls():
                self._field.add(rows[:, :-2], rows[:, -2], 0.0, rows[:, -1])
        self._points = [left] if len(left.rows) else []
        self._kept, self._new = left.tiles.nbytes + left.rows.nbytes, 0

    def _crowded(self, points: Table) -> np.ndarray:
        """The points whose own tile has sums already, or whose block's sums would be smaller than they are."""
        blocks = TileIndex(self._dims).insert(points.tiles // BLOCK_SIDE[self._dims])
        enough = block_bytes(self._dims, self._layer.tile_bytes) / (points.tiles[0].nbytes + points.rows[0].nbytes)
        return (np.bincount(blocks) > enough)[blocks] | (self._field.store.information.index.find(points.tiles) > 0)


@dataclass
class Summary:
    """Of a partition. Without measurements it has no lattice."""

    lattice: Lattice | None = None
    count: int = 0
    skipped: int = 0
    bounds: list[list[float]] = field(default_factory=list)  # points whose hull is that of the measurements
    whole: bool = True  # whether its pieces fitted in the memory limit, and were kept
    messages: list[str] = field(default_factory=list)


@dataclass
class Ingested:
    """A partition's piece of each layer, and the blocks in which it has measurements."""

    summary: Summary
    pieces: list[Piece]
    blocks: list[np.ndarray]

    def __sizeof__(self) -> int:
        return sum(piece.nbytes for piece in self.pieces) + sum(own.nbytes for own in self.blocks)


def ingest(template: Template, partition: Any, skip_invalid: bool) -> Ingested:
    summary = Summary()
    sums: list[Accumulator] = []
    blocks: list[TileIndex] = []
    with relay.caught() as summary.messages:
        for pieces in _read(template, partition, skip_invalid, summary):
            lattice = summary.lattice
            assert lattice
            if not blocks:
                sums = [Accumulator(Layer(template, lattice, output)) for output in range(lattice.outputs)]
                blocks = [TileIndex(lattice.dims) for _ in pieces]
            for index, piece in zip(blocks, pieces, strict=True):
                index.insert(piece.tables["points"].tiles // BLOCK_SIDE[lattice.dims])
            for accumulator, piece in zip(sums, pieces, strict=False):
                accumulator.add(piece)
            if sum(accumulator.nbytes for accumulator in sums) > template.memory_limit / 2:
                sums, summary.whole = [], False
        kept = [accumulator.result() for accumulator in sums]
    return Ingested(summary, kept, [index.members.copy() for index in blocks])


def ingest_again(layer: Layer, partition: Any, skip_invalid: bool, box: Box, count: int) -> tuple[Piece, list[str]]:
    """One box of a partition that was too large to keep, and which had `count` measurements then."""
    summary, sums = Summary(layer.lattice), Accumulator(layer)
    with relay.caught() as messages:
        for pieces in _read(layer.template, partition, skip_invalid, summary):
            sums.add(pieces[layer.output].inside(box))
        if summary.count != count:
            raise ValueError(
                f"A partition gave {count:,} measurements, and {summary.count:,} when it was read again. Nothing was "
                "written. A partition must give the same data every time."
            )
        return sums.result(), messages


def combine(layer: Layer, complete: bool, *pieces: Piece) -> tuple[Piece, list[str]]:
    sums = Accumulator(layer)
    with relay.caught() as messages:
        for piece in pieces:
            sums.add(piece)
        return sums.result(complete), messages


def _read(template: Template, partition: Any, skip_invalid: bool, summary: Summary) -> Iterator[list[Piece]]:
    """Yields the points of each chunk, as a piece for each layer, and keeps the summary up to date."""
    dims, outputs = template.new_map()._shape()
    for chunk in partitions.chunks(partition):
        batch = inputs.read_batch(*chunk, dims, outputs, torch.device("cpu"), skip_invalid)
        summary.skipped += batch.skipped
        if len(batch.x):
            dims, outputs = batch.x.shape[1], batch.y.shape[1]
            content = template.content(dims, outputs, summary.lattice)
            summary.lattice, summary.count = Lattice.of(content), summary.count + len(batch.x)
            corners = [*summary.bounds, batch.low, batch.high]
            summary.bounds = [np.min(corners, 0).tolist(), np.max(corners, 0).tolist()]
            yield _points(content, batch)


@torch.no_grad()
def _points(content: Content, batch: inputs.Batch) -> list[Piece]:
    lattice_checks.check_coordinates(batch, content._finest)
    content.warn_if_coarse(batch.low, batch.high, batch.resolution, query=False)
    errors = about_mean(content.fixed.mean, batch.x, batch.y)
    noise = measurement_noise(content.fixed.likelihood, batch.noise).expand(errors.shape)
    x, pieces = batch.x.detach().numpy(), []
    for output, own in enumerate(content.fields):
        rows = np.column_stack([x, errors[:, output].numpy(), noise[:, output].detach().numpy()])
        pieces.append(Piece(points=Table(tiles_of(x, own.basis), rows)))
    return pieces
