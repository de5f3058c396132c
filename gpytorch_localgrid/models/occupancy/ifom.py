"""Information filter occupancy mapping, as Guo and Atanasov formulate it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
from torch import Tensor, nn

from ...occupancy.information_filter import InformationFilter
from ...occupancy.latent_grid import LatentGrid
from ...occupancy.local_recovery import variance_blocks
from ...occupancy.sensor import SensorModel
from ...operators.kronecker_toeplitz import KroneckerToeplitzLinearOperator
from .. import hyperparameters, inputs, stored
from ..guards import atomic, exclusive
from ..lasting import lasting
from ..readings import Reading
from . import ifom_inputs, occupancy_inputs
from .ifom_content import IFOMContent
from .occupancy_map import OccupancyMap


class IFOM(OccupancyMap[IFOMContent]):
    """An occupancy map on a bounded grid of latent values, for any kernel that is a product over the axes.

    Args:
        covar_module: a stationary, separable kernel: an RBF, or a product of 1-D kernels with `active_dims`.
            Lengthscales of 1 to 1.5 cells suit it.
        likelihood: a `GaussianLikelihood`, whose noise is the paper's sigma squared. By default 0.1.
        bounds: the least and greatest coordinates, (2, d). More than a cell beyond them, labelled points are refused,
            and the samples of scans are left out and counted in `num_clipped`.
        resolution: the side of a cell, one or one per axis. The nodes are the cells' centres.
        sensor: how beams become labelled points.
        recovery: "cg" solves for the whole map's mean at the first query after an update. "schur" approximates it
            near each query, and is far less accurate. It can be changed later.
        tolerance: the error allowed in cutting off the kernel, in prior deviations, and in "cg", in posterior ones.
            A query warns if the labels have become too dense or precise for it.
        halo: the lengthscales by which a variance's block of nodes reaches beyond its queries. By default 12, 5 and 3
            in 1-D, 2-D and 3-D.
        memory_limit: the bytes that the map, a query's block or a grid may take. It can be changed later.

    Attributes:
        sensor: the `SensorModel` for scans that bring none. It can be changed at any time.
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import math, gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = gpytorch.kernels.RBFKernel().initialize(lengthscale=0.15)
        >>> gp = lg.IFOM(kernel, bounds=[[-1, -3], [3, 3]], resolution=0.125)
        >>> angles = torch.linspace(-math.pi / 2, math.pi / 2, 181)
        >>> _ = gp.update_ranges(torch.full((181,), 2.0), angles, pose=(0, 0, 0))
        >>> [round(p, 1) for p in gp.probability([[1.0, 0.0], [2.0, 0.0], [-3.0, 0.0]]).tolist()]
        [0.0, 1.0, 0.5]
    """

    _state_keys = OccupancyMap._shared_keys | {"layout", "recovery", "halo", "clipped"}
    _takes_active_dims = True

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        *,
        bounds: Any,
        resolution: float | Sequence[float] | Tensor,
        sensor: SensorModel | None = None,
        recovery: str = "cg",
        tolerance: float = 1e-3,
        halo: float | None = None,
        memory_limit: float = 4e9,
    ) -> None:
        layout = ifom_inputs.checked_layout(bounds, resolution, tolerance)
        super().__init__(covar_module, likelihood, min(layout.steps), sensor, memory_limit)
        self._layout, self._halo, self._clipped = layout, ifom_inputs.checked_halo(halo), 0
        self.recovery = recovery
        variance_blocks(self._grid(), self._halo, memory_limit)  # refuses a kernel or a size now, not with the data

    @property
    def recovery(self) -> str:
        """How means are found: "cg" (the paper's algorithm 1) or "schur" (its proposition 2). It can be set."""
        return self._recovery

    @recovery.setter
    def recovery(self, recovery: str) -> None:
        self._recovery = ifom_inputs.checked_recovery(recovery)

    @property
    @exclusive
    def num_clipped(self) -> int:
        """The samples of scans and images that were left out because they lay outside the bounds."""
        return self._clipped

    @property
    def nodes(self) -> Tensor:
        """The (N, d) latent grid. The last axis runs fastest."""
        return self._grid().nodes()

    @property
    def prior_covariance(self) -> KroneckerToeplitzLinearOperator:
        """The paper's K##, among the `nodes`."""
        return self._grid().prior()

    @property
    @exclusive
    def information_vector(self) -> Tensor:
        """A copy of the paper's gamma (eq. 16), (N,)."""
        return self._statistics().vector.flatten().clone()

    @property
    @exclusive
    def information_matrix(self) -> Tensor:
        """A copy of the paper's Gamma (eq. 16), as a sparse (N, N) tensor."""
        return self._statistics().sparse_matrix(self.memory_limit)

    @exclusive
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Recover the whole map now, which a query would otherwise do. Under "schur" there is nothing to do.

        Args:
            progress: is called with the digits gained and those needed.

        Returns:
            The map itself.
        """
        if (content := self._checked_content()) and self.recovery == "cg":
            content.solve(progress)
        return self

    @atomic
    def reset(self) -> Self:
        """Forget all scans and labels. The grid, the options and `metadata` stay.

        Returns:
            The map itself.
        """
        self._clipped = 0
        return super().reset()

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        """One cell will do, since `_restore` brings the grid."""
        steps = settings["layout"]["steps"]
        return cls(*modules[:2], bounds=[[0] * len(steps), steps], resolution=steps)

    def _note_merged(self, other: Any) -> Self:
        self._clipped += other._clipped
        return super()._note_merged(other)

    def _shape(self) -> tuple[int | None, int | None]:
        return len(self._layout.shape), 1

    def _grid(self) -> LatentGrid:
        if content := self._checked_content():
            return content.grid
        with lasting():
            kernel = hyperparameters.float64_copy(self.covar_module).requires_grad_(False)
            return LatentGrid(kernel, self._layout, self._device(), self.memory_limit)

    def _statistics(self) -> InformationFilter:
        return (self._checked_content() or self._new_content()).statistics

    def _new_content(self) -> IFOMContent:
        occupancy_inputs.check_modules(self.covar_module, self.likelihood)
        return IFOMContent(self._gp_modules(), self._layout, self._halo, self._device(), self.memory_limit)

    def _read_batch(self, x: Any, y: Any, noise: Any, skip_invalid: bool) -> inputs.Batch:
        batch = super()._read_batch(x, y, noise, skip_invalid)
        ifom_inputs.check_inside(self._layout, batch, x)
        return batch

    def _take(self, batch: inputs.Batch) -> Self:
        kept = ~self._layout.outside(batch.x)
        if clipped := len(kept) - int(kept.sum()):
            x, noise = batch.x[kept], None if batch.noise is None else batch.noise[kept]
            low, high = inputs.column_ranges(x) if len(x) else ([], [])
            batch = batch._replace(x=x, y=batch.y[kept], noise=noise, low=low, high=high)
        super()._take(batch)
        self._clipped += clipped
        return self

    def _add(self, batch: inputs.Batch) -> None:
        content = self._checked_content() or self._new_content()
        content.add(batch)
        self._content = content

    def _merge(self, theirs: IFOMContent) -> None:
        content = self._checked_content() or self._new_content()
        content.merge(theirs)
        self._content = content

    def _warn_if_coarse(self, low: list[float], high: list[float], precision: float) -> None:
        assert self._content
        self._content.warn_if_coarse(precision)

    def _read(self, points: Tensor) -> Reading:
        assert self._content
        return self._content.read(points, self.recovery, self.memory_limit)

    def _information(self, points: Tensor) -> Tensor:
        assert self._content
        return self._content.grid.interpolate(self._content.statistics.diagonal, points)

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self.solve()._content
        summary, tensors = content.state() if content else (None, {})
        options = {"recovery": self.recovery, "halo": self._halo, "clipped": self._clipped}
        return options | {"layout": copy.deepcopy(self._layout._asdict()), "content": summary}, tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        layout, content = ifom_inputs.stored_layout(settings["layout"]), None
        halo, recovery = ifom_inputs.checked_halo(settings["halo"]), ifom_inputs.checked_recovery(settings["recovery"])
        clipped = stored.whole(settings["clipped"], "number of clipped samples")
        if settings["content"]:
            content = IFOMContent.restored(
                self._gp_modules(), layout, halo, self._parameter_device(), settings["content"], tensors
            )
        self._layout, self._content, self.recovery = layout, content, recovery
        self._halo, self._clipped = halo, clipped
