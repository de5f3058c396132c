from pathlib import Path
from typing import Annotated

import typer

from ..options import filenames, shared


def run(
    maps: Annotated[list[Path], typer.Argument(metavar="MAPS", help="Map files with the same kernel.")],
    output: shared.NewMap,
    memory_limit: shared.MemoryLimit = 4,
    device: shared.Device = "cpu",
) -> None:
    """Combine maps into the map of all their measurements.

    They need the same kernel and coordinates: build the later ones with `localgrid map --like FIRST`.
    Occupancy maps need the same --resolution.

    Example: localgrid merge monday.lgm tuesday.lgm -o site.lgm
    """
    filenames.check_places("merge MAPS... -o MAP", maps)
    filenames.check_map_output(output, [])
    if len(maps) == 1 and output.is_file() and not output.samefile(maps[0]):
        raise ValueError(
            f"This would replace {output} with a copy of {maps[0]}. To add to it, name it too: "
            f"localgrid merge {output} {maps[0]} -o {output}"
        )

    from ...io.atomic import locked
    from ...io.paths import check_distinct
    from ...io.surveys.survey import SCORES
    from ..maps import merging, steps

    check_distinct(maps)
    with locked(output):  # it may be one of the maps
        gp = merging.merged(maps, memory_limit, device)
        gp.metadata.pop(SCORES, None)
        steps.solve(gp)
        steps.write(gp, output)
