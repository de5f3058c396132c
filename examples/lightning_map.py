"""Learn and build a map of simulated terrain, in metres and UTM coordinates, under a Lightning Trainer."""

import gpytorch
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint

import gpytorch_localgrid as lg

pl.seed_everything(0)
offsets = 3000 * torch.rand(1200, 2, dtype=torch.float64)
east, north = offsets.T
height = 800 + 40 * torch.sin(east / 200) * torch.cos(north / 300) + 15 * torch.sin((east + north) / 150)
x, y = offsets + torch.tensor([500_000, 6_000_000]), height + 2 * torch.randn_like(height)

kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
module = lg.lightning.MapModule(lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood()))
best = ModelCheckpoint("checkpoints", monitor="val_nlpd")
trainer = pl.Trainer(max_epochs=3, callbacks=[best], logger=False)
trainer.fit(module, lg.lightning.MapDataModule(x, y, validation=0.15))

scores = trainer.callback_metrics
print(f"Held out: RMSE {scores['val_rmse']:.2f} m, and {scores['val_coverage']:.1%} inside their 95% intervals.")
lg.save(lg.lightning.MapModule.load_from_checkpoint(best.best_model_path).gp, "terrain.lgm")
print("Draw it with: localgrid export terrain.lgm -o terrain.png")
