"""What each kind of range sensor saw, in one form. These are float64 arrays on the host, whatever the map's device."""

import math
from typing import NamedTuple

import numpy as np

from .._compiled import jit

# Real poses are stored with few digits, or drift from a rotation in a tracker. Those of 7-Scenes are off by 4e-4.
POSE_TOLERANCE = 1e-2


class Beams(NamedTuple):
    """In world axes. Rows of `vectors` that are zero or not finite are invalid readings."""

    origin: np.ndarray  # (d,)
    vectors: np.ndarray  # (n, d), from the origin to each return
    silent: np.ndarray  # (m, d), the directions of beams that met nothing
    reach: float = math.inf  # beyond this, those say nothing


def is_rotation(matrix: np.ndarray) -> bool:
    """Whether a finite square matrix neither scales, shears nor mirrors."""
    return np.abs(matrix @ matrix.T - np.eye(len(matrix))).max() <= POSE_TOLERANCE and np.linalg.det(matrix) > 0


def pose_parts(pose: np.ndarray, dims: int) -> tuple[np.ndarray, np.ndarray]:
    """The rotation and position in a sensor-to-world matrix, or in 2-D also in (x, y, heading)."""
    if not np.isfinite(pose).all():
        raise ValueError("pose is NaN or infinite.")
    if dims == 2 and pose.shape == (3,):
        cosine, sine = math.cos(pose[2]), math.sin(pose[2])
        return np.array([[cosine, -sine], [sine, cosine]]), pose[:2]
    if pose.shape not in ((dims + 1, dims + 1), (dims, dims + 1)):
        forms = "(x, y, heading) or a 3 x 3" if dims == 2 else "a 4 x 4"
        raise ValueError(f"In {dims}-D, pose must be {forms} sensor-to-world matrix, not of shape {pose.shape}.")
    if len(pose) > dims and np.abs(pose[dims] - np.eye(dims + 1)[dims]).max() > 1e-6:
        raise ValueError(f"The last row of pose must be zeros and a one, not {pose[dims].tolist()}. Is it transposed?")
    rotation = pose[:dims, :dims]
    if not is_rotation(rotation):
        raise ValueError("pose must be a rotation and a translation, but it scales, shears or mirrors.")
    return np.ascontiguousarray(rotation), pose[:dims, dims]


def from_points(points: np.ndarray, origin: np.ndarray | None, pose: np.ndarray | None) -> Beams:
    """Points in the world frame with an origin, or in the sensor's frame with a pose."""
    if (origin is None) == (pose is None):
        raise TypeError("Give either origin, for points in the world frame, or pose, for points in the sensor's frame.")
    if points.ndim < 2 or points.shape[-1] not in (2, 3):
        raise ValueError(f"points must have shape (n, 2) or (n, 3), not {points.shape}.")
    dims = points.shape[-1]
    points, none = points.reshape(-1, dims), np.zeros((0, dims))
    if pose is not None:
        rotation, position = pose_parts(pose, dims)
        with np.errstate(invalid="ignore", over="ignore"):
            return Beams(position, points @ rotation.T, none)
    assert origin is not None
    if origin.shape != (dims,) or not np.isfinite(origin).all():
        raise ValueError(f"origin must be the sensor's position, {dims} finite numbers, not {origin.tolist()}.")
    return Beams(origin, _less(np.ascontiguousarray(points), np.ascontiguousarray(origin)), none)


def from_ranges(ranges: np.ndarray, angles: np.ndarray, pose: np.ndarray, sensor_max: float) -> Beams:
    if ranges.ndim != 1 or angles.shape != ranges.shape:
        raise ValueError(f"ranges and angles must both have shape (n,), not {ranges.shape} and {angles.shape}.")
    if not (np.abs(angles) < 4 * math.pi).all():
        raise ValueError("angles must be finite and in radians, but some are NaN or beyond two turns.")
    if not sensor_max > 0:
        raise ValueError(f"sensor_max must be positive, not {sensor_max}.")
    rotation, position = pose_parts(pose, 2)
    directions = np.stack([np.cos(angles), np.sin(angles)], 1) @ rotation.T
    silent = ranges >= sensor_max * (1 - 1e-6)  # either may have been through float32
    return Beams(position, directions[~silent] * np.fmax(ranges[~silent], 0)[:, None], directions[silent], sensor_max)


def from_depth(depth: np.ndarray, intrinsics: np.ndarray, pose: np.ndarray) -> Beams:
    """Depths along the optical axis z, with x to the right and y down. Pixel centres are at whole coordinates."""
    if depth.ndim != 2:
        raise ValueError(f"depth must be one image of shape (height, width), not {depth.shape}.")
    rotation, position = pose_parts(pose, 3)
    to_world = rotation @ np.linalg.inv(_camera_matrix(intrinsics, *depth.shape))
    vectors, silent = _unproject(np.ascontiguousarray(depth), to_world)
    if not silent:
        return Beams(position, vectors, np.zeros((0, 3)))
    rows, columns = np.nonzero(depth == np.inf)
    directions = np.stack([columns, rows, np.ones(len(rows))], 1) @ to_world.T
    return Beams(position, vectors[depth.ravel() != np.inf], directions)


def _camera_matrix(intrinsics: np.ndarray, height: int, width: int) -> np.ndarray:
    matrix = intrinsics
    if intrinsics.shape == (4,):
        fx, fy, cx, cy = intrinsics
        matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    if matrix.shape != (3, 3) or not np.isfinite(matrix).all() or matrix[2].tolist() != [0, 0, 1] or matrix[1, 0]:
        raise ValueError(
            f"intrinsics must be (fx, fy, cx, cy) or [[fx, 0, cx], [0, fy, cy], [0, 0, 1]], not {intrinsics.tolist()}."
        )
    (fx, _, cx), (_, fy, cy) = matrix[:2]
    if not (fx > 0 and fy != 0 and -0.5 <= cx <= width and -0.5 <= cy <= height):
        raise ValueError(
            f"These intrinsics do not fit an image {width} wide and {height} high: the focal lengths are {fx:g} and "
            f"{fy:g}, and the principal point is at ({cx:g}, {cy:g}). If the image was resized, scale them alike."
        )
    if cx < 1 and width > 8:
        raise ValueError(f"intrinsics must be in pixels, but cx is {cx:g} in an image {width} wide. Scale them up.")
    return matrix


@jit
def _less(points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """NumPy's broadcast over so few columns takes several times as long."""
    vectors = np.empty_like(points)
    for row in range(len(points)):
        for axis in range(len(origin)):
            vectors[row, axis] = points[row, axis] - origin[axis]
    return vectors


@jit
def _unproject(depth: np.ndarray, to_world: np.ndarray) -> tuple[np.ndarray, int]:
    vectors, silent = np.empty((depth.size, 3)), 0
    for row in range(depth.shape[0]):
        for column in range(depth.shape[1]):
            distance = depth[row, column] if depth[row, column] > 0 else 0.0
            silent += distance == np.inf
            for axis in range(3):
                direction = to_world[axis, 0] * column + to_world[axis, 1] * row + to_world[axis, 2]
                vectors[row * depth.shape[1] + column, axis] = distance * direction
    return vectors, silent
