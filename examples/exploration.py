"""A simulated robot with a laser explores a floor plan, always driving to the nearest frontier that it can reach.

FILE has a row for each straight wall, with the columns x0, y0, x1 and y1. Without one, the plan is a simulated flat.
The robot, its laser's range and the map's cells are sized to the plan.
"""

import sys

import common
import numpy as np
import simulation
from matplotlib.collections import LineCollection
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import gpytorch_localgrid as lg

about = "where the robot starts; by default in the middle"
args = common.arguments(__doc__, start={"type": float, "nargs": 2, "metavar": ("X", "Y"), "help": about})
walls = (common.read(args.file, "x0 y0 x1 y1", least=3) if args.file else simulation.flat()).to_numpy()
low, high = walls.reshape(-1, 2).min(0), walls.reshape(-1, 2).max(0)
cell, start = (high - low).max() / 120, np.array(args.start or (low + high) / 2)
angles, radius, rng = np.linspace(-np.pi, np.pi, 360, endpoint=False), 2.5 * cell, np.random.default_rng(0)
if not ((low < start) & (start < high)).all() or not 2 * radius < simulation.laser(walls, start, angles).min() < np.inf:
    sys.exit(f"The robot cannot start at {start}. Give a --start in the plan, over {2 * radius:.3g} from any wall.")


def scan(position):
    gp.update_ranges(rng.normal(simulation.laser(walls, position, angles), cell / 10), angles, (*position, 0))


def route(grid, position):
    """The shortest way through free cells of the plan to within 8 cells of a frontier, or None."""
    clearance = ndimage.distance_transform_edt(grid.state.numpy() == lg.CellState.FREE).ravel() * cell
    centres = grid.centres().numpy()
    cells = KDTree(centres[(clearance > radius + cell) & ((low < centres) & (centres < high)).all(1)])
    steps = cells.sparse_distance_matrix(cells, 1.5 * cell)
    lengths, before = dijkstra(steps, indices=cells.query(position)[1], return_predecessors=True)
    goals = [goal for edge in grid.frontiers() for goal in cells.query_ball_point(edge.goal.numpy(), 8 * cell)]
    if not (goals := [goal for goal in goals if 3 * cell < lengths[goal] < np.inf]):
        return None
    way = [min(goals, key=lengths.__getitem__)]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    return cells.data[way[::-1]]


gp, track = lg.OccupancyGP(resolution=cell, sensor=lg.SensorModel(max_range=40 * cell)), [start]
scan(start)
while len(track) < 1500 and (way := route(gp.grid(), track[-1])) is not None:
    if gp.first_collision(way, radius).isfinite():
        print("The robot stopped, as its next route is too narrow.")
        break
    track += list(way)
    for position in way[::-5]:
        scan(position)

grid = gp.grid()
free_area = (grid.state == lg.CellState.FREE).sum().item() * cell**2
walls_found = (gp.probability(np.linspace(walls[:, :2], walls[:, 2:], 50)) > 0.5).double().mean().item()
print(f"{gp.num_scans} scans found {walls_found:.1%} of the walls and {free_area:.3g} square {args.length_unit} free.")
print(f"Frontiers left: {len(grid.frontiers())}.")

figure, (axes,) = common.panels(args, "Exploration", [f"The map after {gp.num_scans} simulated scans"])
pixels = grid.centres().reshape(*grid.state.shape, 2)
common.paint(axes, pixels, grid.probability, "probability of being occupied", cmap="gray_r", vmin=0, vmax=1)
axes.add_collection(LineCollection(walls.reshape(-1, 2, 2), color="tab:orange", linewidth=1, label="true walls"))
axes.plot(*np.transpose(track), "o-", markevery=[0], label="path, from the dot")
axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2)
figure.set_size_inches(8, 6)
common.save(figure, args)
