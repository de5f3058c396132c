"""What the magnetic and the noisy-input maps share: readings whose numbers are tied to each other."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..._errors import warn
from ...grid.profile import KernelProfile
from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...solvers.fixed_point import Convergence
from .. import hyperparameters, inputs, lattice_checks, stored
from ..base_map import BaseMap, shaped_like
from ..field import warn_unresolved
from ..guards import atomic_merge, exclusive
from ..inputs import Batch, as_tensor
from ..posterior import interleaved_posterior
from ..readings import PriorReading, Reading
from .content import CoupledContent, Design
from .pose_batches import PoseErrors, Poses, pose_numbers
from .reading import CoupledReading

# Noise below this share of the prior variance is raised to it: float64 would lose the prior beside it.
_LEAST_NOISE = 1e-9


class CoupledMap(BaseMap[CoupledContent]):
    """A map whose outputs, or whose readings, share one system of equations.

    Attributes:
        convergence: how the last update's iteration ended, with a `NoisyInputLikelihood`; otherwise None.
    """

    _takes_pose_errors = True

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        mean_module: gpytorch.means.Mean | None,
        spacing: float | None,
        memory_limit: float,
    ) -> None:
        super().__init__(covar_module, likelihood, mean_module, memory_limit)
        if spacing is not None:
            lattice_checks.check_spacing(spacing)
        self._spacing = None if spacing is None else float(spacing)
        self.convergence: Convergence | None = None
        self._profile(self._shape()[0] or 1)

    @atomic_merge
    def merge(self, other: Any) -> Self:
        """Add another map's measurements. The other keeps its answers.

        The kernels, means and lattices must agree. The noise may differ: each reading keeps the noise it came with.
        In both maps, the noise that the latest poses' errors add is fixed from now on.

        Args:
            other: another map of the same class.

        Returns:
            The map itself.

        Raises:
            TypeError: the other is of another class.
            ValueError: the maps differ in what they must share, or in their coordinates. The message gives both values.
            MapSizeError: the result would outgrow `memory_limit`.
        """
        if (theirs := self._content_to_merge(other)) is None:
            return self._note_merged(other)
        spacing = self._spacing or theirs.design.spacing
        content = self._checked_content() or self._new_content(theirs.dims, theirs.outputs, spacing)
        was_resolved = not content.outgrown()
        content.merge(theirs, self.memory_limit)
        self._content = content
        self._note_merged(other)
        if was_resolved and (field := content.outgrown()):
            warn_unresolved(field.basis)
        return self

    @exclusive
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Solve the whole map now.

        This is never required. After small updates, a query solves only near them, and the whole now and then.

        Args:
            progress: is called with the fields done and their number, which is 1 or 2.

        Returns:
            The map itself.
        """
        fields = content.fields if (content := self._checked_content()) else []
        for done, field in enumerate(fields, 1):
            field.solve()
            if progress:
                progress(done, len(fields))
        return self

    @exclusive
    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the field. Call it as `gp(x)`.

        It is differentiable with respect to x. Its means and variances are always as of this call, but a joint
        covariance or samples must be asked for before the next update.

        Args:
            x: positions, (..., n, d); in 1-D also (n,).

        Returns:
            In the dtype and on the device of x: for a scalar field a `MultivariateNormal` whose mean is (..., n), and
                for a magnetic one a `MultitaskMultivariateNormal` whose mean is (..., n, components), in world axes.

        Raises:
            ValueError: x has the wrong number of columns, or is not finite.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        content, x, points = self._queried(x)
        reading: Reading = CoupledReading(content, points) if len(points) else PriorReading(torch.sum, points)
        mean = reading.mean.reshape(-1, content.outputs) + hyperparameters.mean_values(content.fixed.mean, points)
        tracked = points.requires_grad and torch.is_grad_enabled()
        return interleaved_posterior(
            shaped_like(mean, x, content.outputs), reading, content.outputs, tracked, self._lock
        )

    @exclusive
    def _jacobians(self, x: Any) -> Tensor:
        """Of the mean, (..., n, outputs, d)."""
        content, x, points = self._queried(x)
        slopes = points.new_zeros(0, content.outputs, content.dims)
        if len(points):
            slopes = torch.cat([field.jacobian(content.placed(points)) for field in content.fields], 1)
            slopes = slopes[..., : content.dims] + content.mean_slopes(points)
        return slopes.reshape(*x.shape[:-1], *slopes.shape[1:]).to(x)

    @abstractmethod
    def _design(self, dims: int, outputs: int | None, spacing: float | None) -> Design: ...

    def _profile(self, dims: int) -> KernelProfile:
        name, modules = type(self).__name__, self._gp_modules()
        if not isinstance(self.likelihood, gpytorch.likelihoods.GaussianLikelihood):
            raise TypeError(f"{name} takes a GaussianLikelihood or a NoisyInputLikelihood, with one noise for all.")
        if hyperparameters.declared_outputs(*modules):
            raise ValueError(f"{name} has one kernel and one noise, so its modules can have no batch_shape.")
        parts = list(self.covar_module.modules())
        if any(isinstance(part, gpytorch.kernels.LinearKernel) for part in parts):
            raise ValueError(f"{name} needs an RBF kernel alone. For a magnetic map, earth_std is the linear part.")
        profile = KernelProfile(hyperparameters.float64_copy(self.covar_module), dims)
        if not profile.is_gaussian:
            raise ValueError(f"{name} needs an RBF kernel, not {profile.name}.")
        return profile

    def _new_content(self, dims: int, outputs: int | None, spacing: float | None) -> CoupledContent:
        modules = self._checked_modules()
        return CoupledContent(modules, self._design(dims, outputs, spacing), self._device())

    def _queried(self, x: Any) -> tuple[CoupledContent, Tensor, Tensor]:
        """The content, which for an empty map is the prior; x as (..., n, d); and its points as (n, d) in float64."""
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        x, points, low, high = self._read_queries(x)
        if content and len(points):
            lattice_checks.warn_if_coarse(low, high, torch.finfo(x.dtype).eps, content.steps, content)
        return content or self._new_content(x.shape[-1], None, self._spacing or 0.5), x, points

    def _read_poses(self, x: Any, y: Any, noise: Any, groups: Any, skip_invalid: bool) -> tuple[Batch, Tensor, int]:
        """The valid rows, each one's pose, and the number of poses given. x may be (poses, sensors, d)."""
        x, y, noise = as_tensor(x, "x"), as_tensor(y, "y"), None if noise is None else as_tensor(noise, "noise")
        numbers = None
        if x.dim() == 3:
            if groups is not None or y.shape[:2] != x.shape[:2]:
                raise ValueError(
                    f"x holds {len(x):,} poses of {x.shape[1]} sensors, so y must start with that shape too, not "
                    f"{tuple(y.shape)}, and there are no groups to give."
                )
            if noise is not None and noise.numel() > 1:
                if noise.shape != x.shape[:2]:
                    raise ValueError(f"noise must be one variance or {tuple(x.shape[:2])}, not {tuple(noise.shape)}.")
                noise = noise.flatten()
            numbers = torch.arange(len(x), device="cpu").repeat_interleave(x.shape[1])
            x, y = x.flatten(0, 1), y.flatten(0, 1)
        batch = self._read_batch(x, y, noise, skip_invalid)
        rows = len(batch.x) + batch.skipped
        if numbers is None:
            numbers = torch.arange(rows, device="cpu") if groups is None else pose_numbers(groups, rows)
        if batch.noise is not None and (batch.noise != batch.noise[:, :1]).any():
            raise ValueError("noise must be the same for all components of a reading: one variance, or one per row.")
        numbers = numbers.to(batch.x.device)
        return batch, numbers if batch.kept is None else numbers[batch.kept], int(numbers.max()) + 1 if rows else 0

    def _pose_errors(self, count: int, groups: Any, input_covar: Any, centres: Any) -> PoseErrors | None:
        content = self._checked_content()
        likelihood = content.fixed.likelihood if content else hyperparameters.float64_copy(self.likelihood)
        if not isinstance(likelihood, NoisyInputLikelihood):
            if not (groups is None and input_covar is None and centres is None):
                raise ValueError(
                    "groups, input_covar and centres describe errors of poses: use a NoisyInputLikelihood."
                )
            return None
        shifts = likelihood.input_covar if input_covar is None else NoisyInputLikelihood(input_covar).input_covar
        parts = (shifts, likelihood.orientation_covar, None if centres is None else as_tensor(centres, "centres"))
        moved: list[Any] = [part if part is None else part.detach().to(self._device(), torch.float64) for part in parts]
        return PoseErrors(count, moved[0], moved[1], moved[2])

    @torch.no_grad()
    def _take(self, batch: Batch, numbers: Tensor, errors: PoseErrors | None, redundancy: float = 1.0) -> Self:
        if len(batch.x):
            dims = batch.x.shape[1]
            content = self._checked_content() or self._new_content(dims, batch.y.shape[1], self._spacing)
            if errors:
                errors.check(dims)
            content.check_batch(batch, self.memory_limit)
            y = hyperparameters.about_mean(content.fixed.mean, batch.x, batch.y)
            assert content.fixed.noise
            noise = y.new_full((len(y),), content.fixed.noise[0]) if batch.noise is None else batch.noise[:, 0]
            precision = (redundancy * noise).clamp(min=_LEAST_NOISE * content.fields[0].scale ** 2).reciprocal()
            was_resolved = not content.outgrown()
            content.readings.detach()
            if errors and content.iteration:
                poses = Poses.of(batch.x, y, precision, numbers, errors)
                self.convergence = content.iteration.add(poses, self.memory_limit)
            else:
                content.add(batch.x, y, precision)
            content.count_in(len(y), batch.low, batch.high)
            self._content = content
            self._skipped += batch.skipped
            self._warn(content, was_resolved)
        else:
            self._skipped += batch.skipped
        return self

    def _warn(self, content: CoupledContent, was_resolved: bool) -> None:
        if was_resolved and (field := content.outgrown()):
            warn_unresolved(field.basis)
        if self.convergence and not self.convergence.converged:
            warn(
                f"The slopes that turn pose errors into noise did not settle in {self.convergence.iterations} "
                f"iterations (the last moved them by {self.convergence.error:.2g} of their size). The readings are in "
                "the map, with the last slopes. The errors may be too large beside the lengthscale for a linear model."
            )

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        summary, tensors = content.state() if content else (None, {})
        return {"spacing": self._spacing, "content": summary}, tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if settings["spacing"] is not None:
            lattice_checks.check_spacing(settings["spacing"])
        modules, summary = self._gp_modules(), settings["content"]
        if summary:
            self._check_design(Design(**summary["design"]), len(summary["low"]))
        self._content = summary and CoupledContent.restored(modules, self._parameter_device(), summary, tensors)
        self._spacing, self.convergence = settings["spacing"], None

    def _check_design(self, design: Design, dims: int) -> None:
        """A stored one. Its numbers may be its own, but its fields must be those that this model would make."""
        outputs = stored.whole(design.outputs, "number of outputs", 1, 3)
        stored.whole(design.dims, "number of dimensions", dims, dims)
        lattice_checks.check_spacing(design.spacing)
        own = self._design(stored.whole(dims, "number of dimensions", 1, 3), outputs, design.spacing)
        constants = stored.number(design.constant_std, "constants' deviation", 0, 1e150)
        if own[:4] != design[:4] or bool(own.constant_std) != bool(constants):
            raise ValueError("The stored map was built with another likelihood or other outputs than this model's.")
