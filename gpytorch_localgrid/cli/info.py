from .._errors import counted, format_bytes
from . import options


def run(map_file: options.MapFile) -> None:
    """Describe a map: its columns, extent, hyperparameters and size."""
    from ..io.map_file import load_map
    from ..io.survey import Columns
    from ..models.occupancy_map import OccupancyMap
    from . import reports

    gp = load_map(map_file)
    print(f"{map_file}: {counted(gp.num_points, 'measurement')}, {format_bytes(map_file.stat().st_size)}")
    if isinstance(gp, OccupancyMap):
        reports.print_occupancy(gp)
    if (content := gp._content) is None:
        return
    for name, low, high in zip(Columns.of(gp).inputs, content.low, content.high, strict=True):
        print(f"{name}: {low:.10g} to {high:.10g}")
    if not isinstance(gp, OccupancyMap):
        reports.print_hyperparameters(gp)
        reports.print_nodes(gp)
        reports.print_scores(gp)
