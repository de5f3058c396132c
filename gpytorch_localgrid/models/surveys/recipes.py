"""The maps that `localgrid map` makes. Values that are given are marked as fixed, so that `fit` learns the others."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive
from torch import nn

from ...likelihoods.noisy_input import NoisyInputLikelihood
from ...spde.matern import WhittleMaternKernel
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..coupled.noisy_input_map import NoisyInputMap
from ..fitting.coupled import Readings
from ..fitting.fit import fit, fit_best, fit_coupled
from ..fitting.trend import FEW_ROWS
from ..gmrf.fields import fields_by_output
from ..gmrf.gmrf import GMRF
from ..hyperparameters import assign, noise_variances, parameters_with_constraints
from ..local_grid_gp import LocalGridGP
from ..places import count_copies
from .repeated_readings import weighted
from .surveying import AnyMap, Measurements

SMOOTHNESSES = {1: (0.5, 1.5, 2.5), 2: (1.0, 2.0)}
_TWO_FIELDS = 300  # rows; fewer cannot tell two scales apart
_MOST_SOURCES, _LEAST_PER_SOURCE = 8, 20
_ALIKE = 1.5  # sources whose noise deviations are within this factor are taken as one
_SHARED_ROWS = 0.05  # of the smallest source
_SMALL_LATTICE = 300_000


class Given(NamedTuple):
    """One lengthscale or one per input, and one deviation or one per output."""

    lengthscale: Sequence[float] | None = None
    signal_std: Sequence[float] | None = None
    noise_std: Sequence[float] | None = None
    redundancy: float | None = None


class PoseStd(NamedTuple):
    """The errors along each input and about each axis, and whether the rows of a pose share them."""

    position: list[float]
    orientation: list[float] | None
    shared: bool


def rbf_map(dims: int, outputs: int, given: Given | None = None, **options: Any) -> LocalGridGP:
    """A float64 map with a lengthscale per axis, and hyperparameters of its own for each output."""
    batch, given = _batch(outputs), given or Given()
    kernel = _scaled(gpytorch.kernels.RBFKernel(ard_num_dims=dims, batch_shape=batch), given)
    mean = gpytorch.means.ConstantMean(batch_shape=batch).double()
    return LocalGridGP(kernel, _likelihood(outputs, given), mean, **options)


def matern_maps(
    dims: int, outputs: int, given: Given, rows: int,
    nu: float | None = None, fields: int | None = None, trend: bool = True, **options: Any,
) -> list[GMRF]:  # fmt: skip
    """One for each smoothness that the finest field may have. By default: two rotated fields and a linear trend.

    A given lengthscale or signal std is that of a single field, with a constant mean and the usual smoothness.
    """
    batch, single, usual = _batch(outputs), bool(given.lengthscale or given.signal_std), 2 - dims / 2
    if single and (fields or 1) > 1:
        raise ValueError("--lengthscale and --signal-std describe one field, so they do not go with more --fields.")
    rotated, trend = dims == 2 and not given.lengthscale and rows >= FEW_ROWS, trend and not single and rows >= FEW_ROWS
    settings: Any = {"rotated": rotated, "ard_num_dims": dims, "batch_shape": batch}
    count, maps = fields or (1 if single or rows < _TWO_FIELDS else 2), []
    for finest in [nu] if nu is not None else [usual] if single else SMOOTHNESSES[dims]:
        parts = [_scaled(WhittleMaternKernel(own, **settings), given) for own in [finest] + [usual] * (count - 1)]
        mean = gpytorch.means.LinearMean(dims, batch) if trend else gpytorch.means.ConstantMean(batch_shape=batch)
        kernel = gpytorch.kernels.AdditiveKernel(*parts) if count > 1 else parts[0]
        maps.append(GMRF(kernel, _likelihood(outputs, given), mean.double(), **options))
    return maps


def magnetic_map(given: Given, errors: PoseStd | None, **options: Any) -> MagneticFieldGP:
    """With one lengthscale unless more are given. The signal std is the anomalies', not the potential's."""
    lengths = given.lengthscale or [1.0]
    potential = given.signal_std and [given.signal_std[0] * float(np.exp(np.log(lengths).mean()))]
    base = gpytorch.kernels.RBFKernel(ard_num_dims=len(lengths) if len(lengths) > 1 else None)
    kernel = _scaled(base, given._replace(signal_std=potential))
    return MagneticFieldGP(kernel, _likelihood(1, given, errors), redundancy=given.redundancy or 1.0, **options)


def noisy_input_map(given: Given, errors: PoseStd, **options: Any) -> NoisyInputMap:
    kernel = _scaled(gpytorch.kernels.RBFKernel(ard_num_dims=len(errors.position)), given)
    return NoisyInputMap(kernel, _likelihood(1, given, errors), gpytorch.means.ConstantMean().double(), **options)


def empty_like(gp: AnyMap) -> AnyMap:
    """A map without data that can be merged with this one."""
    if isinstance(gp, GMRF):
        rough = copy.deepcopy(gp).reset()
        rough._domain = gp._content.domain if gp._content else gp._domain
        return rough
    if isinstance(gp, CoupledMap):
        coupled = copy.deepcopy(gp).reset()
        coupled._spacing = gp._content.design.spacing if gp._content else gp._spacing
        return coupled
    twin = LocalGridGP(gp.covar_module, gp.likelihood, gp.mean_module, spacing=gp._spacing, prediction=gp._prediction)
    twin._steps = [field.basis.steps for field in gp._content.fields] if gp._content else None
    return twin


def add(gp: AnyMap, rows: Measurements, poses: np.ndarray | None) -> None:
    """Update the map, with repeated readings at their true weight. A `CoupledMap` models shared errors itself."""
    groups: Any = {} if poses is None else {"groups": poses}
    gp.update(*(rows if isinstance(gp, CoupledMap) else weighted(gp, rows)), **groups)


def learn(
    maps: Sequence[Any], rows: Measurements, sources: np.ndarray, nested: bool, trend: bool
) -> tuple[AnyMap, np.ndarray | None]:
    """Pick one of the maps, and set all that was not given.

    Also returns the (sources, outputs) noise variances, if they were learned and differ.

    Args:
        maps: one, or those of `matern_maps`.
        sources: the number of the file that each row came from.
        nested: whether the fields share one shape, and a large survey may get one more.
        trend: whether an RBF map may get a linear mean, which it does if the values lie on a steep trend.
    """
    gp, counts = maps[0], np.bincount(sources)
    learns_noise, variances = rows.noise is None and _is_free(gp.likelihood), None
    if learns_noise or _is_free(gp.covar_module):
        apart = learns_noise and 1 < len(counts) <= _MOST_SOURCES and counts.min() >= _LEAST_PER_SOURCE
        gp, variances = fit_best(
            maps, *rows, sources if apart and not _share_rows(rows, sources) else None, nested, trend
        )
    if rows.noise is not None and _is_free(gp.likelihood):
        set_noise(gp, np.median(rows.noise, 0))
    if not (learns_noise or _is_free(gp.covar_module)):
        assign(gp.mean_module, "raw_constant", torch.from_numpy(rows.y.mean(0)).squeeze())
        if isinstance(gp, GMRF) and not gp.spacing and not _is_small_by_its_kernel(gp, rows.x):
            gp.mean_module.requires_grad_(False)
            fit(gp, *rows)  # for its choice of spacing
    if variances is None:
        return gp, None
    alike = (variances.max(0) < _ALIKE**2 * variances.min(0)).all()
    set_noise(gp, counts @ variances / counts.sum() if alike else np.median(variances[sources], 0))
    return gp, None if alike else variances


def learn_coupled(gp: CoupledMap, rows: Measurements, poses: np.ndarray | None, given: Given) -> None:
    """Set all that was not `given`. With the kernel and the noise given, that is only a scalar field's mean."""
    if _is_free(gp.covar_module) or (rows.noise is None and _is_free(gp.likelihood)):
        signal_std = given.signal_std[0] if given.signal_std and isinstance(gp, MagneticFieldGP) else None
        fit_coupled(gp, Readings(*rows, groups=poses), signal_std=signal_std, keep_redundancy=bool(given.redundancy))
    elif isinstance(gp, NoisyInputMap):
        assign(gp.mean_module, "raw_constant", torch.tensor(rows.y.mean()))
    if rows.noise is not None and _is_free(gp.likelihood):
        set_noise(gp, np.median(rows.noise, 0))


