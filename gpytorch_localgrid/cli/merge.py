from pathlib import Path
from typing import Annotated

import typer

from .._errors import MapSizeError
from . import options


def run(
    maps: Annotated[list[Path], typer.Argument(metavar="MAPS...", help="Map files with the same kernel.")],
    output: options.NewMap,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Combine maps into the map of all their measurements.

    They need the same kernel: build the later ones with `localgrid map --like FIRST`.
    """
    options.check_output(output, [])

    from ..io.map_file import load
    from ..io.survey import COLUMNS, SCORES, Columns, check_distinct
    from ..models.gmrf import GMRF
    from . import steps

    check_distinct(maps)
    gp = load(maps[0]).to(steps.usable_device(device))
    gp.memory_limit = memory_limit * 1e9
    for path in maps[1:]:
        other = load(path)
        if COLUMNS in gp.metadata and COLUMNS in other.metadata:
            mine, theirs = (f"{', '.join(c.targets)} over {', '.join(c.inputs)}" for c in map(Columns.of, (gp, other)))
            if mine.casefold() != theirs.casefold():
                raise ValueError(f"{maps[0]} maps {mine}, but {path} maps {theirs}. Build one with --like the other.")
        remedy = f"Build the second with: localgrid map --like {maps[0]}"
        if isinstance(gp, GMRF) != isinstance(other, GMRF):
            rough, smooth = (maps[0], path) if isinstance(gp, GMRF) else (path, maps[0])
            raise ValueError(f"{rough} has a Matern kernel and {smooth} does not, so they cannot be merged. {remedy}")
        try:
            gp.merge(other)
        except MapSizeError as error:
            raise ValueError(f"{error} merge takes --memory-limit; other changes need a new `localgrid map`.") from None
        except ValueError as error:
            fault = str(error).partition(" Start the second")[0]  # that advice is for Python
            raise ValueError(f"{maps[0]} and {path}: {fault} {remedy}") from None
    gp.metadata.pop(SCORES, None)
    steps.solve(gp)
    steps.write(gp, output)
