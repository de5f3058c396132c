"""What a GMRF holds once it has data: its fixed hyperparameters, its domain, and the sums of each output."""

import math
from typing import Any

import numpy as np
import torch
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean, ZeroMean
from torch import Tensor, nn

from ... import _undo
from ..._errors import MapSizeError, warn
from ...spde.elements import Domain
from ...spde.fields import Field, fields_of
from ...spde.lattice_domain import LatticeDomain
from ...spde.mesh import MeshDomain
from ...spde.space import Space
from ...spde.spacing import longest_length
from ...spde.sums import Sums
from .. import inputs, stored
from ..hyperparameters import Hyperparameters, about_mean, differences, mean_values, measurement_noise, show
from ..lasting import lasting
from ..map_content import MapContent, check_mergeable
from .fields import fields_by_output, total_variance
from .solution import Solution

# As a share of the prior variance. Less would leave nothing of the prior in a float64 sum with its inverse.
LEAST_NOISE = 1e-12
# `MeshDomain.condition` at which rounding reaches about 0.1% of a variance, and at which it leaves nothing of it.
_DOUBTFUL_MESH, _HOPELESS_MESH = 1e11, 1e14


class GMRFContent(MapContent):
    """Nothing is solved until it is asked for, and then once for all the data that came since."""

    def __init__(self, fixed: Hyperparameters, domain: Domain, outputs: int, device: torch.device) -> None:
        super().__init__(fixed, domain.dims, outputs, device)
        self.domain = domain
        self.extent: list[np.ndarray] = []
        self.sums: list[Sums] = []
        self.log_noise = 0.0  # the sum over all measurements
        self._warned = False
        self.move(device)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_spaces": None, "_solutions": None}

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for sums in self.sums for part in sums.joined())

    def move(self, device: torch.device) -> None:
        self.fixed.move(device)
        self.device, self.sums = device, [sums.to(device) for sums in self.sums]
        with torch.inference_mode(False):
            self.fields = [
                list(map(self.domain.local_field, fields))
                for fields in fields_by_output(self.fixed.kernel, self.outputs)
            ]
        self._spaces: list[Space] | None = None
        self._solutions: list[Solution] | None = None

    def add(self, batch: inputs.Batch, memory_limit: float) -> None:
        points = self.domain.local(batch.x)
        cells, weights = self.domain.locate(points)
        extent = self._checked_extent(cells, memory_limit)
        errors = about_mean(self.fixed.mean, batch.x, batch.y)
        self._check_mean_repeats(batch.x[:16])
        given, sums, log_noise = measurement_noise(self.fixed.likelihood, batch.noise).expand(errors.shape), [], 0.0
        for output, fields in enumerate(self.fields):
            noise = given[:, output] + self.domain.unresolved(points, fields)
            noise = noise.clamp(min=LEAST_NOISE * total_variance(fields))
            sums.append(Sums.of(cells, weights, errors[:, output], noise))
            log_noise += noise.log().sum().item()
        self._include(sums, extent, log_noise)
        self.count_in(len(points), batch.low, batch.high)

    def merge(self, other: "GMRFContent", memory_limit: float) -> None:
        check_mergeable(differences(self.fixed.kernel, other.fixed.kernel), "kernel")
        if (mine := _cells_of(self.domain)) != (theirs := _cells_of(other.domain)):
            raise ValueError(
                f"The maps cannot be merged: their nodes differ ({_both(mine, theirs)}). Start "
                "the second as copy.deepcopy(first).reset()."
            )
        sums = [each.to(self.device) for each in other.sums]
        cells = sums[0].joined()[0]
        extent = self._checked_extent(cells, memory_limit)
        # Means that agree to six digits can still differ by more than the noise.
        if _is_linear(self.fixed.mean, self.domain) and _is_linear(other.fixed.mean, self.domain):
            corners = self.domain.corner_points(cells)
            points = corners.flatten(0, 1)
            offsets = mean_values(other.fixed.mean, points.to(other.device)).to(self.device)
            offsets = (offsets - mean_values(self.fixed.mean, points)).expand(-1, self.outputs)
            sums = [each.shifted(offsets[:, k].reshape(corners.shape[:2])) for k, each in enumerate(sums)]
        else:
            check_mergeable(self.fixed.mean_differences(other.fixed), "mean")
        self._include(sums, extent, other.log_noise)
        self.count_in(other.count, other.low, other.high)

    def solutions(self) -> list[Solution]:
        with lasting():
            if self._spaces is None:
                self._spaces = [
                    Space(self.domain.elements(self.extent, fields, self.device), fields, self.device)
                    for fields in self.fields
                ]
            if self._solutions is None:
                parts = zip(self._spaces, self.fields, self.sums, strict=True)
                self._solutions = [Solution(self.domain, *part) for part in parts]
        return self._solutions

    def warn_if_coarse(self, low: list[float], high: list[float], resolution: float, query: bool) -> None:
        """Whether coordinates in this range and precision are too coarse for the map."""
        if resolution < 1e-10 or self._warned:
            return
        lengths = torch.stack([field.lengths for field in fields_of(self.fixed.kernel)]).amin(0) / 2
        for axis, step in enumerate(getattr(self.domain, "steps", lengths.tolist())):
            # A query far from all data gets the prior, wherever exactly it is.
            size = min(max(-low[axis], high[axis]), max(-self.low[axis], self.high[axis]) if query else math.inf)
            self._warned = self._warned or inputs.warn_if_coarse(size, resolution, step)

    def warn_if_unfit(self) -> None:
        """Whether the nodes are too wide or too fine for the kernel. A mesh that cannot be solved is refused."""
        if isinstance(domain := self.domain, MeshDomain):
            return _check_mesh(domain, [field for fields in self.fields for field in fields])
        assert isinstance(domain, LatticeDomain)
        for field, multiples in (pair for fields in self.fields for pair in zip(fields, domain.multiples, strict=True)):
            cells = np.array(field.lengths.tolist()) / multiples
            if cells.min() < 0.5:
                fault = "wide that the lattice cannot follow the field. Use a spacing under half the lengthscale"
            elif cells.max() > 2 * longest_length(field):
                fault = "fine that rounding affects the variances. Use a wider spacing, or a lower nu"
            else:
                continue
            message = f"A lengthscale spans {show(cells.round(2))} cells, which are so {fault}."
            return warn(message)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        summary = self.counts() | {"log_noise": self.log_noise}
        parts = [sums.joined() for sums in self.sums]
        return summary, {"cells": parts[0][0], "moments": torch.stack([moments for _, moments in parts])}

    def restore(self, summary: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        stored.check_counts(summary, self.dims)
        stored.number(summary["log_noise"], "sum of the log noise")
        cells, moments = (tensors[name].to(self.device, copy=True) for name in ("cells", "moments"))
        sums = [Sums(cells, own, self.domain.corners + 1) for own in moments]
        self._include(sums, self.domain.widened([], cells), summary["log_noise"])
        self.restore_counts(summary)
        try:
            self.check_size(self.extent, stored.machine_memory())
        except MapSizeError as error:
            size = str(error).partition(", and the memory limit")[0]
            raise MapSizeError(f"{size}, which is more memory than this machine has.") from None

    def check_size(self, extent: list[np.ndarray], memory_limit: float) -> None:
        for fields in self.fields:
            self.domain.check_size(extent, fields, memory_limit, self.outputs)

    def _check_mean_repeats(self, x: Tensor) -> None:
        if not isinstance(domain := self.domain, LatticeDomain) or not any(domain.periods):
            return
        shifts = torch.diag(
            x.new_tensor([(p or 0) * step for p, step in zip(domain.periods, domain.steps, strict=True)])
        )
        here, *there = (mean_values(self.fixed.mean, x + shift) for shift in (0, *shifts))
        spread = math.sqrt(min(map(total_variance, self.fields)))
        if any((values - here).abs().max() > 1e-4 * spread for values in there):
            raise ValueError(
                "The prior mean does not repeat along the periodic axis, so the map would jump there. Nothing was "
                "changed. Use a constant mean, or set a linear mean's slope on that axis to zero, as fit does."
            )

    def _checked_extent(self, cells: Tensor, memory_limit: float) -> list[np.ndarray]:
        extent = self.domain.widened(self.extent, cells)
        if not self.count or not _same_extent(extent, self.extent):
            self.check_size(extent, memory_limit)
        return extent

    def _include(self, sums: list[Sums], extent: list[np.ndarray], log_noise: float) -> None:
        self._solutions = None  # before the note, which would hold on to their factors
        _undo.keep(vars(self))
        for mine, more in zip(self.sums, sums, strict=False):
            mine.add(more)
        if not _same_extent(extent, self.extent):
            self._spaces = None
        self.sums, self.extent = self.sums or sums, extent
        self.log_noise += log_noise


def _same_extent(one: list[np.ndarray], other: list[np.ndarray]) -> bool:
    return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in zip(one, other, strict=False))


