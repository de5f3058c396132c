"""Train a deep kernel under Lightning: a network in front of the map stretches space where the field changes fast.

FILE has the columns x, y and value. Without one, terrain with a cliff is simulated.
The network and its map are saved beside the picture, as lightning_deep_kernel.ckpt.
"""

import logging

import common
import gpytorch
import pytorch_lightning as pl
import simulation
import torch
from torch import nn

import gpytorch_localgrid as lg


class Warp(nn.Module):
    """Standardises positions and adds a learned shift, which starts at zero."""

    def __init__(self, x):
        super().__init__()
        self.register_buffer("centre", x.mean(0))
        self.register_buffer("spread", x.std(0).max())
        self.shift = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, 2)).double()
        nn.init.zeros_(self.shift[-1].weight)

    def forward(self, x):
        x = (x - self.centre) / self.spread
        return x + self.shift(x)


def train(name, network, steps):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
    module = lg.lightning.MapModule(gp, feature_extractor=network, feature_lr=0.01)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = pl.Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", enable_model_summary=False, **quiet)
    trainer.fit(module, lg.lightning.MapDataModule(x[~test], y[~test], validation=0))
    expected = module.gp.likelihood(module(x[test]))
    scores[name] = common.score(f"{name}, held out", y[test] - expected.mean, expected.variance, args.value_unit)
    return trainer, module


args = common.arguments(__doc__, value_unit="m")
table = common.read(args.file, "x y value") if args.file else simulation.escarpment()
x, y = common.tensors(table, "x y", "value")
test, scores = common.held_out(len(x), 0.15), {}

logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
torch.manual_seed(0)
_, plain = train("Plain kernel", None, steps=0)  # its starting values are already the best fit
trainer, deep = train("Deep kernel", Warp(x), steps=150)
trainer.save_checkpoint(args.output.with_name("lightning_deep_kernel.ckpt"), weights_only=True)

pixels, colours = common.raster(x), {"vmin": y.min(), "vmax": y.max()}
titles = [f"{name}: RMSE {rmse:.3g} {args.value_unit}" for name, (rmse, _) in scores.items()]
figure, (left, middle, right) = common.panels(args, "A deep kernel", [*titles, "What the network learned"])
common.paint(left, pixels, plain(pixels.flatten(0, 1)).mean, **colours)
common.paint(middle, pixels, deep(pixels.flatten(0, 1)).mean, f"value ({args.value_unit})", **colours)
slopes = torch.func.vmap(torch.func.jacrev(deep.feature_extractor))(pixels.flatten(0, 1))
lengths = deep.gp.covar_module.base_kernel.lengthscale.item() / torch.linalg.matrix_norm(slopes, 2)
common.paint(right, pixels, lengths, f"shortest local lengthscale ({args.length_unit})", cmap="magma")
common.save(figure, args)
