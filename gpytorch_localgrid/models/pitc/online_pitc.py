"""The online sparse GP of Xu, Low, Chen, Lim and Özgül (2014)."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from .. import hyperparameters, inputs
from ..base_map import BaseMap, shaped_like
from ..guards import atomic, atomic_merge, exclusive
from ..posterior import posterior
from . import pitc_inputs
from .belief import Belief
from .content import PITCContent, PITCReading, as_readings, check_room, check_stored
from .prior import SupportPrior, check_scalar, greedy_support


class OnlinePITC(BaseMap[PITCContent]):
    """A sparse Gaussian process that takes a stream in constant time and memory, with any kernel and dimension.

    Each slice of successive readings is summarised on a fixed support set. The readings of the slice that is still
    open correct the answer. What the support set cannot express is forgotten when a slice closes, so it should cover
    the area about a lengthscale apart.

    Args:
        covar_module: any scalar kernel. For fields with hyperparameters of their own, give it a ``batch_shape``.
        likelihood: a Gaussian likelihood: plain, fixed-noise, or multitask with rank 0.
        mean_module: the prior mean. By default a constant, which starts at zero.
        support: (m, d) points, which need not be measured. `greedy_support` chooses them.
        slice_size: the readings in a slice. With 1 this is FITC.
        num_paths: keep this many maps of the same readings, each with its own idea of where they were taken.
        memory_limit: the bytes that the summaries may take.

    Attributes:
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> kernel, x = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()), torch.linspace(0, 10, 1000)
        >>> support = lg.OnlinePITC.greedy_support(kernel, x, 20)
        >>> gp = lg.OnlinePITC(kernel, gpytorch.likelihoods.GaussianLikelihood(), support=support)
        >>> round(gp.update(x, torch.sin(x))(torch.tensor([1.57])).mean.item(), 1)
        1.0
    """

    _state_keys = frozenset({"support", "slice_size", "num_paths", "content", "skipped", "metadata"})
    _takes_active_dims = True

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        mean_module: gpytorch.means.Mean | None = None,
        *,
        support: Any,
        slice_size: int = 10,
        num_paths: int | None = None,
        memory_limit: float = 4e9,
    ) -> None:
        super().__init__(covar_module, likelihood, mean_module, memory_limit)
        self._support = pitc_inputs.read_places(support, "support", _declared_dims(covar_module))
        self._slice_size = pitc_inputs.read_count(slice_size, "slice_size")
        self._num_paths = None if num_paths is None else pitc_inputs.read_count(num_paths, "num_paths")
        check_scalar(covar_module, self._support)
        check_room(self._shape()[1] or 1, self._num_paths or 1, self._support, self._slice_size, memory_limit)

    @staticmethod
    def greedy_support(covar_module: gpytorch.kernels.Kernel, candidates: Any, size: int) -> Tensor:
        """Choose a support set, each point explaining the most of the variance that is left at all candidates.

        Args:
            covar_module: the map's kernel.
            candidates: (n, d) points. Of more than 1,500, a fixed random sample is used.
            size: how many to choose.

        Returns:
            (size, d) points in float64, or fewer if those explain it all.
        """
        points = pitc_inputs.read_places(candidates, "candidates", _declared_dims(covar_module))
        check_scalar(covar_module, points)
        kernel = hyperparameters.float64_copy(covar_module).to(points.device)
        return greedy_support(kernel, points, pitc_inputs.read_count(size, "size"))

    @property
    def support(self) -> Tensor:
        """A copy of the support set, (m, d)."""
        return self._support.to(self._device(), copy=True)

    @atomic
    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add readings in the order they were taken. A batch that is refused leaves the map as it was.

        Slices run on from one call to the next.

        Args:
            x: positions, (n, d); in 1-D also (n,). With `num_paths`, (paths, n, d).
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
        batch = self._read_batch(x, y, noise, skip_invalid)
        if len(batch.y):
            with torch.inference_mode(False):
                content = self._checked_content() or self._new_content(batch.y.shape[1])
                content.add(batch)
            self._content = content
        self._skipped += batch.skipped
        return self

    @atomic_merge
    def merge(self, other: "OnlinePITC") -> Self:
        """Add another map's slices. The other is left as it is.

        The kernels, means, support sets and `num_paths` must agree. The noise may differ.

        Args:
            other: another `OnlinePITC`.

        Returns:
            The map itself.

        Raises:
            TypeError: the other is of another class.
            ValueError: the maps differ in what they must share, or in their coordinates. The message gives both values.
            MapSizeError: the result would outgrow `memory_limit`.
        """
        if theirs := self._content_to_merge(other):
            if self._num_paths != other._num_paths:
                raise ValueError(f"The maps cannot be merged: num_paths is {self._num_paths} and {other._num_paths}.")
            with torch.inference_mode(False):
                content = self._checked_content() or self._new_content(theirs.outputs)
                content.merge(theirs)
            self._content = content
        return self._note_merged(other)

    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self:
        """Do nothing, since there is never any outstanding work. It is here because every map has it.

        Args:
            progress: is never called.

        Returns:
            The map itself.
        """
        self._checked_content()
        return self

    @exclusive
    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the fields. Call it as `gp(x)`.

        It is differentiable with respect to x, and later updates do not change it.

        Args:
            x: positions, (..., n, d); in 1-D also (n,). With `num_paths` they are (n, d) or (paths, n, d), and the
                result is a batch with an entry for each path.

        Returns:
            A `MultivariateNormal` whose mean is (..., n), in the dtype and on the device of x. Several outputs give a
                `MultitaskMultivariateNormal` whose mean is (..., n, outputs). Without data it is the prior.

        Raises:
            ValueError: x has the wrong number of columns, or is not finite.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        content, paths = self._checked_content() or self._new_content(), self._num_paths
        x = inputs.as_rows(inputs.as_tensor(x, "x"), content.dims)
        if paths and x.shape[:-2] not in ((), (paths,)):
            raise ValueError(f"With {paths} paths, x must be (n, d) or ({paths}, n, d), not {tuple(x.shape)}.")
        x = x.expand(paths, -1, -1) if paths else x
        points = x.flatten(0, -2).to(content.device, torch.float64, copy=True)
        inputs.check_finite(points, "x")
        if len(points) and x.dtype != torch.float64:
            content.warn_if_coarse([float(points.detach().abs().max())], torch.finfo(x.dtype).eps)
        belief, points = content.belief, points.unflatten(0, (paths, x.shape[1]) if paths else (1, len(points)))
        parts = [belief.predict(part) for part in points.split(belief.rows_at_once, 1)]
        mean, variance = (torch.cat(each, -1) for each in zip(*parts, strict=True))
        readings = [PITCReading(belief, points, field, mean[field], variance[field]) for field in range(len(mean))]
        return posterior(shaped_like(mean.movedim(0, -1), x, len(mean)), readings, mean.requires_grad, self._lock)

    @exclusive
    def log_marginal_likelihood(
        self, x: Any = None, y: Any = None, noise: Any = None, *, skip_invalid: bool = False
    ) -> Tensor:
        """The exact PITC log density of all readings taken, or of the ones given.

        That of the readings taken is kept as they come, and has no gradient. That of given readings is differentiable
        in the hyperparameters, and neither uses nor changes the map: to learn from a stream, take an optimiser's step
        on each stretch of it.

        Args:
            x: positions, as for `update`.
            y: values, as for `update`.
            noise: variances in place of the likelihood's, as for `update`.
            skip_invalid: leave out invalid rows. By default they are an error.

        Returns:
            One number, or with `num_paths` one per path.
        """
        if x is None and y is None and noise is None:
            return self._per_path((self._checked_content() or self._new_content()).belief)
        if x is None or y is None:
            raise TypeError("Give both x and y, or no readings for those that the map has taken.")
        batch = self._read_batch(x, y, noise, skip_invalid)
        kernel, likelihood, mean = map(_tracking_float64, self._gp_modules())
        prior = SupportPrior(kernel, mean, self.support)
        belief = Belief.empty(prior, self._slice_size, batch.y.shape[1], self._num_paths or 1)
        return self._per_path(belief.extended(as_readings(batch, likelihood)))

    def _per_path(self, belief: Belief) -> Tensor:
        return belief.log_likelihood.sum(0) if self._num_paths else belief.log_likelihood.sum()

    def _shape(self) -> tuple[int | None, int | None]:
        return self._support.shape[1], super()._shape()[1]

    def _read_batch(self, x: Any, y: Any, noise: Any, skip_invalid: bool) -> inputs.Batch:
        dims, outputs = self._support.shape[1], self._shape()[1]
        return pitc_inputs.read_batch(x, y, noise, dims, outputs, self._num_paths, self._device(), skip_invalid)

    def _new_content(self, outputs: int | None = None) -> PITCContent:
        modules = self._checked_modules()
        outputs, paths = outputs or self._shape()[1] or 1, self._num_paths or 1
        check_room(outputs, paths, self._support, self._slice_size, self.memory_limit)
        with torch.inference_mode(False):
            return PITCContent(modules, self.support, self._slice_size, outputs, paths)

    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        content = self._checked_content()
        settings = {"support": self._support.tolist(), "slice_size": self._slice_size, "num_paths": self._num_paths}
        return settings | {"content": content and content.counts()}, content.tensors() if content else {}

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        return cls(*modules, support=settings["support"])

    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        support = pitc_inputs.read_places(settings["support"], "support", _declared_dims(self.covar_module))
        size, content = pitc_inputs.read_count(settings["slice_size"], "slice_size"), None
        paths = None if settings["num_paths"] is None else pitc_inputs.read_count(settings["num_paths"], "num_paths")
        if counts := settings["content"]:
            check_stored(counts, tensors, support, paths or 1, size)
            modules, device = self._gp_modules(), self._parameter_device()
            with torch.inference_mode(False):
                content = PITCContent(modules, support.to(device), size, counts["outputs"], paths or 1)
                content.restore(counts, tensors)
        self._support, self._slice_size, self._num_paths, self._content = support, size, paths, content


def _declared_dims(kernel: nn.Module) -> int | None:
    """A kernel that looks at some of the axes does not say how many there are."""
    selects = any(getattr(part, "active_dims", None) is not None for part in kernel.modules())
    return None if selects else hyperparameters.declared_dims(kernel)


def _tracking_float64(module: nn.Module) -> nn.Module:
    """A float64 copy whose gradients reach the module's own parameters."""
    twin = hyperparameters.float64_copy(module)
    for copied, original in zip(twin.modules(), module.modules(), strict=True):
        for name, parameter in original.named_parameters(recurse=False):
            copied._parameters[name] = parameter.double()  # type: ignore[assignment]
    return twin
