"""A 3-D magnetic map as seen from above, where a path went through it."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..models.magnetic_field_gp import MagneticFieldGP
from ..models.surveying import shortest_lengths
from .axes import pixel_centres
from .paths import Raster

_PIXELS = 200  # along the longer side


@torch.no_grad()
def field_along(gp: MagneticFieldGP, positions: Tensor) -> Raster:
    """The magnitude within a lengthscale of (n, 3) positions, at about the height of those nearby."""
    path, length = positions.cpu().numpy(), float(shortest_lengths(gp).min())
    bounds = np.stack([path.min(0)[:2] - length, path.max(0)[:2] + length])
    size = bounds[1] - bounds[0]
    shape = np.ceil(_PIXELS * size / size.max()).astype(int)
    points, _ = pixel_centres(bounds, shape, "xy", None)
    distances, nearest = KDTree(path[:, :2]).query(points, range(1, min(len(path), 32) + 1))
    near, image = distances[:, 0] < max(length, size.max() / _PIXELS), np.full(len(points), np.nan)
    places = np.c_[points[near], path[nearest[near], 2].mean(1)]
    image[near] = gp(places).mean.norm(dim=1).cpu().numpy()
    return Raster(image.reshape(shape[::-1]), bounds)
