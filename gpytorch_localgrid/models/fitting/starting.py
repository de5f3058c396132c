"""Where a fit starts: the mean by least squares, and what it leaves to explain."""

from collections.abc import Callable, Sequence
from typing import Any

import gpytorch
import numpy as np
import torch

from ..hyperparameters import mean_values
from ..inputs import Batch
from .free_parameters import FreeModules

SEVERAL_STARTS = 500  # up to this many points the likelihood often has several maxima, and a search costs little
_NARROW = 0.03  # the data's spread across, over that along, below which they show no trend across


def central_extent(data: Batch, sample: np.ndarray) -> np.ndarray:
    """On each axis, without the outermost points unless they are all that there is."""
    low, high = np.quantile(data.x.cpu().numpy()[sample], [0.01, 0.99], axis=0)
    return np.where(high > low, high - low, np.subtract(data.high, data.low))


def project_trend(model: FreeModules, aspect: np.ndarray, periods: Sequence[float | None]) -> Callable[[], None]:
    """Have a linear mean learn no slope along a periodic axis, or across a straight track, by projecting its inputs.

    The track's wobble would give a steep slope, which the map's error bars know nothing of. Returns the function to
    call after the fit, which moves the projection into the mean's parameters.
    """
    mean: Any = model.modules["mean"]
    if type(mean) is not gpytorch.means.LinearMean or not mean.weights.requires_grad:
        return lambda: None
    x = model.data.x.cpu().numpy()
    centre = x.mean(0) * (mean.bias is not None and mean.bias.requires_grad)
    scaled = (x - x.mean(0)) / aspect * np.array([not period for period in periods])
    spreads, directions = np.linalg.eigh(scaled.T @ scaled)
    seen = directions[:, spreads > _NARROW**2 * spreads.max()]
    projection = model.data.x.new_tensor((seen @ seen.T / aspect[:, None] * aspect).tolist())
    origin = model.data.x.new_tensor(centre.tolist())
    model.mean_inputs = (model.data.x - origin) @ projection

    def fold_in() -> None:
        model.mean_inputs, mean.weights.data = model.data.x, projection @ mean.weights.data
        if mean.bias is not None:
            mean.bias.data -= origin @ mean.weights.data

    return fold_in


@torch.no_grad()
def start_mean(model: FreeModules, sample: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Returns each output's mean square about the result, and refuses data that can settle nothing more.

    Args:
        sample: the rows to use.
        extent: of the data, on each axis.
    """
    rows = torch.from_numpy(sample).to(model.data.x.device)
    x, y, mean = model.mean_inputs[rows], model.data.y[rows], model.modules["mean"]
    linear = list(mean.base_means) if isinstance(mean, gpytorch.means.MultitaskMean) else [mean]
    for free in model.with_role("weights"):
        if isinstance(free.owner, gpytorch.means.LinearMean) and free.owner in linear:
            own = y if len(linear) == 1 else y[:, [linear.index(free.owner)]]
            centred = [values - values.mean(0) * (free.owner.bias is not None) for values in (x, own)]
            slopes = torch.linalg.pinv(centred[0]) @ centred[1]
            free.set((slopes.T if free.raw.numel() == slopes.numel() else slopes.mean(1)).reshape(free.raw.shape))
            model.free = [other for other in model.free if other is not free]
    offsets = (y - mean_values(mean, x)).mean(0)
    constants = [free for free in model.with_role("constant") if free.path.startswith("mean")]
    for output, free in enumerate(constants):
        free.set(free.value + free.shaped(offsets[output] if len(constants) == len(offsets) else offsets))
    squares = (y - mean_values(mean, x)).square().mean(0)
    variance = (squares * (squares > 1e-28 * y.square().mean(0))).cpu().numpy()
    if not (model.with_role("lengthscale") or model.with_role("outputscale") or model.with_role("noise")):
        return np.where(variance > 0, variance, 1.0)
    if not (variance > 0).all():
        raise ValueError(
            "The values do not vary about their mean, so there is nothing to fit. Set the hyperparameters by hand."
        )
    check_spread(model, extent)
    return variance


def check_spread(model: FreeModules, extent: np.ndarray) -> None:
    if model.with_role("lengthscale") and not extent.any():
        raise ValueError("All measurements are at one position, so no lengthscale can be fitted. Set it by hand.")
