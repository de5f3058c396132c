"""Send blocks of queries to the workers, each with the tiles of a map file that its answers depend on."""

import copy
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..io.rasters import answering
from ..models.field import Field
from ..models.hyperparameters import Hyperparameters
from ..models.inputs import as_points, as_tensor
from ..models.local_grid_gp import LocalGridGP
from . import relay
from .pieces import Piece, dilated, distinct, tiles_of
from .running import Runner, Task
from .template import Lattice, Layer, Template
from .tile_file import TABLES, TileFile

# A block is answered in parts that have queries in at most so many tiles, and that need at most so many bytes.
_MOST_TILES, _MOST_BYTES = 4096, 2**25


class Reader:
    """Gives each part of a block to a task, with the tiles that it needs."""

    def __init__(self, runner: Runner, file: TileFile, gp: LocalGridGP) -> None:
        assert gp._content
        self._runner, self._file, self._fields = runner, file, gp._content.fields
        self._template, self._lattice = Template.of(gp), Lattice.of(gp._content)
        self._summary = gp._content.count, gp._content.low, gp._content.high

    def parts(self, blocks: Iterable[Any]) -> Iterator[Task]:
        jitters = [field.store.jitter for field in self._fields]
        for number, block in enumerate(blocks):
            x = as_points(as_tensor(block, "A block"), self._lattice.dims).detach().flatten(0, -2).double().numpy()
            if not np.isfinite(x).all():
                raise ValueError(f"Block {number} has points that are NaN or infinite.")
            for rows, pieces in self._split(x, np.arange(len(x))):
                model = self._template, self._lattice, self._summary, jitters
                yield self._runner.submit(_answer, *model, number, rows, x[rows], *pieces)

    def _split(self, x: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, list[Piece]]]:
        queried = [distinct(tiles_of(x[rows], field.basis)) for field in self._fields]
        if (most := max(map(len, queried))) <= _MOST_TILES:
            found = [self._find(output, tiles) for output, tiles in enumerate(queried)] if most else []
            sizes = [
                len(own) * getattr(field.store, table).tile_bytes
                for field, tables in zip(self._fields, found, strict=False)
                for table, own in tables.items()
            ]
            if sum(sizes) <= _MOST_BYTES or most <= 4**self._lattice.dims:
                yield rows, [self._read(output, tables) for output, tables in enumerate(found)]
                return
        points = x[rows] / self._fields[0].basis.steps
        for half in np.array_split(np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable"), 2):
            yield from self._split(x, rows[half])

    def _find(self, output: int, queried: np.ndarray) -> dict[str, np.ndarray]:
        wanted = dilated(queried, _halo(self._fields[output]))
        return {table: self._file.find(output, table, wanted) for table in TABLES}

    def _read(self, output: int, found: dict[str, np.ndarray]) -> Piece:
        return Piece(**{table: self._file.read(output, table, rows) for table, rows in found.items()})


def _halo(field: Field) -> int:
    """The tiles around a query's own that its answer can depend on: the widest window of it or of a neighbour."""
    basis = field.basis
    if field.prediction:
        return math.ceil((field.prediction.window_radius / basis.spacing + 2) / basis.tile_side)
    window = max(max([halo, *basis.wider_halos(halo)]) for halo in range(basis.halo(0), basis.halo(math.inf) + 1))
    return max(1 + math.ceil(window / basis.tile_side), math.ceil(-basis.support.low / basis.tile_side))


def _answer(
    template: Template, lattice: Lattice, summary: tuple[int, list[float], list[float]], jitters: list[float],
    number: int, rows: np.ndarray, x: np.ndarray, *pieces: Piece,
) -> tuple[int, np.ndarray, np.ndarray, list[str]]:  # fmt: skip
    if not len(x):
        return number, rows, np.empty((3, 0, lattice.outputs)), []
    shared = template.content(lattice.dims, lattice.outputs, lattice)
    gp = template.new_map()
    gp._content = content = copy.copy(shared)
    content.fixed = Hyperparameters(gp.covar_module, gp.likelihood, gp.mean_module, lattice.outputs)
    content.count, content.low, content.high = summary
    layers = [Layer(template, lattice, output) for output in range(lattice.outputs)]
    content.fields = [layer.new_field() for layer in layers]
    for field, piece, jitter in zip(content.fields, pieces, jitters, strict=True):
        piece.add_to(field.store)
        field.store.jitter = jitter
    with relay.caught() as messages, min(layers, key=lambda layer: layer.basis.white).kernel_calls():
        (found,) = answering.answer_blocks(gp, [lambda: x])
    return number, rows, np.array(found), messages
