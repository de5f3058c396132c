"""When does it help to know that an array's sensors share one position error? The experiment of Edridge and Kok.

Five simulated sensors in a row visit 60 places along a field. The panels are the paper's figures 2, 4 and 5.
FILE is a profile of your own field, at least 14 lengthscales long, with the columns x and value. Without one, the
fields are simulated too, with a lengthscale of 0.5 m and a standard deviation of 1 µT.
"""

import sys
import warnings

import common
import gpytorch
import numpy as np
import simulation
import torch
from matplotlib.figure import Figure

import gpytorch_localgrid as lg

# The experiment runs in the paper's units, where the field has this lengthscale and a variance of 1.
LENGTHSCALE, NOISE = 0.5, 0.001
ERRORS, LENGTHS = [0, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5], [0, 0.25, 0.5, 1, 1.5, 2]
METHODS = ["plain GP", "NIGP (shared=False)", "array model"]

args = common.arguments(__doc__, value_unit="µT", runs={"type": int, "default": 5, "help": "per case; by default 5"})
if args.runs < 1:
    sys.exit("--runs must be at least 1.")
stretch = scale = 1.0  # from the paper's units to the file's
if args.file:
    along, values = common.tensors(common.read(args.file, "x value"), "x", "value")
    kernel, scale = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), values.std().item()
    values = (values - values.mean()) / scale
    profile = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
    lg.fit(profile, along, values).update(along, values)
    stretch = kernel.base_kernel.lengthscale.item() / LENGTHSCALE
    first, last = along.min().item() / stretch + 1, along.max().item() / stretch - 6
    if last < first:
        sys.exit(f"The profile must span 14 lengthscales, and its lengthscale is {stretch * LENGTHSCALE:.3g}.")


def draw_field(rng):
    """A random field, or a random part of the file's."""
    if not args.file:
        return simulation.random_field(rng, LENGTHSCALE, dims=1, waves=500)
    start = rng.uniform(first, last)
    return lambda x: profile((start + x) * stretch).mean.numpy()


def trial(seed, error, length):
    """Per method: the RMSE, the mean posterior variance, and whether the iteration converged."""
    rng, queries = np.random.default_rng(seed), np.linspace(0, 5, 100)[:, None]
    field = draw_field(rng)
    true = np.linspace(0, 5, 60)[:, None, None] + np.linspace(-length / 2, length / 2, 5)[:, None]
    x, y = true + error * rng.normal(size=(60, 1, 1)), field(true) + NOISE**0.5 * rng.normal(size=(60, 5))

    kernel, scores = gpytorch.kernels.RBFKernel().initialize(lengthscale=LENGTHSCALE), []
    for assumed, shared in [(0, False), (error, False), (error, True)]:
        likelihood = lg.NoisyInputLikelihood([[assumed**2]], shared=shared).initialize(noise=NOISE)
        gp = lg.NoisyInputGP(x, y, likelihood, kernel, tolerance=1e-3, max_iterations=50).double().eval()
        with warnings.catch_warnings(action="ignore", category=lg.AccuracyWarning):  # counted instead
            posterior = gp(queries)
        rmse = np.sqrt(np.mean((posterior.mean.numpy() - field(queries)) ** 2))
        scores.append([scale * rmse, scale**2 * posterior.variance.mean().item(), gp.convergence.converged])
    return scores


def sweep(cases):
    """(cases, runs, methods, scores), on the same fields in every case."""
    results = np.array([[trial(seed, *case) for seed in range(args.runs)] for case in cases])
    print(*(f"{name:>11}" for name in ("error", "length", "plain RMSE", "NIGP RMSE", "array RMSE", "converged")))
    for case, means in zip(stretch * np.array(cases), results.mean(1), strict=True):
        print(*(f"{number:11.3g}" for number in (*case, *means[:, 0])), f"{means[2, 2]:11.0%}")
    return results


def draw(axes, positions, values, **labels):
    """Means over the runs, with a band of one standard error."""
    for name, series in zip(METHODS, values.transpose(2, 0, 1), strict=True):
        at, mean, spread = stretch * np.array(positions), series.mean(1), series.std(1) / args.runs**0.5
        axes.plot(at, mean, "o-", markersize=3, label=name)
        axes.fill_between(at, mean - spread, mean + spread, alpha=0.2, linewidth=0)
    axes.set(ylim=(0, None), **labels)


torch.set_num_threads(1)  # the matrices are too small to gain from more
by_error, by_length = sweep([(error, 1.0) for error in ERRORS]), sweep([(0.05, length) for length in LENGTHS])

unit, rmse_label = args.length_unit, f"RMSE ({args.value_unit})"
figure = Figure(figsize=(12, 3.8), layout="constrained")
figure.suptitle(f"Lengthscale {stretch * LENGTHSCALE:.3g} {unit}: {args.runs} runs, ± standard error ({args.source})")
left, middle, right = figure.subplots(1, 3)
labels = {"xlabel": f"position error, std ({unit})", "title": f"Array length {stretch:.3g} {unit}"}
draw(left, ERRORS, by_error[..., 0], ylabel=rmse_label, **labels)
labels = {"xlabel": f"array length ({unit})", "title": f"Position error {0.05 * stretch:.3g} {unit}"}
draw(middle, LENGTHS, by_length[..., 0], ylabel=rmse_label, **labels)
draw(right, LENGTHS, by_length[..., 1], ylabel=f"mean posterior variance ({args.value_unit}²)", **labels)
failing = by_error[:, :, 2, 2].mean(1) < 0.9
left.plot(stretch * np.array(ERRORS)[failing], by_error[failing, :, 2, 0].mean(1), "kx", label="over 10% unconverged")
left.legend(fontsize="small")
common.save(figure, args)
