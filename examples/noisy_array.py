"""When does it help to know that an array's sensors share one position error? Simulated, after Edridge and Kok.

Five sensors in a row visit 60 places along a random field of lengthscale 0.5. The panels are the paper's figures 2, 4
and 5. Run as: python examples/noisy_array.py [RUNS]
"""

import math
import sys
import warnings

import gpytorch
import numpy as np
import torch
from matplotlib.figure import Figure

import gpytorch_localgrid as lg

LENGTHSCALE, NOISE = 0.5, 0.001
ERRORS, LENGTHS = [0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5], [0, 0.25, 0.5, 1, 1.5, 2]
COLOURS = {"plain GP": "tab:green", "NIGP (shared=False)": "tab:blue", "array model": "tab:orange"}


def trial(seed, error, length):
    """Per method: the RMSE, the mean posterior variance, and whether the iteration converged."""
    rng = np.random.default_rng(seed)
    waves, phases = rng.normal(size=500) / LENGTHSCALE, rng.uniform(0, 2 * math.pi, 500)

    def field(x):
        return np.cos(x * waves + phases).sum(-1) * math.sqrt(2 / 500)

    true = np.linspace(0, 5, 60)[:, None, None] + np.linspace(-length / 2, length / 2, 5)[:, None]
    x = true + error * rng.normal(size=(60, 1, 1))
    y = field(true) + math.sqrt(NOISE) * rng.normal(size=(60, 5))
    queries = np.linspace(0, 5, 100)[:, None]

    kernel, scores = gpytorch.kernels.RBFKernel().initialize(lengthscale=LENGTHSCALE), []
    for assumed, shared in [(0, False), (error, False), (error, True)]:
        likelihood = lg.NoisyInputLikelihood([[assumed**2]], shared=shared).initialize(noise=NOISE)
        gp = lg.NoisyInputGP(x, y, likelihood, kernel, tolerance=1e-3, max_iterations=50).double().eval()
        with warnings.catch_warnings(action="ignore", category=lg.AccuracyWarning):  # counted instead
            posterior = gp(queries)
        rmse = np.sqrt(np.mean((posterior.mean.numpy() - field(queries)) ** 2))
        scores.append([rmse, posterior.variance.mean().item(), gp.convergence.converged])
    return scores


def sweep(cases, runs):
    """(cases, runs, methods, scores), on the same fields in every case."""
    results = np.array([[trial(seed, *case) for seed in range(runs)] for case in cases])
    print("error  length   RMSE: plain  NIGP   array   converged: NIGP  array")
    for (error, length), (plain, nigp, array) in zip(cases, results.mean(1), strict=True):
        errors = f"{plain[0]:13.3f} {nigp[0]:6.3f} {array[0]:6.3f}"
        print(f"{error:5.3f} {length:7.2f} {errors} {nigp[2]:16.0%} {array[2]:6.0%}")
    return results


def draw(axes, positions, values, **labels):
    """Means over the runs, with a band of one standard error."""
    for (name, colour), series in zip(COLOURS.items(), values.transpose(2, 0, 1), strict=True):
        mean, spread = series.mean(1), series.std(1) / math.sqrt(series.shape[1])
        axes.plot(positions, mean, "o-", color=colour, markersize=3, label=name)
        axes.fill_between(positions, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
    axes.set(ylim=(0, None), **labels)


def main(runs=30):
    torch.set_num_threads(1)  # the matrices are too small to gain from more
    by_error = sweep([(error, 1.0) for error in ERRORS], runs)
    by_length = sweep([(0.05, length) for length in LENGTHS], runs)

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    draw(left, ERRORS, by_error[..., 0], xlabel="position error (std)", ylabel="RMSE", title="Array length 1")
    for axes, score, name in [(middle, 0, "RMSE"), (right, 1, "mean posterior variance")]:
        draw(axes, LENGTHS, by_length[..., score], xlabel="array length", ylabel=name, title="Position error 0.05")
    failing = by_error[:, :, 2, 2].mean(1) < 0.9
    marked = np.array(ERRORS)[failing], by_error[failing, :, 2, 0].mean(1)
    left.plot(*marked, "kx", label="over 10% did not converge")
    left.legend()
    figure.suptitle(f"Simulated fields of lengthscale {LENGTHSCALE}: mean and standard error of {runs} runs")
    figure.savefig("noisy_array.png", dpi=100)
    return by_error, by_length


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
