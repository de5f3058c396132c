"""The exact GP for an array of sensors whose pose is uncertain (Edridge and Kok)."""

import warnings
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from ..._errors import AccuracyWarning, counted, warn
from ..._precision import matmul_precision_is_lowered, without_autocast
from ...likelihoods.array_normal import ArrayNormal
from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...solvers.fixed_point import Convergence
from ..inputs import as_tensor
from ..watch import Watch
from .data import check_array_modules, read_array
from .posterior import ArrayPosterior, field_normal
from .system import ArraySystem, mean_rows


class NoisyInputGP(gpytorch.models.ExactGP):
    """A dense GP in which each pose's error becomes noise on its readings, through the gradient of the posterior mean.

    In eval mode, ``gp(x_star)`` is the field's posterior. In training mode, ``gp(x)`` is the prior of the field at the
    sensors' true positions, so ``mll(gp(x), y)`` is the marginal likelihood, with x and y as given here or flattened.

    Args:
        x: the sensors' recorded positions, (poses, sensors, d), or (n, d) for a single sensor. They set the dtype.
        y: (poses, sensors). With a kernel of several outputs, (poses, sensors, outputs): a vector in world axes.
        likelihood: holds the sensors' noise and the pose covariances.
        covar_module: any GPyTorch kernel that is differentiable in its inputs.
        mean_module: zero by default.
        centres: (poses, d), the points about which an orientation error turns the array. By default, the mean of its
            sensors' positions.
        tolerance: the relative change of the gradients, weighted by the pose error, at which the iteration stops. By
            default 1e-6, or 1e-3 in float32.
        max_iterations: beyond these the model warns, and answers with the last gradients.

    Example:
        >>> x = torch.linspace(0, 3, 20, dtype=torch.float64)[:, None, None] + torch.tensor([[-0.3], [0.0], [0.3]])
        >>> likelihood = NoisyInputLikelihood([[0.05**2]]).initialize(noise=1e-3)
        >>> gp = NoisyInputGP(x, x[..., 0].sin(), likelihood, gpytorch.kernels.RBFKernel()).eval()
        >>> round(gp([1.0]).mean.item(), 2), gp.convergence.converged
        (0.84, True)
    """

    centres: Tensor | None
    _posterior: ArrayPosterior | None
    _solved_for: tuple[Watch, list[Any], list[Tensor]] | None

    def __init__(
        self,
        x: Any,
        y: Any,
        likelihood: NoisyInputLikelihood,
        covar_module: gpytorch.kernels.Kernel,
        mean_module: gpytorch.means.Mean | None = None,
        *,
        centres: Any = None,
        tolerance: float | None = None,
        max_iterations: int = 100,
    ) -> None:
        mean_module = gpytorch.means.ZeroMean() if mean_module is None else mean_module
        check_array_modules(covar_module, likelihood, mean_module)
        if not (tolerance is None or tolerance > 0) or max_iterations < 1:
            raise ValueError(f"tolerance and max_iterations must be positive, not {tolerance} and {max_iterations}.")
        super().__init__(None, None, likelihood)
        self.covar_module, self.mean_module = covar_module, mean_module
        self.tolerance, self.max_iterations = tolerance, max_iterations
        self.register_buffer("centres", None, persistent=False)
        self._store(*read_array(x, y, centres, covar_module, self._dims))

    @property
    def num_points(self) -> int:
        """The number of readings: poses times sensors."""
        return len(self.train_inputs[0])

    @property
    def convergence(self) -> Convergence:
        """How the iteration ends for the present data and hyperparameters: `converged`, `iterations` and `error`."""
        if not self._is_current():
            self._current_posterior()
        return self._convergence

    @property
    def gradients(self) -> Tensor:
        """The posterior mean's slopes at the sensors: (poses, sensors, d), or (poses, sensors, outputs, d)."""
        posterior = self._current_posterior()
        return (self._grouped()[0] if posterior is None else posterior.jacobians.squeeze(2)).clone()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True, centres: Any = None) -> None:
        """Replace the positions, the readings or both. What is None stays.

        Args:
            inputs: positions, as the constructor's x.
            targets: readings, as the constructor's y.
            strict: whether the shape, dtype and device must stay. Flat inputs then keep their poses.
            centres: (poses, d). A model that was given centres needs new ones with new inputs.

        Raises:
            ValueError: the shapes disagree, or a value is not finite.
            RuntimeError: the inputs differ from the old ones in more than `strict` allows.
        """
        old, y = self._grouped()
        if isinstance(inputs, tuple | list) and len(inputs) == 1 and isinstance(inputs[0], Tensor):
            inputs = inputs[0]
        if inputs is not None and centres is None and self.centres is not None:
            raise ValueError("This model was given centres, so new inputs need new ones: pass centres=.")
        x = old if inputs is None else as_tensor(inputs, "x")
        x = x.reshape(old.shape) if strict and x.shape == self.train_inputs[0].shape else x
        targets, centres = y.squeeze(2) if targets is None else targets, self.centres if centres is None else centres
        x, y, centres = read_array(x, targets, centres, self.covar_module, self._dims)
        if strict and (x.shape, x.dtype, x.device) != (old.shape, old.dtype, old.device):
            raise RuntimeError("The new inputs differ in shape, dtype or device; pass strict=False to allow that.")
        self._store(x, y, centres)

    def get_fantasy_model(self, *args: Any, **kwargs: Any) -> "NoisyInputGP":
        """Not supported, since new readings change the noise of the old ones. Use `set_train_data`."""
        raise NotImplementedError("New readings change the noise of the old ones. Use set_train_data(strict=False).")

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at known positions. For the posterior, call `gp(x)` in eval mode.

        Args:
            x: positions, (..., n, d).

        Returns:
            A `MultivariateNormal`, or for several outputs a `MultitaskMultivariateNormal`.
        """
        outputs = self.covar_module.num_outputs_per_input(x, x)
        return field_normal(mean_rows(self.mean_module, x, outputs), self.covar_module(x))

    def __call__(self, x: Any) -> MultivariateNormal:
        x = self._queries(x)
        if self.training:
            if not torch.equal(x.flatten(0, -2), self.train_inputs[0]):
                raise RuntimeError("In training mode the model takes only its training inputs; call eval() to predict.")
            return self._training_prior() if self.num_points else self.forward(x.flatten(0, -2))
        posterior = None if gpytorch.settings.prior_mode.on() else self._current_posterior()
        return self.forward(x) if posterior is None else posterior(x)

    def _training_prior(self) -> ArrayNormal:
        system = self._solve()
        differentiate = torch.is_grad_enabled() and any(part.requires_grad for part in self.parameters())
        with without_autocast(self.train_targets.device):
            loadings = system.differentiable_loadings(*self._limits) if differentiate else system.loadings
            covariance = system.covariance(loadings)
        mean = system.prior_mean if differentiate else system.prior_mean.detach()
        prior = ArrayNormal(mean, DenseLinearOperator(covariance))
        prior.reading_shape = (*self._layout, *self.train_targets.shape[1:])
        return prior

    def _current_posterior(self) -> ArrayPosterior | None:
        """None without data."""
        if self.num_points and (self._posterior is None or not self._is_current()):
            with torch.inference_mode(False):
                points = self.train_inputs[0].clone()
                self._posterior = ArrayPosterior(self._solve(), points, self.covar_module, self.mean_module)
        return self._posterior

    def _solve(self) -> ArraySystem:
        self._clear_cache()
        _warn_if_rounded(self.train_targets)
        with torch.inference_mode(False), torch.enable_grad(), without_autocast(self.train_targets.device):
            x, y = (part.clone() for part in self._grouped())
            arms = x - (x.mean(1) if self.centres is None else self.centres)[:, None]
            system = ArraySystem(x, y, arms, *self._parts)
            self._convergence = ending = system.solve(*self._limits)
        if not ending.converged:
            warnings.warn(
                f"The gradients did not converge in {counted(ending.iterations, 'iteration')}: they still change by "
                f"{ending.error:.2g} of their size. The pose error may be too large beside the lengthscale for a "
                "first-order model. Check input_covar, try shared=False, or raise max_iterations.",
                AccuracyWarning,
                stacklevel=4,
            )
        self._solved_for = Watch(*self._parts), self._options(), [part.clone() for part in self._data()]
        return system

    def _is_current(self) -> bool:
        """GPyTorch's setters give no notice, so everything is compared."""
        if self._solved_for is None:
            return False
        watch, options, data = self._solved_for
        same = watch.unchanged(*self._parts) and options == self._options()
        return same and all(map(torch.equal, data, self._data()))

    def _options(self) -> list[Any]:
        return [self.likelihood.shared, self._limits, [(part.dtype, part.device) for part in self._data()]]

    def _data(self) -> list[Tensor]:
        return [part for part in (*self.train_inputs, self.train_targets, self.centres) if part is not None]

    def _clear_cache(self) -> None:
        self._posterior = self._solved_for = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_posterior": None, "_solved_for": None}

    def _store(self, x: Tensor, y: Tensor, centres: Tensor | None) -> None:
        """Flat, as GPyTorch keeps them."""
        self.train_inputs, self.train_targets = (x.flatten(0, 1),), y.flatten(0, 1).squeeze(1)
        self._layout, self.centres, self._convergence = tuple(x.shape[:2]), centres, Convergence(True, 0, 0.0)
        self._clear_cache()

    def _grouped(self) -> tuple[Tensor, Tensor]:
        y = self.train_targets if self.train_targets.dim() > 1 else self.train_targets[:, None]
        return self.train_inputs[0].unflatten(0, self._layout), y.unflatten(0, self._layout)

    def _queries(self, x: Any) -> Tensor:
        x = as_tensor(x, "x").to(self.train_inputs[0])
        if x.dim() < 2 and (self._dims == 1 or x.numel() in (0, self._dims)):
            x = x.reshape(-1, self._dims)
        if x.dim() < 2 or x.shape[-1] != self._dims:
            raise ValueError(f"x must have shape (..., n, {self._dims}), not {tuple(x.shape)}.")
        if not x.isfinite().all():
            raise ValueError("x is NaN or infinite; remove those queries.")
        return x

    @property
    def _parts(self) -> tuple[Any, Any, Any]:
        return self.covar_module, self.likelihood, self.mean_module

    @property
    def _dims(self) -> int:
        return self.likelihood.given_input_covar.shape[-1]

    @property
    def _limits(self) -> tuple[float, int]:
        return self.tolerance or (1e-6 if self.train_targets.dtype == torch.float64 else 1e-3), self.max_iterations


def _warn_if_rounded(like: Tensor) -> None:
    """GPyTorch's kernels take their own products, and a setting of the whole process is not the model's to change."""
    if like.dtype == torch.float32 and matmul_precision_is_lowered(like.device):
        warn(
            "This NoisyInputGP is float32, and torch is set to round float32 products to TF32 or bfloat16, which can "
            'spoil its covariances. Call .double() on it, or torch.set_float32_matmul_precision("highest").'
        )
