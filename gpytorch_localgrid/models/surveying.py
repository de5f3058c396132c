"""From measurements to a finished map with an estimate of its error: what `localgrid map` does."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.constraints import Positive

from .hyperparameters import assign, noise_variances, parameters_with_constraints
from .local_grid_gp import LocalGridGP

_PART = 20_000
_RUN = 20


def rbf_map(
    dims: int, outputs: int, *,
    lengthscale: Sequence[float] | None = None, signal_std: Sequence[float] | None = None,
    noise_std: Sequence[float] | None = None, **options: Any,
) -> LocalGridGP:  # fmt: skip
    """A float64 map with a lengthscale per axis, and hyperparameters of its own for each output.

    Values that are given are marked as fixed, so that `fit` learns only the others.
    """
    batch = torch.Size([outputs] if outputs > 1 else [])
    base = gpytorch.kernels.RBFKernel(ard_num_dims=dims, batch_shape=batch)
    kernel = gpytorch.kernels.ScaleKernel(base, batch_shape=batch).double()
    if outputs > 1:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
            outputs, has_global_noise=False, noise_constraint=Positive()
        )
        noise = (likelihood.double(), "raw_task_noises")
    else:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=Positive())
        noise = (likelihood.double().noise_covar, "raw_noise")
    for (owner, name), values, power in (
        ((base, "raw_lengthscale"), lengthscale, 1),
        ((kernel, "raw_outputscale"), signal_std, 2),
        (noise, noise_std, 2),
    ):
        if values is not None:
            assign(owner, name, torch.tensor(values, dtype=torch.float64).squeeze() ** power)
            getattr(owner, name).requires_grad_(False)
    return LocalGridGP(kernel, likelihood, gpytorch.means.ConstantMean(batch_shape=batch).double(), **options)


def empty_like(gp: LocalGridGP) -> LocalGridGP:
    """A map without data that can be merged with this one. The two share their modules."""
    twin = LocalGridGP(gp.covar_module, gp.likelihood, gp.mean_module, spacing=gp._spacing, prediction=gp._prediction)
    twin._steps = [field.basis.steps for field in gp._content.fields] if gp._content else None
    return twin


def set_mean(gp: LocalGridGP, y: np.ndarray) -> None:
    """For an `rbf_map` with nothing else to fit: the average of the (n, outputs) values."""
    assign(gp.mean_module, "raw_constant", torch.from_numpy(y.mean(0)).squeeze())


def set_typical_noise(gp: LocalGridGP, variances: np.ndarray) -> None:
    """For an `rbf_map` whose measurements bring their own noise: expect their median of a new one."""
    for _, owner, name, _ in parameters_with_constraints(gp.likelihood):
        assign(owner, name, torch.tensor(np.median(variances)))


class Answers(NamedTuple):
    """Each is (n, outputs)."""

    mean: np.ndarray
    std: np.ndarray
    measurement_std: np.ndarray


def answers(gp: LocalGridGP, x: np.ndarray, noise: np.ndarray | None = None) -> Answers:
    """`noise` holds each point's variance in place of the likelihood's. With neither, `measurement_std` is NaN."""
    posterior, usual = gp(x), noise_variances(gp.likelihood)
    mean, variance = (values.numpy().reshape(len(x), -1) for values in (posterior.mean, posterior.variance))
    added = noise[:, None] if noise is not None else np.nan if usual is None else usual.detach().cpu().numpy()
    return Answers(mean, np.sqrt(variance), np.sqrt(variance + added))


def answers_in_parts(
    gp: LocalGridGP, x: np.ndarray, noise: np.ndarray | None, progress: Callable[[int, int], object] | None
) -> Answers:
    """`answers`, with progress. Each part is compact, so that few windows are factorised twice."""
    assert gp._content
    scaled, result, done = x / gp._content.fields[0].basis.steps, np.empty((3, len(x), len(gp._content.fields))), 0
    parts = [np.arange(len(x))]
    while parts:
        rows = parts.pop()
        if len(rows) > _PART:
            axis = np.ptp(scaled[rows], axis=0).argmax()
            parts += np.array_split(rows[np.argsort(scaled[rows, axis], kind="stable")], 2)
            continue
        result[:, rows] = answers(gp, x[rows], None if noise is None else noise[rows])
        done += len(rows)
        if progress:
            progress(done, len(x))
    return Answers(*result)


def held_out_rows(count: int, dims: int) -> dict[int, np.ndarray]:
    """Rows to score a map on, by the length of the runs that they come in: a tenth, up to what is quick to score.

    Along a track, single rows have close neighbours and flatter the map. Runs show how it bridges a gap.
    """
    rng, total = np.random.default_rng(0), min(count // 10, 2000 if dims < 3 else 600)
    if total < 400:
        return {1: rng.choice(count, total, replace=False)} if total >= 10 else {}
    runs = (_RUN * rng.choice(count // _RUN, total // 2 // _RUN, replace=False)[:, None] + np.arange(_RUN)).ravel()
    return {1: np.setdiff1d(rng.choice(count, total // 2, replace=False), runs), _RUN: runs}


def scores(gp: LocalGridGP, x: np.ndarray, y: np.ndarray, noise: np.ndarray | None) -> dict[str, Any]:
    """The error of each output on measurements that the map has not seen, as JSON data."""
    mean, _, std = answers(gp, x, noise)
    return {
        "count": len(x),
        "rmse": np.sqrt(np.square(y - mean).mean(0)).tolist(),
        "coverage": (np.abs(y - mean) < 1.96 * std).mean(0).tolist(),
        "spread": y.std(0).tolist(),
    }
