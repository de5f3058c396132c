"""Magnetic SLAM: python benchmarks/slam.py cost | coverage | logs FOLDER

`cost` and `coverage` are simulated. `logs` takes NAME.csv files, each with or without NAME.truth.tum.
Run nothing else meanwhile.
"""

import gc
import statistics
import sys
from pathlib import Path

import numpy as np
import torch
from common import header, noise_model, rms, row, stopwatch, unit_kernel
from scipy.stats import chi2

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.logs import read_log
from gpytorch_localgrid.navigation.slam.core import CORE, Innovation
from gpytorch_localgrid.navigation.slam.simulation import corridors, laps, simulate_walk
from gpytorch_localgrid.navigation.slam.window import NODE_SPACING, SUPPORT, lattice_features

STD = {"position_std": [0.02, 0.02, 0.004], "rotation_std": [0.0006, 0.0006, 0.003]}
ODOMETRY = {
    "ship": {"increments": "world", "position_std": [0.033, 0.033, 0.001], "rotation_std": 0.0032},
    "foot": {"increments": "world", "position_std": 0.01, "rotation_std": 0.001},
    "": {"position_std": [0.01, 0.01, 0.002], "rotation_std": [0.0001, 0.0001, 0.004]},
}


class DenseEKF:
    """The peer: one covariance over all weights, updated in place, in the library's tracker. A reading's Jacobian is
    sparse, so a step is one pass over the matrix."""

    def __init__(self, tracker, nodes):
        self.core, self.constants, self.nodes = tracker.core, tracker.constants, nodes
        self.covariance = torch.block_diag(tracker.filter.covariance, torch.eye(len(nodes)))
        self.weights = torch.zeros(len(nodes))

    def pose_covariance(self):
        return self.covariance[:6, :6].clone()

    def doubt_calibration(self, variances):
        self.covariance.diagonal()[6:12] += variances

    def predict(self, translation, turn):
        transition = self.core.move(translation, turn, self.constants.body_frame)
        rows = transition @ self.covariance[:CORE]
        own = rows[:, :CORE] @ transition.T + self.constants.odometry_std.square().diag()
        self.covariance[:6], self.covariance[:, :6], self.covariance[:6, :6] = rows, rows.T, (own + own.T) / 2

    def correct(self, reading, redundancy, gate):
        offsets = (self.core.position - self.nodes) / self.constants.lengths
        near = (offsets.norm(dim=1) < SUPPORT).nonzero()[:, 0]
        features, curvatures = lattice_features(offsets[near], self.constants)
        residual, slopes = self.core.residual(reading, features @ self.weights[near])
        slopes = torch.cat([curvatures @ self.weights[near], slopes, features], 1)
        columns = torch.cat([torch.arange(12), CORE + near])
        shared = slopes @ self.covariance[columns]
        innovation = Innovation(
            residual, shared[:, columns] @ slopes.T + redundancy * self.constants.noise * torch.eye(3)
        )
        if innovation.distance() > gate:
            return False, innovation
        whiten = torch.linalg.cholesky(innovation.covariance).inverse()
        gain = whiten @ shared
        errors = whiten @ residual @ gain
        self.core.correct(errors[:CORE].view(6, 3))
        self.weights += errors[CORE:]
        self.covariance.addmm_(gain.T, gain, alpha=-1)
        return True, innovation


def nodes_near(path, length, count=None):
    """Those that reach the path, or the `count` nearest to it."""
    cells = (path / (NODE_SPACING * length)).round().unique(dim=0)
    box = torch.cartesian_prod(*[torch.arange(-6.0, 7)] * 3)
    nodes = NODE_SPACING * length * (cells[:, None] + box).flatten(0, 1).unique(dim=0)
    distances = torch.cat([torch.cdist(part, path).amin(1) for part in nodes.split(2000)]) / length
    return nodes[distances.argsort()[:count] if count else distances < SUPPORT + 0.5]


def stepping(slam, log, nodes=None):
    """Yields each step's seconds and estimate. With `nodes`, the filter is the dense EKF."""
    slam.reset(log.positions[0], log.rotations[0]).step(None, None)
    if nodes is not None:
        slam._tracker.filter = DenseEKF(slam._tracker, nodes)
    for odometry, reading in log.steps(log.increments(slam._options.increments == "body")):
        yield stopwatch(slam.step, odometry, reading)


def poses(steps):
    return (torch.stack(part) for part in zip(*((pose.position, pose.covariance) for _, pose in steps), strict=True))


def new_slam(**options):
    return lg.MagneticSLAM(unit_kernel(), noise_model(0.1), **STD, **options)


