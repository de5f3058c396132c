"""The published method's largest cases. Each reports its process's peak memory, so run one at a time:

python benchmarks/scale.py globe
python benchmarks/scale.py precipitation FILE.csv
"""

import sys

import gpytorch
import pandas as pd
import torch
from common import SimulatedField, header, mean_and_std, noise_model, peak_gigabytes, rms, row, stopwatch, unit_kernel

import gpytorch_localgrid as lg


def report(gp, seconds, truth, mean, std):
    nodes = gp._content.fields[0].store.nodes
    header("figure", "value")
    row("measurements", f"{gp.num_points:,}")
    row("basis functions", f"{len(nodes) * nodes.tile_size:,}")
    for stage, value in seconds.items():
        row(f"{stage}, s", value)
    row("map, MB", gp.nbytes / 1e6)
    row("peak memory, GB", peak_gigabytes())
    row("RMSE", rms(mean - truth))
    row("standardised MSE", rms(mean - truth) ** 2 / float(truth.var()))
    row("95% coverage", f"{((mean - truth).abs() < 1.96 * std).double().mean():.1%}")


def globe():
    """37.5 million simulated points in random order, in 30 batches, over 1300 x 650 lengthscales."""
    field, size = SimulatedField(2, features=100), torch.tensor([1300.0, 650.0])
    gp, seconds = lg.LocalGridGP(unit_kernel(), noise_model(0.1)), {"update": 0.0}
    for _ in range(30):
        x = size * torch.rand(1_250_000, 2)
        seconds["update"] += stopwatch(gp.update, x, field.measure(x, 0.1))[0]
    seconds["solve"] = stopwatch(gp.solve)[0]
    queries = size * torch.rand(10_000, 2)
    seconds["10,000 queries"], (mean, std) = stopwatch(mean_and_std, gp, queries)
    report(gp, seconds, field(queries), mean, std)


def precipitation(path):
    """Daily readings over two coordinates and time, with fitted hyperparameters and 2,000 rows held out."""
    table = torch.tensor(pd.read_csv(path)[["latitude", "longitude", "time", "precipitation"]].to_numpy())
    test, train = table[torch.randperm(len(table))].tensor_split([2000])
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=3))
    gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
    seconds = {"fit": stopwatch(lg.fit, gp, train[:, :3], train[:, 3])[0]}
    print("lengthscales", kernel.base_kernel.lengthscale.tolist(), "signal variance", kernel.outputscale.item())
    print("noise variance", gp.likelihood.noise.item(), flush=True)
    seconds["update"] = stopwatch(gp.update, train[:, :3], train[:, 3])[0]
    seconds["solve"] = stopwatch(gp.solve)[0]
    seconds["2,000 queries"], (mean, std) = stopwatch(mean_and_std, lambda x: gp.likelihood(gp(x)), test[:, :3])
    report(gp, seconds, test[:, 3], mean, std)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    torch.manual_seed(0)
    {"globe": globe, "precipitation": precipitation}[sys.argv[1]](*sys.argv[2:])
