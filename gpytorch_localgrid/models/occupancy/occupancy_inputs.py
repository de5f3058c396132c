"""What users pass to an occupancy map, checked, and the modules that follow from a resolution."""

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from ...occupancy.sampling import Samples
from ...occupancy.sensor import SensorModel
from .. import hyperparameters
from ..inputs import LARGEST, Batch, as_tensor, is_positive, name_rows

# Chosen on scans of the Intel lab that the benchmark does not score. Longer kernels bridge sparse scans a little
# better, and shorter ones draw thinner walls.
CELLS_PER_LENGTHSCALE = 1.5
_NOISE = 0.1


def default_kernel(lengthscale: float) -> gpytorch.kernels.Kernel:
    with torch.inference_mode(False):
        kernel = gpytorch.kernels.RBFKernel().double()
    hyperparameters.assign(kernel, "raw_lengthscale", torch.tensor(lengthscale, dtype=torch.float64, device="cpu"))
    return kernel


def default_likelihood(kernel: Any) -> gpytorch.likelihoods.Likelihood:
    with torch.inference_mode(False):
        likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
        if isinstance(kernel, torch.nn.Module) and (like := next(kernel.parameters(), None)) is not None:
            likelihood.to(like.device)
    hyperparameters.assign(likelihood.noise_covar, "raw_noise", torch.tensor(_NOISE, dtype=torch.float64, device="cpu"))
    return likelihood


def check_modules(kernel: Any, likelihood: Any) -> None:
    if not isinstance(likelihood, gpytorch.likelihoods.GaussianLikelihood):
        raise TypeError(
            "An occupancy map regresses on its labels, and the noise of a GaussianLikelihood is also the scale of "
            f"its probit. It cannot take a {type(likelihood).__name__}."
        )
    if hyperparameters.declared_outputs(kernel, likelihood):
        raise ValueError("An occupancy map has one output, so its kernel and likelihood can have no batch_shape.")


def checked_resolution(resolution: Any) -> float:
    if not is_positive(resolution):
        raise ValueError(f"resolution must be a positive number, the side of a cell, not {resolution!r}.")
    return float(resolution)


def checked_sensor(sensor: Any) -> SensorModel:
    if not isinstance(sensor, SensorModel):
        raise TypeError(f"sensor must be a SensorModel, not {sensor!r}.")
    return sensor


def checked_bounds(bounds: Any, dims: int | None) -> Tensor:
    area = as_tensor(bounds, "bounds").detach().double()
    shaped = area.dim() == 2 and len(area) == 2 and area.shape[1] in ([dims] if dims else [1, 2, 3])
    if not (shaped and area.isfinite().all() and (area[0] <= area[1]).all()):
        raise ValueError(
            f"bounds must hold the least coordinates and then the greatest, in shape (2, {dims or 'd'}), such as "
            f"[[x0, y0], [x1, y1]]; not {area.tolist()}."
        )
    return area


def signed_labels(y: Tensor, given: Any) -> Tensor:
    """1 and -1, from the valid rows of the labels that were given."""
    if ((y != 1) & (y != 0) & (y != -1)).any():
        column = as_tensor(given, "y").flatten()
        bad = (column.abs() < LARGEST) & (column != 1) & (column != 0) & (column != -1)
        raise ValueError(
            f"y is not a label in {name_rows(bad) if bad.any() else 'some rows'}. Labels are 1 or True where occupied, "
            "and -1, 0 or False where free. Nothing was changed. To make one count for less, give it more noise."
        )
    if (y == 0).any() and (y == -1).any():
        raise ValueError(
            "y holds both 0 and -1, so one of them must mean unknown. Nothing was changed. Leave the unknown rows out."
        )
    return 2 * (y == 1).to(y.dtype) - 1


def as_array(values: Any, name: str) -> Any:
    """A float64 array on the host. None stays None."""
    if values is None or (type(values) is np.ndarray and values.dtype == np.float64):
        return values
    return as_tensor(values, name).detach().cpu().double().numpy()


def depths(image: Any, scale: float | None) -> np.ndarray:
    """In the map's unit, with zero where an integer image says that it has none."""
    if scale is not None and not 0 < scale < math.inf:
        raise ValueError(f"scale must be the image's units per unit of the map, such as 1000, not {scale}.")
    if isinstance(image, Tensor):
        image = (image.detach().double() if image.is_floating_point() else image).cpu().numpy()
    image = np.asanyarray(image)
    if image.dtype.kind not in "iub":
        return as_array(image, "depth") if scale is None else as_array(image, "depth") / scale
    if image.dtype.itemsize == 1 and scale is None:
        raise ValueError("An 8-bit image is probably a picture of depths. If it holds real ones, give its scale.")
    image = np.ma.filled(image, 0)
    return np.where(image == np.int64(65535), 0, image) / float(scale or 1000)


def as_batch(samples: Samples, noise: float, rounded: tuple[Any, ...], device: torch.device) -> Batch:
    """`rounded` holds what the samples' world coordinates came from, whose precision they inherit."""
    columns = np.ascontiguousarray(samples.x.T)
    low, high = (columns.min(1).tolist(), columns.max(1).tolist()) if len(samples.x) else ([], [])
    x, y, variances = (
        torch.from_numpy(array).to(device)
        for array in (samples.x, samples.labels[:, None], (noise / samples.weights)[:, None])
    )
    return Batch(x, y, variances, low, high, samples.skipped, max(map(_precision, rounded)))


def _precision(values: Any) -> float:
    if isinstance(values, list | tuple) and values:  # the first is a coordinate, where a later one may be a heading
        return _precision(values[0])
    if isinstance(values, Tensor) and values.is_floating_point():
        return torch.finfo(values.dtype).eps
    floats = isinstance(values, np.ndarray | np.generic) and values.dtype.kind == "f"
    return float(np.finfo(values.dtype if floats else np.float64).eps)
