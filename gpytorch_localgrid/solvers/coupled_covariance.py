"""Posterior covariances of a `CoupledStore`'s outputs, at points in lattice coordinates; differentiable."""

import numpy as np
import torch
from torch import Tensor

from .._errors import MapSizeError
from ..grid.basis import WORKSPACE
from ..grid.coupled_store import CoupledStore
from ..grid.footprint import on_device
from ..grid.groups import group_by_tile
from ..grid.index import TileIndex
from . import cholesky
from .coupled import window_factor, window_of
from .variance import blend

_MOST_JOINT_NODES, _MOST_JOINT_QUERIES = 10_000, 10_000


def covariances(store: CoupledStore, points: Tensor) -> Tensor:
    """(n, outputs, outputs), from the tiles' windows, blended as in `variance.py`."""
    basis, window = store.basis, window_of(store)
    rows, nudges, shares = blend(points, basis.tile_side)
    groups = group_by_tile(points[rows] + nudges)
    local, parts = groups.local - groups.sort(nudges), []
    for number, tile in enumerate(groups.tiles):
        has_data = store.information.locate(tile[None], window).any()
        factor = window_factor(store, tile) if has_data else None
        for piece in groups.rows(number, WORKSPACE // len(window) // basis.outputs):
            white = _whitened(basis.features(local[piece], window), factor)
            parts.append(white @ white.mT)
    weighted = torch.cat(parts) * groups.sort(shares)[:, None, None]
    return weighted.new_zeros(len(points), *weighted.shape[1:]).index_add(0, groups.sort(rows), weighted)


def joint_covariance(store: CoupledStore, points: Tensor) -> Tensor:
    """(n, outputs, n, outputs), from the union of the points' windows."""
    basis, window, groups, index = store.basis, window_of(store), group_by_tile(points), TileIndex(store.basis.dims)
    columns = []
    for tile in groups.tiles:
        columns.append(on_device(index.insert(tile * basis.tile_side + window.nodes) - 1, points))
        if len(index) > _MOST_JOINT_NODES or len(points) * basis.outputs > _MOST_JOINT_QUERIES:
            raise MapSizeError(
                f"These {len(points):,} queries are too many or too far apart for a joint covariance, which can span "
                f"{_MOST_JOINT_NODES:,} nodes. Ask for fewer or closer points, or for each point's own covariance."
            )
    design = [
        points.new_zeros(len(local), basis.outputs, len(index)).index_copy(2, own, basis.features(local, window))
        for own, local in zip(columns, groups.local.split(np.diff(groups.starts).tolist()), strict=True)
    ]
    white = _whitened(groups.unsort(torch.cat(design)), cholesky.factorise(store.block(index.members)).triu_())
    return torch.einsum("iak,jbk->iajb", white, white)


def _whitened(features: Tensor, factor: Tensor | None) -> Tensor:
    if factor is None:
        return features
    return torch.linalg.solve_triangular(factor, features.flatten(0, 1), upper=True, left=False).view_as(features)
