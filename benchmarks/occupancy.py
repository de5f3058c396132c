"""Occupancy maps beside OctoMap at 0.1 m: python benchmarks/occupancy.py DATA [laser] [depth] [campus]

DATA is a folder that holds laser/intel.log.gz, laser/freiburg-campus.log.gz and depth/. It needs pyoctomap:
pip install ".[bench]". Run nothing else meanwhile.
"""

import copy
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import gpytorch
import numpy as np
import pyoctomap
from common import header, row, stopwatch
from scipy.stats import rankdata

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.scans import RangeScan, open_scans
from gpytorch_localgrid.occupancy import beams

RESOLUTION, MAX_RANGE = 0.1, 30.0


def returns(path):
    """(points in the world, origin) for each scan. Every method gets these, and no beam without a return."""
    scans = []
    for scan in open_scans([path]):
        if isinstance(scan, RangeScan):
            origin, vectors, _ = beams.from_ranges(scan.ranges, scan.angles, scan.pose, MAX_RANGE)
        else:
            origin, vectors, _ = beams.from_depth(scan.depth, scan.intrinsics, scan.pose)
        scans.append((origin + vectors[np.linalg.norm(vectors, axis=1) > 0], origin.copy()))
    return scans


def held_out(scans, most=100_000):
    """The ends of beams, and as many free points: one on each, up to 0.2 m before its end."""
    rng = np.random.default_rng(0)
    origins = np.concatenate([np.broadcast_to(origin, points.shape) for points, origin in scans])
    vectors = np.concatenate([points for points, _ in scans]) - origins
    lengths = np.linalg.norm(vectors, axis=1)
    rows = rng.permutation(np.flatnonzero(lengths > 0.3))[:most]
    shares = rng.random(len(rows)) * (1 - 0.2 / lengths[rows])
    return np.concatenate([origins[rows] + vectors[rows], origins[rows] + shares[:, None] * vectors[rows]])


def scores(probability):
    hits, free = np.split(probability, 2)
    auc = (rankdata(probability)[: len(hits)].mean() - (len(hits) + 1) / 2) / len(free)
    return f"{auc:.4f}", f"{np.mean(np.r_[1 - hits, free] ** 2):.4f}"


class Ours:
    def __init__(self, gp, eager=False):
        self.gp, self.eager = gp, eager

    def prepare(self, scan):
        return scan

    def insert(self, scans):
        """Asking for the size puts all waiting samples into the sums, so their cost is counted."""
        for scan in scans:
            self.gp.update_scan(*scan)
            if self.eager:
                self.size()
        self.size()

    def size(self):
        return self.gp.nbytes

    def recover(self):
        return stopwatch(self.gp.solve)[0], stopwatch(self.gp.grid)[0]

    def probability(self, x):
        return self.gp.probability(x).numpy()


class OctoMap:
    def __init__(self, **options):
        self.tree, self.options = pyoctomap.OcTree(RESOLUTION), options

    def lifted(self, x):
        """A 2-D map is one layer of voxels."""
        return x if x.shape[-1] == 3 else np.concatenate([x, np.full_like(x[..., :1], RESOLUTION / 2)], -1)

    def prepare(self, scan):
        return tuple(map(self.lifted, scan))

    def insert(self, scans):
        for scan in scans:
            self.tree.insertPointCloud(*scan, **self.options)

    def size(self):
        return self.tree.memoryUsage()

    def recover(self):
        return 0.0, stopwatch(self.tree.extractPointCloud)[0]

    def probability(self, x):
        nodes = map(self.tree.search, self.lifted(x))
        return np.array([0.5 if node is None else node.getOccupancy() for node in nodes])


def paper(scans, **options):
    ends = np.concatenate([np.stack([points.min(0), points.max(0), origin]) for points, origin in scans])
    kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=RESOLUTION)
    return lg.IFOM(kernel, bounds=[ends.min(0) - 0.3, ends.max(0) + 0.3], resolution=RESOLUTION, **options)


def methods(scans):
    return {
        "OctoMap": OctoMap(),
        "OctoMap, discretize=True": OctoMap(discretize=True),
        "OccupancyGP": Ours(lg.OccupancyGP()),
        "OccupancyGP, summed after each scan": Ours(lg.OccupancyGP(), eager=True),
        "OccupancyGP, spacing 0.6": Ours(lg.OccupancyGP(spacing=0.6)),
        "IFOM": Ours(paper(scans)),
    }


def compare(scans):
    train, queries = [scan for number, scan in enumerate(scans) if number % 5], held_out(scans[::5])
    for method in methods(train[:2]).values():  # a warm-up
        method.insert(map(method.prepare, train[:2]))
        method.recover()
    full, tenth = methods(train), methods(train)
    times = dict.fromkeys(full, 0.0)
    for part in np.array_split(np.arange(len(train)), 10):  # in turns, so that all meet the same noise
        for name, method in full.items():
            times[name] += stopwatch(method.insert, [method.prepare(train[number]) for number in part])[0]
    unsolved = copy.deepcopy(full["OccupancyGP"].gp)
    header(
        "method",
        "ms a scan",
        "over OctoMap",
        "solve, s",
        "all cells, s",
        "MB",
        "AUC",
        "Brier",
        "AUC, tenth",
        "Brier, tenth",
    )
    for name, method in full.items():
        speed = 1e3 * times[name] / len(train), times[name] / times["OctoMap"]
        if getattr(method, "eager", False):
            row(name, *speed, *[""] * 7)
            continue
        tenth[name].insert(map(method.prepare, train[::10]))
        costs = *method.recover(), method.size() / 1e6
        row(name, *speed, *costs, *scores(method.probability(queries)), *scores(tenth[name].probability(queries)))
    default, fine = (full[name].probability(queries) for name in ("OccupancyGP", "OccupancyGP, spacing 0.6"))
    print(f"\nThe two spacings' probabilities differ by {np.abs(default - fine).mean():.2g} on average.")
    path = np.array([origin for _, origin in train[-6:]])
    first, again = (stopwatch(unsolved.first_collision, path, 0.2)[0] for _ in range(2))
    length = np.linalg.norm(np.diff(path, axis=0), axis=1).sum()
    print(f"A path of {length:.1f} m with a radius of 0.2 m, on the unsolved map: {first:.2g} s, then {again:.2g} s.")


def campus(data):
    """The commands, with no options, each in a process of its own."""
    header("command", "seconds", "peak GB so far", "file, MB")
    with tempfile.TemporaryDirectory() as folder:
        map_file, ros_file = Path(folder, "campus.lgm"), Path(folder, "campus.pgm")
        for command, source, output in (
            ("occupancy", data / "laser/freiburg-campus.log.gz", map_file),
            ("export", map_file, ros_file),
        ):
            words = [sys.executable, "-m", "gpytorch_localgrid", command, source, "-o", output]
            seconds, _ = stopwatch(lambda words=words: subprocess.run(words, check=True, capture_output=True))
            peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
            row(command, seconds, peak / 1e9, output.stat().st_size / 1e6)


if __name__ == "__main__":
    parts = {
        "campus": campus,  # first, as a child's peak memory starts from its parent's
        "laser": lambda data: compare(returns(data / "laser/intel.log.gz")),
        "depth": lambda data: compare(returns(data / "depth")),
    }
    for chosen in sys.argv[2:] or parts:
        parts[chosen](Path(sys.argv[1]))
