"""A map's answers for the blocks of a raster, in this process."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from ...models.coupled.coupled_map import CoupledMap
from ...models.gmrf.gmrf import GMRF
from ...models.hyperparameters import mean_values
from ...models.local_grid_gp import LocalGridGP
from ...models.surveys.surveying import Answers, AnyMap, answers, compact_parts, shortest_lengths
from ...spde.lattice_domain import LatticeDomain
from .layout import Block

# A query's window sees data in its own tile and those next to it, and blends with the next tile's window.
_TILES_AROUND = 2.1


def answer_blocks(gp: AnyMap, blocks: Iterable[Block]) -> Iterator[Answers]:
    """Pixels beyond the reach of all data share one query, which leaves a huge, empty raster little to compute."""
    assert gp._content
    reaches, lengths, unmapped = _reaches(gp), shortest_lengths(gp), None
    for block in blocks:
        x = block()
        near = np.ones(len(x), bool) if reaches is None else np.any([reach.holds(x) for reach in reaches], 0)
        result = np.empty((3, len(x), gp._content.outputs))
        if not near.all():
            if unmapped is None:
                unmapped = np.array(answers(gp, x[~near][:1]))
                unmapped[0] -= _prior_mean(gp, x[~near][:1])
            result[:] = unmapped
            result[0] += _prior_mean(gp, x)
        if len(rows := np.flatnonzero(near)):
            for part in compact_parts(x[rows] / lengths, None):
                result[:, rows[part]] = answers(gp, x[rows[part]])
        yield Answers(*result)


class _Reach(NamedTuple):
    """Equal boxes, outside which the data change nothing."""

    centres: KDTree  # in units of `radii`
    radii: np.ndarray

    @classmethod
    def around(cls, centres: np.ndarray, radii: np.ndarray) -> "_Reach":
        return cls(KDTree(centres / radii), radii)

    def holds(self, x: np.ndarray) -> np.ndarray:
        low, high = (np.array([extreme(column) for column in x.T]) / self.radii for extreme in (np.min, np.max))
        if self.centres.query((low + high) / 2, p=np.inf)[0] > 1 + (high - low).max() / 2:
            return np.zeros(len(x), bool)
        return np.isfinite(self.centres.query(x / self.radii, p=np.inf, distance_upper_bound=1)[0])


def _reaches(gp: AnyMap) -> list[_Reach] | None:
    """None if there is no telling."""
    assert gp._content
    if isinstance(gp, GMRF):
        return _lattice_reaches(gp)
    if not isinstance(gp, LocalGridGP | CoupledMap):
        return None
    found, dims = [], gp._content.dims
    for field in gp._content.fields:
        if getattr(field, "prediction", None):
            return None
        store, steps, side = field.store, field.basis.steps[:dims], field.basis.tile_side
        tiles = np.r_[store.nodes.index.members, store.information.index.members][:, :dims]
        nodes = side / 2 + max(_TILES_AROUND * side, 1 - field.basis.support.low)
        found.append(_Reach.around(((tiles + 0.5) * side - 0.5) * steps, nodes * steps))
    return found


def _lattice_reaches(gp: GMRF) -> list[_Reach] | None:
    """A Matern map is its prior beyond its outermost knots."""
    assert gp._content
    if not isinstance(domain := gp._content.domain, LatticeDomain) or any(domain.periods):
        return None
    lattices: list = [lattice for solution in gp._content.solutions() for lattice in solution.space.elements]
    ends = np.array([[axis.knots[[0, -1]] for axis in lattice.axes] for lattice in lattices])
    low, high = np.array([ends[..., 0].min(0) - 1, ends[..., 1].max(0) + 1]) * domain.steps + domain.origin
    return [_Reach.around((low + high)[None] / 2, (high - low) / 2)]


@torch.no_grad()
def _prior_mean(gp: AnyMap, x: np.ndarray) -> np.ndarray:
    assert gp._content
    return mean_values(gp._content.fixed.mean, torch.from_numpy(x).to(gp._content.device)).cpu().numpy()
