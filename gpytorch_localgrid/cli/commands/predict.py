from pathlib import Path
from typing import Annotated

import typer

from ..options import filenames, parsing, shared
from ..options.tables import TableFlags


def run(
    map_file: shared.MapFile,
    queries: Annotated[Path, typer.Argument(metavar="QUERIES", help="A table with the map's position columns.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The table to write: .csv, .xlsx or .parquet.")
    ],
    *,
    inputs: shared.Inputs = None,
    noise: shared.Noise = None,
    crs: shared.Crs = None,
    skip_invalid: Annotated[
        bool, typer.Option("--skip-invalid", metavar="", help="Leave rows without a position unanswered.")
    ] = False,
    layout: TableFlags,
    device: shared.Device = "cpu",
) -> None:
    """Add a map's mean and error bars to a table of positions.

    Keeps its rows and columns, and adds mean, std (of the field) and measurement_std (with noise).
    An occupancy map adds probability, state, and the mean and std of its latent field.

    Example: localgrid predict site.lgm places.csv -o answers.csv
    """
    filenames.check_places("predict MAP QUERIES -o OUT.csv", [map_file], [queries])
    filenames.check_table_output(output, [map_file, queries])

    from ...io.tables import open_table
    from ...models.occupancy.occupancy_map import OccupancyMap
    from ..maps import answers, measurements, steps

    gp, table = steps.open_map(map_file, device), open_table(queries, layout.options())
    if isinstance(gp, OccupancyMap):
        parsing.refuse({"--noise": noise}, "a field", f"{map_file} is an occupancy map")
    reading = measurements.reading_for(gp, steps.renamed(gp, inputs, None, None), skip_invalid, crs)
    measurements.check_named([table], reading.columns.inputs if inputs else [])
    answers.write(gp, table, reading, noise, output)
