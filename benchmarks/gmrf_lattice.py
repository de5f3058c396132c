"""A GMRF on square lattices with one measurement per cell. Each case runs in a process of its own, for its peak memory.

python benchmarks/gmrf_lattice.py [accuracy | growth | twins | memory | splu] [SIDE]
"""

import contextlib
import itertools
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import gpytorch
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from common import header, mean_and_std, noise_model, peak_gigabytes, rms, row, stopwatch
from peers import DenseGP

import gpytorch_localgrid as lg
from gpytorch_localgrid import _compiled

LENGTHSCALE = 8.0  # cells
SYMMETRIC = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def in_own_process(work, *args, **options):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args, **options).result()


def survey(side):
    torch.manual_seed(0)
    x = torch.cartesian_prod(*[torch.arange(side - 1.0)] * 2) + torch.rand((side - 1) ** 2, 2)
    return x, (x / LENGTHSCALE).sin().sum(1) + torch.randn(len(x))


def empty_map(nu=1, rotated=False, scales=(1,), **options):
    terms = [lg.WhittleMaternKernel(nu, rotated=rotated).initialize(lengthscale=LENGTHSCALE * k) for k in scales]
    return lg.GMRF(gpytorch.kernels.AdditiveKernel(*terms), noise_model(1.0), spacing=1, **options)


def ours(side, compiled=True, **options):
    """From the measurements to the mean and variance at side x side nodes. The padding's nodes come on top of those."""
    with contextlib.nullcontext() if compiled else _compiled.disabled():
        mean_and_std(empty_map().update(*survey(40)), torch.zeros(1, 2))  # loads the compiled loops
        data, nodes = survey(side), torch.cartesian_prod(*[torch.arange(float(side))] * 2)
        gp, before = empty_map(**options), peak_gigabytes()
        seconds = [stopwatch(gp.update, *data)[0], stopwatch(gp.solve)[0], stopwatch(mean_and_std, gp, nodes)[0]]
        content = gp._content
        return {
            "nodes": content.solutions()[0].space.size,
            "stages": seconds,
            "seconds": sum(seconds),
            "peak": peak_gigabytes(),
            "added": peak_gigabytes() - before,
            "estimate": content.domain.needed_bytes(content.extent, content.fields[0]) / 1e9,
        }


def system(side):
    """The matrix that the map factorises, its right-hand side, and the map's solution."""
    content = empty_map().update(*survey(side))._content
    space = content.solutions()[0].space
    values, vector, _ = content.sums[0].information(space)
    entries = (values + space.prior(content.fields[0])).numpy(), (space.pattern.rows, space.pattern.columns)
    lower = scipy.sparse.csc_matrix(entries)
    return (lower + scipy.sparse.tril(lower, -1).T).tocsc(), vector.numpy(), content.solutions()[0].weights.numpy()


def superlu(matrix, vector, **settings):
    seconds, mean = stopwatch(lambda: scipy.sparse.linalg.splu(matrix, **settings).solve(vector))
    return seconds, peak_gigabytes(), mean


def splu(side=1000):
    """SciPy is given the assembled matrix, and is timed for the mean alone."""
    found, (matrix, vector, weights) = in_own_process(ours, side), in_own_process(system, side)
    header(f"{found['nodes']:,} nodes", "gives", "s", "peak memory, GB", "largest difference of the means")
    row("GMRF", "mean and all variances", found["seconds"], found["peak"], "")
    for name, settings in (("splu", {}), ("splu, symmetric settings", SYMMETRIC)):
        seconds, peak, mean = in_own_process(superlu, matrix, vector, **settings)
        row(name, "mean", seconds, peak, float(np.abs(mean - weights).max()))


def accuracy():
    """Beside the dense GP of the continuous kernel, at the spacing that follows from the kernel and the noise."""
    header("field", "noise", "spacing", "RMS error of the mean, in std", "RMS error of the std", "its worst error")
    cases = {"1-D, nu = 1.5": (1, 1.5, 1), "nu = 1": (2, 1, 1), "nu = 2": (2, 2, 1), "nu = 1, slanted 3:1": (2, 1, 3)}
    for (name, (dims, nu, stretch)), noise in itertools.product(cases.items(), (0.1, 0.5)):
        torch.manual_seed(0)
        kernel = lg.WhittleMaternKernel(nu, rotated=stretch > 1).requires_grad_(False)
        kernel.lengthscale = 1.0
        if stretch > 1:
            kernel.lengthscale, kernel.angle = torch.tensor([stretch, 1.0]), 0.6
        x, queries = (torch.rand(count, dims) * 50 ** (1 / dims) for count in (500, 1000))
        y = torch.linalg.cholesky(kernel(x).to_dense() + noise**2 * torch.eye(500)) @ torch.randn(500)
        gp = lg.GMRF(kernel, noise_model(noise)).update(x, y)
        (mean, std), (true_mean, true_std) = (
            mean_and_std(each, queries) for each in (gp, DenseGP(x, y, noise, kernel))
        )
        errors = std / true_std - 1
        shares = (f"{value:.1%}" for value in (rms(errors), errors.abs().max()))
        row(name, noise, min(gp.spacing), rms((mean - true_mean) / true_std), *shares)


def growth(side=1000):
    header("lattice", "nodes with padding", "update, s", "solve, s", "queries, s", "total, s", "peak memory, GB")
    for own in (round(side * 10 ** (power / 4)) for power in range(-4, 1)):
        found = in_own_process(ours, own)
        row(f"{own} x {own}", f"{found['nodes']:,}", *found["stages"], found["seconds"], found["peak"])


def twins(side=1000):
    header("lattice", "solve in torch, s", "compiled, s", "ratio", "peak memory in torch, GB", "compiled, GB")
    for own in (round(side / 10**0.5), side):
        plain, twin = (in_own_process(ours, own, compiled) for compiled in (False, True))
        times = plain["stages"][1], twin["stages"][1]
        row(f"{own} x {own}", *times, times[0] / times[1], plain["peak"], twin["peak"])


def memory(side=400):
    """The estimate that refusals go by, beside what the map adds to the process's peak."""
    cases = {
        "nu = 1": {},
        "nu = 1, in torch": {"compiled": False},
        "nu = 2, rotated": {"nu": 2, "rotated": True},
        "two fields": {"scales": (1, 8)},
        "periodic": {"period": (None, side)},
    }
    header(f"{side} x {side}", "estimate, GB", "measured, GB")
    for name, options in cases.items():
        found = in_own_process(ours, side, **options)
        row(name, found["estimate"], found["added"])


if __name__ == "__main__":
    # A process starts with its parent's peak memory, so the part that brings a matrix into this one comes last.
    parts = {"accuracy": accuracy, "growth": growth, "twins": twins, "memory": memory, "splu": splu}
    for name in sys.argv[1:2] or parts:
        parts[name](*map(int, sys.argv[2:]))
