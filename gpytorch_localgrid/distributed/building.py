"""Build a map file from partitions: read, shuffle into shards, solve, write."""

import copy
import os
import shutil
from collections.abc import Iterable, Iterator
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import MapSizeError, format_bytes
from ..io import map_file
from ..io.atomic import check_destination, is_stream
from ..models import hyperparameters
from ..models.gmrf.gmrf import GMRF
from ..models.local_grid_gp import LocalGridGP
from ..solvers.batch import Progress
from . import gmrf, ingesting, shards, writing
from .ingesting import Ingested, Summary
from .partitions import argument, listed
from .pieces import Box, Piece, distinct, tiles_of
from .relay import Relay
from .running import Runner, Task, runner_for
from .shuffling import Shuffle
from .solving import ShardedField
from .template import Lattice, Layer, Template

# Progress is reported out of the last of these. The others are where reading and solving end.
_READ, _SOLVED, _WRITTEN = 500, 950, 1000
_TENSORS = {
    "information": ("information", "rows"),
    "information_tiles": ("information", "tiles"),
    "nodes": ("nodes", "rows"),
    "node_tiles": ("nodes", "tiles"),
}


def build_map(
    gp: LocalGridGP | GMRF,
    partitions: Iterable[Any],
    path: str | os.PathLike[str],
    client: Any = None,
    *,
    skip_invalid: bool = False,
    progress: Progress | None = None,
) -> int:
    """Write the map of all the partitions to a file that `load` opens.

    A `LocalGridGP` is summed and solved in shards, none larger than its `memory_limit`, so that no task holds the whole
    map. An existing file is replaced only once the new one is complete.

    Args:
        gp: an empty map, with its hyperparameters and metadata. It is not changed.
        partitions: picklable callables or `dask.delayed` objects. Each gives `(x, y)` or `(x, y, noise)` as
            `update` takes them, or an iterator of such tuples, and must give the same whenever it is called again.
            Or one such tuple of Dask arrays, data frames or series.
        path: on this machine; the workers need not see it.
        client: a Dask `Client`. Without one the same tasks run in this process, with their results on disk.
        skip_invalid: as for `update`.
        progress: called with the work done and the work in all.

    Returns:
        The number of measurements in the map.

    Raises:
        TypeError: `gp` is another kind of map, or a partition has another form.
        ValueError: `gp` is not empty, or the measurements are invalid or differ in their columns.
        MapSizeError: a shard and its halo exceed `memory_limit`, or the map cannot fit on the disk.
        ConnectionError: the cluster is lost, or its workers keep dying on one task.
    """
    path, sources = Path(path), listed(partitions)
    _check(gp, path)
    report = progress or (lambda done, total: None)
    with runner_for(client, path.resolve().parent) as runner:
        if isinstance(gp, GMRF) and sources:
            whole = gmrf.build(runner, gp, sources, skip_invalid, _stage(report, 0, _SOLVED))
            map_file.save(whole, path)
            count = whole.num_points
        else:
            count = _Build(runner, gp, sources, skip_invalid, report).run(path)
    report(_WRITTEN, _WRITTEN)
    return count


def _check(gp: Any, path: Path) -> None:
    """Fail now, and not after the work."""
    if not isinstance(gp, LocalGridGP | GMRF):
        raise TypeError(
            f"Only a LocalGridGP or a GMRF can be built on a cluster, and no {type(gp).__name__}. Build a map of "
            "each part of the data, and merge those."
        )
    if gp.num_points:
        raise ValueError(
            f"build_map starts from an empty map, and this one has {gp.num_points:,} measurements. Pass "
            "copy.deepcopy(gp).reset(), and merge the result with it."
        )
    gp._checked_modules()
    map_file.describe(gp, gp._state()[0])
    check_destination(path)
    if is_stream(path):
        raise ValueError(f"{path} is a device or a pipe, and a map that is built in shards needs a file.")


def _stage(report: Progress, start: float, end: float) -> Progress:
    return lambda done, total: report(int(start + (end - start) * done / total), _WRITTEN)


