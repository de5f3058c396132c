"""Building one map of simulated data in a plain process and on local Dask workers, and what 10^10 points would cost.

python benchmarks/cluster.py [POINTS]
"""

import functools
import math
import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import header, noise_model, peak_gigabytes, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg
from gpytorch_localgrid.distributed import build_map, export

DENSITY, NOISE, PARTITIONS = 25, 0.1, 16  # the first in points per square lengthscale
# The job of the estimate: its points, the workers' threads, and the bytes a second that the client receives and writes.
POINTS, THREADS, CLIENT_RATE = 1e10, 100, 1e8


def strip(number, points):
    """One of the side-by-side strips of a square survey, in chunks."""
    rng, side = np.random.default_rng(number), math.sqrt(points / DENSITY)
    for rows in np.diff(np.r_[0 : points // PARTITIONS : 250_000, points // PARTITIONS]):
        x = (rng.random((rows, 2)) + np.array([number, 0])) * [side / PARTITIONS, side]
        yield x, np.sin(x[:, 0]) * np.cos(0.7 * x[:, 1]) + NOISE * rng.normal(size=rows)


def strips(points):
    return [functools.partial(strip, number, points) for number in range(PARTITIONS)]


def empty_map():
    return lg.LocalGridGP(unit_kernel(), noise_model(NOISE))


def warm_up():
    """Imports and compiled loops are loaded before the clock starts."""
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        build_map(empty_map(), strips(20_000), Path(folder, "warm.lgm"))


def plain(points, path):
    """The seconds to sum, to solve and to save, and the peak memory."""
    warm_up()
    gp = empty_map()
    summing, _ = stopwatch(lambda: [gp.update(*chunk) for partition in strips(points) for chunk in partition()])
    return summing, stopwatch(gp.solve)[0], stopwatch(lg.save, gp, path)[0], peak_gigabytes()


def on_workers(workers, points, path):
    """The seconds in all, and the peak memory of the largest worker and of the client with its scheduler."""
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, silence_logs=40, **options) as cluster,
        Client(cluster) as client,
    ):
        client.run(warm_up)
        warm_up()
        seconds, _ = stopwatch(build_map, empty_map(), strips(points), path, client)
        return seconds, max(client.run(peak_gigabytes).values()), peak_gigabytes()


def apart(work, *arguments):
    """In a new process, whose peak memory is then that of this work."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def difference(path, reference, points):
    """Of the means, the most in posterior standard deviations."""
    x = np.random.default_rng(0).random((200_000, 2)) * math.sqrt(points / DENSITY)
    expected = lg.load(reference)
    return float((lg.load(path)(x).mean - expected(x).mean).abs().max() / expected(x[:100]).variance.min().sqrt())


def export_cost(path, points):
    """Seconds of one thread per square lengthscale, at four pixels to each."""
    side = min(math.sqrt(points / DENSITY), 128)
    x = np.stack(np.meshgrid(*[np.arange(0, side, 0.5)] * 2), -1).reshape(-1, 2)
    list(export.answer_blocks(None, path, [x[:100].copy]))
    began = time.perf_counter()
    list(export.answer_blocks(None, path, [x.copy]))
    return (time.perf_counter() - began) / side**2


def main(points):
    torch.set_num_threads(1)
    area = points / DENSITY
    print(f"{points:,} simulated points in {PARTITIONS} partitions, over {area:,.0f} square lengthscales.")
    header("Built by", "Seconds", "Speed-up", "Peak GB, worker", "Peak GB, client", "Mean off by, in std")
    with tempfile.TemporaryDirectory() as folder:
        paths, times = [Path(folder, f"{workers}.lgm") for workers in range(3)], []
        summing, solving, saving, peak = apart(plain, points, paths[0])
        alone = summing + solving + saving
        # A new process starts with its parent's peak, so this one loads no map until all have run.
        times = [apart(on_workers, workers, points, paths[workers]) for workers in (1, 2)]
        row("One plain process", alone, 1.0, "", peak, "")
        for name, (seconds, *peaks), path in zip(("One worker", "Two workers"), times, paths[1:], strict=True):
            row(name, seconds, alone / seconds, *peaks, difference(path, paths[0], points))
        size, answering = paths[2].stat().st_size / area, export_cost(paths[2], points)
    print(f"\nTwo workers are {times[0][0] / times[1][0]:.2f} times as fast as one.")

    overhead = 2 * times[1][0] / alone
    header("Unit cost", "Measured")
    row("a: simulating and summing, µs per point", 1e6 * summing / points)
    row("s: solving, µs per square lengthscale", 1e6 * solving / area)
    row("m: bytes per square lengthscale", size)
    row("k: the two workers' seconds over the plain process's", overhead)
    row("e: exporting at 4 pixels to it, µs per square lengthscale", 1e6 * answering)

    scale, nbytes = POINTS / points, size * POINTS / DENSITY
    header(f"Estimate for {POINTS:.0e} such points on {THREADS} threads", "Not measured")
    row("File, GB", nbytes / 1e9)
    row("Summing and solving, minutes", overhead * (summing + solving) * scale / THREADS / 60)
    row(f"Writing at {CLIENT_RATE / 1e6:.0f} MB/s, minutes", nbytes / CLIENT_RATE / 60)
    row("Exporting, minutes", max(answering * area * scale / THREADS, nbytes / CLIENT_RATE) / 60)


if __name__ == "__main__":
    main(int(float(sys.argv[1])) if len(sys.argv) > 1 else 6_000_000)
