"""BoTorch's `Model` interface over a map."""

import copy
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.base import MCSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from ..models.base_map import BaseMap
from ..models.coupled.coupled_map import CoupledMap
from ..models.guards import Lock, exclusive
from ..models.hyperparameters import float64_copy, measurement_noise
from ..models.posterior import posterior
from .observations import Observations, common_batch, read_noise, read_points, read_values
from .readings import NoisyReading, read_map

# Observations that stay beside the map are factorised densely at every query.
_MOST_HELD = 1000
_HELD = ("_held_x", "_held_y", "_held_noise")


class MapModel(Model, FantasizeMixin):
    """A map as a BoTorch model, for the stock acquisition functions and `optimize_acqf`.

    It is a view: whatever is added to the map shows in the model's next answer. Points and values are in the map's own
    units. Gradients reach the queries and the observations conditioned on, but not the hyperparameters.

    Args:
        gp: a `LocalGridGP` or a `GMRF`, which may be empty.

    Attributes:
        gp: that map.

    Raises:
        TypeError: for a `MagneticFieldGP`, a `NoisyInputMap`, or anything that is no map.

    Example:
        >>> import gpytorch, torch
        >>> import gpytorch_localgrid as lg
        >>> gp = lg.LocalGridGP(gpytorch.kernels.RBFKernel(), gpytorch.likelihoods.GaussianLikelihood())
        >>> model = lg.botorch.MapModel(gp.update([0.0, 1.0], [0.5, 0.7]))
        >>> model.posterior(torch.rand(5, 3, 1)).mean.shape
        torch.Size([5, 3, 1])
    """

    def __init__(self, gp: BaseMap) -> None:
        super().__init__()
        if not isinstance(gp, BaseMap):
            raise TypeError(f"gp must be a LocalGridGP or a GMRF, not a {type(gp).__name__}.")
        if isinstance(gp, CoupledMap):
            raise TypeError(
                f"gp must be a LocalGridGP or a GMRF. A {type(gp).__name__} ties its measurements together, across "
                "the field's components or a pose's sensors, and fantasies would take them as independent."
            )
        if getattr(gp, "_num_paths", None):
            raise ValueError("An OnlinePITC with num_paths is many maps. Give one that was made without it.")
        self.gp = gp
        for name in _HELD:
            self.register_buffer(name, None)

    @property
    def num_outputs(self) -> int:
        """That of the map. An empty map has one output unless its modules have entries for more."""
        return self.gp._shape()[1] or 1

    @property
    def batch_shape(self) -> torch.Size:
        """That of the fantasies, and empty without any."""
        held = self._held()
        return torch.Size() if held is None else held.batch_shape

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The distribution of `posterior`, which some acquisition functions ask for by calling the model."""
        return self.posterior(X).distribution

    @property
    def _lock(self) -> Lock:
        return self.gp._lock

    @exclusive
    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior of each set of q points. Its covariance is worked out only if something needs it.

        Args:
            X: (..., q, d). The leading dimensions broadcast against `batch_shape`.
            output_indices: the outputs to answer for; by default all.
            observation_noise: True to add the likelihood's noise, or variances to add in its place, as
                (..., q, outputs) with a column for each of the model's outputs.
            posterior_transform: applied to the result.

        Returns:
            A `GPyTorchPosterior` whose mean is (..., q, outputs).

        Raises:
            ValueError: if X is not finite or has another shape, or noise is asked of a likelihood that has none.
        """
        X = self._points(X)
        chosen = self._chosen(output_indices)
        mean, readings = read_map(self.gp, X, self._held())
        tracked = mean.requires_grad
        if observation_noise is not False and observation_noise is not None:
            given = None if observation_noise is True else observation_noise
            noise = _spread(self._noise(given, "observation_noise", X, may_be_zero=True), mean)
            readings = [NoisyReading(reading, noise[..., k].flatten()) for k, reading in enumerate(readings)]
            tracked = tracked or noise.requires_grad
        mean = mean[..., chosen if len(chosen) > 1 else chosen[0]]
        result = GPyTorchPosterior(posterior(mean, [readings[output] for output in chosen], tracked, self._lock))
        return result if posterior_transform is None else posterior_transform(posterior=result, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """A new model that has also seen these observations. This model and its map stay as they are.

        Plain observations go into a copy of the map. Those with leading dimensions or gradients are held beside
        the map, which the two models then share, and are conditioned on at every query.

        Args:
            X: (..., n, d).
            Y: (..., n, outputs).
            noise: variances in place of the likelihood's, as one number or (..., n, outputs).

        Raises:
            ValueError: if a number is not finite, the shapes do not agree, or over 1,000 would be beside the map.
        """
        X, held = self._points(X), self._held()
        new = Observations(X, read_values(Y, X, self.num_outputs), self._noise(noise, "noise", X))
        if not (new.batch_shape or new.tracked):
            given = None if noise is None else read_noise(noise, "noise", X, self.num_outputs)
            return self._with(copy.deepcopy(self.gp).update(X, new.y, given), held)
        # Copies, because the caller may go on to change its tensors in place.
        new = Observations(*(part.clone() for part in new))
        held = new if held is None else held.followed_by(new)
        if held.size > _MOST_HELD:
            raise ValueError(
                f"Observations with leading dimensions or gradients are conditioned on densely, which suits up to "
                f"{_MOST_HELD:,} and not {held.size:,}. Pass them detached and as (n, d), to add them to the map."
            )
        return self._with(self.gp, held)

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, *, propagate_grads: bool = True
    ) -> Self:
        """A model conditioned on samples of what measuring at X would give, with the sample shape before its batch.

        Args:
            X: (..., n, d).
            sampler: draws the measurements.
            observation_noise: their variances in place of the likelihood's, as one number or (..., n, outputs).
            propagate_grads: BoTorch's switch for saving work. It has no effect, as gradients are always complete.
        """
        if isinstance(observation_noise, bool):
            raise TypeError("observation_noise must hold variances, or be None for the likelihood's noise.")
        expected = self.posterior(X, observation_noise=True if observation_noise is None else observation_noise)
        mean = expected.mean
        values = sampler(expected) if mean.numel() else mean.expand(*sampler.sample_shape, *mean.shape)
        return self.condition_on_observations(X, values, observation_noise)

    def subset_output(self, idcs: list[int]) -> NoReturn:
        """Raises `NotImplementedError`. Pass `output_indices` to `posterior` instead."""
        raise NotImplementedError(
            "A map's outputs cannot be split. Pass output_indices to posterior, or give the acquisition function "
            "a ScalarizedPosteriorTransform."
        )

    def _held(self) -> Observations | None:
        return None if self._held_x is None else Observations(*(getattr(self, name) for name in _HELD))

    def _with(self, gp: BaseMap, held: Observations | None) -> Self:
        model = copy.copy(self)
        model._modules = {**self._modules, "gp": gp}
        model._buffers = {**self._buffers, **dict(zip(_HELD, held or (None,) * len(_HELD), strict=True))}
        return model

    def _points(self, X: Any) -> Tensor:
        held = self._held()
        return read_points(X, self.gp._shape()[0] if held is None else held.x.shape[-1])

    def _chosen(self, indices: list[int] | None) -> list[int]:
        outputs = range(self.num_outputs)
        if indices is None:
            return list(outputs)
        chosen = [outputs[index] for index in indices if -len(outputs) <= index < len(outputs)]
        if not 0 < len(set(chosen)) == len(indices):
            raise ValueError(f"output_indices must be different outputs among {list(outputs)}, not {indices}.")
        return chosen

    def _noise(self, given: Any, name: str, X: Tensor, *, may_be_zero: bool = False) -> Tensor:
        """The variances that the map's `update` would use, as (..., n, outputs)."""
        content = self.gp._checked_content()
        likelihood = content.fixed.likelihood if content else float64_copy(self.gp.likelihood).requires_grad_(False)
        if given is not None:
            given = read_noise(given, name, X, self.num_outputs, may_be_zero=may_be_zero).to(self.gp._device())
        elif isinstance(likelihood, FixedNoiseGaussianLikelihood):
            raise ValueError(
                f"A FixedNoiseGaussianLikelihood has no noise for new points; pass their variances as {name}=. If an "
                "acquisition function asks, build the map with a GaussianLikelihood that has the noise of the "
                "measurements to come: update() still takes a noise for each point."
            )
        noise = measurement_noise(likelihood, given)
        return noise.expand(*noise.shape[:-2], X.shape[-2], self.num_outputs)


def _spread(noise: Tensor, mean: Tensor) -> Tensor:
    batch = mean.shape[:-2]
    if common_batch({"observation_noise": noise.shape[:-2], "the posterior": batch}) != batch:
        raise ValueError(
            f"observation_noise has shape {tuple(noise.shape)}, which is more than the posterior's {tuple(mean.shape)}."
        )
    return noise.expand_as(mean).clone()
