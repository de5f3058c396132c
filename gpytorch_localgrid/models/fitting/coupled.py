"""`fit` for a `MagneticFieldGP` or a `NoisyInputMap`: from their readings to the search, and its result back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from ..._errors import warn
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP, in_world_frame
from ..coupled.pose_batches import pose_middles
from ..hyperparameters import assign
from ..inputs import Batch, as_tensor
from ..places import distinct_rows
from .coupled_likelihood import CoupledLikelihood, Poses
from .coupled_search import CoupledSearch
from .diagnostics import many_copies
from .free_parameters import write_back
from .patch_likelihood import named_modules
from .patches import cut_patches

_MOST_ROWS, _REGIONS = 400_000, 8


class Readings(NamedTuple):
    """The arguments of `update`."""

    x: Any
    y: Any
    noise: Any = None
    skip_invalid: bool = False
    orientations: Any = None
    quaternion_order: str | None = None
    groups: Any = None
    centres: Any = None


def search_coupled(
    gp: CoupledMap, readings: Readings, rng: np.random.Generator, progress: Callable[[], object],
    signal_std: float | None = None, keep_redundancy: bool = False,
) -> CoupledLikelihood:  # fmt: skip
    """Changes nothing in the map.

    Args:
        signal_std: of a magnetic map's anomalies, to hold in place of its outputscale.
        keep_redundancy: whether to take a magnetic map's as it is.
    """
    data, poses = _read(gp, readings)
    shared = getattr(gp.likelihood, "shared", False) and int(poses.numbers.bincount().max()) > 1
    # A mean over poses of an array would mix its sensors, and only a magnetic map has a redundancy to show for it.
    averaged = isinstance(gp, MagneticFieldGP) and not shared
    kept = _without_copies(data, averaged)
    for message in many_copies(len(data.x) - len(kept), len(data.x)):
        warn(message, UserWarning)
    data, poses = _rows(data, poses, kept)
    if averaged and len(data.x) > _MOST_ROWS:
        data, poses = _some_regions(data, poses, rng)
    model = CoupledLikelihood(named_modules(gp), data, poses, signal_std)
    if averaged and not keep_redundancy:
        model.free.append(model.redundancy)
    else:
        model.redundancy.raw.data.fill_(np.log(getattr(gp, "redundancy", 1.0)))
    CoupledSearch(model, averaged, rng, progress).run()
    return model


@torch.no_grad()
def write_magnetic(model: CoupledLikelihood, gp: MagneticFieldGP) -> None:
    """Float32 holds whatever a magnetic map has, as there is no mean."""
    write_back(model.learned, named_modules(gp))
    prior = model.prior()
    if model.signal_std is not None:
        assign(gp.covar_module, "raw_outputscale", prior.variance)
    if model.with_role("redundancy"):
        gp.redundancy = float(model.redundancy.value)
    anomalies = prior.covariance(model.data.x[:1]).diagonal().mean()
    gp.earth_std = float((model.earth.square().sum() + anomalies).sqrt())


def _read(gp: CoupledMap, readings: Readings) -> tuple[Batch, Poses]:
    x, y, noise, skip_invalid, orientations, order, groups, centres = readings
    y = in_world_frame(y, orientations, order, torch.atleast_1d(as_tensor(x, "x")).shape[-1])
    data, numbers, count = gp._read_poses(x, y, noise, groups, skip_invalid)
    check_enough(data)
    gp._design(data.x.shape[1], data.y.shape[1], None)  # refuses shapes and kernels that the map would
    if errors := gp._pose_errors(count, groups, None, centres):
        errors.check(data.x.shape[1])
    middles = pose_middles(data.x, numbers, count) if errors is None or errors.centres is None else errors.centres
    return data, Poses(numbers, data.x - middles[numbers])


def check_enough(data: Batch) -> None:
    if len(data.x) < 3:
        raise ValueError(
            f"Fitting needs at least 3 measurements, and got {len(data.x)}. Set the hyperparameters by hand."
        )


def _some_regions(data: Batch, poses: Poses, rng: np.random.Generator) -> tuple[Batch, Poses]:
    """All the rows of a few compact regions, in their order, since thinning would change the redundancy."""
    x = data.x.cpu().numpy()
    regions = cut_patches(x, np.ones(x.shape[1]), np.arange(len(x)), -(-len(x) * _REGIONS // _MOST_ROWS), rng)
    chosen = np.concatenate([regions[int((part + 0.5) * len(regions) / _REGIONS)] for part in range(_REGIONS)])
    return _rows(data, poses, np.sort(chosen))


def _without_copies(data: Batch, track: bool) -> np.ndarray:
    """The rows to fit to, sorted. A `track` keeps its order, and its copies in a row, which the redundancy covers."""
    numbers, distinct = distinct_rows(torch.cat([data.x, data.y], 1).cpu().numpy())
    if not track:
        return distinct if len(distinct) >= 3 else np.arange(len(numbers))
    runs = np.cumsum(np.diff(numbers, prepend=-1) != 0)
    return np.flatnonzero(runs == runs[np.unique(numbers, return_index=True)[1]][numbers])


def _rows(data: Batch, poses: Poses, chosen: np.ndarray) -> tuple[Batch, Poses]:
    rows = torch.from_numpy(chosen).to(data.x.device)
    noise = None if data.noise is None else data.noise[rows]
    return data._replace(x=data.x[rows], y=data.y[rows], noise=noise), Poses(*(part[rows] for part in poses))
