"""From labelled points to the probability of occupancy, however a map keeps its latent field."""

from abc import abstractmethod
from typing import Any, Self

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ...occupancy.raster import states_of
from .. import inputs
from ..base_map import BaseMap, Held, shaped_like
from ..guards import atomic, atomic_merge, exclusive
from ..hyperparameters import float64_copy
from ..posterior import posterior
from ..readings import PriorReading, Reading
from . import occupancy_inputs

# The share of the prior variance that is left at the edge of seen space. A lone hit is seen within 0.6 lengthscales.
UNSEEN_VARIANCE = 0.4


class LatentMap(BaseMap[Held]):
    """A latent field regressed on labels of 1 (occupied) and -1 (free), and squashed by a probit afterwards."""

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood | None,
        memory_limit: float,
    ) -> None:
        likelihood = occupancy_inputs.default_likelihood(covar_module) if likelihood is None else likelihood
        super().__init__(covar_module, likelihood, gpytorch.means.ZeroMean(), memory_limit)
        occupancy_inputs.check_modules(covar_module, likelihood)

    @atomic
    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self:
        """Add labelled points. A batch that is refused leaves the map as it was.

        Args:
            x: positions, (n, d).
            y: (n,) labels: 1 or True where occupied; -1, 0 or False where free.
            noise: variances in place of the likelihood's, one or (n,). More makes a label count for less.
            skip_invalid: leave out rows with NaN or infinity, and count them in `num_skipped`.

        Returns:
            The map itself.

        Raises:
            ValueError: a shape does not fit, or some rows are invalid, no labels, or outside an `IFOM`'s bounds.
            MapSizeError: the map would outgrow `memory_limit`.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        self._warn_if_tracked(x, y, noise)
        batch = self._read_batch(x, y, noise, skip_invalid)
        return self._take(batch._replace(y=occupancy_inputs.signed_labels(batch.y, y)))

    @atomic_merge
    def merge(self, other: Any) -> Self:
        """Add another map's measurements, as if they had been given to this one. The other is left as it is.

        The kernels and nodes must agree, and so must the frames, if both maps name one in
        `metadata["localgrid.frame"]`. The noise and the sensor models may differ.

        Args:
            other: another map of the same class.

        Returns:
            The map itself.

        Raises:
            TypeError: the other is of another class.
            ValueError: the maps differ in what they must share, or in their coordinates. The message gives both values.
            MapSizeError: the result would outgrow `memory_limit`.
        """
        if theirs := self._content_to_merge(other):
            self._merge(theirs)
        return self._note_merged(other)

    @exclusive
    def forward(self, x: Any) -> MultivariateNormal:
        """The posterior of the latent field, which is positive where space is occupied. Call it as `gp(x)`.

        Args:
            x: positions, (..., n, d).

        Returns:
            A `MultivariateNormal` whose mean is (..., n), in the dtype and on the device of x. An `IFOM`'s has means
                and variances, but no joint covariance or samples.

        Raises:
            ValueError: x has the wrong number of columns, or is not finite.
            RuntimeError: a hyperparameter has changed since the first data.
        """
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        x, points, _, _ = self._read_queries(x)
        reading = self._read(points) if content and len(points) else PriorReading(self._prior_covariance, points)
        tracked = points.requires_grad and torch.is_grad_enabled()
        return posterior(shaped_like(reading.mean, x, 1), [reading], tracked, self._lock)

    @exclusive
    def probability(self, x: Any) -> Tensor:
        """The probability that each point is occupied (Guo and Atanasov, eq. 15). Unseen space reads 0.5.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n), differentiable with respect to x.
        """
        return self._probability(self(x))

    @exclusive
    def probability_gradient(self, x: Any) -> Tensor:
        """The gradient of `probability` at each point. It also works where autograd is turned off.

        Args:
            x: positions, (..., n, d).

        Returns:
            A tensor shaped like x.
        """
        with torch.inference_mode(False), torch.enable_grad():
            at = inputs.as_tensor(x, "x").detach().clone().requires_grad_()
            return torch.autograd.grad(self.probability(at).sum(), at)[0]

    @torch.no_grad()
    def occupied(self, x: Any) -> Tensor:
        """Whether the probability is above 0.5 (Guo and Atanasov, eq. 19), from the mean alone.

        Just beyond what was seen, the mean fades through zero and this can go either way. `state` tells.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n) booleans.
        """
        return self(x).mean > 0

    @exclusive
    @torch.no_grad()
    def state(self, x: Any) -> Tensor:
        """Whether each point is unseen, free, uncertain or occupied.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n) values of `CellState`, as int8.
        """
        latent = self(x)
        return states_of(self._probability(latent), self._seen(latent))

    @exclusive
    def information(self, x: Any) -> Tensor:
        """The sum of k(x, x_t)² / noise_t over all measurements: the diagonal of the paper's Gamma, at any x.

        It needs no solve, grows with every look at a place, and is zero where nothing was seen.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n).
        """
        content = self._checked_content()
        inputs.check_plain_autograd(x)
        x, points, _, _ = self._read_queries(x)
        return shaped_like(self._information(points) if content and len(points) else 0 * points[:, 0], x, 1)

    @abstractmethod
    def _add(self, batch: inputs.Batch) -> None:
        """Take at least one row. It changes nothing if it raises."""

    @abstractmethod
    def _merge(self, theirs: Held) -> None:
        """It changes nothing if it raises."""

    @abstractmethod
    def _read(self, points: Tensor) -> Reading:
        """For a map with data, and at least one point."""

    @abstractmethod
    def _information(self, points: Tensor) -> Tensor:
        """Likewise."""

    @abstractmethod
    def _warn_if_coarse(self, low: list[float], high: list[float], precision: float) -> None:
        """Likewise, for points that came with this range and relative precision."""

    def _read_queries(self, x: Any) -> tuple[Tensor, Tensor, list[float], list[float]]:
        x, points, low, high = super()._read_queries(x)
        if self._content and len(points):
            self._warn_if_coarse(low, high, torch.finfo(x.dtype).eps)
        return x, points, low, high

    def _shape(self) -> tuple[int | None, int | None]:
        return super()._shape()[0], 1

    def _take(self, batch: inputs.Batch) -> Self:
        if len(batch.x):
            self._add(batch)
        self._skipped += batch.skipped
        return self

    def _noise(self) -> float:
        content = self._checked_content()
        return content.fixed.noise[0] if content else float64_copy(self.likelihood).noise.item()  # type: ignore[index]

    def _prior_covariance(self, offsets: Tensor) -> Tensor:
        """The kernel at (..., d) offsets."""
        kernel = self._content.fixed.kernel if self._content else float64_copy(self.covar_module).requires_grad_(False)
        flat = offsets.reshape(-1, offsets.shape[-1])
        return kernel(flat, torch.zeros_like(flat), diag=True).reshape(offsets.shape[:-1])

    def _prior_variance(self) -> float:
        origin = torch.zeros(1, self._shape()[0] or 1, dtype=torch.float64, device=self._device())
        return self._prior_covariance(origin).item()

    def _probability(self, latent: MultivariateNormal) -> Tensor:
        return torch.special.ndtr(latent.mean / (latent.variance + self._noise()).sqrt())

    def _seen(self, latent: MultivariateNormal) -> Tensor:
        return latent.variance < UNSEEN_VARIANCE * self._prior_variance()
