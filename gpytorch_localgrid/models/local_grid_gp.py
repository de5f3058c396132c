"""The streaming Gaussian-process map."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..grid.profile import KernelProfile
from ..solvers.local_prediction import LocalPrediction
from . import conversion, hyperparameters, inputs
from .base_map import BaseMap, shaped_like
from .content import Content
from .field import warn_unresolved
from .guards import atomic, atomic_merge, exclusive
from .posterior import posterior
from .readings import PriorReading


class LocalGridGP(BaseMap[Content]):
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

    _state_keys = frozenset({"spacing", "prediction", "content", "skipped", "metadata"})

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
        super().__init__(covar_module, likelihood, mean_module, memory_limit)
        self.covar_module = covar_module = conversion.without_wrappers(covar_module)
        inputs.check_lattice_options(spacing, memory_limit)
        if not isinstance(prediction, LocalPrediction | None):
            raise TypeError(f"prediction must be a LocalPrediction or None, not {prediction!r}.")
        self._spacing, self._prediction = None if spacing is None else float(spacing), prediction
        self._steps: list[np.ndarray] | None = None  # a lattice to adopt, in place of one that follows from `spacing`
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
            **options: for the constructor, such as `spacing`.

        Returns:
            A new map.

        Raises:
            TypeError: it is no `ExactGP` with training data and a Gaussian likelihood.
            ValueError: a map would answer otherwise than the model, as with an input or outcome transform.
        """
        parts = conversion.take_parts(model, on_features)
        return cls(parts.kernel, parts.likelihood, parts.mean, **options).update(parts.x, parts.y, parts.noise)

    @atomic
    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add measurements, one or millions. A batch that is refused leaves the map as it was.

        Args:
            x: positions, (n, d); in 1-D also (n,). Tensors, arrays and lists will do.
            y: values, (n,) or (n, outputs).
            noise: noise *variances* in place of the likelihood's: one number, (n,) or (n, outputs).
            skip_invalid: leave out rows with NaN, infinity or a noise that is not positive, and count them in
                `num_skipped`. By default they are an error.

        Returns:
            The map itself.

        Raises:
            ValueError: a shape does not fit, or some rows are invalid. They are named.
            MapSizeError: the map would outgrow `memory_limit`.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        self._warn_if_tracked(x, y, noise)
        if self._update_point(x, y, noise):
            return self
        batch = self._read_batch(x, y, noise, skip_invalid)
        if len(batch.x):
            content = self._checked_content() or self._new_content(batch.x.shape[1], batch.y.shape[1])
            content.check_batch(batch, self.memory_limit)
            self._change(content, lambda: content.add(batch), batch.skipped)
        else:
            self._skipped += batch.skipped
        return self

    @atomic_merge
    def merge(self, other: "LocalGridGP") -> Self:
        """Add another map's measurements, as if they had been given to this one. The other is left as it is.

        The kernels and lattices must agree. The noise and a constant mean may differ: each measurement keeps
        the noise it came with, and the result has this map's mean.

        Args:
            other: another `LocalGridGP`.

        Returns:
            The map itself.

        Raises:
            TypeError: the other is of another class.
            ValueError: the maps differ in what they must share, or in their coordinates. The message gives both values.
            MapSizeError: the result would outgrow `memory_limit`.
        """
        theirs = self._content_to_merge(other)
        if theirs is None:
            return self._note_merged(other)
        adopts = not (self._content or self._spacing) and theirs.has_lengths_of(self.covar_module)
        steps = [field.basis.steps for field in theirs.fields] if adopts else None
        content = self._checked_content() or self._new_content(theirs.dims, len(theirs.fields), steps)
        content.check_merge(theirs, self.memory_limit)
        self._change(content, lambda: content.merge(theirs), 0)
        return self._note_merged(other)

    @exclusive
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Solve the whole map to the batch tolerance now.

        This is never required: a query does whatever work is outstanding. It moves that work to a moment of
        your choice, and tightens a streamed map.

        Args:
            progress: is called with the tiles done and the tiles known of.

        Returns:
            The map itself.
        """
        content = self._checked_content()
        for field in content.fields if content else []:
            field.solve(progress)
        return self

    @exclusive
    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the field. Call it as `gp(x)`.

        The mean is worked out at once; variances, the joint covariance and samples when they are asked for,
        and always as of this call. All are differentiable with respect to x. Pass the result through the likelihood
        to add measurement noise.

        Args:
            x: positions, (..., n, d); in 1-D also (n,).

        Returns:
            A `MultivariateNormal` whose mean is (..., n), in the dtype and on the device of x. Several outputs give a
                `MultitaskMultivariateNormal` whose mean is (..., n, outputs). Without data it is the prior.

        Raises:
            ValueError: x has the wrong number of columns, or is not finite.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        if content and (point := inputs.plain_point(x)) and content.tracks(point):
            readings = content.read_point(point)
            mean = readings[0].mean if len(readings) == 1 else torch.stack([reading.mean for reading in readings], 1)
            return posterior(mean, readings, False, self._lock)
        x, points, low, high = self._read_queries(x)
        if content and len(points):
            content.warn_if_coarse(low, high, torch.finfo(x.dtype).eps, query=True)
            readings = [field.read(points) for field in content.fields]
            mean = content.with_prior_mean(points, [reading.mean for reading in readings])
            tracked = points.requires_grad and torch.is_grad_enabled()
            return posterior(shaped_like(mean, x, len(readings)), readings, tracked, self._lock)
        outputs = self._shape()[1] or 1
        fixed = hyperparameters.Hyperparameters(*self._gp_modules(), outputs)
        priors = [PriorReading(KernelProfile(fixed.kernel, x.shape[-1], k).covariance, points) for k in range(outputs)]
        mean = hyperparameters.mean_values(fixed.mean, points).expand(-1, outputs) + priors[0].mean[:, None]
        return posterior(shaped_like(mean, x, outputs), priors, mean.requires_grad, self._lock)

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        summary, tensors = content.state() if content else (None, {})
        prediction = self._prediction and dataclasses.asdict(self._prediction)
        return {"spacing": self._spacing, "prediction": prediction, "content": summary}, tensors

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        inputs.check_lattice_options(settings["spacing"], self.memory_limit)
        prediction = LocalPrediction(**settings["prediction"]) if settings["prediction"] else None
        modules, summary = self._gp_modules(), settings["content"]
        self._content = summary and Content.restored(modules, prediction, self._parameter_device(), summary, tensors)
        self._spacing, self._prediction = settings["spacing"], prediction

    @exclusive
    def _settle(self, progress: Callable[[int, int], object] | None = None) -> None:
        """Do the outstanding work and no more, as the next query would."""
        content = self._checked_content()
        for field in content.fields if content else []:
            field.settle(progress)

    def _new_content(self, dims: int, outputs: int, steps: list[np.ndarray] | None = None) -> Content:
        modules = self._checked_modules()
        return Content(modules, dims, outputs, self._prediction, self._device(), self._spacing, steps or self._steps)

    def _update_point(self, x: Any, y: Any, noise: Any) -> bool:
        """A shortcut past the tensor operations. It declines anything unusual, and leaves that to the full checks."""
        content = self._checked_content()
        if not (content and (point := inputs.plain_point(x)) and content.tracks(point)):
            return False
        values = inputs.plain_values(y, noise, len(content.fields))
        if not (values and content.has_room_for_point(self.memory_limit)):
            return False
        self._change(content, partial(content.add_point, point, values, noise), 0)
        return True

    def _change(self, content: Content, work: Callable[[], None], skipped: int) -> None:
        resolved = [field for field in content.fields if not field.unresolved]
        work()
        if self._content is None:
            self._content = content
        if skipped:
            self._skipped += skipped
        for field in resolved:
            if field.unresolved:
                return warn_unresolved(field.basis)