def inside(positions, covariances, truth):
    errors = (positions - truth)[1:]
    return (errors * torch.linalg.solve(covariances[1:, :3, :3], errors)).sum(1) < chi2.ppf(0.95, 3)


def cost():
    """Buildings of 2 x 2 and 20 x 20 blocks. The other runs are interleaved with the large, so all share the noise."""
    small, large = (simulate_walk(corridors(blocks, 8, 0.3), 0, **STD) for blocks in (2, 20))
    slam, count, nodes = new_slam(), len(small.positions), nodes_near(small.positions, 1.0, 5000)
    list(stepping(new_slam(), small.log.part(slice(10))))  # loads the compiled loops
    gc.freeze()  # as a real-time program would: a full collection of PyTorch's own objects stalls a step
    times = {"small": [], "large": [], "dense": []}
    positions, covariances = torch.empty_like(large.positions), torch.empty(len(large.positions), 6, 6)
    for number, (seconds, pose) in enumerate(stepping(slam, large.log)):
        times["large"].append(seconds)
        positions[number], covariances[number] = pose.position, pose.covariance
        if number % (4 * count) == 2 * count:
            times["small"] += [seconds for seconds, _ in stepping(new_slam(), small.log)]
        if number % (8 * count) == 4 * count:
            times["dense"] += [seconds for seconds, _ in stepping(new_slam(), small.log.part(slice(100)), nodes)]
    times["large, last tenth"] = times["large"][-len(times["large"]) // 10 :]
    header("map", "steps timed", "mean, ms", "over the small map's", "99th percentile, ms", "worst, ms")
    for name, values in times.items():
        mean = statistics.mean(values)
        row(
            name,
            len(values),
            1e3 * mean,
            mean / statistics.mean(times["small"]),
            *(1e3 * np.quantile(values, [0.99, 1])).tolist(),
        )
    header("large map: waypoints", "RMSE", "odometry's", "in the 95% region")
    errors = (rms((path - large.positions).norm(dim=1)) for path in (positions, large.log.positions))
    row(
        len(slam._tracker.filter.waypoints()),
        *errors,
        inside(positions, covariances, large.positions).double().mean().item(),
    )


def coverage(runs=20):
    paths = {"four laps": laps(2.5, 4, 0.25), "no loop": laps(30, 0.25, 0.25), "building": corridors(3, 6, 0.3)}
    header("path", "filter", "runs", "in the 95% region", "RMSE over the odometry's")
    for name, path in paths.items():
        walks = [simulate_walk(path, seed, **STD) for seed in range(runs)]
        filters = {"default": {}, "capacity 32": {"capacity": 32}, "dense EKF": {}, "published": {"method": "window"}}
        for label, options in filters.items():
            if name == "building" and label in ("dense EKF", "published"):
                continue
            shares, errors, drifts = [], [], []
            for walk in walks:
                nodes = nodes_near(walk.positions, 1.0) if label == "dense EKF" else None
                positions, covariances = poses(stepping(new_slam(**options), walk.log, nodes))
                shares.append(inside(positions, covariances, walk.positions))
                errors.append(positions - walk.positions)
                drifts.append(walk.log.positions - walk.positions)
            row(
                name,
                label,
                runs,
                torch.cat(shares).double().mean().item(),
                rms(torch.cat(errors)) / rms(torch.cat(drifts)),
            )


def logs(folder):
    header("log", "odometry RMSE", "online", "smoothed", "dense EKF", "published", "ms a step", "times real time")
    for path in sorted(Path(folder).glob("*.csv")):
        log, options = read_log(path), next(found for name, found in ODOMETRY.items() if path.name.startswith(name))
        fit, slam = stopwatch(lambda log, options: lg.MagneticSLAM.from_log(*log[1:4], **options), log, options)
        seconds, run = stopwatch(slam.run, *log[1:4])
        figures = ["-"] * 5
        if (truth_file := path.with_suffix(".truth.tum")).exists():
            truth, recording = torch.from_numpy(np.loadtxt(truth_file)[:, 1:4]), run._problem[0]
            dense, _ = poses(stepping(slam, recording, nodes_near(run.positions, slam._constants().lengths[0].item())))
            published = lg.MagneticSLAM.from_log(*recording, method="window", **options).run(*recording)
            drift = rms((log.positions - truth).norm(dim=1))
            found = (run.positions, run.smooth().positions, dense, published.positions)
            figures = [drift, *(rms((positions - truth).norm(dim=1)) / drift for positions in found)]
        row(path.stem, *figures, 1e3 * seconds / len(log.times), float(log.times[-1] - log.times[0]) / (fit + seconds))


if __name__ == "__main__":
    {"cost": cost, "coverage": coverage, "logs": logs}[sys.argv[1]](*sys.argv[2:])
