"""Gaussian sensor noise, together with the uncertainty of the pose that the sensors were in."""

from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor, nn

from .._precision import matmul
from .array_normal import ArrayNormal
from .pose_errors import ANGLES, covariance_root

# In correlations: what rounding to float32 can do to symmetry and to the least eigenvalue.
_ROUNDING = 1e-5


class NoisyInputLikelihood(GaussianLikelihood):
    """Readings from an array of sensors whose recorded pose has an error, independent from pose to pose.

    A model turns that error into noise through the slope of its posterior mean. On predictions the likelihood adds
    just the sensors' own `noise`.

    Args:
        input_covar: the covariance of the position error, (d, d) or (poses, d, d). It may be singular.
        shared: whether the sensors of a pose have one error. False gives each its own, which is classic NIGP.
        orientation_covar: the covariance, in radians², of a small rotation of the array about its centre in world
            axes: (3, 3) in 3-D, (1, 1) in 2-D, or one per pose.
        learn_input_covar: whether training changes `input_covar`. Directions without error stay so, and matrices per
            pose are all stretched by one factor.
        **kwargs: those of `GaussianLikelihood`.

    Raises:
        ValueError: a covariance has the wrong shape, or is not finite, symmetric and positive semi-definite.

    Example:
        >>> likelihood = NoisyInputLikelihood([[0.01, 0.0], [0.0, 0.0]]).double()
        >>> likelihood.input_covar.tolist()
        [[0.01, 0.0], [0.0, 0.0]]
    """

    given_orientation_covar: nn.Parameter | None

    def __init__(
        self,
        input_covar: Any,
        shared: bool = True,
        *,
        orientation_covar: Any = None,
        learn_input_covar: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        if not isinstance(shared, bool | np.bool_):
            raise TypeError(f"shared must be True or False, not {type(shared).__name__}.")
        self.shared = bool(shared)
        # Frozen parameters, not buffers, so that whatever compares or stores hyperparameters sees them. They are
        # float64 whatever the default dtype, or a later .double() would keep float32's rounding.
        given = _read_covariance(input_covar, "input_covar")
        self.given_input_covar = nn.Parameter(given, requires_grad=False)
        # What is learned is relative to the given matrix, so that a learning rate does not depend on the unit of x.
        self.raw_input_stretch = nn.Parameter(given.new_zeros(given.shape[-2:]), requires_grad=learn_input_covar)
        self.register_parameter("given_orientation_covar", None)
        self.orientation_covar = orientation_covar

    def register_parameter(self, name: str, parameter: nn.Parameter | None) -> None:
        """As PyTorch's, which takes a parameter of None. GPyTorch's own refuses that."""
        nn.Module.register_parameter(self, name, parameter)

    @property
    def learn_input_covar(self) -> bool:
        """Whether training changes `input_covar`. It can be set."""
        return self.raw_input_stretch.requires_grad

    @learn_input_covar.setter
    def learn_input_covar(self, learn: bool) -> None:
        self.raw_input_stretch.requires_grad_(learn)

    @property
    def input_covar(self) -> Tensor:
        """The covariance of the position error, (d, d) or (poses, d, d). Setting it discards what was learned."""
        given, raw = self.given_input_covar.detach(), self.raw_input_stretch
        root, stretch = covariance_root(given), raw.tril(-1) + raw.diagonal().exp().diag_embed()
        stretched = matmul(root, stretch)
        learned = matmul(stretched, stretched.mT)
        return learned if raw.any() else given + (learned - matmul(root, root.mT))

    @input_covar.setter
    def input_covar(self, value: Any) -> None:
        self.given_input_covar = self._frozen(value, "input_covar", len(self.raw_input_stretch))
        with torch.no_grad():
            self.raw_input_stretch.zero_()

    @property
    def orientation_covar(self) -> Tensor | None:
        """A copy of the covariance of the orientation error in radians², or None. It can be set."""
        return None if self.given_orientation_covar is None else self.given_orientation_covar.detach().clone()

    @orientation_covar.setter
    def orientation_covar(self, value: Any) -> None:
        dims = len(self.raw_input_stretch)
        if value is not None and dims not in ANGLES:
            raise ValueError(f"orientation_covar needs 2 or 3 input dimensions, but input_covar has {dims}.")
        self.given_orientation_covar = None if value is None else self._frozen(value, "orientation_covar", ANGLES[dims])

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        """Add the sensors' own noise to a distribution of the field. Call it as `likelihood(distribution)`.

        Args:
            function_dist: a prior or posterior, with one output or several.
            *params: as for `GaussianLikelihood`.
            **kwargs: likewise.

        Returns:
            The distribution of the readings.
        """
        if isinstance(function_dist, MultitaskMultivariateNormal) and self.noise.numel() == 1:
            covariance = function_dist.lazy_covariance_matrix
            noisy = covariance.add_diagonal(self.noise.reshape(1).to(covariance.dtype))
            return MultitaskMultivariateNormal(function_dist.mean, noisy, interleaved=function_dist._interleaved)
        marginal = super().marginal(function_dist, *params, **kwargs)
        if isinstance(function_dist, ArrayNormal):
            marginal.reading_shape = function_dist.reading_shape
        return marginal

    def _frozen(self, value: Any, name: str, size: int) -> nn.Parameter:
        with torch.inference_mode(False):
            covariance = _read_covariance(value, name)
            if covariance.shape[-1] != size:
                raise ValueError(
                    f"With {len(self.raw_input_stretch)} input dimensions {name} must have shape ({size}, {size}) or "
                    f"(poses, {size}, {size}), not {tuple(covariance.shape)}."
                )
            return nn.Parameter(covariance.to(self.raw_input_stretch), requires_grad=False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """The saved covariances may be for another number of poses."""
        for name in ("input_covar", "orientation_covar"):
            if (saved := state_dict.get(f"{prefix}given_{name}")) is not None:
                setattr(self, name, saved)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _read_covariance(value: Any, name: str) -> Tensor:
    """A symmetric positive semi-definite float64 copy."""
    given = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value, dtype=np.float64))
    matrix = given.to("cpu", torch.float64)
    if matrix.dim() not in (2, 3) or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise ValueError(
            f"{name} must be a square covariance matrix, or one per pose, but has shape {tuple(matrix.shape)}. "
            "For a standard deviation s on each of d axes, pass s**2 * torch.eye(d)."
        )
    _require(matrix.isfinite(), name, "finite")
    variances = matrix.diagonal(dim1=-2, dim2=-1)
    # Rotating a singular matrix leaves rounding errors where there should be zeros.
    floor = _ROUNDING * variances.abs().amax(-1, keepdim=True)
    deviations = variances.maximum(floor).sqrt().clamp_min(1e-150)
    scales = deviations[..., :, None] * deviations[..., None, :]
    _require(((matrix - matrix.mT) / scales).abs() <= _ROUNDING, name, "symmetric")
    matrix = (matrix + matrix.mT) / 2
    eigenvalues, axes = torch.linalg.eigh(matrix / scales)
    _require(eigenvalues[..., None] >= -_ROUNDING, name, "positive semi-definite")
    negative = axes * torch.where(eigenvalues < -1e-14, eigenvalues, 0)[..., None, :] @ axes.mT
    return (matrix - negative * scales).to(given.device)


def _require(holds: Tensor, name: str, quality: str) -> None:
    if not holds.all():
        where = f"that of pose {int((~holds).nonzero()[0, 0])}" if holds.dim() == 3 else "it"
        raise ValueError(f"{name} must be {quality}, but {where} is not.")
