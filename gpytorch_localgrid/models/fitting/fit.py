"""Learn a map's hyperparameters from data of any size."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import nn

from ... import _undo
from ..._errors import warn
from ...grid.profile import KernelProfile
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..gmrf.gmrf import GMRF
from ..hyperparameters import float64_copy, mean_values, show
from ..inputs import Batch
from ..local_grid_gp import LocalGridGP
from ..occupancy.occupancy_map import OccupancyMap
from ..pitc.online_pitc import OnlinePITC
from ..places import count_copies
from .coupled import Readings, check_enough, search_coupled, write_magnetic
from .diagnostics import bounds_reached, levels_differ, many_copies, unlike_outputs
from .free_parameters import FreeModules, write_back
from .gmrf_search import GMRFSearch
from .patch_likelihood import PatchLikelihood, named_modules
from .patch_search import Search
from .repeats import FittingData, by_place
from .trend import LEAST_GAIN, may_be_steep, with_linear_mean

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

    For those two the order of the rows does not matter. Readings at one place are averaged, so that copies and repeated
    stations do not drive the noise to zero. It warns if it ends on a bound, or if the mean or the kernel is too plain
    for the data, and names the remedy.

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
            _fit_field(gp, _read(gp, x, y, noise, skip_invalid), seed, progress or (lambda: None))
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
    _warn_of(bounds_reached(model))


def fit_best(
    maps: Sequence[Map], x: np.ndarray, y: np.ndarray, noise: np.ndarray | None, sources: np.ndarray | None,
    nested: bool, trend: bool = False,
) -> tuple[Map, np.ndarray | None]:  # fmt: skip
    """`fit` the `GMRF` that the data favour, or the one other map. The rest are left as they were.

    With `sources`, a noise is learned for each of those in place of the likelihood's. They are returned too, as
    (sources, outputs) variances. `nested` is `GMRFSearch`'s. With `trend`, a `LocalGridGP` gets a linear mean if it
    needs one.
    """
    data = _by_place(maps[0], _read(maps[0], x, y, noise, False), sources)
    best, model = _learn(Search, maps, data, 0, lambda: None, nested)
    if trend and (sloped := _fit_with_trend(best, model, data, 0, lambda: None)):
        model, best.mean_module = sloped, with_linear_mean(named_modules(best), data.rows)["mean"]
    _finish(best, model)
    _warn_of(bounds_reached(model))
    noises: Any = None if sources is None else model.modules["sources"].noise
    return best, None if noises is None else noises.detach().cpu().numpy()


def fit_with(search: type["Search"], gp: Map, x: Any, y: Any, noise: Any) -> Map:
    """`fit` by some kind of search, in grad mode, for starting values. The modules keep their shapes."""
    rows = _read(gp, x, y, noise, False)
    data = FittingData(rows) if search.follows_track else _by_place(gp, rows)
    _finish(gp, model := _learn(search, [gp], data, 0, lambda: None)[1])
    _warn_of(unlike_outputs(model))
    return gp


def _fit_field(gp: LocalGridGP | GMRF, rows: Batch, seed: int, progress: Callable[[], object]) -> None:
    data = _by_place(gp, rows)

    def learn() -> tuple[PatchLikelihood, bool]:
        if levels_differ(rows.y):
            gp._size_default_mean(torch.Size([rows.y.shape[1]]))
        model = _learn(Search, [gp], data, seed, progress)[1]
        return model, _fit_with_trend(gp, model, data, seed, progress) is not None

    model, steep = _undo.transaction(learn)
    _finish(gp, model)
    if steep:
        batch = f", torch.Size([{rows.y.shape[1]}])" * (rows.y.shape[1] > 1)
        warn(
            "The values lie on a steep trend, which a constant mean leaves to the kernel. The map is likely to take "
            "detail for noise, with error bars that are too narrow. As the mean_module, use "
            f"gpytorch.means.LinearMean({rows.x.shape[1]}{batch}).",
            UserWarning,
        )
    _warn_of([*unlike_outputs(model), *([] if steep else bounds_reached(model))])
    if len(data.rows.x) < len(rows.x):
        _warn_of(many_copies(count_copies(rows.x.cpu().numpy(), rows.y.cpu().numpy()), len(rows.x)))


def _by_place(gp: LocalGridGP | GMRF, rows: Batch, sources: np.ndarray | None = None) -> FittingData:
    free = any(parameter.requires_grad for parameter in gp.likelihood.parameters())
    return by_place(rows, sources, learns_noise=rows.noise is None and (free or sources is not None))


def _learn(
    search: type["Search"], maps: Sequence[Any], data: FittingData, seed: int, progress: Callable[[], object],
    nested: bool = False,
) -> tuple[Any, PatchLikelihood]:  # fmt: skip
    """The map that was chosen, and a fitted copy of its modules."""
    models, best = [PatchLikelihood(named_modules(gp), *data) for gp in maps], 0
    if isinstance(maps[0], GMRF):
        pairs = zip(maps, models, strict=True)
        searches = [GMRFSearch(gp, model, np.random.default_rng(seed), progress, nested) for gp, model in pairs]
        losses = [each.begin(before) for each, before in zip(searches, [None, *searches], strict=False)]
        best = int(np.argmin(losses + (_MARGIN + 3 / len(data.rows.x)) * np.arange(len(losses))))
        maps[best]._domain = searches[best].finish()
    elif models[0].free:
        search(models[0], np.random.default_rng(seed), progress).run()
        _check_mappable(models[0])
    return maps[best], models[best]


def _fit_with_trend(
    gp: Any, fitted: PatchLikelihood, data: FittingData, seed: int, progress: Callable[[], object]
) -> PatchLikelihood | None:
    """The fit with a linear mean in place of the constant, if that is far better. A Matern field follows a trend."""
    if isinstance(gp, GMRF) or not fitted.with_role("lengthscale") or not may_be_steep(gp.mean_module, data.rows):
        return None
    model = PatchLikelihood(with_linear_mean(named_modules(gp), data.rows), *data)
    search = Search(model, np.random.default_rng(seed), progress)
    search.run(projected=True)
    return model if search.gain_over(fitted) > LEAST_GAIN else None


def _finish(gp: Any, model: PatchLikelihood) -> None:
    model.add_scatter()
    _write(model, named_modules(gp))


def _warn_of(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message, UserWarning)


def _write(model: FreeModules, modules: nn.ModuleDict) -> None:
    with _undo.uninterrupted():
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


def _read(gp: LocalGridGP | GMRF, x: Any, y: Any, noise: Any, skip_invalid: bool) -> Batch:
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
