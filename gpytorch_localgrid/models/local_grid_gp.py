"""The streaming Gaussian-process map."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from .._errors import MapSizeError, format_bytes
from ..grid.profile import KernelProfile
from ..solvers.local_prediction import LocalPrediction
from . import conversion, hyperparameters, inputs
from .content import Content
from .field import warn_unresolved
from .posterior import posterior
from .readings import PriorReading


class LocalGridGP(gpytorch.Module):
    """A Gaussian process over 1 to 3 dimensions that takes measurements at a constant cost each and keeps none.

    It needs no bounds and no grid size: lattice tiles appear where data arrive. The first data fix the
    hyperparameters, so set them or call `fit` before `update`.

    Args:
        covar_module: a stationary kernel that decays. RBF kernels give the exact GP's answers and are the fastest.
            For outputs with hyperparameters of their own, give it a ``batch_shape`` of one entry per output.
        likelihood: a Gaussian likelihood: plain, fixed-noise, or multitask with rank 0.
        mean_module: the prior mean. By default a constant, which starts at zero.
        spacing: the distance between lattice nodes, in lengthscales. By default it follows from the kernel and noise.
        prediction: a `LocalPrediction` to use the published local method in place of the default.
        memory_limit: the bytes that the map's statistics may take. It can be changed later.

    Attributes:
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
        >>> gp = lg.LocalGridGP(kernel, gpytorch.likelihoods.GaussianLikelihood())
        >>> x = torch.linspace(0, 100, 10_000)
        >>> gp.update(x, torch.sin(x)).num_points
        10000
        >>> round(gp(torch.tensor([1.57])).mean.item(), 1)
        1.0
    """

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        mean_module: gpytorch.means.Mean | None = None,
        *,
        spacing: float | None = None,
        prediction: LocalPrediction | None = None,
        memory_limit: float = 4e9,
    ) -> None:
        super().__init__()
        mean = gpytorch.means.ConstantMean() if mean_module is None else mean_module
        hyperparameters.check_modules(covar_module, likelihood, mean)
        covar_module = conversion.without_wrappers(covar_module)
        if mean_module is None and (like := next(covar_module.parameters(), None)) is not None:
            mean.to(like)
        inputs.check_lattice_options(spacing, memory_limit)
        if not isinstance(prediction, LocalPrediction | None):
            raise TypeError(f"prediction must be a LocalPrediction or None, not {prediction!r}.")
        self.covar_module, self.likelihood, self.mean_module = covar_module, likelihood, mean
        self.memory_limit = memory_limit
        self.metadata: dict[str, Any] = {}
        self._spacing, self._prediction = None if spacing is None else float(spacing), prediction
        self._content: Content | None = None
        self._steps: list[np.ndarray] | None = None  # a lattice to adopt, in place of one that follows from `spacing`
        self._skipped = 0
        self._incoming: tuple[dict[str, Any], list[tuple[Tensor, Tensor]]] | None = None
        self.register_load_state_dict_post_hook(_restore_content)
        dims, _ = self._shape()
        inputs.as_points(torch.zeros(0, dims or 1), None)
        KernelProfile(hyperparameters.float64_copy(covar_module), dims or 1)  # refuses a kernel that cannot work

    @classmethod
    def from_exact_gp(cls, model: gpytorch.models.ExactGP, *, on_features: bool = False, **options: Any) -> Self:
        """A map of a trained model's data, with copies of its kernel, likelihood and mean. The model is not changed.

        Args:
            model: with a `LocalGridKernel`, or any kernel that a map takes. A batch of models gives several outputs.
            on_features: accept a model that transforms its inputs, as a deep kernel does. The map is then over what
                reaches the kernel, and its updates and queries must be transformed alike.
            options: for the constructor, such as ``spacing``.
        """
        parts = conversion.take_parts(model, on_features)
        return cls(parts.kernel, parts.likelihood, parts.mean, **options).update(parts.x, parts.y, parts.noise)

    @property
    def num_points(self) -> int:
        """The number of measurements taken."""
        return self._content.count if self._content else 0

    @property
    def num_skipped(self) -> int:
        """The number of rows left out under ``skip_invalid=True``."""
        return self._skipped

    @property
    def bounds(self) -> Tensor | None:
        """The least and the greatest coordinates measured, shape (2, d); None without data."""
        content = self._content
        if content is None:
            return None
        return torch.tensor([content.low, content.high], dtype=torch.float64, device=content.device)

    @property
    def nbytes(self) -> int:
        """The size of the map's statistics, which is about that of its file."""
        return self._content.nbytes if self._content else 0

    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add measurements, one or millions. A batch that is refused leaves the map as it was.

        Args:
            x: positions, (n, d); in 1-D also (n,).
            y: values, (n,) or (n, outputs).
            noise: noise *variances* in place of the likelihood's: one number, (n,) or (n, outputs).
            skip_invalid: leave out rows with NaN, infinity or a noise that is not positive, and count them in
                `num_skipped`. By default they are an error.
        """
        if self._update_point(x, y, noise):
            return self
        batch = inputs.read_batch(x, y, noise, *self._shape(), self._device(), skip_invalid)
        if len(batch.x):
            content = self._checked_content() or self._new_content(batch.x.shape[1], batch.y.shape[1])
            content.check_coordinates(batch)
            content.warn_if_coarse(batch.low, batch.high, batch.resolution, query=False)
            self._check_room(content, content.growth(batch, self.memory_limit - content.nbytes))
            self._change(content, lambda: content.add(batch), batch.skipped)
        else:
            self._skipped += batch.skipped
        return self

    def merge(self, other: "LocalGridGP") -> Self:
        """Add another map's measurements, as if they had been given to this one. The other is left as it is.

        The kernels and lattices must agree. The noise and a constant mean may differ: each measurement keeps
        the noise it came with, and the result has this map's mean.
        """
        if not isinstance(other, LocalGridGP):
            raise TypeError(f"Only another LocalGridGP can be merged, not a {type(other).__name__}.")
        if other is self:
            raise ValueError("Merging a map with itself would count every measurement twice.")
        theirs = other._checked_content()
        if theirs is None:
            self._skipped += other._skipped
            return self
        for name, mine, its in zip(("input dimensions", "outputs"), self._shape(), other._shape(), strict=True):
            if mine not in (None, its):
                raise ValueError(f"The maps cannot be merged: they have {mine} and {its} {name}.")
        steps = None if self._spacing else [field.basis.steps for field in theirs.fields]
        content = self._checked_content() or self._new_content(theirs.dims, len(theirs.fields), steps)
        content.check_mergeable(theirs)
        self._check_room(content, content.merge_growth(theirs))
        self._change(content, lambda: content.merge(theirs), other._skipped)
        return self

    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Solve the whole map to the batch tolerance now.

        This is never required: a query does whatever work is outstanding. It moves that work to a moment of
        your choice, and tightens a streamed map. `progress` is called with the tiles done and the tiles known of.
        """
        content = self._checked_content()
        for field in content.fields if content else []:
            field.solve(progress)
        return self

    def reset(self) -> Self:
        """Forget all measurements, so that the hyperparameters can change."""
        self._content, self._skipped = None, 0
        return self

    def __call__(self, x: Any) -> MultivariateNormal:
        return self.forward(x)

    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the field at (..., n, d) points, in their dtype and on their device.

        The mean is worked out at once; variances, the joint covariance and samples when they are asked for,
        and always as of this call. All are differentiable with respect to `x`. Several outputs give a
        `MultitaskMultivariateNormal`. Pass the result through the likelihood to add measurement noise.
        """
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        if content and (point := inputs.plain_point(x)) and content.tracks(point):
            readings = content.read_point(point)
            mean = readings[0].mean if len(readings) == 1 else torch.stack([reading.mean for reading in readings], 1)
            return posterior(mean, readings, False)
        dims, outputs = self._shape()
        x = inputs.as_points(inputs.as_tensor(x, "x"), dims)
        points = x.flatten(0, -2).to(self._device(), torch.float64)
        low, high = inputs.column_ranges(points) if len(points) else ([], [])
        if not all(map(math.isfinite, low + high)):
            raise ValueError(f"x is NaN or infinite in {inputs.name_rows(~points.isfinite().all(1))}.")
        if content and len(points):
            content.warn_if_coarse(low, high, torch.finfo(x.dtype).eps, query=True)
            readings = [field.read(points) for field in content.fields]
            mean = content.with_prior_mean(points, [reading.mean for reading in readings])
            return posterior(
                _shaped_like(mean, x, len(readings)), readings, points.requires_grad and torch.is_grad_enabled()
            )
        outputs = outputs or 1
        fixed = hyperparameters.Hyperparameters(self.covar_module, self.likelihood, self.mean_module, outputs)
        priors = [PriorReading(KernelProfile(fixed.kernel, x.shape[-1], k).covariance, points) for k in range(outputs)]
        mean = hyperparameters.mean_values(fixed.mean, points).expand(-1, outputs) + priors[0].mean[:, None]
        return posterior(_shaped_like(mean, x, outputs), priors, mean.requires_grad)

    def get_extra_state(self) -> dict[str, Any]:
        """What `state_dict` holds besides the hyperparameters."""
        settings, tensors = self._state()
        copies = {name: tensor.clone() for name, tensor in tensors.items()}
        return {"settings": settings, "tensors": copies, "mean": hyperparameters.natural_values(self.mean_module)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        # The hyperparameters are loaded after this, so the map is rebuilt by a hook that runs after them.
        self._incoming = state, [(tensor, tensor.detach().clone()) for tensor in (*self.parameters(), *self.buffers())]

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        summary, tensors = content.state() if content else (None, {})
        settings = {
            "spacing": self._spacing,
            "prediction": self._prediction and dataclasses.asdict(self._prediction),
            "skipped": self._skipped,
            "metadata": copy.deepcopy(self.metadata),
            "content": summary,
        }
        return settings, tensors

    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        prediction = LocalPrediction(**settings["prediction"]) if settings["prediction"] else None
        modules = (self.covar_module, self.likelihood, self.mean_module)
        summary = settings["content"]
        self._content = summary and Content.restored(modules, prediction, self._parameter_device(), summary, tensors)
        self._spacing, self._prediction = settings["spacing"], prediction
        self._skipped, self.metadata = settings["skipped"], copy.deepcopy(settings["metadata"])

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The statistics follow a change of device, but stay float64."""
        super()._apply(fn, recurse)
        if self._content:
            self._content.move(fn(torch.zeros(0, device=self._content.device)).device)
        return self

    def _settle(self, progress: Callable[[int, int], object] | None = None) -> None:
        """Do the outstanding work and no more, as the next query would."""
        content = self._checked_content()
        for field in content.fields if content else []:
            field.settle(progress)

    def _shape(self) -> tuple[int | None, int | None]:
        """The numbers of input dimensions and outputs, as far as they are known."""
        if self._content:
            return self._content.dims, len(self._content.fields)
        outputs = hyperparameters.declared_outputs(self.covar_module, self.likelihood, self.mean_module)
        return hyperparameters.declared_dims(self.covar_module), outputs

    def _device(self) -> torch.device:
        return self._content.device if self._content else self._parameter_device()

    def _parameter_device(self) -> torch.device:
        return next((parameter.device for parameter in self.parameters()), torch.device("cpu"))

    def _checked_content(self) -> Content | None:
        if self._content:
            modules = self._modules
            self._content.fixed.check_unchanged(modules["covar_module"], modules["likelihood"], modules["mean_module"])
        return self._content

    def _new_content(self, dims: int, outputs: int, steps: list[np.ndarray] | None = None) -> Content:
        modules = (self.covar_module, self.likelihood, self.mean_module)
        hyperparameters.check_modules(*modules)
        return Content(modules, dims, outputs, self._prediction, self._device(), self._spacing, steps or self._steps)

    def _update_point(self, x: Any, y: Any, noise: Any) -> bool:
        """A shortcut past the tensor operations. It declines anything unusual, and leaves that to the full checks."""
        content = self._checked_content()
        if not (content and (point := inputs.plain_point(x)) and content.tracks(point)):
            return False
        values = inputs.plain_values(y, noise, len(content.fields))
        if not (values and content.has_room_for_point(self.memory_limit)):
            return False
        self._change(content, lambda: content.add_point(point, values, noise), 0)
        return True

    def _check_room(self, content: Content, growth: float) -> None:
        if growth and content.nbytes + growth > self.memory_limit:
            lengths = hyperparameters.show(content.fields[0].basis.profile.lengths)
            raise MapSizeError(
                f"With these data the map would take about {format_bytes(content.nbytes + growth)}, and its memory "
                f"limit is {format_bytes(self.memory_limit)}. Nothing was changed. Memory follows the area visited, "
                f"counted in lengthscales: check that the lengthscale ({lengths}) is in the unit of the coordinates, "
                "or raise the limit."
            )

    def _change(self, content: Content, work: Callable[[], None], skipped: int) -> None:
        resolved = [field for field in content.fields if not field.unresolved]
        work()
        if self._content is None:
            self._content = content
        if skipped:
            self._skipped += skipped
        for field in resolved:
            if field.unresolved:
                return warn_unresolved(field)


def _restore_content(gp: nn.Module, incompatible_keys: object) -> None:
    assert isinstance(gp, LocalGridGP)
    if gp._incoming is None:
        return
    (state, before), gp._incoming = gp._incoming, None
    try:
        if state["settings"]["content"] and not hyperparameters.has_values(gp.mean_module, state["mean"]):
            raise ValueError("The stored map was built with another mean than this model's.")
        gp._restore(state["settings"], state["tensors"])
    except ValueError:
        for tensor, old in before:
            tensor.data.copy_(old)
        raise


def _shaped_like(mean: Tensor, x: Tensor, outputs: int) -> Tensor:
    return mean.reshape(x.shape[:-1] if outputs == 1 else (*x.shape[:-1], outputs)).to(x)
