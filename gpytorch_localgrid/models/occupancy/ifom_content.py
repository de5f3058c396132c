"""What an `IFOM` holds once it has data, and its answers."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ... import _undo
from ..._errors import warn
from ...occupancy.global_recovery import recover
from ...occupancy.information_filter import InformationFilter
from ...occupancy.latent_grid import LatentGrid, Layout
from ...occupancy.local_recovery import LocalRecovery, variance_blocks
from .. import inputs, stored
from ..hyperparameters import Hyperparameters, Modules, differences
from ..lasting import lasting
from ..map_content import MapContent, check_mergeable
from ..readings import OpenReadings, Reading
from .ifom_inputs import LEAST_TOLERANCE, layout_differences

# The tolerance times the greatest signal-to-noise ratio at a node. Up to this, the cut kernel left the means within a
# tenth of a posterior deviation. The Intel lab reaches 2 to 4 at the defaults.
_MOST_CUT = 10.0


class BlockReading(Reading):
    """Its variances are worked out when they are first needed, or before the map changes."""

    def __init__(self, local: LocalRecovery, points: Tensor, mean: Tensor) -> None:
        self.mean, self._points = mean, points.clone()
        self._variance: Tensor | LocalRecovery = local

    def variance(self) -> Tensor:
        if isinstance(self._variance, LocalRecovery):
            with torch.inference_mode(False), torch.set_grad_enabled(self._points.requires_grad):
                self._variance = self._variance.variance(self._points)
        return self._variance

    def covariance(self, rows: Tensor) -> Tensor:
        if len(rows) > 1:
            raise NotImplementedError(
                "IFOM takes each variance from a block around its query, so it has no joint covariance and no "
                "samples. Use .mean and .variance, or OccupancyGP."
            )
        return self.variance()[rows, None]

    def detach(self) -> None:
        self.variance()


class IFOMContent(MapContent):
    _cut_checked: bool

    def __init__(
        self, modules: Modules, layout: Layout, halo: float | None, device: torch.device, memory_limit: float,
        widths: tuple[int, ...] | None = None,
    ) -> None:  # fmt: skip
        """`widths` are those of a stored map, which must be met before its stencils are made."""
        with lasting():
            super().__init__(Hyperparameters(*modules, 1), len(layout.shape), 1, device)
            self.grid = LatentGrid(self.fixed.kernel, layout, device, memory_limit)
            if widths not in (None, self.grid.widths):
                raise ValueError(stored.OTHER_KERNEL)
            self._blocks = variance_blocks(self.grid, halo, memory_limit)
            self.statistics = InformationFilter(self.grid)
            self._weights, self._solved = torch.zeros_like(self.statistics.vector), False
        self._start_reading()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_readings", "_local")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_reading()

    @property
    def nbytes(self) -> int:
        return self.statistics.stencils.nbytes + 2 * self._weights.nbytes

    def add(self, batch: inputs.Batch) -> None:
        assert self.fixed.noise
        self.warn_if_coarse(batch.resolution)
        y = batch.y[:, 0]
        noise = torch.full_like(y, self.fixed.noise[0]) if batch.noise is None else batch.noise[:, 0]
        self._before_change()
        self.statistics.add(batch.x, y, noise)
        self.count_in(len(y), batch.low, batch.high)

    def merge(self, other: "IFOMContent") -> None:
        found = layout_differences(self.grid.layout, other.grid.layout)
        found += differences(self.fixed.kernel, other.fixed.kernel)
        if not found and self.grid.widths != other.grid.widths:
            found.append(f"the kernel's reach ({self.grid.widths} and {other.grid.widths} nodes)")
        check_mergeable(found, "kernel, bounds and resolution")
        self._before_change()
        self.statistics.merge(other.statistics)
        self.count_in(other.count, other.low, other.high)

    def solve(self, progress: Callable[[int, int], object] | None = None) -> Tensor:
        """(K + Gamma)^-1 gamma, starting from the last one."""
        if not self._solved:
            with lasting():
                self._weights, self._solved = recover(self.statistics, self._weights, progress), True
        return self._weights

    def read(self, points: Tensor, recovery: str, memory_limit: float) -> Reading:
        self._warn_if_cut_short()
        local = self._local
        mean = self.grid.expand(self.solve(), points) if recovery == "cg" else local.schur_mean(points, memory_limit)
        self._readings.add(reading := BlockReading(local, points, mean))
        return reading

    def warn_if_coarse(self, precision: float) -> None:
        layout = self.grid.layout
        for low, high, axis in zip(layout.low, layout.high, self.grid.axes, strict=True):
            if inputs.warn_if_coarse(max(-low, high), precision, axis.step * max(axis.length, 1)):
                return

    def move(self, device: torch.device) -> None:
        if device == self.device:
            return
        self._release()
        statistics, self.device = self.statistics, device
        with lasting():
            self.fixed.move(device)
            for axis in self.grid.axes:
                axis.move(device)
            statistics.vector, statistics.stencils = statistics.vector.to(device), statistics.stencils.to(device)
            self._weights = self._weights.to(device)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        summary = self.counts() | {"solved": self._solved}
        sums = {"vector": self.statistics.vector, "stencils": self.statistics.stencils}
        return summary, sums | {"weights": self._weights.contiguous(), "kernel": self._kernel_values()}

    @classmethod
    def restored(
        cls, modules: Modules, layout: Layout, halo: float | None, device: torch.device,
        summary: dict[str, Any], tensors: dict[str, Tensor],
    ) -> "IFOMContent":  # fmt: skip
        dims = len(layout.shape)
        stored.check_counts(summary, dims)
        vector, weights = (stored.tensor(tensors, name, *layout.shape) for name in ("vector", "weights"))
        stencils = stored.tensor(tensors, "stencils", *[None] * dims, *layout.shape)
        if stencils.numel() and max(stencils.max(), -stencils.min()) > 1.001 * stencils[(0,) * dims].max():
            raise ValueError("The stored stencils are no information matrix: the greatest entry is off the diagonal.")
        content = cls(modules, layout, halo, device, stored.machine_memory(), tuple(stencils.shape[:dims]))
        kernel = content._kernel_values().cpu()
        if (kernel - stored.tensor(tensors, "kernel", len(kernel)).cpu()).abs().max() > 1e-5:
            raise ValueError(stored.OTHER_KERNEL)
        content.statistics.vector.copy_(vector)
        content.statistics.stencils.copy_(stencils)
        content._weights.copy_(weights)
        content.restore_counts(summary)
        content._solved = summary["solved"] is True
        return content

    def _warn_if_cut_short(self) -> None:
        """Once for each state of the statistics."""
        if self._cut_checked:
            return
        peak, tolerance = self.statistics.diagonal.max().item() / self.grid.variance, self.grid.layout.tolerance
        if tolerance * peak > _MOST_CUT:
            enough = 10.0 ** -math.ceil(math.log10(peak))
            warn(
                f"Somewhere the labels are too dense or precise for a tolerance of {tolerance:g}, so the means may be "
                "off by over a tenth of their standard deviation. Check that their noise is realistic"
                + f", or build the map with tolerance={enough:g}" * (enough >= LEAST_TOLERANCE)
                + "."
            )
        self._cut_checked = True

    def _kernel_values(self) -> Tensor:
        return torch.cat([axis.column[: axis.width] for axis in self.grid.axes])

    def _start_reading(self) -> None:
        self._readings = OpenReadings()
        self._local = LocalRecovery(self.statistics, self._blocks)
        self._cut_checked = False

    def _before_change(self) -> None:
        self._release()
        _undo.keep(vars(self))
        self._solved = False

    def _release(self) -> None:
        """Before the statistics change or move."""
        self._readings.detach()
        self._start_reading()
