"""The five fusion methods: their accuracy and time on terrain, and their memory as a map grows longer.

python benchmarks/fusion.py [memory | terrain [RUNS]]
"""

import multiprocessing
import statistics
import sys

import gpytorch
import numpy as np
import torch
from common import SimulatedField, header, peak_gigabytes, rms, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg
from gpytorch_localgrid.io.terrain import Terrain

LENGTHS = (100, 400, 1600)  # lengthscales


def terrain(runs=1):
    """Section 7.1.2.1 of Sun's thesis on real terrain, with simulated noise of 12% and 3% of its range of heights.

    The map is a raster of 200 x 100 points. The coarse source lies anywhere, and the fine one at points of the map.
    """
    land = Terrain()
    axes = [np.linspace(0, size, count) for size, count in zip(land.size, (200, 100), strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    truth, span = torch.from_numpy(land.elevation(points)), np.ptp(land.elevation.values)
    lattice, submaps = {"spacing": (land.size / [199, 99]).tolist()}, {"submap_size": land.size[0] / 5, "axis": 0}
    methods = {
        "coarse source alone": lambda sources, *rest: lg.fusion.gpbf(sources[:1], *rest),
        "naive_gpbf": lg.fusion.naive_gpbf,
        "gpbf": lg.fusion.gpbf,
        "sub_gpbf": lambda *arguments: lg.fusion.sub_gpbf(*arguments, **submaps),
        "gmrf_bf": lambda *arguments: lg.fusion.gmrf_bf(*arguments, **lattice),
        "sub_gmrf_bf": lambda *arguments: lg.fusion.sub_gmrf_bf(*arguments, **lattice, **submaps),
    }
    figures = {name: [] for name in methods}
    for rng in map(np.random.default_rng, range(int(runs))):
        places = rng.random((1476, 2)) * land.size, rng.choice(points, 5832, replace=False)
        sources = [
            (x, land.elevation(x) + std * rng.normal(size=len(x)), np.full(len(x), std**2))
            for x, std in zip(places, (0.12 * span, 0.03 * span), strict=True)
        ]
        kernel = gpytorch.kernels.ScaleKernel(lg.WhittleMaternKernel(nu=1))
        gp = lg.GMRF(kernel, gpytorch.likelihoods.GaussianLikelihood(), **lattice)
        seconds = stopwatch(lg.fit, gp, *map(np.concatenate, zip(*sources, strict=True)))[0]
        length, std = kernel.base_kernel.lengthscale.item(), kernel.outputscale.sqrt().item()
        print(f"Fitted a lengthscale of {length:.0f} m and a deviation of {std:.0f} m in {seconds:.1f} s.", flush=True)
        results = {name: stopwatch(method, sources, points, kernel, gp.mean_module) for name, method in methods.items()}
        for name, (seconds, (mean, variance)) in results.items():
            covered = ((mean - truth).abs() < 1.96 * variance.sqrt()).double().mean().item()
            gaps = [rms(mean - results[other][1].mean) for other in ("gpbf", "gmrf_bf")]
            figures[name].append((rms(mean - truth), covered, *gaps, seconds))

    header("method", "RMSE, m", "95% coverage", "RMS from gpbf, m", "RMS from gmrf_bf, m", "seconds")
    for name, own in figures.items():
        errors, covered, *gaps, seconds = zip(*own, strict=True)
        error = f"{statistics.mean(errors):.2f}" + (f" ± {statistics.stdev(errors):.2f}" if len(own) > 1 else "")
        row(name, error, f"{statistics.mean(covered):.1%}", *map(statistics.mean, gaps), statistics.median(seconds))


def peaks(name):
    """What each longer map adds to this process's peak memory. It is 10 lengthscales wide, with 25 nodes and one
    measurement to each square lengthscale."""
    torch.manual_seed(0)
    field, kernel, cells = SimulatedField(2, features=50), unit_kernel(lg.WhittleMaternKernel(nu=1)), []
    options = {"spacing": 0.2} if "gmrf" in name else {}
    for length in (5, *LENGTHS):
        x, points = torch.tensor([length, 10.0]) * torch.rand(2, 10 * length, 2)
        sources = [(x, field.measure(x, 0.1), 0.01)]
        try:
            getattr(lg.fusion, name)(sources, points, kernel, **options, memory_limit=3e9)
            cells.append(peak_gigabytes())
        except lg.MapSizeError:
            cells.append(None)
    return ["over 3,000" if peak is None else f"{1000 * (peak - cells[0]):,.0f}" for peak in cells[1:]]


def memory():
    header("peak MB at a length in lengthscales of", *LENGTHS)
    for name in ("gpbf", "sub_gpbf", "gmrf_bf", "sub_gmrf_bf"):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            row(name, *pool.apply(peaks, [name]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        {"memory": memory, "terrain": terrain}[sys.argv[1]](*sys.argv[2:])
    else:
        memory()  # first, for a process starts with its parent's peak
        terrain()
