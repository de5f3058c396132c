"""Speed beside peers on simulated data: python benchmarks/speed.py [batch] [ingest] [step] [twins]

Run nothing else meanwhile. `batch` needs GPBoost: pip install ".[bench]"
"""

import contextlib
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import peers
import torch
from common import SimulatedField, header, mean_and_std, noise_model, rms, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled

NOISE = 0.1


def new_map():
    return lg.LocalGridGP(unit_kernel(), noise_model(NOISE))


def ours(x, y, noise, queries):
    return mean_and_std(new_map().update(x, y), queries)


def median_time(work, *args, repeats=5):
    return statistics.median(stopwatch(work, *args)[0] for _ in range(repeats))


def survey(count, side):
    field, x = SimulatedField(2), side * torch.rand(count, 2)
    return field, x, field.measure(x, NOISE)


def batch():
    (field, x, y), queries = survey(100_000, 100), 100 * torch.rand(10_000, 2)
    methods = {
        "LocalGridGP": (ours, 5),
        "100 nearest neighbours in torch": (peers.nearest_neighbours, 3),
        "GPBoost, 100 neighbours": (peers.vecchia, 3),
        "KISS-GP with LOVE": (peers.kiss_gp, 1),
    }
    results = {
        name: sorted((stopwatch(work, x, y, NOISE, queries) for _ in range(repeats)), key=lambda run: run[0])[
            repeats // 2
        ]
        for name, (work, repeats) in methods.items()
    }
    header("method", "seconds", "time over ours", "RMSE", "95% coverage", "mean std")
    for name, (seconds, (mean, std)) in results.items():
        error = mean - field(queries)
        coverage = (error.abs() < 1.96 * std).double().mean()
        row(name, seconds, seconds / results["LocalGridGP"][0], rms(error), f"{coverage:.1%}", float(std.mean()))


def ingest():
    header("side, lengthscales", "ns a point", "histogram2d, ns a point", "ratio")
    for side in (30, 300):
        x = side * torch.rand(4_000_000, 2)
        y, gp = x[:, 0].sin(), lg.LocalGridGP(unit_kernel(), noise_model(NOISE), spacing=0.6)
        noise = 1.0  # keeps 20 million points within what the lattice resolves; it does not change the cost
        mapping = median_time(gp.update, x, y, noise)
        binning = median_time(lambda x, y: np.histogram2d(x[:, 0], x[:, 1], bins=50, weights=y), x.numpy(), y.numpy())
        row(side, 1e9 * mapping / len(x), 1e9 * binning / len(x), mapping / binning)


def step():
    """A robot drives a figure of eight, a tenth of a lengthscale a step, and asks about its next position."""
    angle = torch.arange(1101) / 45
    path = 5 + 4 * torch.stack([angle.sin(), (2 * angle).sin() / 2], 1)
    maps, sizes = {}, {}
    for side in (10, 200):
        torch.manual_seed(1)
        field, x, y = survey(10 * side**2, side)
        maps[side] = new_map().update(x, y)
        with tempfile.TemporaryDirectory() as folder:
            lg.save(maps[side], Path(folder) / "map.lgm")
            sizes[side] = (Path(folder) / "map.lgm").stat().st_size / side**2
    seen = field.measure(path, NOISE)
    window = peers.DenseGP(path[:100], seen[:100], NOISE)

    def advance(side, now):
        if side:
            maps[side].update(path[now : now + 1], seen[now : now + 1])
        else:
            window.set_train_data(path[now - 99 : now + 1], seen[now - 99 : now + 1])
        mean_and_std(maps[side] if side else window, path[now + 1 : now + 2])

    times = {10: [], 200: [], None: []}
    for start in range(100, 1100, 20):  # in turns, so that the machine's drift falls on all alike
        for side, found in times.items():
            found += [1000 * stopwatch(advance, side, now)[0] for now in range(start, start + 20)]
    times = {side: np.array(found[20:]) for side, found in times.items()}
    header(
        "model",
        "median, ms",
        "mean, ms",
        "99th percentile, ms",
        "ExactGP's mean over this",
        "saved bytes per square lengthscale",
    )
    for side, found in times.items():
        name = f"map of {side} x {side} lengthscales" if side else "ExactGP on the last 100 points"
        row(
            name,
            np.median(found),
            found.mean(),
            np.percentile(found, 99),
            times[None].mean() / found.mean(),
            round(sizes[side]) if side else "",
        )


def twins():
    """Each compiled loop beside its torch twin."""
    (_, x, y), queries, found = survey(25_000, 50), 50 * torch.rand(2500, 2), {}
    for context in (contextlib.nullcontext, contextlib.nullcontext, _compiled.disabled):  # the first is a warm-up
        with context():
            gp = new_map()
            stages = {
                "update": lambda gp=gp: gp.update(x, y),
                "solve": gp.solve,
                "means": lambda gp=gp: gp(queries),
                "variances": lambda gp=gp: gp(queries).variance,
                "100 steps": lambda gp=gp: [
                    mean_and_std(gp.update(x[:1] + k / 10, y[:1], 1.0), x[:1] + k / 10) for k in range(100)
                ],
            }
            for name, work in stages.items():
                found.setdefault(name, []).append(stopwatch(work)[0])
    header("stage", "torch over compiled")
    for name, (_, compiled, plain) in found.items():
        row(name, plain / compiled)


if __name__ == "__main__":
    parts = {"batch": batch, "ingest": ingest, "step": step, "twins": twins}
    for chosen in sys.argv[1:] or parts:
        torch.manual_seed(0)
        parts[chosen]()
