from pathlib import Path
from typing import Annotated

import typer

from .._errors import MapSizeError
from . import options, sensors
from .poses import Group, Quaternion


def run(
    map_file: options.MapFile,
    files: Annotated[
        list[Path], typer.Argument(metavar="FILES...", help="CSV files, or for an occupancy map also scans.")
    ],
    inputs: options.Inputs = None,
    target: options.Target = None,
    noise: options.Noise = None,
    noise_std: options.NoiseStd = None,
    quaternion: Quaternion = None,
    group: Group = None,
    skip_invalid: options.SkipInvalid = False,
    max_range: sensors.MaxRange = None,
    min_range: sensors.MinRange = None,
    clear_range: sensors.ClearRange = None,
    seed: sensors.Seed = None,
    poses: sensors.Poses = None,
    intrinsics: sensors.Intrinsics = None,
    depth_scale: sensors.DepthScale = None,
    sensor_max: sensors.SensorMax = None,
    world_frame: sensors.WorldFrame = False,
    memory_limit: options.MemoryLimit = 4,
    device: options.Device = "cpu",
) -> None:
    """Add measurements to a map, in place.

    The columns are the ones that the map was built from, unless others are named.

    An occupancy map takes scans, or .csv files of x, y[, z], occupied. Beam options hold for this run only.
    """
    from ..io.map_file import load_map
    from ..io.survey import SCORES, check_not_scans, named_as_table
    from ..models.occupancy_map import OccupancyMap
    from ..models.surveying import check_trend
    from . import scanning, steps

    beams = sensors.BeamOptions(max_range, min_range, clear_range, seed)
    reading = sensors.ReaderOptions(poses, intrinsics, depth_scale, sensor_max, world_frame)
    gp = load_map(map_file).to(steps.usable_device(device))
    gp.memory_limit = memory_limit * 1e9
    if not isinstance(gp, OccupancyMap):
        options.refuse(sensors.by_flag(beams, reading), "an occupancy map", f"{map_file} maps a field")
        check_not_scans(files)
    elif tables := list(filter(named_as_table, files)):
        if scans := [path for path in files if path not in tables]:
            raise ValueError(f"{tables[0]} is a table and {scans[0]} is not. Add tables and scans in separate runs.")
        options.refuse(sensors.by_flag(beams, reading), "scans", f"{files[0]} is a table")
    else:
        named = {"--inputs": inputs, "--target": target, "--noise": noise, "--noise-std": noise_std}
        named |= {"--quaternion": quaternion, "--group": group}
        options.refuse(named | {"--skip-invalid": skip_invalid}, "a table", f"{files[0]} is not named .csv or .tsv")
        scanning.add_scans(gp, files, reading, beams.applied_to(gp.sensor), new=False)
        return scanning.finish(gp, map_file)

    if isinstance(gp, OccupancyMap) and gp._shape()[0] is None:
        raise ValueError(f"{map_file} is empty, so it is unclear whether it is 2-D or 3-D. Add scans first.")
    columns = steps.with_poses(gp, steps.renamed(gp, inputs, target, noise), group, quaternion)
    deviations = steps.deviations(gp, noise_std, columns, files)
    survey = steps.read(files, columns, skip_invalid, deviations, gp.metadata.get("sensor_bias"))
    if isinstance(gp, OccupancyMap):
        scanning.add_labels(gp, survey, files, columns.targets[0])
        return scanning.finish(gp, map_file)
    check_trend(gp, survey.measurements)
    try:
        steps.add(gp, survey)
    except MapSizeError as error:
        raise ValueError(f"{error} update takes --memory-limit; other changes need a new `localgrid map`.") from None
    gp.metadata.pop(SCORES, None)
    steps.write(gp, map_file)