def learns(gp: AnyMap) -> tuple[bool, bool]:
    """Whether any of the kernel is left to `learn`, and whether the noise is."""
    return _is_free(gp.covar_module), _is_free(gp.likelihood)


def _share_rows(rows: Measurements, sources: np.ndarray) -> bool:
    """Whether one source repeats many rows of another, which would make both look exact."""
    across = count_copies(rows.x, rows.y) - count_copies(np.c_[rows.x, sources], rows.y)
    return across > _SHARED_ROWS * np.bincount(sources).min()


def _is_small_by_its_kernel(gp: GMRF, x: np.ndarray) -> bool:
    """The lattice that follows from the hyperparameters is the same for all files, so that their maps merge."""
    noise = noise_variances(gp.likelihood).tolist()  # type: ignore[union-attr]
    with torch.no_grad():
        domain = gp._options.domain_for(fields_by_output(gp.covar_module, len(noise)), noise)
    return bool(np.prod(np.ptp(x, axis=0) / domain.steps + 1) <= _SMALL_LATTICE)


def _batch(outputs: int) -> torch.Size:
    return torch.Size([outputs] if outputs > 1 else [])


def _scaled(base: gpytorch.kernels.Kernel, given: Given) -> gpytorch.kernels.Kernel:
    kernel = gpytorch.kernels.ScaleKernel(base, batch_shape=base.batch_shape).double()
    _fix(base, "raw_lengthscale", given.lengthscale, 1)
    _fix(kernel, "raw_outputscale", given.signal_std, 2)
    return kernel


def _likelihood(outputs: int, given: Given, errors: PoseStd | None = None) -> Any:
    likelihood: Any
    if errors:
        shifts, turns = (None if stds is None else np.diag(np.square(stds)) for stds in errors[:2])
        likelihood = NoisyInputLikelihood(shifts, errors.shared, orientation_covar=turns, noise_constraint=Positive())
        _fix(likelihood.double().noise_covar, "raw_noise", given.noise_std, 2)
    elif outputs > 1:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
            outputs, has_global_noise=False, noise_constraint=Positive()
        ).double()
        _fix(likelihood, "raw_task_noises", given.noise_std, 2)
    else:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=Positive()).double()
        _fix(likelihood.noise_covar, "raw_noise", given.noise_std, 2)
    return likelihood


def _fix(owner: nn.Module, name: str, values: Sequence[float] | None, power: int) -> None:
    if values is not None:
        assign(owner, name, torch.tensor(values, dtype=torch.float64).squeeze() ** power)
        getattr(owner, name).requires_grad_(False)


def _is_free(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())


def set_noise(gp: AnyMap, variances: np.ndarray) -> None:
    """What to expect of a new measurement that brings no noise of its own."""
    for _, owner, name, _ in parameters_with_constraints(gp.likelihood):
        if "noise" in name:
            assign(owner, name, torch.tensor(variances).squeeze())
