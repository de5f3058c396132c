"""The map of a scalar field from sensors whose pose is uncertain."""

from typing import Any, Self

import gpytorch
from torch import Tensor

from ...grid.gaussian import default_spacing
from ...likelihoods.noisy_input import NoisyInputLikelihood
from .. import hyperparameters
from ..guards import atomic
from .content import Design
from .coupled_map import CoupledMap


class NoisyInputMap(CoupledMap):
    """`NoisyInputGP` on the unbounded lattice: time linear in the poses, and memory that follows the area.

    One batch gives the dense model's answer. In a stream, the latest 64 to 127 poses are kept and iterated again
    with each update, and the noise of older ones stays as it was when they were dropped.

    Args:
        covar_module: an RBF kernel, over 1 to 3 dimensions.
        likelihood: the sensors' noise and the poses' uncertainty.
        mean_module: the prior mean. By default a constant, which starts at zero.
        spacing: the distance between lattice nodes, in lengthscales. By default it follows from the kernel and noise.
        memory_limit: the bytes that the map's statistics may take. It can be changed later.

    Attributes:
        convergence: how the last update's iteration ended: `converged`, `iterations` and `error`.
        metadata: any JSON data to keep with the map. Keys that start with "localgrid." are the command line's.
    """

    _state_keys = frozenset({"spacing", "content", "skipped", "metadata"})

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: NoisyInputLikelihood,
        mean_module: gpytorch.means.Mean | None = None,
        *,
        spacing: float | None = None,
        memory_limit: float = 4e9,
    ) -> None:
        if not isinstance(likelihood, NoisyInputLikelihood):
            raise TypeError("NoisyInputMap takes a NoisyInputLikelihood. For exact positions, use LocalGridGP.")
        super().__init__(covar_module, likelihood, mean_module, spacing, memory_limit)

    @atomic
    def update(
        self, x: Any, y: Any, noise: Any = None, *,
        skip_invalid: bool = False, groups: Any = None, input_covar: Any = None, centres: Any = None,
    ) -> Self:  # fmt: skip
        """Add the readings of one pose or of many. A batch that is refused leaves the map as it was.

        Args:
            x: the sensors' recorded positions, (poses, sensors, d); or (n, d), where each row is a pose of its own
                unless `groups` says otherwise.
            y: values, (poses, sensors) or (n,).
            noise: the sensors' variances in place of the likelihood's: one, or shaped like y.
            skip_invalid: leave out readings with NaN or infinity, and count them in `num_skipped`.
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
        self._warn_if_tracked(x, y, noise, input_covar, centres)
        batch, numbers, count = self._read_poses(x, y, noise, groups, skip_invalid)
        return self._take(batch, numbers, self._pose_errors(count, groups, input_covar, centres))

    def gradient(self, x: Any) -> Tensor:
        """The slopes of the posterior mean.

        Args:
            x: positions, (..., n, d).

        Returns:
            (..., n, d).
        """
        return self._jacobians(x)[..., 0, :]

    def _shape(self) -> tuple[int | None, int | None]:
        return super()._shape()[0] or self.likelihood.input_covar.shape[-1], 1

    def _design(self, dims: int, outputs: int | None, spacing: float | None) -> Design:
        signal_to_noise = self._profile(dims).variance / hyperparameters.float64_copy(self.likelihood).noise.item()
        return Design(dims, 1, False, False, 0.0, spacing or default_spacing(dims, signal_to_noise))
