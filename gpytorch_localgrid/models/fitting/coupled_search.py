"""The search for the hyperparameters of a magnetic field, or of a field measured from uncertain poses.

Errors along a track stay alike for many readings, and the likelihood of single readings explains them as field, with a
tiny lengthscale and noise. A map cannot resolve much less than half a lengthscale anyway, so the likelihood is taken of
means over stretches about that long. Their noise is what a map should weigh the readings by, and the scatter of single
readings is what a new one should expect. The redundancy is the ratio of the two.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

from .coupled_likelihood import CoupledLikelihood
from .free_parameters import LEAST_NOISE
from .patches import pick_patches, thinning_needed
from .starting import central_extent, check_spread, start_mean
from .stretches import stretches_of, unparked_rows

_STRETCH = 0.4  # in lengthscales
_FEWEST_STRETCHES = 30
_EXACT = 750  # up to this many numbers make one patch
_PATCH = {1: 300, 2: 400, 3: 450}  # numbers, by the outputs
_SENSORS = 8  # of one pose in a patch; with more there is no room for enough poses
_CHANCE = 1.2  # independent readings give a redundancy up to this
_PATCHES, _ROUNDS, _SETTLED = 8, 6, 1.2


class CoupledSearch:
    """Patches and stretches follow the lengthscale, and pose errors the slopes, so L-BFGS runs in rounds.

    Args:
        averaged: whether to work on the means of stretches.
    """

    def __init__(
        self, model: CoupledLikelihood, averaged: bool, rng: np.random.Generator, on_step: Callable[[], object]
    ) -> None:
        self.model, self.averaged, self.rng, self.on_step = model, averaged, rng, on_step
        self.sample = rng.permutation(unparked_rows(model.data.x, rng))[:50_000]
        self.extent = central_extent(model.data, self.sample)

    def run(self) -> None:
        model, variance = self.model, self._variance()
        if not model.free:
            return
        self._start(variance)
        for _ in range(_ROUNDS):
            before = self._lengths()
            self._minimise(self._patches(_PATCHES // 2), variance, fresh=True)
            if np.abs(np.log(self._lengths() / before)).max() < math.log(_SETTLED):
                break
        patches = self._patches(_PATCHES)
        for number in range(3 if model.uncertain else 2):
            self._minimise(patches, variance, fresh=number == 0)
        self._split_noise(patches, variance)

    def _variance(self) -> float:
        model = self.model
        if model.outputs == 1:
            return float(start_mean(model, self.sample, self.extent)[0])
        variance = float(model.data.y[self.sample].var(0).mean())
        if not variance > 1e-28 * model.data.y.square().mean():
            raise ValueError("The readings do not vary, so there is nothing to fit. Set the hyperparameters by hand.")
        check_spread(model, self.extent)
        return variance

    @torch.no_grad()
    def _lengths(self) -> np.ndarray:
        return self.model.prior().lengths[: len(self.extent)].cpu().numpy()

    @torch.no_grad()
    def _start(self, variance: float) -> None:
        """The best of a few lengthscales and noise levels, around the distance over which the values change."""
        model = self.model
        length = self._distance_of_change() if model.with_role("lengthscale") else 1.0

        def place(multiple: float, share: float) -> None:
            for free in model.with_role("lengthscale"):
                free.set(free.shaped(length * multiple))
            for free in model.with_role("outputscale")[:1]:
                free.set(free.value * variance / model.prior().covariance(model.data.x[:1]).diagonal().mean())
            for free in model.with_role("noise"):
                free.set(free.shaped(share * variance))
            if model.stretches is not None and model.with_role("redundancy"):
                counts, noise = model.stretches.counts.median(), model.noise(model.stretches.numbers).mean()
                model.redundancy.set(share * variance * counts / noise)

        def loss(setting: tuple[float, float]) -> float:
            place(*setting)
            self.on_step()
            return model.loss(patches)

        # From below: a field has several scales, and stretches that hide the finest would never bring it back.
        place(0.3, 0.05)
        patches = self._patches(2)
        place(*min(itertools.product((0.15, 0.3, 0.6, 1.2), (0.003, 0.05, 0.5)), key=loss))

    def _distance_of_change(self) -> float:
        """At which the variogram has risen halfway, from nearest neighbours in ever smaller samples."""
        x, y = (values.cpu().numpy()[self.sample] for values in self.model.data[:2])
        distinct = self.rng.permutation(np.unique(x, axis=0, return_index=True)[1])
        sizes = np.unique(np.geomspace(2, len(distinct), 16).astype(int))[::-1]
        distances, changes, asked = [], [], distinct[:1000]
        for size in sizes:
            chosen = self.rng.choice(distinct, size, replace=False)
            gaps, found = KDTree(x[chosen]).query(x[asked], 2)
            other = np.arange(len(asked)), (gaps[:, 0] == 0).astype(int)
            distances.append(np.median(gaps[other]))
            changes.append(np.square(y[asked] - y[chosen[found[other]]]).sum(1).mean())
        halfway = (min(changes) + 2 * y.var(0).sum()) / 2
        return 1.5 * float(distances[int(np.argmax(np.array(changes) >= min(halfway, max(changes))))])

    def _patches(self, count: int) -> list[np.ndarray]:
        """Of stretches or whole poses. If those are dense, some thinned patches span more."""
        model, lengths = self.model, self._lengths()
        if self.averaged:
            self._average(lengths)
        x = model.data.x.cpu().numpy()
        if len(x) * model.outputs <= _EXACT:
            return [np.arange(len(x))]
        units = np.arange(len(x))
        if not self.averaged and model.uncertain and model.modules["likelihood"].shared:
            units = model.poses.numbers.cpu().numpy()
        sizes, order = np.bincount(units), np.lexsort((self.rng.random(len(x)), units))
        sizes, room = sizes[sizes > 0], _PATCH[model.outputs] // model.outputs
        starts, kept = sizes.cumsum() - sizes, sizes.clip(max=max(_SENSORS, room // len(sizes)))
        size, places = int(room / kept.mean()), x[order[starts]]
        patches = list(pick_patches(places, lengths, count, size, 1.0, self.rng))
        if (thinning := thinning_needed(places, patches, lengths, self.extent)) >= 2:
            thinned = pick_patches(places, lengths, (count + 1) // 2, size, thinning, self.rng)
            patches = [*patches[:: 2 if len(patches) > count // 2 else 1], *thinned]
        return [np.concatenate([order[starts[unit] :][: kept[unit]] for unit in patch]) for patch in patches]

    def _average(self, lengths: np.ndarray) -> None:
        x = self.model.readings.x
        for halvings in range(12):
            stretches = stretches_of(x, _STRETCH * lengths / 2**halvings, self.rng)
            if len(stretches.counts) >= min(_FEWEST_STRETCHES, len(x)):
                break
        self.model.average(stretches)

    def _minimise(self, patches: list[np.ndarray], variance: float, fresh: bool) -> None:
        model, lengths = self.model, self._lengths()
        model.linearise(patches, fresh)
        longest = min(4 * lengths.max(), max(10 * self.extent.max(), lengths.min()))
        scale = variance * (np.square(lengths).mean() if model.outputs > 1 else 1)
        limits: dict[str, tuple[Any, Any]] = {
            "lengthscale": (lengths.min() / 4, longest),
            "outputscale": (1e-4 * scale, 1e4 * scale),
            "noise": (LEAST_NOISE * variance, 10 * variance),
            "input_stretch": (-10.0, 10.0),
        }
        model.minimise(patches, limits, np.sqrt([variance]), self.on_step)

    def _split_noise(self, patches: list[np.ndarray], variance: float) -> None:
        """Settle which part of the stretches' noise is redundancy, with the kernel as it now is."""
        model = self.model
        if model.with_role("redundancy"):
            model.free = [free for free in model.free if free.role in ("noise", "redundancy")]
            self._minimise(patches, variance, fresh=False)
            if model.redundancy.value < _CHANCE:
                model.redundancy.raw.data.zero_()
