"""The loss of one training batch."""

import math

import numpy as np
import torch
from torch import Tensor

from ..models.fitting.free_parameters import learns_noise, prior_terms
from ..models.fitting.patch_likelihood import named_modules, patch_term
from ..models.fitting.patches import PATCH_SIZE, cut_patches, shortest_lengths
from ..models.inputs import Batch
from ..models.local_grid_gp import LocalGridGP


def batch_loss(gp: LocalGridGP, batch: Batch, total: int) -> Tensor:
    """Minus the log likelihood of the batch's patches, per measurement. Gradients also flow to `batch.x`.

    The priors count once for all `total` training points, so each measurement carries its share of them.
    """
    modules, (count, outputs) = named_modules(gp), batch.y.shape
    loss = batch.y.new_tensor(math.log(2 * math.pi) / 2)
    for rows in _patches(gp, batch.x):
        noise = None if batch.noise is None else batch.noise[rows]
        value, surrogate = patch_term(modules, batch.x[rows], batch.y[rows], noise)
        loss = loss + (value + (surrogate - surrogate.detach())) / (count * outputs)
    if not learns_noise(gp.likelihood, batch.noise):
        del modules["likelihood"]
    return loss + sum(prior_terms(modules.values())) / (total * outputs)


def _patches(gp: LocalGridGP, x: Tensor) -> list[Tensor]:
    """The rows of each, as (1, size)."""
    patches = [np.arange(len(x))]
    if len(x) > PATCH_SIZE:
        scales, count = shortest_lengths(gp.covar_module, x.shape[1]), -(-len(x) // PATCH_SIZE)
        patches = cut_patches(x.detach().cpu().numpy(), scales, patches[0], count, np.random.default_rng(0))
    return [torch.as_tensor(rows[None], device=x.device) for rows in patches]
