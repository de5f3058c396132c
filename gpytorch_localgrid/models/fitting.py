"""Learn a map's hyperparameters from data of any size."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn

from ..grid.profile import KernelProfile
from .free_parameters import LEAST_ALPHA, LEAST_NOISE, FreeModules, write_back
from .gmrf import GMRF
from .gmrf_fitting import GMRFSearch
from .hyperparameters import check_modules, declared_dims, float64_copy, mean_values, show
from .inputs import Batch
from .local_grid_gp import LocalGridGP
from .occupancy_map import OccupancyMap
from .patch_likelihood import PatchLikelihood, named_modules
from .patches import PATCH_SIZE, nearest_distance, pick_patches, shortest_lengths
from .starting import central_extent, start_mean

# Up to this many points make one patch, so the likelihood is the exact one.
_EXACT = 1000
_PATCHES = 32
# The lengthscales that a patch should span, by dimension, to tell the lengthscale from the signal variance.
_SPAN = {1: 10.0, 2: 3.5, 3: 2.0}
_ROUNDS = 3
# The log likelihood per measurement by which a smoother kernel must win. It costs three times as much to solve, and
# smaller gains did not show in held-out errors.
_MARGIN = 0.015

Map = TypeVar("Map", LocalGridGP, GMRF)


def fit(
    gp: Map, x: Any, y: Any, noise: Any = None, *,
    skip_invalid: bool = False, seed: int = 0, progress: Callable[[], object] | None = None,
) -> Map:  # fmt: skip
    """Learn the lengthscales, scale, mean and noise of a map that has no data yet. Follow it with `update`.

    It maximises the marginal likelihood, starting from values derived from the data. For a `LocalGridGP` that is summed
    over a bounded number of spatial patches. For a `GMRF` it is the exact one, and the spacing is chosen too.

    Parameters with ``requires_grad=False`` keep their values. Priors and constraints are honoured, except that
    GPyTorch's default floor of 1e-4 under the noise is lifted if it is in the way. Float32 modules become float64 if
    they cannot hold the result.

    Args:
        x, y, noise, skip_invalid: as for `LocalGridGP.update`. With `noise`, the likelihood's own is not learned.
        seed: chooses the patches.
        progress: called after each evaluation of the likelihood.
    """
    with torch.inference_mode(False), torch.enable_grad():
        return fit_with(Search, gp, x, y, noise, skip_invalid, seed, progress or (lambda: None))


def fit_best(
    maps: Sequence[Map],
    x: np.ndarray,
    y: np.ndarray,
    noise: np.ndarray | None,
    sources: np.ndarray | None,
    nested: bool,
) -> tuple[Map, np.ndarray | None]:
    """`fit` the `GMRF` that the data favour, or the one other map. The rest are left as they were.

    With `sources`, a noise is learned for each of those in place of the likelihood's. They are returned too, as
    (sources, outputs) variances. `nested` is `GMRFSearch`'s.
    """
    data = _fitting_data(maps[0], x, y, noise, False)
    numbers = None if sources is None else torch.from_numpy(sources).to(data.x.device)
    models = [PatchLikelihood(named_modules(gp), data, numbers) for gp in maps]
    best = _learn(Search, maps, models, 0, lambda: None, nested)
    noises: Any = None if sources is None else models[best].modules["sources"].noise
    return maps[best], None if noises is None else noises.detach().cpu().numpy()


def fit_with(
    search: type["Search"], gp: Map, x: Any, y: Any, noise: Any,
    skip_invalid: bool = False, seed: int = 0, progress: Callable[[], object] = lambda: None,
) -> Map:  # fmt: skip
    """`fit` by some kind of search, in grad mode. A `GMRF` has its own."""
    model = PatchLikelihood(named_modules(gp), _fitting_data(gp, x, y, noise, skip_invalid))
    _learn(search, [gp], [model], seed, progress)
    return gp


def _learn(
    search: type["Search"],
    maps: Sequence[Any],
    models: list[PatchLikelihood],
    seed: int,
    progress: Callable[[], object],
    nested: bool = False,
) -> int:
    """Returns which of the maps was chosen."""
    best = 0
    if isinstance(maps[0], GMRF):
        pairs = zip(maps, models, strict=True)
        searches = [GMRFSearch(gp, model, np.random.default_rng(seed), progress, nested) for gp, model in pairs]
        losses = [each.begin(before) for each, before in zip(searches, [None, *searches], strict=False)]
        best = int(np.argmin(losses + (_MARGIN + 3 / len(models[0].data.x)) * np.arange(len(losses))))
        maps[best]._domain = searches[best].finish()
    elif models[0].free:
        search(models[0], np.random.default_rng(seed), progress).run()
        _check_mappable(models[0])
    model, modules = models[best], named_modules(maps[best])
    write_back(model.learned, modules)
    if model.learned and not _survives_rounding(model, modules):
        write_back(model.learned, modules.double())
    return best


def _fitting_data(gp: LocalGridGP | GMRF, x: Any, y: Any, noise: Any, skip_invalid: bool) -> Batch:
    if isinstance(gp, OccupancyMap):
        raise TypeError(
            "An occupancy map is not fitted: its lengthscale is the detail that you want, and follows from resolution."
        )
    if gp.num_points:
        raise RuntimeError(
            "This map already holds data under its present hyperparameters. Call reset(), then fit, then update."
        )
    check_modules(gp.covar_module, gp.likelihood, gp.mean_module)
    data = gp._read_batch(x, y, noise, skip_invalid)
    if len(data.x) < 3:
        raise ValueError(
            f"Fitting needs at least 3 measurements, and got {len(data.x)}. Set the hyperparameters by hand."
        )
    return data


def _check_mappable(model: PatchLikelihood) -> None:
    try:
        for output in range(model.data.y.shape[1]):
            KernelProfile(model.modules["kernel"], model.data.x.shape[1], output)
    except ValueError as error:
        values = "; ".join(
            f"{free.path} {show(free.value)}" for free in model.learned if free.path.startswith("kernel")
        )
        raise ValueError(
            f"The best fit ({values}) was not applied; constrain the kernel's parameters. {error}"
        ) from None


@torch.no_grad()
def _survives_rounding(model: FreeModules, modules: nn.ModuleDict) -> bool:
    """Float32 parameters cannot hold a small signal on a large offset, or a trend far from the origin."""
    rounded = float64_copy(modules)
    if not all(parameter.isfinite().all() for parameter in rounded.parameters()):
        return False
    x, y = (values[:: len(values) // 1000 + 1] for values in (model.data.x, model.data.y))
    wanted = mean_values(model.modules["mean"], x)
    return bool(((mean_values(rounded["mean"], x) - wanted).abs() <= 1e-3 * (y - wanted).square().mean(0).sqrt()).all())


class Search:
    """Starting values from the data, and then L-BFGS."""

    def __init__(self, model: PatchLikelihood, rng: np.random.Generator, on_step: Callable[[], object]) -> None:
        self.model, self.rng, self.on_step = model, rng, on_step
        self.x, self.dims = model.data.x.cpu().numpy(), model.data.x.shape[1]
        self.sample = rng.integers(len(self.x), size=50_000) if len(self.x) > 50_000 else np.arange(len(self.x))
        self.extent = central_extent(model.data, self.sample)

    def run(self) -> None:
        model = self.model
        variance = start_mean(model, self.sample, self.extent)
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
            limits["lengthscale"] = (0.05 * nearest, 10 * np.maximum(self.extent, nearest))
        self._refine(limits, variance)

    def _refine(self, limits: dict[str, tuple[Any, Any]], variance: np.ndarray) -> None:
        """Patches are shaped by the lengthscales, so they are picked again until those have settled."""
        model, lengths, thinning = self.model, self._lengths(), 1.0
        for _ in range(_ROUNDS):
            patches = [self._patches(lengths, _PATCHES)]
            if thinning > 1:
                patches.append(self._patches(lengths, _PATCHES // 2, thinning))
            model.minimise(patches, limits, np.sqrt(variance), self.on_step)
            before, lengths = lengths, self._lengths()
            more = self._thinning_needed(patches[-1], lengths)
            if len(self.x) <= _EXACT or (more < 2 and np.ptp(np.log(lengths / before)) < math.log(3)):
                break
            thinning *= more if more >= 2 else 1

    def _patches(self, scales: np.ndarray, count: int, thinning: float = 1.0) -> np.ndarray:
        if len(self.x) <= _EXACT:
            return np.arange(len(self.x))[None]
        return pick_patches(self.x, scales, count, PATCH_SIZE, thinning, self.rng)

    def _thinning_needed(self, patches: np.ndarray, lengths: np.ndarray) -> float:
        """Dense data give patches too small to show the lengthscale; thinned ones are added to them."""
        span = np.median(np.ptp(self.x[patches], axis=1), axis=0)
        wanted = np.minimum(_SPAN[self.dims] * lengths, self.extent / 2)
        return float(np.prod(np.maximum(wanted / np.maximum(span, wanted / 30 + 1e-300), 1)))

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
        best: tuple[float, np.ndarray | None, list[torch.Tensor]] = (math.inf, None, [])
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
                loss = model.loss([patches])
                self.on_step()
                if loss < best[0]:
                    best = (loss, nearest, [free.value for free in model.free])
        for free, value in zip(model.free, best[2], strict=True):
            free.set(value)
        return best[1] if lengthscales else None
