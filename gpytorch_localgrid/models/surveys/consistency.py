"""Whether new measurements, or another map, agree with a map. Both tests look at standardised residuals.

`against_map` predicts the measurements from the map, which finds another level, unit or sign, on old ground and on new.
`against_neighbours` predicts each from those around it, which finds a field that is rougher or noisier than the kernel.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from scipy.special import bdtrc

from ..coupled.coupled_map import CoupledMap
from ..gmrf.gmrf import GMRF
from ..hyperparameters import mean_values
from ..pitc.online_pitc import OnlinePITC
from .held_out import variance_from_poses
from .repeated_readings import place_means
from .surveying import Measurements, answers, noise_of, shortest_lengths

_NEIGHBOURS = 24
# A reading's own error is a miss beyond 1.96 deviations. The map's error is shared by the readings of a whole area,
# which would then all miss together by chance, so it is allowed more. A gross miss is beyond the third.
_OWN, _SHARED, _GROSS = 1.96, 3.5, 5.0
# The shares of misses and of gross misses that are a disagreement. They are far above a Gaussian's, since one variance
# for both rough and smooth ground gives any real survey heavy tails.
_MISSES, _GROSS_MISSES = 0.25, 0.05
_CHANCE = 1e-3  # of a false alarm from a small sample


class Comparison(NamedTuple):
    """Each is (n, outputs)."""

    errors: np.ndarray
    own: np.ndarray  # the variance of each error that is independent of the others
    shared: np.ndarray  # the rest

    @classmethod
    def joined(cls, parts: list["Comparison"]) -> "Comparison":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def rows(self, chosen: np.ndarray) -> "Comparison":
        return Comparison(*(part[chosen] for part in self))


class Disagreement(NamedTuple):
    """Of one output. `size` and `offset` are the medians over the rows that missed."""

    output: int
    compared: int
    missed: int
    size: float  # in standard deviations
    offset: float  # in the output's unit, with its sign if nearly all have the same
    one_sided: bool


def disagreements(found: Comparison) -> Iterator[Disagreement]:
    for output, (errors, own, shared) in enumerate(zip(*(part.T for part in found), strict=True)):
        sizes, count = np.abs(errors) / np.sqrt(own + shared), len(errors)
        missed, gross = errors**2 > _OWN**2 * own + _SHARED**2 * shared, int((sizes > _GROSS).sum())
        many = missed.sum() > _MISSES * count and bdtrc(missed.sum() - 1, count, 0.1) < _CHANCE
        if many or gross > count / 2 or (gross >= 3 and gross > _GROSS_MISSES * count):
            missed = missed if many else sizes > _GROSS
            one_sided = bool(abs(np.sign(errors[missed]).mean()) > 0.8)
            offset = np.median(errors[missed] if one_sided else np.abs(errors[missed]))
            yield Disagreement(output, count, int(missed.sum()), np.median(sizes[missed]), offset, one_sided)


@torch.no_grad()
def against_map(gp: Any, rows: Measurements, poses: np.ndarray | None = None) -> Comparison:
    posterior = gp(rows.x)
    errors = rows.y - posterior.mean.numpy().reshape(rows.y.shape)
    own = np.nan_to_num(noise_of(gp, rows)) + variance_from_poses(gp, rows.x, poses)
    # Variances are slow in 3-D, and cannot make a miss of an error that the noise explains.
    doubtful, shared = (errors**2 > _OWN**2 * own).any(1), np.zeros_like(errors)
    if doubtful.any():
        shared[doubtful] = answers(gp, rows.x[doubtful]).std ** 2
    return Comparison(errors, own.clip(1e-300), shared)


@torch.no_grad()
def against_neighbours(gp: Any, rows: Measurements, x: np.ndarray) -> Comparison | None:
    """The places at `x` against the rows at other places nearby, by the dense GP with the map's kernel and mean.

    None if the map's errors are not independent, as with a magnetometer or uncertain poses.
    """
    if isinstance(gp, CoupledMap) or np.isnan(noise_of(gp, rows)).any():
        return None
    content, places, lengths = gp._content, place_means(gp, rows), shortest_lengths(gp)
    tree = KDTree(places.x / lengths, balanced_tree=False, compact_nodes=False)
    nearest = tree.query(x / lengths, range(1, min(_NEIGHBOURS + 1, len(places.x)) + 1))[1]
    points, y, noise = (torch.from_numpy(np.asarray(part)[nearest]).to(content.device) for part in places)
    errors = y - mean_values(content.fixed.mean, points.flatten(0, 1)).unflatten(0, nearest.shape)
    if isinstance(gp, GMRF):  # it takes detail within a cell for noise
        local = content.domain.local(points.flatten(0, 1))
        detail = torch.stack([content.domain.unresolved(local, fields) for fields in content.fields], 1)
        noise = noise + detail.unflatten(0, nearest.shape)
    origin = 0 if isinstance(gp, OnlinePITC) else points[:, :1]  # only its kernel may depend on the position
    kernel = content.fixed.kernel((points - origin)[:, None]).to_dense()
    inverse = torch.linalg.inv(kernel + torch.diag_embed(noise.mT + 1e-9 * kernel[..., :1, 0]))[..., 0, :]
    variance = 1 / inverse[..., 0]
    left_out = variance * (inverse * errors.mT).sum(-1)
    # With few neighbours, a place's error is mostly that of the mean, which `against_map` allows more.
    shared = variance * (variance > kernel[..., 0, 0] / 2)
    return Comparison(*(part.cpu().numpy() for part in (left_out, variance - shared, shared)))


def between_maps(gp: Any, other: Any, count: int) -> Comparison:
    """The other's means against this map's, at up to `count` places that the other has measured."""
    x = _measured_places(other, count)
    mean, std, _ = answers(other, x)
    found = against_map(gp, Measurements(x, mean, None))
    return found._replace(shared=found.shared + std**2)


def _measured_places(gp: Any, count: int) -> np.ndarray:
    """Nodes or cells, drawn in proportion to their information, much as rows would be."""
    content, rng = gp._content, np.random.default_rng(0)
    if isinstance(gp, OnlinePITC):
        support = gp.support.cpu().numpy()
        return support[np.argsort(answers(gp, support).std[:, 0])[: min(count, -(-len(support) // 2))]]
    if isinstance(gp, GMRF):
        cells = content.sums[0].joined()[0]
        return content.domain.corner_points(cells).mean(1).cpu().numpy()[rng.permutation(len(cells))[:count]]
    store = content.fields[0].store
    weights = store.information.channel(0)[1 : len(store.information) + 1].clamp(min=0).cpu().numpy()
    drawn = np.unique(rng.choice(weights.size, count, p=weights.ravel() / weights.sum()))
    tiles, within = np.divmod(drawn, weights.shape[1])
    side = store.basis.tile_side
    nodes = store.information.index.members[tiles] * side + np.c_[np.unravel_index(within, (side,) * store.basis.dims)]
    return (nodes * store.basis.steps)[:, : content.dims]
