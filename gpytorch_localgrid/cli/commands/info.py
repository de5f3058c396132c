from ..._errors import counted, format_bytes
from ..options import filenames, shared


def run(map_file: shared.MapFile) -> None:
    """Describe a map: its columns, coordinate system, extent, hyperparameters and size."""
    filenames.check_places("info MAP", [map_file])

    from ...io.map_file import load_map
    from ...models.occupancy.occupancy_map import OccupancyMap
    from ..maps import reports

    gp = load_map(map_file)
    print(f"{map_file}: {counted(gp.num_points, 'measurement')}, {format_bytes(map_file.stat().st_size)}")
    if isinstance(gp, OccupancyMap):
        reports.print_occupancy(gp)
    if gp._content is None or not gp.num_points:
        return
    reports.print_extent(gp)
    if not isinstance(gp, OccupancyMap):
        reports.print_hyperparameters(gp)
        reports.print_nodes(gp)
        reports.print_scores(gp)
