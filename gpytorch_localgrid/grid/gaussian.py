"""The RBF kernel's own basis, whose whole information matrix is one scalar field.

With phi_j(x) = c exp(-|x - u_j|^2 / l^2) and independent unit weights, the field has the RBF prior.
A product of two such functions is a Gaussian about their midpoint, so

    A[i, j] = delta_ij + exp(-|u_i - u_j|^2 / 2 l^2) g((u_i + u_j) / 2),
    g(z) = c^2 sum_t exp(-2 |x_t - z|^2 / l^2) / noise_t.

Midpoints lie on the lattice of half the spacing, whose 2^d sub-lattices are the stored channels.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .. import _compiled
from . import gaussian_loops as loops
from . import moments, separable
from .basis import VECTOR, WORKSPACE, Basis, Entries
from .footprint import Footprint, box, flatten, on_device, padded_tile
from .groups import Groups
from .profile import KernelProfile
from .tiles import TileArray, gather

# Gaussians are cut at exp(-35), the rounding error of float64. A looser cut makes A indefinite
# once a parked sensor has piled up enough information in one place.
CUT = 35.0
# Past this diagonal of A, windows stop growing and rounding begins to show beside the prior.
_MOST_INFORMATION = 1e10
# Precise data carry further: posterior correlations decay more slowly as the diagonal of A grows. This halo, in
# lengthscales, is enough for scattered data. It is scaled by what a window costs in each dimension.
_HALO_AT_ONE, _HALO_PER_DECADE = 2.0, 0.55
_HALO_SCALE = {1: 3.0, 2: 1.0, 3: 0.85}
_WIDEST_HALO = {1: 96, 2: 24, 3: 8}


def aliasing(spacing: float) -> float:
    """The kernel's spectrum at the highest frequency that the lattice holds.

    Times the diagonal of A, this is roughly the error of the mean in posterior standard deviations.
    """
    return math.exp(-0.5 * (math.pi / spacing) ** 2)


def most_information(spacing: float) -> float:
    """The diagonal of A up to which the mean stays within a tenth of a standard deviation."""
    return 0.3 / max(aliasing(spacing), 0.3 / _MOST_INFORMATION)


def default_spacing(dims: int, signal_to_noise: float) -> float:
    """The widest spacing that stays exact at 100 measurements per lengthscale^d. In 1-D, finer costs nothing."""
    if dims == 1:
        return 0.4
    fitting = (h for h in (0.6, 0.55, 0.5) if 100 * h**dims * signal_to_noise * aliasing(h) < 0.05)
    return next(fitting, 0.45)


class GaussianBasis(Basis):
    name = "gaussian"
    node_channels = 2
    white = True
    cut = CUT

    def __init__(self, profile: KernelProfile, steps: np.ndarray) -> None:
        super().__init__(profile, steps)
        if self.spacing < 0.29:
            raise ValueError(
                f"An RBF map gains nothing from a spacing below 0.3 lengthscales, but got {self.spacing:.2g}."
            )
        self.channels, self._halo_scale = 2**self.dims, _HALO_SCALE[self.dims] / self.spacing
        self.height = math.sqrt(profile.variance * np.prod(self.ratios * math.sqrt(2 / math.pi)))
        self.node_reach = math.sqrt(self.cut) / self.ratios.min()
        self.information_reach = self.node_reach / math.sqrt(2) + 0.5
        self.support = padded_tile(self.dims, math.floor(self.node_reach + 0.5))
        self.vector_footprint = Footprint(self.support.nodes, VECTOR)
        margin = math.floor(2 * self.information_reach)
        halves = box(-margin, 2 * self.tile_side - 2 + margin, self.dims)
        self.information_footprint = Footprint(halves // 2, flatten(halves % 2, 2))
        self.function = loops.Bump(self.support.low, self.support.side, 1, self.ratios**2)
        self.square = loops.Bump(-margin, 2 * (self.tile_side + margin) - 1, 2, self.ratios**2 / 2)

    @property
    def rows_at_once(self) -> int:
        return WORKSPACE // 4 // self.square.width ** max(self.dims - 1, 1)

    def entries(self, offsets: np.ndarray) -> Entries:
        exponent = 0.5 * np.square(offsets * self.ratios).sum(1)
        scale = np.exp(-np.minimum(exponent, self.cut)) * (exponent < self.cut)
        return Entries((exponent == 0).astype(float), scale, flatten(offsets % 2, 2), offsets // 2)

    def coupling_radius(self, peak: float) -> int:
        return self.nodes_in(math.sqrt(2 * min(math.log(max(peak, 1) * 1e5), self.cut)))

    def halo(self, peak: float) -> int:
        lengthscales = _HALO_AT_ONE + _HALO_PER_DECADE * math.log10(min(max(peak, 100), _MOST_INFORMATION))
        return min(round(lengthscales * self._halo_scale), _WIDEST_HALO[self.dims])

    def wider_halos(self, halo: int) -> range:
        step = 2 if self.dims == 3 else 3
        return range(halo + step, min(halo + 4 * step, _WIDEST_HALO[self.dims]) + 1, step)

    def most_peak(self, halo: int) -> float:
        if halo == self.halo(math.inf):
            return math.inf
        return 10 ** (((halo + 0.5) / self._halo_scale - _HALO_AT_ONE) / _HALO_PER_DECADE)

    def overlap(self, peak: float) -> int:
        return self.halo(peak) if self.dims == 1 else self.halo(peak) // 2

    def evaluate(self, local: Tensor, footprint: Footprint) -> Tensor:
        if _compiled.applies(local):
            nodes = footprint.nodes, footprint.low, footprint.side
            return torch.from_numpy(loops.evaluate(local.numpy(), self.function.rates, *nodes, self.height))
        axes = separable.bumps(local, self.function._replace(low=footprint.low, width=footprint.side))
        places = on_device(footprint.nodes - footprint.low, local)
        return math.prod(
            (axes[axis][..., places[:, axis]] for axis in range(1, self.dims)),
            start=self.height * axes[0][..., places[:, 0]],
        )

    def summarise_runs(self, local: Tensor, precision: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        return (
            separable.splat(separable.bumps(local, self.square), precision[..., None] * self.height**2)[..., 0],
            separable.splat(separable.bumps(local, self.function), weighted[..., None] * self.height)[..., 0],
        )

    def summarise(self, groups: Groups, precision: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        if not _compiled.applies(precision):
            return super().summarise(groups, precision, weighted)
        information = np.zeros((len(groups.tiles), len(self.information_footprint)))
        vector = np.zeros((len(groups.tiles), len(self.vector_footprint)))
        local, starts, counts = groups.local.numpy(), groups.starts, np.diff(groups.starts)
        amounts, heights = (precision.numpy(), weighted.numpy()), (self.height**2, self.height)
        crowded = (counts >= moments.LEAST_POINTS) & (self.dims == 2 and self.ratios.max() <= moments.WIDEST_SPACING)
        bumps, results = (self.square, self.function), (information, vector)
        expansions = [moments.expansion(bump) for bump in bumps] if crowded.any() else []

        def work(first: int, last: int) -> None:
            for bump, amount, height, result in zip(bumps, amounts, heights, results, strict=True):
                loops.splat(
                    local, starts[first:], (counts * ~crowded)[first:], *bump, amount, height, result[first:last]
                )
            for tile in first + np.flatnonzero(crowded[first:last]):
                rows = slice(starts[tile], starts[tile + 1])
                patches = moments.splat(local[rows], (amounts[0][rows], amounts[1][rows]), expansions)
                information[tile], vector[tile] = heights[0] * patches[0], heights[1] * patches[1]

        _compiled.parallel_ranges(work, (counts + 10) * np.where(crowded, 80, 100 + information.shape[1] // 10))
        return torch.from_numpy(information), torch.from_numpy(vector)

    def combine(self, groups: Groups, nodes: TileArray) -> Tensor:
        return self.smoothed(groups, nodes, self.support, self.function, self.height)

    def smoothed(self, groups: Groups, array: TileArray, box: Footprint, bump: loops.Bump, height: float) -> Tensor:
        """At each point, the sum of the stored values in a box around its tile, each times its Gaussian."""
        table = array.locate(groups.tiles, box)
        if not _compiled.applies(groups.local):
            parts = []
            for tiles, rows, real in groups.bundles(self.rows_at_once):
                values = gather(array.data, table[tiles], box)[..., None] * height
                parts.append(separable.interpolate(separable.bumps(groups.local[rows], bump), values)[..., 0][real])
            return torch.cat(parts)
        local, field = groups.local.numpy(), np.empty(len(groups.local))

        def work(first: int, last: int) -> None:
            values = array.data.numpy(), table[first:last], box.which, box.column
            loops.combine(local, groups.starts[first:], *bump, *values, height, field)

        _compiled.parallel_ranges(work, (np.diff(groups.starts) + 10) * len(box) // 5)
        return torch.from_numpy(field)
