"""A 3-D magnetic map as seen from above, where a path went through it."""

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from torch import Tensor

from ..models.coupled.magnetic_field_gp import MagneticFieldGP
from ..models.surveys.surveying import shortest_lengths
from .axes import pixel_centres
from .paths import FieldImage

_PIXELS = 200  # along the longer side
_NODES_PER_LENGTH = 5  # the map is asked this densely at most, and interpolated between


@torch.no_grad()
def field_along(gp: MagneticFieldGP, positions: Tensor) -> FieldImage:
    """The magnitude within a lengthscale of (n, 3) positions, at about the height of those nearby."""
    path, length = positions.cpu().numpy(), float(shortest_lengths(gp).min())
    bounds = np.stack([path.min(0)[:2] - length, path.max(0)[:2] + length])
    size = bounds[1] - bounds[0]
    shape = np.ceil(_PIXELS * size / size.max()).astype(int)
    coarse = np.minimum(shape, np.ceil(_NODES_PER_LENGTH * size / length)).astype(int)
    pixels, nodes = (pixel_centres(bounds, counts, "xy", None)[0] for counts in (shape, coarse))
    tree, reach, cell = KDTree(path[:, :2]), max(length, size.max() / _PIXELS), size / coarse
    distances, nearest = tree.query(nodes, range(1, min(len(path), 32) + 1))
    needed, values = distances[:, 0] <= reach + np.hypot(*cell), np.zeros(len(nodes))
    places = np.c_[nodes[needed], path[nearest[needed], 2].mean(1)]
    values[needed] = gp(places).mean.norm(dim=1).cpu().numpy()
    indices = ((pixels - bounds[0]) / cell - 0.5).T[::-1]
    image = map_coordinates(values.reshape(coarse[::-1]), indices, order=1, mode="nearest")
    return FieldImage(np.where(tree.query(pixels)[0] < reach, image, np.nan).reshape(shape[::-1]), bounds)
