from pathlib import Path
from typing import Annotated

import typer

from ..options import filenames, parsing, sensors, shared
from ..options.poses import Group, Quaternion
from ..options.tables import TableFlags


def run(
    map_file: shared.MapFile,
    files: Annotated[list[Path], typer.Argument(metavar="FILES", help="Tables, or for an occupancy map also scans.")],
    *,
    flags: shared.MeasurementFlags,
    quaternion: Quaternion = None,
    group: Group = None,
    layout: TableFlags,
    beams: sensors.BeamOptions,
    reading: sensors.ReaderOptions,
    memory_limit: shared.MemoryLimit = 4,
    device: shared.Device = "cpu",
) -> None:
    """Add measurements to a map, in place.

    The columns are the ones that the map was built from, unless others are named.

    An occupancy map takes scans, or tables of x, y[, z], occupied. Beam options hold for this run only.

    A file that is added twice counts twice. If another update of the map is under way, this one waits.

    Example: localgrid update site.lgm more.csv
    """
    filenames.check_places("update MAP FILES...", [map_file], files)

    from ...io.atomic import locked
    from ...io.map_file import load_map
    from ...io.surveys.kinds import check_not_scans, named_as_table
    from ...models.occupancy.occupancy_map import OccupancyMap
    from ..maps import additions, measurements, scanning, steps

    with locked(map_file):
        gp = load_map(map_file).to(steps.usable_device(device))
        gp.memory_limit = memory_limit * 1e9
        if not isinstance(gp, OccupancyMap):
            parsing.refuse(parsing.by_flag(beams, reading), "an occupancy map", f"{map_file} maps a field")
            check_not_scans(files)
        elif named := list(filter(named_as_table, files)):
            if scans := [path for path in files if path not in named]:
                raise ValueError(f"{named[0]} is a table and {scans[0]} is not. Add tables and scans in separate runs.")
            parsing.refuse(parsing.by_flag(beams, reading), "scans", f"{files[0]} is a table")
            if gp._shape()[0] is None:
                raise ValueError(f"{map_file} is empty, so it is unclear whether it is 2-D or 3-D. Add scans first.")
        else:
            given = parsing.by_flag(flags, layout) | {"--quaternion": quaternion, "--group": group}
            parsing.refuse(given, "a table", f"{files[0]} is not named .csv or .tsv")
            scanning.add_scans(gp, files, reading, beams.applied_to(gp.sensor), new=False)
            return scanning.finish(gp, map_file)

        tables = measurements.open_tables(files, layout, flags)
        survey = measurements.for_map(gp, tables, flags, group, quaternion).changed(bias=gp.metadata.get("sensor_bias"))
        add = additions.add_labels if isinstance(gp, OccupancyMap) else additions.add_values
        add(gp, survey, map_file)
