"""Answer queries from a map file that need not fit in memory, block by block and on a cluster."""

import functools
import itertools
import json
import math
import operator
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..io import map_file
from ..io.rasters.frame import Frame
from ..io.rasters.layout import Raster
from ..io.rasters.resolution import default_steps
from ..io.rasters.writing import write_field
from ..io.surveys.survey import Columns
from ..models.local_grid_gp import LocalGridGP
from ..models.surveys.surveying import Answers
from . import relay
from .querying import Reader
from .running import runner_for
from .tile_file import TileFile

__all__ = ["answer_blocks", "read_outline", "write_raster"]


class _Outline(LocalGridGP):
    """Without its tiles a map would answer with the prior, and saving it would lose the data."""

    def _checked_content(self) -> NoReturn:
        raise ValueError("This is only the outline of a map. Query it with answer_blocks, or open it with load.")


def read_outline(path: str | os.PathLike[str]) -> LocalGridGP:
    """Read a saved map's modules, metadata, counts and bounds, in bounded memory.

    Args:
        path: the file of a `LocalGridGP`.

    Returns:
        The map without its tiles. It refuses what needs them, such as a query or a save.

    Raises:
        ValueError: the file is damaged, or holds another kind of map or one without measurements.
    """
    with Path(path).open("rb") as file:
        outline = _without_tiles(path, TileFile(path, file))
    outline.__class__ = _Outline
    return outline


def answer_blocks(
    client: Any, path: str | os.PathLike[str], blocks: Iterable[Callable[[], np.ndarray]]
) -> Iterator[Answers]:
    """Query a saved map without loading it.

    A block is answered on a worker from the tiles within its halo, and only a few are under way at once.

    Args:
        client: a Dask `Client`, or None to work in this process.
        path: the file of a `LocalGridGP`, on this machine; the workers need not see it.
        blocks: picklable callables that each return (n, d) points in the map's coordinates, best close together.

    Yields:
        For each block in order, a named tuple of the arrays `mean`, `std` and `measurement_std`, each (n, outputs).

    Raises:
        ValueError: as for `read_outline`, or a block's points are not finite or have another dimension.
        TypeError: a block is not callable.
    """
    with Path(path).open("rb") as file, runner_for(client) as runner:
        tiles = TileFile(path, file)
        reader, warn = Reader(runner, tiles, _without_tiles(path, tiles)), relay.Relay()
        parts = reader.parts(runner.stream(runner.submit(operator.call, block) for block in _checked(blocks)))
        for _, own in itertools.groupby(runner.stream(parts), key=lambda part: part[0]):
            _, rows, found, messages = zip(*own, strict=True)
            warn(itertools.chain(*messages))
            yield Answers(*np.concatenate(found, 1)[:, np.argsort(np.concatenate(rows))])


def write_raster(
    client: Any, path: str | os.PathLike[str], output: str | os.PathLike[str], *, resolution: float | None = None
) -> None:
    """Write the mean and standard deviation over the measured area, as `localgrid export` does.

    Args:
        client: a Dask `Client`, or None to work in this process.
        path: the file of a `LocalGridGP`, on this machine; the workers need not see it.
        output: a NetCDF file (.nc), or for a 2-D map also a GeoTIFF (.tif).
        resolution: the side of a pixel on every axis, in the unit of the map's input columns: degrees for longitude
            and latitude, and seconds for dates. By default it follows from the lengthscales.

    Raises:
        ValueError: as for `read_outline`, or the suffix is another, or the raster would have too many pixels.
        ImportError: the `geo` extra is not installed.
    """
    gp, output = read_outline(path), Path(output)
    frame, targets = Frame.of(gp), Columns.of(gp).targets
    if output.suffix.lower() not in ((".nc", ".tif", ".tiff") if len(frame.names) == 2 else (".nc",)):
        raise ValueError(f"{output} must end in .nc, or for a 2-D map in .tif.")
    if resolution is not None and not 0 < resolution < math.inf:
        raise ValueError(f"resolution must be a positive number, not {resolution}.")
    area = frame.area(gp, 0.0)
    steps = (
        np.full(len(frame.names), float(resolution)) if resolution else default_steps(frame, area, frame.lengths(gp))
    )
    raster = Raster.over(frame, area, steps, 2 * len(targets))
    write_field(output, raster, targets, functools.partial(answer_blocks, client, path), lambda done, total: None)


def _checked(blocks: Iterable[Any]) -> Iterator[Callable[[], np.ndarray]]:
    for number, block in enumerate(blocks):
        if not callable(block):
            raise TypeError(
                f"Block {number} is a {type(block).__name__}. Each must be a callable that returns points, such as "
                "functools.partial(np.array, points)."
            )
        yield block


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
