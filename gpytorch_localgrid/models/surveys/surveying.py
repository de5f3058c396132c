"""A map's answers as arrays, and how far its trend can be trusted."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.means import LinearMean

from ..._errors import AccuracyWarning
from ...spde.fields import fields_of
from ..coupled.coupled_map import CoupledMap
from ..coupled.magnetic_field_gp import MagneticFieldGP
from ..gmrf.fields import total_variance
from ..gmrf.gmrf import GMRF
from ..hyperparameters import mean_values, noise_variances
from ..local_grid_gp import LocalGridGP
from ..pitc.online_pitc import OnlinePITC

AnyMap = LocalGridGP | GMRF | CoupledMap

_PART = 20_000
# In the prior's standard deviations: how far a trend may move outside the measured area before it is in doubt, and
# by how much the measurements there may then miss it.
_TREND_DRIFT, _TREND_MISS = 2.0, 4.0


class Measurements(NamedTuple):
    """`noise` holds variances, (n,) or (n, outputs)."""

    x: np.ndarray
    y: np.ndarray
    noise: np.ndarray | None

    def rows(self, chosen: np.ndarray | slice) -> "Measurements":
        return Measurements(self.x[chosen], self.y[chosen], None if self.noise is None else self.noise[chosen])


def noise_of(gp: Any, rows: Measurements) -> np.ndarray:
    """The (n, outputs) variances: the rows' own, or else the map's. They are NaN if it has none."""
    usual = noise_variances(gp.likelihood)
    noise = np.nan if usual is None else usual.tolist()
    return np.broadcast_to(noise if rows.noise is None else rows.noise.reshape(len(rows.x), -1), rows.y.shape)


def shortest_lengths(gp: AnyMap | OnlinePITC) -> np.ndarray:
    """On each axis, for the first output of a map with data."""
    if isinstance(gp, GMRF):
        return np.min([field.lengths.tolist() for field in fields_of(gp.covar_module)], axis=0)
    assert gp._content
    if isinstance(gp, OnlinePITC):
        return np.full(gp._content.dims, gp._content.finest if gp._content.finest < np.inf else 1.0)
    return gp._content.profile.lengths if isinstance(gp, CoupledMap) else gp._content.fields[0].basis.profile.lengths


def anomaly_std(gp: MagneticFieldGP) -> float:
    """Of a component about the constant field. Several lengthscales count by their geometric mean."""
    assert gp._content
    return float(gp._content.profile.variance**0.5 / np.exp(np.log(gp._content.profile.lengths).mean()))


class Answers(NamedTuple):
    """Each is (n, outputs)."""

    mean: np.ndarray
    std: np.ndarray
    measurement_std: np.ndarray


def answers(gp: AnyMap, x: np.ndarray, noise: np.ndarray | None = None) -> Answers:
    """`noise` holds each point's variance in place of the likelihood's. With neither, `measurement_std` is NaN."""
    posterior, usual = gp(x), noise_variances(gp.likelihood)
    mean, variance = (values.numpy().reshape(len(x), -1) for values in (posterior.mean, posterior.variance))
    added = (
        noise.reshape(len(x), -1) if noise is not None else np.nan if usual is None else usual.detach().cpu().numpy()
    )
    return Answers(mean, np.sqrt(variance), np.sqrt(variance + added))


def answers_in_parts(
    gp: AnyMap, x: np.ndarray, noise: np.ndarray | None, progress: Callable[[int, int], object] | None
) -> Answers:
    """`answers`, with progress and bounded memory."""
    assert gp._content
    if (trend := extrapolated_trend(gp, x)) and (count := trend.doubtful.any(1).sum()):
        warnings.warn(
            f"{count:,} of {len(x):,} positions are so far outside the measured area that their mean is mostly the "
            "fitted trend, whose error the standard deviations leave out. A map made with --no-trend levels off there.",
            AccuracyWarning,
            stacklevel=2,
        )
    result = np.empty((3, len(x), gp._content.outputs))
    for rows in compact_parts(x / shortest_lengths(gp), progress):
        result[:, rows] = answers(gp, x[rows], None if noise is None else noise[rows])
    return Answers(*result)


@torch.no_grad()
def magnetic_answers(
    gp: MagneticFieldGP, x: np.ndarray, progress: Callable[[int, int], object] | None
) -> tuple[np.ndarray, np.ndarray]:
    """The means and standard deviations, (n, 1 + components): first the magnitude's, to first order."""
    assert gp._content
    means, variances = np.empty((2, len(x), 1 + gp._content.outputs))
    for rows in compact_parts(x, progress):
        mean, covariance = gp(x[rows]).mean.numpy(), gp.covariance(x[rows]).numpy()
        magnitude = np.linalg.norm(mean, axis=1, keepdims=True)
        along = np.where(magnitude > 0, mean / np.maximum(magnitude, 1e-300), mean.shape[1] ** -0.5)
        means[rows] = np.c_[magnitude, mean]
        variances[rows] = np.c_[np.einsum("na,nab,nb->n", along, covariance, along), covariance.diagonal(0, 1, 2)]
    return means, np.sqrt(variances)


def compact_parts(x: np.ndarray, progress: Callable[[int, int], object] | None) -> Iterator[np.ndarray]:
    """The rows, in parts of nearby points, so that few windows are factorised twice."""
    parts, done = [np.arange(len(x))], 0
    while parts:
        rows = parts.pop()
        if len(rows) > _PART:
            parts += np.array_split(rows[np.argsort(x[rows, np.ptp(x[rows], axis=0).argmax()], kind="stable")], 2)
            continue
        yield rows
        done += len(rows)
        if progress:
            progress(done, len(x))


def check_trend(gp: AnyMap, rows: Measurements) -> None:
    """Refuse measurements that contradict the map's trend far from where it was fitted. It would bias their map."""
    if (trend := extrapolated_trend(gp, rows.x)) is None:
        return
    noise = np.nan_to_num(noise_of(gp, rows))
    missed = trend.doubtful & (np.square(rows.y - trend.values) > _TREND_MISS**2 * (trend.variances + noise))
    for output in np.flatnonzero(missed.sum(0) > trend.doubtful.sum(0) / 2):
        row = missed[:, output].argmax()
        raise ValueError(
            f"The map's linear trend does not hold this far outside its area: at "
            f"({', '.join(f'{value:.10g}' for value in rows.x[row])}) it gives {trend.values[row, output]:.5g}, and "
            f"{rows.y[row, output]:.5g} was measured. Nothing was changed. Look for stray coordinates, or map all the "
            "files at once, or make the first map with --no-trend."
        )


class _Trend(NamedTuple):
    values: np.ndarray  # (n, outputs)
    doubtful: np.ndarray  # (n, outputs)
    variances: np.ndarray  # of each output's field about it


@torch.no_grad()
def extrapolated_trend(gp: AnyMap, x: np.ndarray) -> _Trend | None:
    """None unless this is a Matern or RBF map with data and a linear trend."""
    content: Any = gp._content
    if not (isinstance(gp, GMRF | LocalGridGP) and content and type(content.fixed.mean) is LinearMean):
        return None
    here, nearest = (
        mean_values(content.fixed.mean, torch.tensor(points).to(content.device, torch.float64)).cpu().numpy()
        for points in (x, x.clip(content.low, content.high))
    )
    rough = isinstance(gp, GMRF)
    variances = np.array([total_variance(own) if rough else own.basis.profile.variance for own in content.fields])
    doubtful = np.square(here - nearest) > _TREND_DRIFT**2 * variances
    return _Trend(np.broadcast_to(here, doubtful.shape), doubtful, variances)
