"""A simulated robot with a laser explores a flat, always driving to the nearest frontier that it can reach."""

import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

import gpytorch_localgrid as lg

# Each wall is x0, y0, x1, y1.
WALLS = np.array(
    [
        [0, 0, 12, 0],
        [12, 0, 12, 8],
        [12, 8, 0, 8],
        [0, 8, 0, 0],
        [4, 0, 4, 3],
        [4, 4.5, 4, 8],
        [4, 5, 7, 5],
        [8.5, 5, 12, 5],
    ]
)
ANGLES, RADIUS, RANGE = np.linspace(-np.pi, np.pi, 720, endpoint=False), 0.25, 4.0
rng = np.random.default_rng(0)


def scan(position):
    """The distance to the nearest wall along each beam, or infinity beyond the laser's range."""
    (dx, dy), (sx, sy) = (np.cos(ANGLES)[:, None], np.sin(ANGLES)[:, None]), (WALLS[:, :2] - position).T
    wx, wy = (WALLS[:, 2:] - WALLS[:, :2]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        distance, share = (sx * wy - sy * wx) / (dx * wy - dy * wx), (sx * dy - sy * dx) / (dx * wy - dy * wx)
    nearest = np.where((distance > 0) & (share >= 0) & (share <= 1), distance, np.inf).min(1)
    return np.where(nearest < RANGE, nearest + 0.01 * rng.normal(size=len(ANGLES)), np.inf)


def route(grid, position):
    """The shortest way through free cells to within 0.8 m of a frontier, or None."""
    clearance = ndimage.distance_transform_edt(grid.state.numpy() == lg.CellState.FREE) * grid.resolution
    cells = KDTree(grid.centres().numpy()[clearance.ravel() > RADIUS + grid.resolution])
    steps = cells.sparse_distance_matrix(cells, 1.5 * grid.resolution)
    lengths, before = dijkstra(steps, indices=cells.query(position)[1], return_predecessors=True)
    goals = [cell for frontier in grid.frontiers() for cell in cells.query_ball_point(frontier.goal.numpy(), 0.8)]
    goals = [cell for cell in goals if 0.3 < lengths[cell] < np.inf]
    if not goals:
        return None
    way = [min(goals, key=lengths.__getitem__)]
    while before[way[-1]] >= 0:
        way.append(before[way[-1]])
    return cells.data[way[::-1]]


gp, track = lg.OccupancyGP(resolution=0.1, sensor=lg.SensorModel(max_range=RANGE)), [np.array([1.5, 1.5])]
gp.update_ranges(scan(track[0]), ANGLES, (*track[0], 0))
while (way := route(gp.grid(), track[-1])) is not None and len(track) < 1500:
    assert gp.first_collision(way, RADIUS).isinf()
    track += list(way)
    for position in way[::-5]:
        gp.update_ranges(scan(position), ANGLES, (*position, 0))

grid = gp.grid()
free_area = (grid.state == lg.CellState.FREE).sum().item() * grid.resolution**2
print(
    f"{gp.num_scans} scans found {free_area:.0f} free square metres of 96, and left {len(grid.frontiers())} frontiers."
)
(left, bottom), (width, height) = grid.origin, grid.resolution * np.array(grid.state.shape)
plt.imshow(grid.probability.T, "gray_r", origin="lower", extent=(left, left + width, bottom, bottom + height))
plt.plot(*np.transpose(track))
plt.savefig("exploration.png", dpi=120)
