"""Map a 30-magnetometer array's readings after adding noise to its positions: python examples/array_map.py FOLDER

FOLDER holds square.mat and config.json from github.com/Huang-Chuan/OC-MAINS-code. Those readings are simulated.
"""

import json
import sys
from pathlib import Path

import gpytorch
import matplotlib.pyplot as plt
import scipy.io
import torch

import gpytorch_localgrid as lg

POSITION_STD = 0.1
folder = Path(sys.argv[1])
data = scipy.io.loadmat(folder / "square.mat", simplify_cells=True)["data"]
offsets = json.loads((folder / "config.json").read_text())["SensorConfig"]["Locations"]
true = lg.sensor_positions(data["gt"]["pos"].T, data["gt"]["ori"].transpose(2, 0, 1), offsets)[::8]
magnitudes = torch.tensor(data["mag_array"]["field"]).reshape(-1, 30, 3).norm(dim=-1)[::8]

# As in Edridge and Kok: hyperparameters from the true positions, and errors on the two horizontal axes.
torch.manual_seed(0)
kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
reference = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
lg.fit(reference, true.flatten(0, 1), magnitudes.flatten())
spread = POSITION_STD * torch.tensor([1.0, 1.0, 0.0], dtype=torch.float64)
recorded = true + spread * torch.randn(len(true), 1, 3)

maps = {"plain GP": reference.update(recorded.flatten(0, 1), magnitudes.flatten())}
for name, shared in (("NIGP", False), ("array model", True)):
    likelihood = lg.NoisyInputLikelihood(spread.square().diag(), shared).initialize(noise=reference.likelihood.noise)
    maps[name] = lg.NoisyInputMap(kernel, likelihood, reference.mean_module).update(recorded, magnitudes)

places, readings, errors = true.flatten(0, 1), magnitudes.flatten(), {}
figure, panels = plt.subplots(1, 4, figsize=(15, 3.6), sharex=True, sharey=True, layout="constrained")
figure.colorbar(panels[0].scatter(*places.T[:2], 4, readings), label="field strength, µT")
panels[0].set(title="Simulated readings", aspect="equal")
for panel, (name, gp) in zip(panels[1:], maps.items(), strict=True):
    missed = gp(places).mean - readings
    errors[name] = missed.square().mean().sqrt().item()
    print(f"{name}: RMSE {errors[name]:.3f} µT against the simulated readings at their true positions")
    limit = 3 * errors["plain GP"]
    dots = panel.scatter(*places.T[:2], 4, missed, cmap="RdBu", vmin=-limit, vmax=limit)
    panel.set(title=f"{name}: RMSE {errors[name]:.3f} µT", aspect="equal")
figure.colorbar(dots, label="error, µT")
figure.savefig("array_map.png", dpi=100)
