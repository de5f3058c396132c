"""The likelihood of patches whose readings are coupled: as components of one gradient, or by the error of one pose."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...likelihoods.pose_errors import error_loadings
from ..hyperparameters import float64_copy, mean_values
from ..inputs import Batch
from .anisotropy import ShapePrior
from .coupled_covariance import DensePrior
from .free_parameters import Free
from .patch_likelihood import PatchLikelihood, gaussian_term, patch_root
from .stretches import Stretches

_STEP = 1e-3  # in lengthscales, for the slopes of a patch's mean
# The scatter within stretches holds some of the map's own error, unless they have this many readings. With fewer, it
# is believed only if it shows a redundancy above the second number.
_MANY, _INDEPENDENT = 8, 1.5


class Poses(NamedTuple):
    """For each reading."""

    numbers: Tensor  # of its pose, from 0
    arms: Tensor  # from the centre of its array


class _Linearised(NamedTuple):
    """A patch's posterior mean at its points."""

    slopes: Tensor
    values: Tensor


class CoupledLikelihood(PatchLikelihood):
    """Its points are the readings, or after `average` the means of stretches. A patch is a vector of their numbers.

    Args:
        signal_std: of a gradient's components. It stands in for the outputscale, whatever the lengthscale.
    """

    def __init__(self, modules: nn.ModuleDict, data: Batch, poses: Poses, signal_std: float | None = None) -> None:
        modules = float64_copy(modules)
        if data.noise is not None:  # the poses' errors may still be learned
            modules["likelihood"].get_submodule("noise_covar").requires_grad_(False)
        super().__init__(modules, data._replace(noise=None))
        self.data, self.shape_prior = data, ShapePrior.of(np.ones(data.x.shape[1]), data.y)
        self.readings, self.poses, self.signal_std, self.outputs = data, poses, signal_std, data.y.shape[1]
        self.stretches: Stretches | None = None
        self.earth = data.y.mean(0)
        self.excess = nn.Module()
        self.excess.raw_redundancy = nn.Parameter(data.y.new_zeros(()))
        self.modules["excess"] = self.excess
        self.redundancy = Free("redundancy", self.excess, "raw_redundancy", True, *data.y.new_tensor([1, 1e12]))
        self.scatter: float | None = None  # the variance of one reading about the field, if stretches show it
        self._linearised: dict[int, _Linearised] = {}

    @property
    def uncertain(self) -> bool:
        return isinstance(self.modules["likelihood"], NoisyInputLikelihood)

    def prior(self) -> DensePrior:
        kernel: Any = self.modules["kernel"]
        dims = self.data.x.shape[1]
        parts = [part for part in kernel.modules() if getattr(part, "has_lengthscale", False)]
        lengths = torch.stack([part.lengthscale.flatten().expand(dims) for part in parts]).pow(-2).sum(0).rsqrt()
        if len(lengths) < self.outputs:
            lengths = torch.cat([lengths, lengths.log().mean().exp()[None]])
        if self.signal_std is not None:
            return DensePrior(lengths, self.signal_std**2 * (2 * lengths.log().mean()).exp(), self.outputs)
        return DensePrior(lengths, kernel(self.data.x.new_zeros(1, dims), diag=True).sum(), self.outputs)

    def average(self, stretches: Stretches) -> None:
        x, y, noise = (None if part is None else stretches.means(part[stretches.rows]) for part in self.readings[:3])
        assert x is not None and y is not None
        self.stretches, self.data, self.earth = stretches, self.readings._replace(x=x, y=y, noise=noise), y.mean(0)
        self.scatter = None

    @torch.no_grad()
    def linearise(self, patches: list[np.ndarray], fresh: bool) -> None:
        """Bring up to date what depends on the posterior mean. `fresh` patches are not those of the last call."""
        if fresh:
            self._linearised = {}
        corrected, scatters = self.data.y.clone(), []
        for number, patch in enumerate(patches):
            rows = torch.from_numpy(patch).to(corrected.device)
            errors, covariance = self._system(number, rows, len(patches))
            weights = torch.cholesky_solve(errors[:, None], patch_root(covariance)).reshape(len(rows), -1)
            if self.uncertain:
                self._linearised[number] = self._slopes(rows, weights)
            if self.stretches is not None:
                corrected[rows], within = self._within(number, rows, weights)
                scatters.append(within)
        self.data = self.data._replace(y=corrected)
        if self.stretches is not None and self.with_role("redundancy") and self.data.noise is None:
            # One reading is off by its stretch's error and its own about that.
            effective = float(self.redundancy.value * self.noise(corrected.new_zeros(0).long()))
            scatter = max(float(torch.cat(scatters).mean()), 0) + effective * float((1 / self.stretches.counts).mean())
            plain = self._typical_count() >= _MANY and not self.uncertain
            self.scatter = scatter if plain or effective > _INDEPENDENT * scatter else effective

    def _terms(self, patches: list[np.ndarray]) -> Iterator[tuple[float, Tensor]]:
        """As in `patch_term`, each has an expression with its gradient that spares the way back through a Cholesky."""
        for number, patch in enumerate(patches):
            errors, covariance = self._system(number, torch.from_numpy(patch).to(self.data.x.device), len(patches))
            value, weights, slope = gaussian_term(covariance, errors)
            yield value, errors.new_zeros(()) if slope is None else (slope * covariance).sum() + weights @ errors
        terms = self.priors()
        if self.scatter is not None and self.with_role("noise"):
            noise = self.modules["likelihood"].noise.sum()  # type: ignore[operator]
            count = sum(map(len, patches)) * min(self._typical_count(), _MANY)
            terms.append(count * (noise.log() + self.scatter / noise) / 2)
        yield from ((term.item(), term) for term in terms)

    def _typical_count(self) -> int:
        return 1 if self.stretches is None else int(self.stretches.counts.median())

    def _mean(self, x: Tensor) -> Tensor:
        return self.earth if self.outputs > 1 else mean_values(self.modules["mean"], x)

    def _system(self, number: int, rows: Tensor, patches: int) -> tuple[Tensor, Tensor]:
        """A patch's values about their prior mean, and their covariance."""
        x, y, prior = self.data.x[rows], self.data.y[rows], self.prior()
        counts = 1 if self.stretches is None else self.stretches.counts[rows, None]
        noise = (self.redundancy.raw.exp() * self.noise(rows) / counts).expand(y.shape).flatten()
        covariance = prior.covariance(x)
        covariance = covariance + (noise + 1e-10 * covariance[0, 0]).diag()
        if self.outputs > 1:  # the constant field is known only as well as the patches together show it
            same = torch.eye(self.outputs).to(x).repeat(len(x), len(x))
            covariance = covariance + same * (self.data.y - self.earth).square().mean() / patches
        if number in self._linearised:
            loadings = (self._loadings(number, rows).mT / torch.as_tensor(counts).to(x).sqrt()[..., None]).mT
            shared = self.stretches is None and self.modules["likelihood"].shared
            groups = (self.poses.numbers[rows] if shared else rows).repeat_interleave(self.outputs)
            covariance = covariance + loadings.flatten(0, 1) @ loadings.flatten(0, 1).T * (groups[:, None] == groups)
        return (y - self._mean(x)).flatten(), covariance

    def _loadings(self, number: int, rows: Tensor) -> Tensor:
        """(rows, outputs, r), for single readings."""
        likelihood, (slopes, values) = self.modules["likelihood"], self._linearised[number]
        if self.stretches is not None:
            rows = self.stretches.rows[(self.stretches.counts.cumsum(0) - 1)[rows]]
        covariances: list[Any] = [likelihood.input_covar, likelihood.orientation_covar]
        own = [each[self.poses.numbers[rows]] if each is not None and each.dim() == 3 else each for each in covariances]
        turned = values[:, None] if self.outputs > 1 else None
        return error_loadings(slopes[:, None], self.poses.arms[rows, None], turned, *own)[:, 0]

    def _field(self, points: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
        """A patch's posterior mean, apart from a small constant."""
        return self.prior().weighted(points, self.data.x[rows], weights) + self._mean(points)

    def _slopes(self, rows: Tensor, weights: Tensor) -> _Linearised:
        x = self.data.x[rows]
        steps = _STEP * self.prior().lengths[: x.shape[1]]
        changes = [self._field(x + step, rows, weights) - self._field(x - step, rows, weights) for step in steps.diag()]
        return _Linearised(torch.stack(changes, -1) / (2 * steps), self._field(x, rows, weights))

    def _within(self, number: int, rows: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """For some stretches: their means less the field's curvature, and the variance of their readings about it."""
        assert self.stretches is not None
        rows, order = rows.sort()
        counts, members = self.stretches.counts[rows], self.stretches.rows[torch.isin(self.stretches.numbers, rows)]
        own, back = Stretches(members, torch.repeat_interleave(counts), counts), order.argsort()
        residuals = self.readings.y[members] - self._field(self.readings.x[members], rows, weights[order])
        means = own.means(residuals)
        within = own.means((residuals - means[own.numbers]).square())[back].mean(1)
        if self.uncertain:
            within -= self._loadings(number, rows[back]).square().sum(2).mean(1) * (1 - 1 / counts[back])
        return (self._field(self.data.x[rows], rows, weights[order]) + means)[back], within
