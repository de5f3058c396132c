"""The simulated data that each example uses when it is given no file, as tables with the columns of such a file."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib import cbook
from numpy.random import Generator, default_rng
from scipy.interpolate import RegularGridInterpolator


def random_field(rng: Generator, lengthscale: float, dims: int = 2, waves: int = 100) -> Callable:
    """A smooth function of (..., dims) points with variance 1: nearly a draw from a GP with an RBF kernel."""
    frequencies, phases = rng.normal(size=(dims, waves)) / lengthscale, rng.uniform(0, 2 * np.pi, waves)
    return lambda x: np.cos(x @ frequencies + phases).sum(-1) * np.sqrt(2 / waves)


def _readings(rng: Generator, x: np.ndarray, truth: np.ndarray, std: float) -> pd.DataFrame:
    return pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "value": rng.normal(truth, std)})


def spiral() -> pd.DataFrame:
    """A robot spirals outwards and reads a magnetic field's strength, with a noise of 0.25 µT."""
    rng, angle = default_rng(0), np.linspace(2, 60, 3000)
    x = 0.25 * angle[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    return _readings(rng, x, 50 + 5 * random_field(rng, 2.0)(x), 0.25)


def soundings() -> pd.DataFrame:
    """Depths all round an island, with a noise of 0.5 m."""
    rng = default_rng(0)
    x = rng.uniform(0, [2000, 1500], (5000, 2))
    x = x[np.linalg.norm(x - [1300, 800], axis=1) > 300]
    return _readings(rng, x, 40 + 6 * random_field(rng, 300.0)(x), 0.5)


def two_lines() -> pd.DataFrame:
    """Soil temperatures along two lines across a field, with a noise of 0.1 °C."""
    rng, along = default_rng(0), np.linspace(0, 1, 40)[:, None]
    x = np.concatenate([along * [100, 8], along * [45, 60]])
    return _readings(rng, x, 12 + random_field(rng, 18.0)(x), 0.1)


def escarpment() -> pd.DataFrame:
    """Heights of gentle hills that a cliff cuts through, in UTM coordinates and with a noise of 2 m."""
    rng = default_rng(0)
    x = rng.uniform(0, 3000, (1200, 2))
    cliff = np.tanh((x[:, 0] - 1500 - 400 * np.sin(x[:, 1] / 700)) / 60)
    return _readings(rng, x + np.array([500_000, 6_000_000]), 800 + 10 * random_field(rng, 800.0)(x) + 30 * cliff, 2.0)


def elevation(x: np.ndarray) -> np.ndarray:
    """Real heights, from the model of the Jacksboro fault that Matplotlib ships. Its cells are 74.5 by 92.7 m."""
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as model:
        heights = model["elevation"][::-1].T.astype(float)
    return RegularGridInterpolator([74.5 * np.arange(len(heights)), 92.7 * np.arange(heights.shape[1])], heights)(x)


def radar_and_lidar() -> pd.DataFrame:
    """Over that terrain, a noisy sensor that covers it all, and a precise one that leaves gaps."""
    rng = default_rng(0)
    swaths = np.c_[rng.uniform(0, 6000, 800), rng.choice([1500, 4500], 800) + rng.uniform(-600, 600, 800)]
    sensors = [("radar", rng.uniform(0, 6000, (800, 2)), 40.0), ("lidar", swaths, 5.0)]
    return pd.concat([_readings(rng, x, elevation(x), std).assign(sensor=name, std=std) for name, x, std in sensors])


def array_walk() -> pd.DataFrame:
    """An array of 3 by 3 magnetometers, whose position is recorded with an error of 0.08 m on each axis."""
    rng, offsets = default_rng(0), 0.35 * (np.indices((3, 3)).reshape(2, 9).T - 1)
    true = (rng.uniform(0, [4, 3], (120, 1, 2)) + offsets).reshape(-1, 2)
    recorded = true + rng.normal(0, 0.08, (120, 2)).repeat(9, 0)
    table = _readings(rng, recorded, 50 + 5 * random_field(rng, 0.6)(true), 0.1)
    return table.assign(pose=np.arange(120).repeat(9), true_x=true[:, 0], true_y=true[:, 1])


def flat() -> pd.DataFrame:
    """The walls of three rooms, 12 by 8 m in all."""
    outer = [[0, 0, 12, 0], [12, 0, 12, 8], [12, 8, 0, 8], [0, 8, 0, 0]]
    inner = [[4, 0, 4, 3], [4, 4.5, 4, 8], [4, 5, 7, 5], [8.5, 5, 12, 5]]
    return pd.DataFrame(outer + inner, columns=["x0", "y0", "x1", "y1"], dtype=float)


def laser(walls: np.ndarray, position: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """The distance along each beam to the nearest of the (n, 4) walls, or infinity."""
    (dx, dy), (sx, sy) = (np.cos(angles)[:, None], np.sin(angles)[:, None]), (walls[:, :2] - position).T
    wx, wy = (walls[:, 2:] - walls[:, :2]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        distance, share = (sx * wy - sy * wx) / (dx * wy - dy * wx), (sx * dy - sy * dx) / (dx * wy - dy * wx)
    return np.where((distance > 0) & (share >= 0) & (share <= 1), distance, np.inf).min(1)


def laser_scans() -> pd.DataFrame:
    """A robot drives through that flat, with a laser that reaches 6 m and has a noise of 0.01 m."""
    rng, angles, walls, scans = default_rng(0), np.linspace(-2.3, 2.3, 270), flat().to_numpy(), []
    corners = np.array([[1.5, 1], [2, 6.5], [2.5, 3.75], [6, 3.75], [10, 1.5], [7.75, 3.5], [7.75, 6.5]])
    path = np.linspace(corners[:-1], corners[1:], 8, endpoint=False, axis=1).reshape(-1, 2)
    for (px, py), (dx, dy) in zip(path, np.gradient(path, axis=0), strict=True):
        heading = np.arctan2(dy, dx)
        ranges = rng.normal(laser(walls, np.array([px, py]), heading + angles), 0.01).clip(max=6)
        scans.append(pd.DataFrame({"px": px, "py": py, "heading": heading, "angle": angles, "range": ranges}))
    return pd.concat(scans, ignore_index=True)


def magnetic_walk() -> pd.DataFrame:
    """Four laps of a figure of eight, with drifting odometry and a magnetometer that keeps its orientation."""
    rng, angles = default_rng(0), np.arange(0, 25, 0.05)
    true, waves = np.c_[4 * np.sin(angles), 2 * np.sin(2 * angles), 0 * angles], rng.normal(size=(100, 3))
    field = np.cos(true @ waves.T + rng.uniform(0, 6.3, 100)) @ waves + [20, 0, -45]
    odometry = true + rng.normal([0.002, -0.002, 0], [0.01, 0.01, 0.001], true.shape).cumsum(0)
    columns = ["px", "py", "pz", "mx", "my", "mz", "true_x", "true_y"]
    table = pd.DataFrame(np.c_[odometry, rng.normal(field, 0.5), true[:, :2]], columns=columns)
    return table.assign(qw=1.0, qx=0.0, qy=0.0, qz=0.0)


def survey_and_drive() -> pd.DataFrame:
    """A robot sweeps a hall and then drives a figure of eight in it, reading two fields."""
    rng, sweep, angle = default_rng(0), np.linspace(0, 1, 800), np.linspace(0, 6.2, 200)
    survey = np.c_[5 + 4.5 * np.cos(16 * np.pi * sweep), 10 * sweep]
    true = np.r_[survey, 5 + np.c_[4 * np.cos(angle), 3 * np.sin(2 * angle)]]
    odometry = true + rng.normal(0.008, 0.03, true.shape).cumsum(0)
    values = [rng.normal(50 + 5 * random_field(rng, 1.0)(true), 0.5) for _ in range(2)]
    return pd.DataFrame(np.c_[true, odometry, *values], columns=["x", "y", "odom_x", "odom_y", "value1", "value2"])
