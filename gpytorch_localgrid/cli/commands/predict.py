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
        bool, typer.Option("--skip-invalid", help="Leave rows without a position unanswered.")
    ] = False,
    layout: TableFlags,
    device: shared.Device = "cpu",
) -> None:
    """Answer a table of positions.

    Keeps its rows and columns, and adds mean, std (of the field) and measurement_std (with noise).
    An occupancy map adds probability, state, and the mean and std of its latent field.
    """
    filenames.check_output(output, [map_file, queries])
    if output.suffix.lower() in (*filenames.EXPORT_SUFFIXES, ".lgm", ".las", ".laz"):
        raise ValueError(
            f"predict writes a table, so end {output} in .csv, .tsv, .xlsx or .parquet. For a raster or a picture, "
            "use `localgrid export`."
        )

    from ...io.tables import open_table
    from ...models.occupancy.occupancy_map import OccupancyMap
    from ..maps import answers, measurements, steps

    gp, table = steps.open_map(map_file, device), open_table(queries, layout.options())
    if isinstance(gp, OccupancyMap):
        parsing.refuse({"--noise": noise}, "a field", f"{map_file} is an occupancy map")
    reading = measurements.reading_for(gp, steps.renamed(gp, inputs, None, None), skip_invalid, crs)
    measurements.check_named([table], reading.columns.inputs if inputs else [])
    answers.write(gp, table, reading, noise, output)