def _check_mesh(domain: MeshDomain, fields: list[Field]) -> None:
    condition, vertex = max(map(domain.condition, fields))
    fault = (
        f"The mesh's triangles are so thin or small beside the lengthscale, most of all at ({show(vertex)}), that "
        f"rounding {'affects' if condition < _HOPELESS_MESH else 'would ruin'} the variances. Remove slivers, such as "
        "those along the hull of a Delaunay triangulation, and vertices that nearly meet, or use nu = 1."
    )
    if condition >= _HOPELESS_MESH:
        raise ValueError(f"{fault} Nothing was changed.")
    if condition >= _DOUBTFUL_MESH:
        warn(fault)


def _cells_of(domain: Domain) -> Any:
    """What two maps must share. Their padding and coarser fields only matter to a solve."""
    return (domain.steps, domain.origin, domain.periods) if isinstance(domain, LatticeDomain) else domain


def _both(mine: Any, theirs: Any) -> str:
    if _describe(mine) != _describe(theirs):
        return f"{_describe(mine)}, and {_describe(theirs)}"
    if not isinstance(mine, MeshDomain):
        return f"spacing {mine[0]} from {mine[1]}, and {theirs[0]} from {theirs[1]}"
    one, other = mine.state()[1], theirs.state()[1]
    name = "triangles" if one["vertices"].equal(other["vertices"]) else "vertices"
    row = int((one[name] != other[name]).any(1).nonzero()[0])
    return f"row {row} of the meshes' {name} is {one[name][row].tolist()} and {other[name][row].tolist()}"


def _describe(cells: Any) -> str:
    if isinstance(cells, MeshDomain):
        return f"a mesh of {len(cells.vertices):,} vertices in {len(cells.triangles.corners):,} triangles"
    steps, origin, periods = cells
    return f"spacing {show(steps)} from {show(origin)}" + (f" with periods of {periods} cells" if any(periods) else "")


def _is_linear(mean: nn.Module, domain: Domain) -> bool:
    """Hat functions hold a linear function exactly, unless it has to go round a periodic axis."""
    if isinstance(mean, MultitaskMean):
        return all(_is_linear(part, domain) for part in mean.base_means)
    return type(mean) in (ZeroMean, ConstantMean) or (
        type(mean) is LinearMean and not any(getattr(domain, "periods", ()))
    )
