"""Simulated sensors in a box-shaped room."""

import numpy as np
from scipy.spatial.transform import Rotation

import gpytorch_localgrid as lg

ROOM = np.array([[-1.0, 2.0, 0.0], [5.0, 6.0, 2.5]])
ANGLES = np.linspace(-np.pi, np.pi, 360, endpoint=False)
CAMERA = (60.0, 55.0, 39.5, 29.5)


def distances(origin, directions):
    """To the walls from inside, in lengths of each direction."""
    low, high = ROOM[:, : len(origin)]
    with np.errstate(divide="ignore"):
        return np.abs((np.where(directions > 0, high, low) - origin) / directions).min(-1)


def laser(pose, angles=ANGLES):
    directions = np.c_[np.cos(angles + pose[2]), np.sin(angles + pose[2])]
    return distances(np.array(pose[:2]), directions), angles, pose


def room(**options):
    gp = lg.OccupancyGP(**options)
    for pose in [(0, 3, 0.1), (2, 4, 1), (4, 5, 2), (3.5, 3, -1), (0.5, 5, 3)]:
        gp.update_ranges(*laser(pose))
    return gp


def camera(position=(3.0, 4.0, 1.2), turn=(-90, 0, -80)):
    """(depths, the points in the world, pose). By default it looks at the wall x = 5."""
    pose = np.eye(4)
    pose[:3, :3], pose[:3, 3] = Rotation.from_euler("xyz", turn, degrees=True).as_matrix(), position
    (fx, fy, cx, cy), (rows, columns) = CAMERA, np.indices((60, 80))
    directions = np.stack([(columns - cx) / fx, (rows - cy) / fy, np.ones(rows.shape)], -1) @ pose[:3, :3].T
    depth = distances(pose[:3, 3], directions)
    return depth, pose[:3, 3] + depth[..., None] * directions, pose
