import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import counted
from . import options
from .console import progress
from .reading import TableFlags


def run(
    map_file: options.MapFile,
    queries: Annotated[Path, typer.Argument(metavar="QUERIES", help="A table with the map's position columns.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.csv", help="The table to write: .csv, .xlsx or .parquet.")
    ],
    *,
    inputs: options.Inputs = None,
    noise: options.Noise = None,
    crs: options.Crs = None,
    skip_invalid: Annotated[
        bool, typer.Option("--skip-invalid", help="Leave rows without a position unanswered.")
    ] = False,
    layout: TableFlags,
    device: options.Device = "cpu",
) -> None:
    """Answer a table of positions.

    Keeps its rows and columns, and adds mean, std (of the field) and measurement_std (with noise).
    An occupancy map adds probability, state, and the mean and std of its latent field.
    """
    options.check_output(output, [map_file, queries])
    if output.suffix.lower() in (*options.EXPORT_SUFFIXES, ".lgm", ".las", ".laz"):
        raise ValueError(
            f"predict writes a table, so end {output} in .csv, .tsv, .xlsx or .parquet. For a raster or a picture, "
            "use `localgrid export`."
        )

    import numpy as np

    from ..io.atomic import is_stream
    from ..io.survey_files import SurveyFiles
    from ..io.tables import open_table, write_table
    from ..models.occupancy.occupancy_map import OccupancyMap
    from . import measurements, steps

    gp, table = steps.open_map(map_file, device), open_table(queries, layout.options())
    if isinstance(gp, OccupancyMap):
        options.refuse({"--noise": noise}, "a field", f"{map_file} is an occupancy map")
    reading = measurements.reading_for(gp, steps.renamed(gp, inputs, None, None), skip_invalid, crs)
    measurements.check_named([table], reading.columns.inputs if inputs else [])
    columns = reading.columns_in(table)
    needed, dims = columns.inputs + ([noise] if noise else []), len(columns.inputs)
    table.positions(needed)
    columns.check_dates(table)
    added = _added_columns(gp, reading.columns.targets)
    # The query's own columns are all kept, so one that has the name of an answer makes way for it.
    header = list(table.columns)
    while clashes := [
        place
        for place, name in enumerate(header)
        if name in added or (name != table.columns[place] and name in table.columns)
    ]:
        header[clashes[0]] = f"query_{header[clashes[0]]}"
    counts = np.zeros(2, int)

    def rows() -> Iterator[list[Any]]:
        for chunk in table.chunks():
            values = table.numbers(chunk, needed, skip_invalid, positive=noise)
            valid, cells = reading.usable(table, chunk, values), np.full((len(chunk), len(added)), None)
            if valid.any():
                x = reading.placed(values[valid, :dims], table)
                with progress("Predicting") as show:
                    cells[valid] = _answers(gp, x, values[valid, -1] ** 2 if noise else None, show)
            counts[:] += len(chunk), (~valid).sum()
            yield from np.c_[chunk.astype(object).to_numpy(), cells].tolist()

    report = sys.stderr if is_stream(output) else sys.stdout
    write_table(output, header + added, rows(), like=table)
    for note in measurements.notes(SurveyFiles([table], reading)):
        print(note, file=report)
    for old, new in zip(table.columns, header, strict=True):
        if old != new:
            print(f"The query's column {old} is now called {new}.", file=report)
    skipped = f", {counts[1]:,} skipped" if counts[1] else ""
    print(f"Wrote {output}: {counted(counts[0], 'row')}{skipped}.", file=report)


def _added_columns(gp: Any, targets: list[str]) -> list[str]:
    from ..models.occupancy.answers import OccupancyAnswers
    from ..models.occupancy.occupancy_map import OccupancyMap
    from ..models.surveys.surveying import Answers

    kinds = OccupancyAnswers._fields if isinstance(gp, OccupancyMap) else Answers._fields
    return [f"{target}_{kind}" if len(targets) > 1 else kind for target in targets for kind in kinds]


def _answers(gp: Any, x: Any, noise: Any, show: Callable[..., None]) -> Any:
    """A row of cells for each position, with None where there is no answer."""
    import numpy as np

    from ..models.occupancy.answers import occupancy_answers
    from ..models.occupancy.occupancy_map import OccupancyMap
    from ..models.surveys.surveying import answers_in_parts

    if isinstance(gp, OccupancyMap):
        return np.stack(occupancy_answers(gp, x, show), -1)
    cells = np.stack(answers_in_parts(gp, x, noise, show), -1).reshape(len(x), -1)
    return np.where(np.isnan(cells), None, cells)  # type: ignore[call-overload]
