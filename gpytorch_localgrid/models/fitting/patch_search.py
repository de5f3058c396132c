"""The search for a `LocalGridGP`'s hyperparameters, on patches of its measurements."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..hyperparameters import declared_dims
from .anisotropy import ShapePrior, likely_aspect
from .free_parameters import LEAST_ALPHA, LEAST_NOISE
from .patch_likelihood import PatchLikelihood
from .patches import PATCH_SIZE, nearest_distance, pick_patches, shortest_lengths, thinning_needed
from .starting import SEVERAL_STARTS, central_extent, project_trend, start_mean

# Up to this many points make one patch, so the likelihood is the exact one.
_EXACT = 1000
_PATCHES = 32
_ROUNDS = 3
_STARTS = 3


class Search:
    """Starting values from the data, and then L-BFGS."""

    follows_track = False  # whether its patches are runs of rows, so that the rows must keep their order

    def __init__(self, model: PatchLikelihood, rng: np.random.Generator, on_step: Callable[[], object]) -> None:
        self.model, self.rng, self.on_step = model, rng, on_step
        self.x, self.dims = model.data.x.cpu().numpy(), model.data.x.shape[1]
        self.sample = rng.integers(len(self.x), size=50_000) if len(self.x) > 50_000 else np.arange(len(self.x))
        self.extent = central_extent(model.data, self.sample)
        some = rng.permutation(self.sample)[:20_000] if len(self.sample) > 20_000 else self.sample
        self.aspect = likely_aspect(self.x[some], model.data.y.cpu().numpy()[some], self.extent)
        model.shape_prior = ShapePrior.of(self.aspect, model.data.y)
        self._starts: list[list[torch.Tensor]] = []  # the best first

    def run(self, projected: bool = False) -> None:
        """If `projected`, a linear mean gets no slope across a straight track."""
        model = self.model
        unproject = project_trend(model, self.aspect, [None] * self.dims) if projected else lambda: None
        variance = start_mean(model, self.sample, self.extent)
        unproject()
        if not model.free:
            return
        self._start_scale(variance)
        limits: dict[str, tuple[Any, Any]] = {
            "noise": (LEAST_NOISE * variance, 10 * variance),
            "alpha": (LEAST_ALPHA, 100.0),
        }
        if len(model.with_role("outputscale")) == 1:
            scale = model.with_role("outputscale")[0].value.flatten()
            limits["outputscale"] = (1e-4 * scale, 1e3 * scale)
        nearest = self._start_lengths(variance)
        if nearest is not None:
            longest = (self.extent / self.aspect).max() * self.aspect  # also across a narrow strip
            limits["lengthscale"] = (0.05 * nearest, 10 * np.maximum(longest, nearest))
        self._refine(limits, variance)

    def _refine(self, limits: dict[str, tuple[Any, Any]], variance: np.ndarray) -> None:
        """Patches are shaped by the lengthscales, so they are picked again until those have settled."""
        model, lengths, thinning = self.model, self._lengths(), 1.0
        if len(self.x) <= SEVERAL_STARTS:
            return self._from_each_start(limits, variance)
        for _ in range(_ROUNDS):
            patches = [self._patches(lengths, _PATCHES)]
            if thinning > 1:
                patches.append(self._patches(lengths, _PATCHES // 2, thinning))
            model.minimise(patches, limits, np.sqrt(variance), self.on_step)
            before, lengths = lengths, self._lengths()
            more = thinning_needed(self.x, patches[-1], lengths, self.extent)
            if len(self.x) <= _EXACT or (more < 2 and np.ptp(np.log(lengths / before)) < math.log(3)):
                break
            thinning *= more if more >= 2 else 1

    def _from_each_start(self, limits: dict[str, tuple[Any, Any]], variance: np.ndarray) -> None:
        model, patches, ends = self.model, [self._patches(self._lengths(), _PATCHES)], []
        for start in self._starts[:_STARTS]:
            model.restore(start)
            model.minimise(patches, limits, np.sqrt(variance), self.on_step)
            with torch.no_grad():
                ends.append((model.loss(patches), model.values()))
        model.restore(min(ends, key=lambda end: end[0])[1])

    @torch.no_grad()
    def gain_over(self, other: PatchLikelihood) -> float:
        """The log likelihood per measurement by which this fit is better than another of the same data."""
        patches = self._patches(self._lengths(), _PATCHES)
        return (other.loss([patches]) - self.model.loss([patches])) * other.data.y.shape[1]

    def _patches(self, scales: np.ndarray, count: int, thinning: float = 1.0) -> np.ndarray:
        if len(self.x) <= _EXACT:
            return np.arange(len(self.x))[None]
        return pick_patches(self.x, scales, count, PATCH_SIZE, thinning, self.rng)

    def _lengths(self) -> np.ndarray:
        return shortest_lengths(self.model.modules["kernel"], self.dims)

    @torch.no_grad()
    def _start_scale(self, variance: np.ndarray) -> None:
        scales, kernel = self.model.with_role("outputscale"), self.model.modules["kernel"]
        origin = self.model.data.x.new_zeros(1, self.dims)

        def log_variance(log_scale: Any) -> np.ndarray:
            for free in scales:
                free.raw.copy_(free.shaped(log_scale))
            return kernel(origin).to_dense().flatten().log().cpu().numpy()

        if scales:
            # In a product or a nest the scales multiply, so measure how the variance grows with them.
            at_one, at_e = log_variance(0.0), log_variance(1.0)
            log_variance((np.log(variance) - at_one) / (at_e - at_one))

    @torch.no_grad()
    def _start_lengths(self, variance: np.ndarray) -> np.ndarray | None:
        """Try a coarse grid of lengthscales and noise levels. Returns the typical distance between points per axis."""
        model = self.model
        tried: list[tuple[float, int, np.ndarray, list[torch.Tensor]]] = []
        lengthscales, noises = model.with_role("lengthscale"), model.with_role("noise")
        # The axes may share a unit, or have nothing in common.
        metrics = [np.ones(self.dims)] if lengthscales else [self._lengths()]
        if lengthscales and (declared_dims(model.modules["kernel"]) or 1) > 1:
            metrics.append(np.where(self.extent > 0, self.extent, self.extent.max()))
        for metric in metrics:
            patches = self._patches(metric, 8)
            nearest = metric * nearest_distance(self.x[patches] / metric)
            if not nearest.all():
                nearest = metric * (self.extent / metric).max() / 100
            for multiple, share in itertools.product((1, 3, 9, 27, 81) if lengthscales else (1,), (0.003, 0.05, 0.5)):
                for number, free in enumerate(lengthscales):
                    free.set(free.shaped(nearest * multiple * 3**number))
                for free in noises:
                    free.set(free.shaped(share * variance / len(noises), torch.min))
                tried.append((model.loss([patches]), multiple, nearest, model.values()))
                self.on_step()
        tried.sort(key=lambda trial: trial[0])
        by_multiple: dict[int, list[torch.Tensor]] = {}
        for _, multiple, _, values in tried:
            by_multiple.setdefault(multiple, values)
        self._starts = list(by_multiple.values())
        model.restore(self._starts[0])
        return tried[0][2] if lengthscales else None