class _Build:
    def __init__(self, runner: Runner, gp: Any, sources: list[Any], skip_invalid: bool, report: Progress) -> None:
        self._runner, self._gp, self._sources, self._skip_invalid = runner, gp, sources, skip_invalid
        self._report, self._template, self._relay = report, Template.of(gp), Relay()

    def run(self, path: Path) -> int:
        read = [self._runner.submit(ingesting.ingest, self._template, *self._source(each)) for each in self._sources]
        summaries = self._runner.gather(
            [self._runner.submit(attrgetter("summary"), each) for each in read], _stage(self._report, 0, _READ)
        )
        self._relay(message for summary in summaries for message in summary.messages)
        outline = self._outline(summaries)
        if not outline.num_points:
            map_file.save(outline, path)
            return 0
        lattice, fields = Lattice.of(outline._content), []
        ends = np.linspace(_READ, _SOLVED, lattice.outputs + 1)
        for output in range(lattice.outputs):
            layer = Layer(self._template, lattice, output)
            parts = self._shards(layer, read, summaries, path, last=output == lattice.outputs - 1)
            fields.append(ShardedField(self._runner, layer, parts, self._relay))
            fields[-1].solve(_stage(self._report, *ends[output : output + 2]))
        self._write(outline, fields, path)
        return outline.num_points

    def _source(self, partition: Any) -> tuple[Any, bool]:
        return argument(self._runner, partition), self._skip_invalid

    def _outline(self, summaries: list[Summary]) -> Any:
        """The finished map, but for its tiles."""
        outline = copy.deepcopy(self._gp).cpu()
        outline._skipped += sum(summary.skipped for summary in summaries)
        lattices = {summary.lattice: number for number, summary in enumerate(summaries) if summary.lattice}
        if len(lattices) > 1:
            raise _disagreement(lattices)
        for lattice in lattices:
            outline._content = outline._new_content(lattice.dims, lattice.outputs, list(map(np.array, lattice.steps)))
        for summary in summaries:
            if summary.count:
                outline._content.count_in(summary.count, *summary.bounds)
        return outline

    def _shards(
        self, layer: Layer, read: list[Task], summaries: list[Summary], path: Path, last: bool
    ) -> list[tuple[Box, Task]]:
        runner, output, limit = self._runner, layer.output, self._template.memory_limit
        filled = [number for number, summary in enumerate(summaries) if summary.count]
        occupied = runner.fetch(runner.reduce([runner.submit(_blocks, read[n], output) for n in filled], distinct))
        _check_disk(layer, len(occupied), path)
        root, shuffle = (
            shards.plan(occupied, layer.tile_bytes, limit, runner.threads),
            Shuffle(runner, layer, self._relay),
        )
        pieces = [runner.submit(_piece, read[number], output) for number in filled if summaries[number].whole]
        for number in (number for number in filled if not summaries[number].whole):
            extent = Box(*tiles_of(np.array(summaries[number].bounds), layer.basis) + np.array([[0], [1]]))
            for region in root.cut(lambda region, _: region.nbytes <= limit / 2):
                if region.box.meets(extent):
                    again = (*self._source(self._sources[number]), region.box, summaries[number].count)
                    pieces.append(shuffle.unpacked(runner.submit(ingesting.ingest_again, layer, *again)))
        if last:
            read.clear()  # lets the workers drop each partition once it is cut up
        return shuffle.run(root, pieces)

    def _write(self, outline: Any, fields: list[ShardedField], path: Path) -> None:
        for own, field in zip(outline._content.fields, fields, strict=True):
            own.store.jitter = field.jitter
        settings, tensors = outline._state()
        streams = {}
        for name, tensor in tensors.items():
            array, (output, _, kind) = tensor.numpy(), name.partition(".")
            streams[name] = writing.Streamed(array.dtype, array.shape, [array])
            if kind in _TENSORS:
                field, (table, part) = fields[int(output)], _TENSORS[kind]
                length = sum(counts.get(table, 0) for counts in field.counts)
                parts = self._runner.stream(_columns(field, table, part))
                streams[name] = writing.Streamed(array.dtype, (length, array.shape[1]), parts)
        writing.write(path, map_file.describe(outline, settings), streams)


def _columns(field: ShardedField, table: str, part: str) -> Iterator[Task]:
    return (field.column(shard, table, part) for shard, counts in enumerate(field.counts) if counts.get(table))


def _blocks(read: Ingested, output: int) -> np.ndarray:
    return read.blocks[output]


def _piece(read: Ingested, output: int) -> Piece:
    return read.pieces[output]


def _disagreement(lattices: dict[Lattice, int]) -> ValueError:
    (one, first), (other, second) = list(lattices.items())[:2]
    if (one.dims, one.outputs) != (other.dims, other.outputs):
        return ValueError(
            f"Partition {first} has {one.dims} input dimensions and {one.outputs} outputs, but partition {second} has "
            f"{other.dims} and {other.outputs}. All must have the same columns."
        )
    return ValueError(
        f"Two workers chose different lattices, with steps of {one.steps} and {other.steps}. Install the same versions "
        "of torch and gpytorch on all, or give the map a spacing."
    )


def _check_disk(layer: Layer, blocks: int, path: Path) -> None:
    """Each block with a measurement takes at least a tile."""
    least, free = blocks * layer.tile_bytes, shutil.disk_usage(path.resolve().parent).free
    if least > free:
        raise MapSizeError(
            f"The map would take over {format_bytes(least)}, and the disk of {path} has {format_bytes(free)} free. Its "
            "size follows the area visited, counted in lengthscales: check that the lengthscale "
            f"({hyperparameters.show(layer.basis.profile.lengths)}) is in the unit of the coordinates."
        )
