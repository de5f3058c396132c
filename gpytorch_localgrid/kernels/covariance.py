"""What a `LocalGridKernel` evaluates to."""

from typing import Any

import gpytorch
import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..grid.basis import WORKSPACE
from ..grid.profile import KernelProfile
from ..models import inputs
from ..models.field import FARTHEST
from ..models.local_grid_gp import LocalGridGP
from .gaussian_space import GaussianSpace
from .lattice import LatticeSpace, Options, choose_spacing
from .point_covariance import PointCovariance
from .raster import Raster
from .stencil_space import StencilSpace


class LocalGridCovariance(PointCovariance):
    """It solves on a lattice of tiles, whose spacing follows the lengthscale."""

    kernel_name = "LocalGridKernel"
    options: Options

    def profile(self) -> KernelProfile:
        """Of an unbatched operator whose points can go on a lattice."""
        if not 1 <= self.x1.shape[-1] <= 3:
            raise ValueError(
                f"A LocalGridKernel solves in 1 to 3 dimensions, but its inputs have {self.x1.shape[-1]}. Select some "
                "with active_dims, put a feature extractor in front, or use the base kernel alone."
            )
        kernel = self._checked_kernel()
        sizes = torch.cat([self.x1, self.x2, self.x1.new_zeros(1, self.x1.shape[-1])]).abs().amax(0).tolist()
        profile = KernelProfile(kernel, len(sizes))
        for size, length in zip(sizes, profile.lengths.tolist(), strict=True):
            if size > 0.01 * FARTHEST * length:
                raise NanError(
                    f"Float64 cannot resolve a lengthscale of {length:.3g} at inputs as large as {size:.3g}. "
                    "Constrain the lengthscale, subtract a nearby origin, or remove the outliers."
                )
            inputs.warn_if_coarse(size, self.options.resolution, 0.4 * length)
        return profile

    def empty_map(self, observed: Tensor) -> LocalGridGP:
        profile = self.profile()
        spacing, noise = self.options.spacing, self.noise.expand(len(self.x1))
        if spacing is None and len(noise):
            spacing = choose_spacing(profile, self.x1, noise, training=False)
        return LocalGridGP(
            _MappedKernel(profile.kernel, self.x1),
            gpytorch.likelihoods.FixedNoiseGaussianLikelihood(self.x1.new_ones(1)),
            gpytorch.means.ZeroMean(),
            spacing=spacing,
            memory_limit=self.options.memory_limit,
        )

    def _product(self, rhs: Tensor) -> Tensor:
        """Through the lattice where that is exact and pays."""
        if not self._on_gaussian_lattice():
            return super()._product(rhs)
        count, space = len(self.x1), self._prior_space(torch.cat([self.x1, self.x2]))
        return space.expand(space.project(torch.nn.functional.pad(rhs, (0, 0, count, 0))))[:count]

    def _on_gaussian_lattice(self) -> bool:
        large = self.matrix_shape.numel() > WORKSPACE // 4
        return (
            large and self.template.is_gaussian and self.x1.shape[-1] <= 3 and bool((self.parameters[..., 0] > 0).all())
        )

    def _prior_space(self, x: Tensor) -> GaussianSpace:
        return GaussianSpace(self.profile(), x, torch.ones_like(x[:, 0]), 0.45, self.options)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        if not (self._same and self._on_gaussian_lattice()):
            return super().zero_mean_mvn_samples(num_samples)

        def draw(entry: LocalGridCovariance) -> Tensor:
            space = entry._prior_space(entry.x1)
            fields = space.expand(space.random_weights(num_samples))
            return fields + entry.noise.sqrt()[:, None] * torch.randn_like(fields) if entry.noise.any() else fields

        return self._each(draw).movedim(-1, 0).contiguous()

    def _system(self) -> LatticeSpace | Raster:
        profile, x, options = self.profile(), self.x1, self.options
        noise = self.noise.expand(len(x))
        may_be_raster = self.template.is_gaussian and options.solver != "iterative"
        if may_be_raster and (raster := Raster.find(profile, x, self.noise)):
            return raster
        spacing = options.spacing or choose_spacing(profile, x, noise, training=True)
        space = (GaussianSpace if self.template.is_gaussian else StencilSpace)(profile, x, noise, spacing, options)
        space.factor  # noqa: B018 (in the caller's grad mode)
        return space


class _MappedKernel(gpytorch.kernels.Kernel):
    """Shows a map only a kernel's values. It would read dimensions from the parts, which may each select columns."""

    def __init__(self, kernel: gpytorch.kernels.Kernel, x: Tensor) -> None:
        with torch.device("cpu"):  # GPyTorch reads the bounds of a constraint that it makes and does not use
            super().__init__(ard_num_dims=x.shape[-1])
        self.device_marker, self._held = torch.nn.Parameter(x.new_zeros(()), requires_grad=False), [kernel]

    @property
    def base_kernel(self) -> gpytorch.kernels.Kernel:
        return self._held[0]

    def forward(self, x1: Tensor, x2: Tensor, **options: Any) -> Any:
        return self.base_kernel.forward(x1, x2, **options)
