"""What the benchmarks share: simulated fields, model builders, timing and tables."""

import math
import resource
import sys
import time

import gpytorch
import torch

torch.set_default_dtype(torch.float64)


class SimulatedField:
    """Random Fourier features of the RBF kernel with unit lengthscale and variance."""

    def __init__(self, dims, features=500):
        self.frequencies, self.phases = torch.randn(dims, features), 2 * math.pi * torch.rand(features)

    def __call__(self, x):
        sums = [torch.cos(part @ self.frequencies + self.phases).sum(1) for part in x.split(5000)]
        return torch.cat(sums) * math.sqrt(2 / len(self.phases))

    def measure(self, x, noise):
        return self(x) + noise * torch.randn(len(x))


def unit_kernel(base=None):
    kernel = gpytorch.kernels.ScaleKernel(base or gpytorch.kernels.RBFKernel()).initialize(outputscale=1.0)
    for part in kernel.modules():
        if getattr(part, "raw_lengthscale", None) is not None:
            part.lengthscale = 1.0
    return kernel.requires_grad_(False)


def noise_model(std):
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
    return likelihood.initialize(noise=std**2).requires_grad_(False)


@torch.no_grad()
def mean_and_std(model, queries):
    posterior = model(queries)
    return posterior.mean, posterior.variance.sqrt()


def stopwatch(work, *args):
    """(seconds, result)."""
    began = time.perf_counter()
    result = work(*args)
    return time.perf_counter() - began, result


def peak_gigabytes():
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def rms(values):
    return float(values.square().mean().sqrt())


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )
