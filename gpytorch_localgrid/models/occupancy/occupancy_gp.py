"""The occupancy map on the unbounded lattice."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
from torch import Tensor, nn

from ...grid.profile import KernelProfile
from ...occupancy.sensor import SensorModel
from .. import hyperparameters, inputs, lattice_checks
from ..guards import exclusive
from ..readings import Reading
from . import occupancy_inputs
from .field import OccupancyContent
from .occupancy_inputs import CELLS_PER_LENGTHSCALE
from .occupancy_map import OccupancyMap


class OccupancyGP(OccupancyMap[OccupancyContent]):
    """An occupancy map in 2-D or 3-D, from labelled points, scans and depth images. It needs no bounds.

    A scan only adds to sums. A query solves for what has changed near it, and leaves the rest of the map for later.

    Args:
        covar_module: an RBF kernel. By default its lengthscale is 1.5 cells and its variance 1. `IFOM` takes others.
        likelihood: a `GaussianLikelihood`, whose noise is a label's variance and the square of the probit's scale.
            By default 0.1.
        resolution: the side of a cell. By default 0.1, or two thirds of the given kernel's shortest lengthscale.
        sensor: how beams become labelled points.
        spacing: the distance between lattice nodes, in lengthscales. 0.6 gives the exact GP's latent field. The
            default gives nearly its probabilities, and is several times cheaper.
        memory_limit: the bytes that the map's statistics, or a grid, may take. It can be changed later.

    Attributes:
        sensor: the `SensorModel` for scans that bring none. It can be changed at any time.
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import math, torch
        >>> import gpytorch_localgrid as lg
        >>> gp = lg.OccupancyGP(resolution=0.1)
        >>> angles = torch.linspace(-math.pi / 2, math.pi / 2, 181)
        >>> _ = gp.update_ranges(torch.full((181,), 2.0), angles, pose=(0, 0, 0))
        >>> [round(p, 1) for p in gp.probability([[1.0, 0.0], [2.0, 0.0], [-3.0, 0.0]]).tolist()]
        [0.0, 1.0, 0.5]
    """

    _state_keys = OccupancyMap._shared_keys | {"spacing"}

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel | None = None,
        likelihood: gpytorch.likelihoods.Likelihood | None = None,
        *,
        resolution: float | None = None,
        sensor: SensorModel | None = None,
        spacing: float = 0.8,
        memory_limit: float = 4e9,
    ) -> None:
        if isinstance(covar_module, int | float):
            raise TypeError(f"The first argument is a kernel. For a cell size, write resolution={covar_module}.")
        if covar_module is None:
            resolution = occupancy_inputs.checked_resolution(0.1 if resolution is None else resolution)
            covar_module = occupancy_inputs.default_kernel(CELLS_PER_LENGTHSCALE * resolution)
        super().__init__(covar_module, likelihood, 1.0 if resolution is None else resolution, sensor, memory_limit)
        lattice_checks.check_spacing(spacing)
        self._spacing, lengths = float(spacing), self._profile().lengths
        if resolution is None:
            self._resolution = float(f"{lengths.min() / CELLS_PER_LENGTHSCALE:.6g}")

    @property
    @exclusive
    def nbytes(self) -> int:
        """The bytes of the map's statistics, which are about those of its file."""
        return self._content.field.store.nbytes if self._content else 0

    @exclusive
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Solve the whole map now. This is never required: a query solves what it needs.

        Args:
            progress: is called with the tiles done and the tiles known of.

        Returns:
            The map itself.
        """
        if content := self._checked_content():
            content.field.settle(progress)
        return self

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        return cls(*modules[:2])

    def _profile(self) -> KernelProfile:
        profile = KernelProfile(hyperparameters.float64_copy(self.covar_module), self._shape()[0] or 1)
        if not profile.is_gaussian:
            raise ValueError("OccupancyGP needs an RBF kernel. IFOM takes any kernel that is a product over the axes.")
        return profile

    def _content_for(self, dims: int) -> OccupancyContent:
        if content := self._checked_content():
            return content
        occupancy_inputs.check_modules(self.covar_module, self.likelihood)
        self._profile()
        return OccupancyContent(self._gp_modules(), dims, 1, None, self._device(), self._spacing)

    def _add(self, batch: inputs.Batch) -> None:
        content = self._content_for(batch.x.shape[1])
        content.check_batch(batch, self.memory_limit)
        content.add(batch)
        self._content = content

    def _merge(self, theirs: OccupancyContent) -> None:
        content = self._content_for(theirs.dims)
        content.check_merge(theirs, self.memory_limit)
        content.merge(theirs)
        self._content = content

    def _warn_if_coarse(self, low: list[float], high: list[float], precision: float) -> None:
        assert self._content
        self._content.warn_if_coarse(low, high, precision, query=True)

    def _read(self, points: Tensor) -> Reading:
        assert self._content
        return self._content.field.read(points)

    def _information(self, points: Tensor) -> Tensor:
        assert self._content
        return self._content.field.information(points)

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        summary, tensors = content.state() if content else (None, {})
        return {"spacing": self._spacing, "content": summary}, tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        lattice_checks.check_spacing(settings["spacing"])
        modules, summary = self._gp_modules(), settings["content"]
        self._content = summary and OccupancyContent.restored(modules, None, self._parameter_device(), summary, tensors)
        self._spacing = settings["spacing"]
