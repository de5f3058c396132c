"""An ExactGP's predictions, from a map of its training data."""

import copy
import functools
import warnings
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import exact_gp
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from .._compiled import uncompiled
from ..models.base_map import BaseMap
from ..operators.lazy_covariance import LazyCovariance
from ..operators.log_prob import direct_form, our_kernel_in, refusal
from ..operators.structured import broadcast
from ..operators.weight_space import check_noise
from .point_covariance import PointCovariance

_NO_GRADIENT = (
    "A {}'s predictions are differentiable in the query alone, so they do not train the kernel. Train on "
    "the marginal likelihood. For the query's gradient without this warning, use torch.autograd.grad."
)


class MapPredictionStrategy(DefaultPredictionStrategy):
    """One map per batch entry, over the kernel's inputs, of the targets less the prior mean."""

    def __init__(self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        errors = self.train_labels - train_prior_dist.loc
        covariance, errors = broadcast((direct_form(self.lik_train_train_covar), 2), (errors, 1))
        check_noise(covariance.noise)
        self._tracked = covariance.requires_grad or errors.requires_grad
        self._covariance, self._errors = covariance.detach(), errors.detach()
        self._maps: np.ndarray | None = None
        self._values = self._watched()

    @uncompiled
    def exact_prediction(self, test_mean: Tensor, test_test_covar: Any, test_train_covar: Any) -> tuple[Tensor, Any]:
        self._check_usable(test_test_covar)
        self._follow(test_train_covar.x2, self.train_labels - _training_part(test_mean, self.num_train))
        maps, x = self._built(), test_test_covar.x1
        batch = torch.broadcast_shapes(maps.shape, x.shape[:-2])
        x = x.expand(*batch, -1, -1)
        # Each map answers all the entries of the queries' batch that broadcast from its own.
        maps = maps.reshape((1,) * (len(batch) - maps.ndim) + maps.shape)
        indices = [
            tuple(slice(None) if size == 1 else place for place, size in zip(index, maps.shape, strict=True))
            for index in np.ndindex(maps.shape)
        ]
        answers = [gp(x[index]) for gp, index in zip(maps.flat, indices, strict=True)]
        mean = _assemble(x.shape[:-1], indices, [answer.loc for answer in answers])
        mean = mean + _warning_on_backward(test_test_covar).to(mean)
        if gpytorch.settings.skip_posterior_variances.on():
            return test_mean + mean, ZeroLinearOperator(*mean.shape, mean.shape[-1], dtype=x.dtype, device=x.device)
        parts = [answer.lazy_covariance_matrix for answer in answers]
        covariance = parts[0] if len(parts) == 1 else LazyCovariance(mean, source=_Batch(mean.shape, indices, parts))
        return test_mean + mean, covariance

    @uncompiled
    def get_fantasy_strategy(
        self, inputs: Any, targets: Tensor, full_inputs: Any, full_targets: Tensor, full_output: Any, **kwargs: Any
    ) -> "MapPredictionStrategy":
        if torch.is_grad_enabled() and any(part.requires_grad for part in inputs):
            raise NotImplementedError(
                f"A {self._covariance.kernel_name}'s fantasy model has no gradients to the new inputs. Detach them, or "
                "give the map that from_exact_gp makes to lg.botorch.MapModel, whose fantasies have."
            )
        likelihood = self.likelihood.get_fantasy_likelihood(**kwargs)
        strategy = MapPredictionStrategy(full_inputs, full_output, full_targets, likelihood)
        self._check_unchanged(strategy._covariance)
        old = slice(self.num_train)
        self._follow(strategy._covariance.x1[..., old, :], strategy._errors[..., old])
        if self._maps is not None:
            parents = np.broadcast_to(self._maps, strategy._covariance.batch_shape)
            strategy._maps = np.empty(parents.shape, object)
            for index, entry in strategy._covariance.entries():
                strategy._maps[index] = copy.deepcopy(parents[index])
                _update(strategy._maps[index], entry, strategy._errors[index], self.num_train)
        return strategy

    def _follow(self, x: Tensor, errors: Tensor) -> None:
        """Drop the maps if the training data's features or prior means are no longer those that they were made of."""
        old = self._covariance
        x, errors = _unbroadcast(x.detach(), old.x1), _unbroadcast(errors.detach(), self._errors)
        if not (_within_rounding(x, old.x1) and _within_rounding(errors, self._errors, self.train_labels)):
            self._covariance = type(old)(x, x, old.parameters, old.noise, **old._kwargs)
            self._errors, self._maps = errors, None

    def _built(self) -> np.ndarray:
        if self._maps is None:
            maps = np.empty(self._covariance.batch_shape, object)
            observed = ~self._errors.isnan().reshape(maps.size, self.num_train).any(0)  # as the "mask" policy has it
            for index, entry in self._covariance.entries():
                maps[index] = entry.empty_map(observed)
                _update(maps[index], entry, self._errors[index], 0)
            self._maps = maps
        return self._maps

    def _check_usable(self, queries: PointCovariance) -> None:
        self._check_unchanged(queries)
        if self._tracked and torch.is_grad_enabled() and gpytorch.settings.detach_test_caches.off():
            raise NotImplementedError(
                f"A {queries.kernel_name}'s predictions are differentiable in the query alone, so "
                "detach_test_caches(False) is not supported. Train on the marginal likelihood, or use the base kernel."
            )

    def _check_unchanged(self, present: PointCovariance) -> None:
        """GPyTorch would mix the old cache with the new values."""
        pairs = [(self._covariance.parameters, present.parameters), (self._values, self._watched())]
        alike = (torch.broadcast_tensors(old, new.to(old)) for old, new in pairs)
        if not all(torch.allclose(old, new, rtol=1e-6, atol=0, equal_nan=True) for old, new in alike):
            raise RuntimeError(
                "Hyperparameters changed after the model's first prediction. Call model.train() and then model.eval(), "
                "which drops what was worked out from the old ones."
            )

    def _watched(self) -> Tensor:
        """The noise."""
        fixed = [part.noise for part in self.likelihood.modules() if isinstance(part, FixedGaussianNoise)]
        return torch.cat([part.detach().flatten() for part in (*self.likelihood.parameters(), *fixed)])


def _training_part(test_mean: Tensor, count: int) -> Tensor:
    """The present prior mean of the training data.

    An `ExactGP` works it out on every call, and passes on only a view of the queries' part, which lies behind it.
    """
    start = test_mean.storage_offset() - count * test_mean.stride(-1)
    return test_mean.detach().as_strided((*test_mean.shape[:-1], count), test_mean.stride(), start)


def _unbroadcast(values: Tensor, like: Tensor) -> Tensor:
    """In the shape of `like`, without the copies that a batch of queries or fantasies has added."""
    values = values.expand(torch.broadcast_shapes(values.shape, like.shape))
    return values[(0,) * (values.dim() - like.dim()) + tuple(map(slice, like.shape))].to(like)


def _within_rounding(new: Tensor, old: Tensor, source: Tensor | None = None) -> bool:
    """A network rounds differently with the size of its batch. `source` is what the values were worked out from."""
    if new.equal(old):
        return True
    size = float((old if source is None else source).detach().nan_to_num().abs().max())
    return torch.allclose(new, old, rtol=0, atol=16 * torch.finfo(old.dtype).eps * size, equal_nan=True)


def _warning_on_backward(covariance: PointCovariance) -> Tensor:
    """Zero. It warns if a gradient is asked of the kernel's parameters, which would otherwise be silently missing."""
    zero, message = 0 * covariance.parameters.sum(), _NO_GRADIENT.format(covariance.kernel_name)
    if zero.requires_grad:
        zero.register_hook(lambda _: warnings.warn(message, stacklevel=1))
    return zero


def _update(gp: BaseMap, entry: PointCovariance, errors: Tensor, first: int) -> None:
    """With the rows from `first` on."""
    x, y, noise = entry.x1[first:], errors[first:], entry.noise.expand(len(errors))[first:]
    if gpytorch.settings.observation_nan_policy.value() != "ignore":
        x, y, noise = (part[~y.isnan()] for part in (x, y, noise))
    gp.update(x, y, noise)


def _assemble(shape: tuple[int, ...], indices: list[Any], parts: list[Tensor]) -> Tensor:
    whole = parts[0].new_empty(shape)
    for index, part in zip(indices, parts, strict=True):
        whole[index] = part
    return whole


class _Batch:
    """The `CovarianceSource` of several maps' answers, or of a slice of them."""

    def __init__(self, shape: torch.Size, indices: list[Any], parts: list[LinearOperator], cuts: tuple = ()) -> None:
        self._shape, self._indices, self._parts, self._cuts = shape, indices, parts, cuts

    def diagonal(self) -> Tensor:
        whole = _assemble(self._shape, self._indices, [part.diagonal() for part in self._parts])
        return functools.reduce(lambda values, cut: values[cut], self._cuts, whole)

    def dense(self) -> Tensor:
        whole = _assemble((*self._shape, self._shape[-1]), self._indices, [part.to_dense() for part in self._parts])
        return functools.reduce(lambda values, cut: values[(*cut, cut[-1])], self._cuts, whole)

    def subset(self, index: tuple[Any, ...]) -> "_Batch":
        return _Batch(self._shape, self._indices, self._parts, (*self._cuts, index))


def guard_choice_of_strategy() -> None:
    """GPyTorch asks only the outermost kernel for its strategy, and a sum of kernels answers with the dense one."""
    original = exact_gp.prediction_strategy

    @uncompiled
    @functools.wraps(original)
    def choose(train_inputs: Any, train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Any) -> Any:
        prior = train_prior_dist.lazy_covariance_matrix
        if not (name := our_kernel_in(prior)):
            return original(train_inputs, train_prior_dist, train_labels, likelihood)
        if not isinstance(evaluated := prior.evaluate_kernel(), PointCovariance) or evaluated.noise.any():
            raise refusal(name, prior if isinstance(evaluated, PointCovariance) else evaluated)
        return MapPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)

    exact_gp.prediction_strategy = choose
