"""The map that `slam` writes beside its path, and the picture."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from ..._errors import MapSizeError, counted
from ...io.logs import Log
from ...io.map_file import load_map
from ...navigation.slam.runs import SLAMPath
from ...plot.path_field import field_along
from ...plot.paths import paths_figure
from ..maps import steps
from ..options import filenames

# In a map's metadata: the number of measurements that this command gave it.
_WAYPOINTS = "waypoints"


def map_beside(output: Path, log_file: Path) -> Path:
    """The user did not name it, so it may replace only the map of an earlier run, if nothing was added to that."""
    path = output.with_suffix(".lgm")
    filenames.check_map_output(path, [log_file])
    if path.is_file() and not _is_own(path):
        raise ValueError(
            f"The map would replace {path}, which localgrid slam did not write, or which has changed since. Remove "
            "it, or choose another -o."
        )
    return path


def _is_own(path: Path) -> bool:
    try:
        gp = load_map(path)
    except ValueError:
        return False
    return bool(gp.metadata.get(_WAYPOINTS) == gp.num_points)


def write_map(path: SLAMPath, file: Path) -> None:
    try:
        path.map.metadata[_WAYPOINTS] = path.map.num_points
        steps.solve(path.map)
    except MapSizeError:
        raise ValueError(
            "The map would take too much memory, so only the path was written. Check that the lengthscale suits the "
            "positions' unit, or split the log."
        ) from None
    print(f"The map sums the readings up in {counted(path.map.num_points, 'waypoint')}.")
    steps.write(path.map, file)


def figure(log: Log, paths: Mapping[str, SLAMPath]) -> Figure:
    """Over the first path's map."""
    estimates = {name: path.positions[:, :2] for name, path in paths.items()}
    best = next(iter(paths.values()))
    background = field_along(best.map, best.positions)
    return paths_figure(log.positions[:, :2], estimates, background, f"magnitude of {', '.join(log.field_names)}")
