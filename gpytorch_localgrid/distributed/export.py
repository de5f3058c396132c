"""Answer queries from a map file that need not fit in memory, block by block and on a cluster."""

import copy
import itertools
import json
import math
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..io import map_file
from ..models.field import Field
from ..models.hyperparameters import Hyperparameters
from ..models.inputs import as_points, as_tensor
from ..models.local_grid_gp import LocalGridGP
from ..models.surveying import Answers, answers, compact_parts
from . import relay
from .pieces import Piece, dilated, distinct, tiles_of
from .running import Runner, Task, runner_for
from .template import Lattice, Layer, Template
from .tile_file import TABLES, TileFile

__all__ = ["answer_blocks", "read_outline"]

# A block is answered in parts that have queries in at most so many tiles, and that need at most so many bytes.
_MOST_TILES, _MOST_BYTES = 4096, 2**25


class _Outline(LocalGridGP):
    """Without its tiles a map would answer with the prior, and saving it would lose the data."""

    def _checked_content(self) -> NoReturn:
        raise ValueError("This is only the outline of a map. Query it with answer_blocks, or open it with load.")


def read_outline(path: str | os.PathLike[str]) -> LocalGridGP:
    """A saved `LocalGridGP`'s modules, metadata, counts and bounds. It has no tiles, and refuses what needs them."""
    with Path(path).open("rb") as file:
        outline = _without_tiles(path, TileFile(path, file))
    outline.__class__ = _Outline
    return outline


def answer_blocks(
    client: Any, path: str | os.PathLike[str], blocks: Iterable[Callable[[], np.ndarray]]
) -> Iterator[Answers]:
    """The `mean`, `std` and `measurement_std` at each block's points, each (n, outputs), in the order of the blocks.

    A block is answered on a worker from the tiles within its halo, and only a few are under way at once.

    Args:
        client: a Dask ``Client``, or None to work in this process.
        path: the file of a `LocalGridGP`, on this machine; the workers need not see it.
        blocks: picklable callables that each return (n, d) points, best close together.
    """
    with Path(path).open("rb") as file, runner_for(client) as runner:
        tiles = TileFile(path, file)
        reader, warn = _Reader(runner, tiles, _without_tiles(path, tiles)), relay.Relay()
        parts = reader.parts(runner.stream(runner.submit(_call, block) for block in blocks))
        for _, own in itertools.groupby(runner.stream(parts), key=lambda part: part[0]):
            _, rows, found, messages = zip(*own, strict=True)
            warn(itertools.chain(*messages))
            yield Answers(*np.concatenate(found, 1)[:, np.argsort(np.concatenate(rows))])


def _without_tiles(path: str | os.PathLike[str], tiles: TileFile) -> LocalGridGP:
    try:
        kind = json.loads(tiles.model)["type"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged: its header does not describe a model.") from None
    if kind != "LocalGridGP":
        reason = "is solved as a whole" if kind == "GMRF" else "cannot be read in shards"
        raise ValueError(
            f"{path} holds a {kind}, which {reason}. Export it in one process, without a scheduler. Only a "
            "LocalGridGP, such as `localgrid map --kernel rbf` makes, can be exported on a cluster."
        )
    gp = map_file.rebuild(path, tiles.model, tiles.without_tiles())
    if not gp.num_points:
        raise ValueError(f"{path} holds a map without measurements.")
    return gp


class _Reader:
    """Gives each part of a block to a task, with the tiles that it needs."""

    def __init__(self, runner: Runner, file: TileFile, gp: LocalGridGP) -> None:
        assert gp._content
        self._runner, self._file, self._fields = runner, file, gp._content.fields
        self._template, self._lattice = Template.of(gp), Lattice.of(gp._content)
        self._summary = gp._content.count, gp._content.low, gp._content.high

    def parts(self, blocks: Iterable[Any]) -> Iterator[Task]:
        jitters = [field.store.jitter for field in self._fields]
        for number, block in enumerate(blocks):
            x = as_points(as_tensor(block, "A block"), self._lattice.dims).detach().flatten(0, -2).numpy()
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


def _call(block: Callable[[], np.ndarray]) -> np.ndarray:
    return block()


def _answer(
    template: Template, lattice: Lattice, summary: tuple[int, list[float], list[float]], jitters: list[float],
    number: int, rows: np.ndarray, x: np.ndarray, *pieces: Piece,
) -> tuple[int, np.ndarray, np.ndarray, list[str]]:  # fmt: skip
    result = np.empty((3, len(x), lattice.outputs))
    if not len(x):
        return number, rows, result, []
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
        for part in compact_parts(x / content.fields[0].basis.steps, None):
            result[:, part] = answers(gp, x[part])
    return number, rows, result, messages
