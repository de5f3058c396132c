"""Simulated walks through a magnetic field, for tests and benchmarks. Lengthscale and anomalies have the size 1."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from .inputs import Recording

_WAVES = 600
EARTH_FIELD = (3.0, 0.0, -7.0)


class Walk(NamedTuple):
    """The log, and the truth: poses, the field in world axes at each, and the sensor's bias."""

    log: Recording
    positions: Tensor
    rotations: Tensor
    fields: Tensor
    bias: Tensor


def simulate_walk(
    path: np.ndarray, seed: int, position_std: list[float], rotation_std: list[float], *,
    noise_std: float = 0.1, bias_std: float = 1.0, drift: float = 0.1, body_frame: bool = True,
) -> Walk:  # fmt: skip
    """Along (n, 3) true positions, facing forwards and swaying. Field, bias and errors are drawn from SLAM's model."""
    random, count = np.random.default_rng(seed), len(path)
    ahead, sway = np.gradient(path, axis=0), 0.1 * np.sin(np.arange(count)[:, None] / [7, 11])
    rotations = Rotation.from_euler("xyz", np.c_[sway, np.arctan2(ahead[:, 1], ahead[:, 0])]).as_matrix()
    waves, phases = random.normal(size=(_WAVES, 3)), random.uniform(0, 2 * math.pi, _WAVES)
    fields = math.sqrt(2 / _WAVES) * np.cos(path @ waves.T + phases) @ waves + EARTH_FIELD
    bias = bias_std * random.normal(size=3)
    readings = np.einsum("nji,nj->ni", rotations, fields) + bias + noise_std * random.normal(size=(count, 3))
    errors = (random.normal(size=(count, 6)) + drift * random.normal(size=6)) * [*position_std, *rotation_std]
    slips, positions, twists = Rotation.from_rotvec(errors[:, 3:]).as_matrix(), [path[0]], [np.eye(3)]
    for row in range(1, count):
        step = path[row] - path[row - 1] + errors[row, :3]
        positions.append(positions[-1] + (twists[-1] @ step if body_frame else step))
        twists.append(twists[-1] @ slips[row])
    log = Recording(*map(torch.from_numpy, (np.array(positions), np.array(twists) @ rotations, readings)))
    return Walk(log, *map(torch.from_numpy, (path.copy(), rotations, fields, bias)))


def laps(radius: float, count: float, step: float = 0.2) -> np.ndarray:
    """Round a circle, no two laps quite alike."""
    angles = np.arange(0, 2 * math.pi * count, step / radius)
    radii = radius + 0.15 * np.sin(0.6 * angles)
    return np.c_[radii * np.sin(angles), radius - radii * np.cos(angles), 0.05 * np.sin(2.3 * angles)]


def corridors(blocks: int, side: float, step: float = 0.2) -> np.ndarray:
    """Through a building of blocks x blocks squares: row after row, once round each, so most corridors come twice."""
    corners = [(0.0, 0.0)]
    for row in range(blocks):
        way = -1 if row % 2 else 1
        for _ in range(blocks):
            x = corners[-1][0]
            corners += [(x + way, row), (x + way, row + 1), (x, row + 1), (x, row), (x + way, row)]
        corners.append((corners[-1][0], row + 1))
    along = np.arange(0, len(corners) - 1, step / side)
    flat = [side * np.interp(along, np.arange(len(corners)), values) for values in np.transpose(corners)]
    path = np.c_[np.transpose(flat), np.zeros_like(along)]
    return path + 0.1 * np.sin(side * along[:, None] / [1.7, 2.3, 2.9]) * [1, 1, 0.3]
