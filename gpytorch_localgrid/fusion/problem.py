"""The arguments that the five methods share, checked and in float64 on one device."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, cast

import gpytorch
import torch
from torch import Tensor

from ..models import conversion, hyperparameters, inputs
from ..models.gmrf.content import LEAST_NOISE
from .gaussians import Estimate

Sources = Iterable[tuple[Any, Any, Any]]

MEMORY_LIMIT = 6e9
_BLOCK = 2**18  # kernel entries that are evaluated at once


class Problem:
    """Measurements are held end to end, without the borders between their sources.

    Attributes:
        x, y, noise: (n, d), (n,) and (n,).
        counts: the measurements of each source.
        points: (m, d), the map's points in a flat list.
        fixed: float64 copies of the modules, with a likelihood that holds the median noise.
    """

    def __init__(self, sources: Sources, points: Any, kernel: Any, mean: Any, memory_limit: float) -> None:
        with torch.device("cpu"):
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
        mean = gpytorch.means.ZeroMean() if mean is None else mean
        hyperparameters.check_modules(kernel, likelihood, mean)
        inputs.check_lattice_options(None, memory_limit)
        if conversion.unwrapped(kernel) is not kernel:
            raise TypeError(
                "Each fusion method has its own solver. Pass the base_kernel, without the lattice's wrapper."
            )
        if outputs := hyperparameters.declared_outputs(kernel, mean):
            raise ValueError(f"Fusion maps one output, but the kernel or the mean has {outputs}. Fuse each by itself.")

        triples, points = _as_triples(sources), inputs.as_tensor(points, "points")
        places = [*(x for x, _, _ in triples), points]
        tensors = [points, *itertools.chain(*triples), *kernel.parameters()]
        self.device = next((tensor.device for tensor in tensors if not tensor.is_cpu), points.device)
        self.dims = hyperparameters.declared_dims(kernel) or next((x.shape[-1] for x in places if x.dim() > 1), 1)
        self._read_points(points)
        if (coupled := cast(Any, kernel).num_outputs_per_input(self.points, self.points)) != 1:
            raise ValueError(f"Fusion maps one output, but the kernel couples {coupled}.")
        self._read_sources(triples)

        if len(self.noise):
            hyperparameters.assign(likelihood.double().noise_covar, "raw_noise", self.noise.median())
        self.fixed, self.memory_limit = hyperparameters.Hyperparameters(kernel, likelihood, mean, 1), memory_limit
        self.fixed.move(self.device)
        self._warn_if_coarse(places)

    @property
    def typical_noise(self) -> float:
        """The median variance."""
        assert self.fixed.noise
        return self.fixed.noise[0]

    def errors(self, rows: Any = slice(None)) -> Tensor:
        """The measurements less the prior mean."""
        return self.y[rows] - self.mean(self.x[rows])

    def noise_at(self, rows: Any = slice(None)) -> Tensor:
        """No less than can be told from none beside the prior's variance."""
        return self.noise[rows].maximum(LEAST_NOISE * self.variance(self.x[rows]))

    def mean(self, x: Tensor) -> Tensor:
        values = hyperparameters.mean_values(self.fixed.mean, x)[:, 0].to(x)
        if not values.isfinite().all():
            raise ValueError(f"The prior mean is not finite at {x[~values.isfinite()][0].tolist()}.")
        return values

    def variance(self, x: Tensor) -> Tensor:
        return self.paired_covariance(x, x)

    def paired_covariance(self, one: Tensor, other: Tensor) -> Tensor:
        """(n, d), (n, d) -> (n,)."""
        return self.fixed.kernel(one, other, diag=True).reshape(len(one)) if len(one) else one.new_zeros(0)

    def covariance(self, one: Tensor, other: Tensor | None = None) -> Tensor:
        """The prior's, between two sets of points or within one."""
        columns = one if other is None else other
        result = one.new_empty(len(one), len(columns))
        step = max(1, _BLOCK // max(1, len(columns)))
        for start in range(0, len(one) if len(columns) else 0, step):
            rows = slice(start, start + step)
            if other is None:
                result[rows, : rows.stop] = block = self._block(one[rows], one[: rows.stop])
                result[:start, rows] = block[:, :start].T
            else:
                result[rows] = self._block(one[rows], other)
        return result

    def estimate(self, mean: Tensor, variance: Tensor) -> Estimate:
        """From flat values at the points."""
        return Estimate(mean.reshape(self._shape), variance.reshape(self._shape))

    def _block(self, one: Tensor, other: Tensor) -> Tensor:
        # GPyTorch expands squared distances, which leaves a point 1e-8 from itself. A rough kernel shows that in full.
        same = one[:, :1] == other[:, 0]
        for axis in range(1, self.dims):
            same &= one[:, axis, None] == other[:, axis]
        block = self.fixed.kernel(one, other).to_dense().reshape(same.shape)
        if not block.isfinite().all():
            raise ValueError("The kernel's values are not finite. Check its hyperparameters.")
        return torch.where(same, self.variance(one)[:, None], block) if same.any() else block

    def _read_points(self, points: Tensor) -> None:
        try:
            points = inputs.as_points(points, self.dims)
        except ValueError as error:
            raise ValueError(f"In points: {error}") from None
        self._shape, self.points = points.shape[:-1], points.detach().flatten(0, -2).to(self.device, torch.float64)
        if (bad := ~(self.points.abs() < inputs.LARGEST).all(1)).any():
            raise ValueError(f"points is NaN, infinite or beyond {inputs.LARGEST:g} in {inputs.name_rows(bad)}.")

    def _read_sources(self, triples: list[tuple[Tensor, ...]]) -> None:
        parts = [(self.points[:0], self.points[:0, 0], self.points[:0, 0])]
        for number, (x, y, noise) in enumerate(triples):
            try:
                batch = inputs.read_batch(x, y, noise, self.dims, 1, self.device, skip_invalid=False)
            except ValueError as error:
                raise ValueError(f"In source {number}: {str(error).partition(' Nothing was changed.')[0]}") from None
            assert batch.noise is not None
            parts.append((batch.x, batch.y[:, 0], batch.noise[:, 0]))
        self.x, self.y, self.noise = (torch.cat(column) for column in zip(*parts, strict=True))
        self.counts = [len(x) for x, _, _ in parts[1:]]

    def _warn_if_coarse(self, places: list[Tensor]) -> None:
        parts: Any = self.fixed.kernel.modules()
        lengths = [part.lengthscale.min().item() for part in parts if getattr(part, "has_lengthscale", False)]
        for x in (x for x in places if x.numel() and x.dtype != torch.float64):
            if inputs.warn_if_coarse(
                x.abs().max().item(), torch.finfo(x.dtype).eps, min(lengths, default=math.inf) / 4
            ):
                return


def _as_triples(sources: Any) -> list[tuple[Tensor, ...]]:
    wanted = "sources must be a list of (x, y, noise variance) triples, even if there is only one"
    if not isinstance(sources, Iterable):
        raise TypeError(f"{wanted}, not a {type(sources).__name__}.")
    triples = []
    for number, source in enumerate(sources):
        if not isinstance(source, tuple | list) or len(source) != 3 or any(part is None for part in source):
            raise TypeError(f"{wanted}, but source {number} is not such a triple.")
        names = (f"{name} of source {number}" for name in ("x", "y", "noise"))
        triples.append(tuple(map(inputs.as_tensor, source, names)))
    return triples
