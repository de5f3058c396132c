"""The map of a curl-free field."""

import math
from collections.abc import Sequence
from typing import Any, Self

import gpytorch
import torch
from torch import Tensor, nn

from ...grid.gaussian import default_spacing
from ...likelihoods.noisy_input import NoisyInputLikelihood
from .. import hyperparameters, stored
from ..guards import atomic, exclusive
from ..inputs import as_tensor, is_positive
from ..rotations import as_rotations
from .content import Design
from .coupled_map import CoupledMap
from .reading import CoupledReading

# In the anomalies' standard deviations: the default prior of the Earth's field, so wide that the readings decide.
_BROAD = 100.0


class MagneticFieldGP(CoupledMap):
    """A magnetic field as the gradient of a potential with an RBF plus linear prior, in 3-D or on a plane.

    It needs no bounds and keeps no readings. The posterior is a `MultitaskMultivariateNormal` over the components.

    Args:
        covar_module: the potential's RBF kernel. Anomalies have the variance outputscale / lengthscale².
        likelihood: a `GaussianLikelihood` for each component's noise, or a `NoisyInputLikelihood` for uncertain poses.
        earth_std: the prior standard deviation of each component of the constant field, which is the linear kernel's
            part. By default 100 times the anomalies'.
        redundancy: how many successive readings are worth one independent reading. Updates multiply the noise by it.
        spacing: the distance between lattice nodes, in lengthscales. By default it follows from the kernel and noise.
        memory_limit: the bytes that the map's statistics may take. It can be changed later.

    Attributes:
        convergence: how the last update's iteration ended, with a `NoisyInputLikelihood`; otherwise None.
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> gp = lg.MagneticFieldGP(gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood())
        >>> field = gp.update(torch.rand(500, 2), torch.tensor([20.0, 0.0, -45.0]).expand(500, 3))([[0.5, 0.5]])
        >>> field.mean.round().abs().tolist()
        [[20.0, 0.0, 45.0]]
    """

    _state_keys = frozenset({"earth_std", "redundancy", "spacing", "content", "skipped", "metadata"})

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        *,
        earth_std: float | None = None,
        redundancy: float = 1.0,
        spacing: float | None = None,
        memory_limit: float = 4e9,
    ) -> None:
        super().__init__(covar_module, likelihood, gpytorch.means.ZeroMean(), spacing, memory_limit)
        self.earth_std, self.redundancy = earth_std, redundancy

    @property
    def earth_std(self) -> float | None:
        """The prior deviation of the constant field, or None for the default. It can be set until there are data."""
        return self._earth_std

    @earth_std.setter
    def earth_std(self, value: float | None) -> None:
        if self._content:
            raise RuntimeError("earth_std cannot change once the map has data. Call reset() first.")
        self._earth_std = None if value is None else _positive(value, "earth_std")

    @property
    def redundancy(self) -> float:
        """How many successive readings are worth one. It can be set at any time, for the readings that follow."""
        return self._redundancy

    @redundancy.setter
    def redundancy(self, value: float) -> None:
        self._redundancy = _positive(value, "redundancy")

    @property
    @exclusive
    def earth_field(self) -> Tensor | None:
        """The posterior mean of the constant field, (components,); None without data.

        It is the map's mean far from all readings.
        """
        content = self._checked_content()
        return content and torch.cat([field.constant().mean[0] for field in content.fields])  # type: ignore[return-value]

    @atomic
    def update(
        self, x: Any, y: Any, noise: Any = None, *,
        skip_invalid: bool = False, orientations: Any = None, quaternion_order: str | None = None,
        groups: Any = None, input_covar: Any = None, centres: Any = None,
    ) -> Self:  # fmt: skip
        """Add readings, one or millions. A batch that is refused leaves the map as it was.

        `groups`, `input_covar` and `centres` need a `NoisyInputLikelihood`.

        Args:
            x: positions, (n, 3) or (n, 2); or (poses, sensors, d) for an array.
            y: the field, (n, 3) or (poses, sensors, 3). On a plane, its two horizontal components are enough.
            noise: variances in place of the likelihood's: one, or one per reading.
            skip_invalid: leave out readings with NaN or infinity, and count them in `num_skipped`.
            orientations: if y is in the body frame: body-to-world rotation matrices, quaternions, or on a plane
                headings in radians. One for all, or one per row of y.
            quaternion_order: "wxyz" or "xyzw", if the orientations are quaternions.
            groups: for flat rows, a label of each one's pose, (n,). Poses are numbered in the order of their labels.
            input_covar: the covariance of the position error in place of the likelihood's, (d, d) or (poses, d, d).
            centres: (poses, d) points that an orientation error turns about. By default the sensors' means.

        Returns:
            The map itself.

        Raises:
            ValueError: a shape does not fit, or some rows are invalid. They are named.
            MapSizeError: the map would outgrow `memory_limit`.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        self._warn_if_tracked(x, y, noise, orientations, input_covar, centres)
        y = in_world_frame(y, orientations, quaternion_order, torch.atleast_1d(as_tensor(x, "x")).shape[-1])
        batch, numbers, count = self._read_poses(x, y, noise, groups, skip_invalid)
        return self._take(batch, numbers, self._pose_errors(count, groups, input_covar, centres), self.redundancy)

    @exclusive
    def covariance(self, x: Any) -> Tensor:
        """The posterior covariance between the field's components at each point.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n, components, components).
        """
        content, x, points = self._queried(x)
        blocks = CoupledReading(content, points).blocks() if len(points) else points
        return blocks.reshape(*x.shape[:-1], content.outputs, content.outputs).to(x)

    def jacobian(self, x: Any) -> Tensor:
        """The slopes of the posterior mean.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n, components, d), where entry [a, b] is the slope of component a along axis b.
        """
        return self._jacobians(x)

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        return cls(*modules[:2])

    def _design(self, dims: int, outputs: int | None, spacing: float | None) -> Design:
        outputs = outputs or 3
        if not 2 <= dims <= outputs <= 3:
            raise ValueError(
                "A magnetic map takes 3 components at 3-D positions, or 2 or 3 on a plane, but x has "
                f"{dims} columns and y has {outputs}."
            )
        profile = self._profile(dims)
        anomaly = math.sqrt(profile.variance) / profile.lengths.mean()
        lifted = outputs > dims and isinstance(self.likelihood, NoisyInputLikelihood)
        noise = hyperparameters.float64_copy(self.likelihood).noise.item() * self.redundancy
        spacing = spacing or default_spacing(dims, 10 * anomaly**2 / noise)  # gradients alias more
        return Design(dims, outputs, True, lifted, self.earth_std or float(_BROAD * anomaly), spacing)

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = super()._own_state()
        return settings | {"earth_std": self.earth_std, "redundancy": self.redundancy}, tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        earth_std = None if settings["earth_std"] is None else stored.positive(settings["earth_std"], "earth_std")
        redundancy = stored.positive(settings["redundancy"], "redundancy")
        super()._restore_own(settings, tensors)
        self._earth_std, self._redundancy = earth_std, redundancy


def in_world_frame(y: Any, orientations: Any, quaternion_order: str | None, dims: int) -> Any:
    """Readings, (n, k) or (poses, sensors, k), turned by no orientation, one for all, or one per row."""
    if orientations is None:
        if quaternion_order is not None:
            raise ValueError("quaternion_order describes orientations, but none were given.")
        return y
    y, given = as_tensor(y, "y").detach().double(), as_tensor(orientations, "orientations").detach().double()
    tilts = quaternion_order is not None or (given.dim() > 1 and given.shape[-1] > 2)
    rotations = as_rotations(given, 3 if dims == 3 or tilts else 2, quaternion_order).to(y.device)
    size, rows = rotations.shape[-1], rotations.shape[:-2]
    if y.dim() == 0 or y.shape[-1] < size or rows not in ((), (1,), y.shape[:-1], y.shape[:-1][:1]):
        raise ValueError(
            f"Orientations of shape {tuple(given.shape)} do not fit readings of shape {tuple(y.shape)}: give one for "
            "all or one per row, and all three components if they tilt."
        )
    rotations = rotations.reshape(*rows, *[1] * (y.dim() - 1 - len(rows)), size, size)
    turned = (rotations @ y[..., :size, None]).reshape(*y.shape[:-1], size)
    return torch.cat([turned, y[..., size:]], -1)


def _positive(value: Any, name: str) -> float:
    if not is_positive(value):
        raise ValueError(f"{name} must be a positive, finite number, not {value!r}.")
    return float(value)
