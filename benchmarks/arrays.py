"""Magnetic and noisy-input maps on simulated data: python benchmarks/arrays.py [scale] [dense] [step]

Run nothing else meanwhile.
"""

import copy
import math
import multiprocessing
import statistics
import sys

import torch
from common import SimulatedField, header, mean_and_std, noise_model, peak_gigabytes, rms, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg

NOISE, SHIFT = 0.05, 0.08
# Thirty sensors on a board of 0.6 x 0.4 lengthscales.
BOARD = torch.cartesian_prod(torch.linspace(-0.3, 0.3, 6), torch.linspace(-0.2, 0.2, 5), torch.zeros(1))


def array_noise(dims):
    return lg.NoisyInputLikelihood(SHIFT**2 * torch.eye(dims)).initialize(noise=NOISE**2).requires_grad_(False)


def gradient(field, x):
    """Of the field as a potential. A plane is z = 0."""
    at = torch.nn.functional.pad(x, (0, 3 - x.shape[1])).requires_grad_()
    return torch.cat([torch.autograd.grad(field(part).sum(), part)[0] for part in at.split(5000)])


def sweep(poses, side, dims, curl_free):
    """Recorded positions, readings and the true field. The array covers a square in rows, and in 3-D bobs a little."""
    along, rows = torch.linspace(0, 1, poses), round(side)
    centres = torch.stack([side * (rows * along % 2 - 1).abs(), side * along, 0.2 * (300 * along).sin()], 1)
    true = (centres[:, None] + BOARD)[..., :dims]
    field = SimulatedField(3 if curl_free else dims)
    truth = (lambda x: gradient(field, x)) if curl_free else field
    values = truth(true.flatten(0, 1)).unflatten(0, (poses, -1))
    return true + SHIFT * torch.randn(poses, 1, dims), values + NOISE * torch.randn_like(values), truth


def new_map(dims, curl_free):
    return (lg.MagneticFieldGP if curl_free else lg.NoisyInputMap)(unit_kernel(), array_noise(dims))


def one_size(poses, dims, curl_free=False):
    torch.manual_seed(0)
    new_map(dims, curl_free).update(*sweep(4, 1, dims, curl_free)[:2])  # a warm-up
    x, y, truth = sweep(poses, 20 * math.sqrt(poses / 10_000), dims, curl_free)
    seconds, gp = stopwatch(new_map(dims, curl_free).update, x, y)
    queries = x[:: poses // 200, 0]
    name = f"{'curl-free' if curl_free else 'scalar'}, {dims}-D"
    cost = seconds, 1e3 * seconds / poses, gp.convergence.iterations, peak_gigabytes()
    row(name, f"{poses:,}", *cost, rms(gp(queries).mean - truth(queries)))


def scale():
    """At 25 poses per square lengthscale, each in a process of its own."""
    header("field", "poses", "seconds", "ms a pose", "iterations", "peak GB", "RMSE")
    for case in ((2500, 2), (10_000, 2), (40_000, 2), (2500, 3), (10_000, 3)):
        process = multiprocessing.get_context("spawn").Process(target=one_size, args=case)
        process.start()
        process.join()


def distances(gp, reference, queries):
    (mean, std), (true_mean, true_std) = (mean_and_std(model, queries) for model in (gp, reference))
    return rms((mean - true_mean) / true_std), f"{(std / true_std - 1).abs().max():.1%}"


def dense():
    header("field", "fed", "RMS error of the mean, deviations", "worst error of a deviation")
    for dims, curl_free, poses, sensors in (
        (2, False, 400, slice(0, 30, 5)),
        (3, False, 100, slice(0, 30, 2)),
        (3, True, 60, slice(0, 30, 5)),
    ):
        x, y, _ = sweep(poses, 6 if dims == 2 else 2, dims, curl_free)
        x, y, queries = x[:, sensors], y[:, sensors], x[:: poses // 20, 0] + 0.1
        kernel = unit_kernel(lg.CurlFreeKernel() if curl_free else None)
        reference = lg.NoisyInputGP(x, y, array_noise(dims), kernel).eval()
        for size in (poses, 5) if dims == 2 else (poses,):
            gp = new_map(dims, curl_free)
            if curl_free:
                gp.earth_std = 1e-6  # the dense kernel has no linear part
            for part in zip(x.split(size), y.split(size), strict=True):
                gp.update(*part)
            name = f"{'curl-free' if curl_free else 'scalar'}, {dims}-D"
            row(name, "at once" if size == poses else f"{size} poses at a time", *distances(gp, reference, queries))


def step():
    """A robot leaves the edge of a plane that is mapped at 3 readings per square lengthscale."""
    header("side, lengthscales", "batch, µs a reading", "solve, s", "step: median, ms", "mean, ms", "error, deviations")
    for side in (20, 100):
        field, x = SimulatedField(3), side * torch.rand(3 * side**2, 2)
        path = torch.stack([side - 10 + torch.arange(200) / 10, torch.full((200,), side / 2)], 1)
        y, readings = (
            gradient(field, at) + 0.1 * torch.randn(len(at), 3) + torch.tensor([2, 0, -5]) for at in (x, path)
        )
        ingest, gp = stopwatch(lg.MagneticFieldGP(unit_kernel(), noise_model(0.1)).update, x, y)
        solve, times = stopwatch(gp.solve)[0], []
        for at, reading in zip(path.split(1), readings.split(1), strict=True):
            times.append(1e3 * stopwatch(lambda gp, *new: mean_and_std(gp.update(*new), new[0]), gp, at, reading)[0])
        error = distances(gp, copy.deepcopy(gp).solve(), path[::5] + 0.1)[0]
        row(side, 1e6 * ingest / len(x), solve, statistics.median(times), statistics.mean(times), error)


if __name__ == "__main__":
    parts = {"scale": scale, "dense": dense, "step": step}
    for chosen in sys.argv[1:] or parts:
        torch.manual_seed(0)
        parts[chosen]()
