"""Learn a map's hyperparameters from data of any size."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import nn

from ...grid.profile import KernelProfile
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..gmrf.gmrf import GMRF
from ..hyperparameters import float64_copy, mean_values, show
from ..inputs import Batch
from ..local_grid_gp import LocalGridGP
from ..occupancy.occupancy_map import OccupancyMap
from ..pitc.online_pitc import OnlinePITC
from .coupled import Readings, check_enough, search_coupled, write_magnetic
from .free_parameters import FreeModules, write_back
from .gmrf_search import GMRFSearch
from .patch_likelihood import PatchLikelihood, named_modules
from .patch_search import Search

# The log likelihood per measurement by which a smoother kernel must win. It costs three times as much to solve, and
# smaller gains did not show in held-out errors.
_MARGIN = 0.015

__all__ = ["Search", "fit", "fit_best", "fit_coupled", "fit_with"]

Map = TypeVar("Map", LocalGridGP, GMRF)
Fitted = TypeVar("Fitted", bound=LocalGridGP | GMRF | CoupledMap)


def fit(
    gp: Fitted, x: Any, y: Any, noise: Any = None, *,
    skip_invalid: bool = False, seed: int = 0, progress: Callable[[], object] | None = None,
    orientations: Any = None, quaternion_order: str | None = None, groups: Any = None, centres: Any = None,
) -> Fitted:  # fmt: skip
    """Learn the lengthscales, scale, mean and noise of a map that has no data yet. Follow it with `update`.

    It maximises the marginal likelihood, starting from values derived from the data. For a `LocalGridGP` that is summed
    over a bounded number of spatial patches. For a `GMRF` it is the exact one, and the spacing is chosen too.

    A `MagneticFieldGP` is fitted to means over short stretches of the track, so give the rows in their order if you
    can. Its `redundancy` and `earth_std` are set too. With a `NoisyInputLikelihood` the poses' errors are allowed for;
    for an array the redundancy stays as it is.

    Parameters with ``requires_grad=False`` keep their values. Priors and constraints are honoured, except that
    GPyTorch's default floor of 1e-4 under the noise is lifted if it is in the way. Float32 modules become float64 if
    they cannot hold the result.

    Args:
        gp: a `LocalGridGP`, `GMRF`, `MagneticFieldGP` or `NoisyInputMap`. Its modules are changed in place.
        x: positions, as the map's `update` takes them.
        y: values, likewise.
        noise: noise variances, likewise. With them, the likelihood's own is not learned.
        skip_invalid: leave out rows with NaN or infinity. By default they are an error.
        seed: chooses the patches.
        progress: is called after each evaluation of the likelihood.
        orientations: of readings in the body frame, as for `MagneticFieldGP.update`.
        quaternion_order: "wxyz" or "xyzw", if the orientations are quaternions.
        groups: a label of each row's pose, as for `NoisyInputMap.update`.
        centres: the points that an orientation error turns about, likewise.

    Returns:
        The map itself, still without data.

    Raises:
        TypeError: it is another kind of model, or does not take one of these arguments.
        ValueError: some rows are invalid, there are fewer than 3, or they vary too little to fit anything.
        RuntimeError: the map already has data.
    """
    _check_kind(gp)
    readings = Readings(x, y, noise, skip_invalid, orientations, quaternion_order, groups, centres)
    if not isinstance(gp, MagneticFieldGP) and (orientations is not None or quaternion_order is not None):
        raise TypeError(f"Orientations turn the readings of a MagneticFieldGP, not of a {type(gp).__name__}.")
    with torch.inference_mode(False), torch.enable_grad():
        if isinstance(gp, CoupledMap):
            fit_coupled(gp, readings, seed, progress or (lambda: None))
        elif groups is not None or centres is not None:
            raise TypeError(f"A {type(gp).__name__} has no poses, so no groups or centres. Use a NoisyInputMap.")
        else:
            fit_with(Search, gp, x, y, noise, skip_invalid, seed, progress or (lambda: None))
    return gp


def fit_coupled(
    gp: CoupledMap, readings: Readings, seed: int = 0, progress: Callable[[], object] = lambda: None, **held: Any
) -> None:
    """In grad mode. What is `held` goes to `search_coupled`."""
    _check_empty(gp)
    model = search_coupled(gp, readings, np.random.default_rng(seed), progress, **held)
    if isinstance(gp, MagneticFieldGP):
        write_magnetic(model, gp)
    else:
        _write(model, named_modules(gp))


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
    _write(models[best], named_modules(maps[best]))
    return best


def _write(model: FreeModules, modules: nn.ModuleDict) -> None:
    write_back(model.learned, modules)
    if model.learned and not _survives_rounding(model, modules):
        write_back(model.learned, modules.double())


def _check_kind(gp: Any) -> None:
    if isinstance(gp, OnlinePITC):
        raise TypeError("An OnlinePITC learns by an optimiser's steps on its log_marginal_likelihood, not by fit.")
    if isinstance(gp, OccupancyMap):
        raise TypeError(
            "An occupancy map is not fitted: its lengthscale is the detail that you want, and follows from resolution."
        )
    if not isinstance(gp, LocalGridGP | GMRF | CoupledMap):
        advice = " Train it on an ExactMarginalLogLikelihood." if isinstance(gp, ExactGP) else ""
        raise TypeError(
            f"fit takes a LocalGridGP, GMRF, MagneticFieldGP or NoisyInputMap, not this {type(gp).__name__}.{advice}"
        )


def _fitting_data(gp: LocalGridGP | GMRF, x: Any, y: Any, noise: Any, skip_invalid: bool) -> Batch:
    _check_empty(gp)
    data = gp._read_batch(x, y, noise, skip_invalid)
    check_enough(data)
    return data


def _check_empty(gp: LocalGridGP | GMRF | CoupledMap) -> None:
    if gp.num_points:
        raise RuntimeError(
            "This map already holds data under its present hyperparameters. Call reset(), then fit, then update."
        )
    gp._checked_modules()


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
