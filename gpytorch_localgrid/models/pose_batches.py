"""Readings grouped by the pose that they were taken in, and their way into a map whose poses are uncertain."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..grid.coupled_store import SharedErrors
from ..likelihoods.pose_errors import error_loadings
from ..solvers.fixed_point import Convergence, iterate
from .coupled_content import CoupledContent
from .hyperparameters import mean_values
from .inputs import as_tensor

# Of eq. (12), relative to the loadings. The solver's own tolerance leaves about a third of this.
_TOLERANCE = 3e-3
_MOST_ITERATIONS = 40


class Poses(NamedTuple):
    """Row ``rows[p, s]`` of a batch is sensor s of pose p. A pose with fewer sensors repeats its last."""

    rows: Tensor
    real: Tensor
    numbers: Tensor  # of each pose among all that were given, with those that have no valid row

    @classmethod
    def of(cls, numbers: Tensor) -> "Poses":
        """From each row's pose."""
        order = numbers.argsort(stable=True)
        present, counts = numbers[order].unique_consecutive(return_counts=True)
        sensors = torch.arange(int(counts.max()), device=numbers.device)
        places = (counts.cumsum(0) - counts)[:, None] + sensors.minimum(counts[:, None] - 1)
        return cls(order[places], sensors < counts[:, None], present)


class PoseErrors(NamedTuple):
    """For all the poses that were given. Covariances are one matrix, or one per pose."""

    total: int
    input_covar: Tensor
    orientation_covar: Tensor | None
    centres: Tensor | None
    shared: bool

    def check(self, dims: int) -> None:
        for name, matrix in (("input_covar", self.input_covar), ("orientation_covar", self.orientation_covar)):
            if matrix is not None and matrix.dim() == 3 and len(matrix) != self.total:
                raise ValueError(f"{name} holds {len(matrix):,} matrices, but there are {self.total:,} poses.")
        if self.input_covar.shape[-1] != dims:
            raise ValueError(f"x is {dims}-D, but input_covar has shape {tuple(self.input_covar.shape)}.")
        if self.centres is not None and not (
            self.centres.shape == (self.total, dims) and self.centres.isfinite().all()
        ):
            raise ValueError(f"centres must be finite and of shape ({self.total}, {dims}), one row per pose.")


def pose_numbers(groups: Any, rows: int) -> Tensor:
    """0, 1, ... in the order of the labels."""
    labels = groups if isinstance(groups, Tensor) else _labels(groups)
    if labels.shape != (rows,) or (labels != labels).any():
        raise ValueError(f"groups must hold one label for each of the {rows:,} rows, and none of them NaN.")
    return labels.cpu().unique(return_inverse=True)[1]


def _labels(groups: Any) -> Tensor:
    """Whole numbers are kept as they are: as floats, times in nanoseconds would run together."""
    array = np.asarray(groups)
    if array.dtype.kind in "iuUSM":
        return torch.from_numpy(np.unique(array, return_inverse=True)[1].reshape(array.shape))
    return as_tensor(groups, "groups")


def add_poses(
    content: CoupledContent, x: Tensor, y: Tensor, precision: Tensor, poses: Poses, errors: PoseErrors, room: float
) -> Convergence:
    """Algorithm 1 of Edridge and Kok for one batch, with earlier batches' noise as it was settled then.

    The readings go in as independent ones. A pose's error with loadings L then takes W W^T from their precision P,
    by Woodbury's identity, and only that part is replaced from one iteration to the next.
    """
    (field,), weights = content.fields, precision[poses.rows] * poses.real
    store, trial = field.store, list[SharedErrors]()
    start = _loadings(content, x, poses, errors) if content.count else None
    content.add(x, y, precision)
    points, values = field.lattice_points(content.placed(x))[poses.rows], field.sides(y)[poses.rows]
    if not errors.shared:
        points, values, weights = (part[poses.real][:, None] for part in (points, values, weights))

    def step(loadings: Tensor) -> Tensor:
        if trial:
            store.end_trial(trial.pop(), keep=False)
        if loadings.any():
            factor = _woodbury(loadings if errors.shared else loadings[poses.real][:, None], weights)
            trial.append(store.shared_errors(points, factor, values, room - content.nbytes))
            store.begin_trial(trial[0])
        field.touch(content.placed(x))
        return _loadings(content, x, poses, errors)

    try:
        if start is None:
            start = _loadings(content, x, poses, errors)
        _, convergence = iterate(step, start, _TOLERANCE, _MOST_ITERATIONS)
    except BaseException:
        if trial:
            store.end_trial(trial.pop(), keep=False)
        content.add(x, y, -precision)
        raise
    if trial:
        store.end_trial(trial.pop(), keep=True)
    return convergence


def _loadings(content: CoupledContent, x: Tensor, poses: Poses, errors: PoseErrors) -> Tensor:
    """(poses, sensors, outputs, rank), at the map's present mean."""
    (field,), placed = content.fields, content.placed(x)
    jacobians = field.jacobian(placed)[..., : content.dims] + mean_slopes(content, x)
    turns = content.design.gradient and errors.orientation_covar is not None
    values = field.evaluate(placed).mean[poses.rows] if turns else None
    sensors, real = x[poses.rows], poses.real[..., None]
    middles = (sensors * real).sum(1) / real.sum(1) if errors.centres is None else errors.centres[poses.numbers]
    covariances: list[Any] = [
        matrix[poses.numbers] if matrix is not None and matrix.dim() == 3 else matrix
        for matrix in (errors.input_covar, errors.orientation_covar)
    ]
    return error_loadings(jacobians[poses.rows], sensors - middles[:, None], values, *covariances) * real[..., None]


def mean_slopes(content: CoupledContent, x: Tensor) -> Tensor:
    """(n, 1, d), of the prior mean."""
    if content.fixed.constants:
        return torch.zeros_like(x[:, None])
    with torch.inference_mode(False), torch.enable_grad():
        at = x.detach().clone().requires_grad_()
        values = mean_values(content.fixed.mean, at)
        return (torch.autograd.grad(values.sum(), at)[0] if values.requires_grad else torch.zeros_like(x))[:, None]


def _woodbury(loadings: Tensor, precision: Tensor) -> Tensor:
    """W with (P^-1 + L L^T)^-1 = P - W W^T, shaped like L."""
    flat, weighted = loadings.flatten(1, 2), (precision[..., None, None] * loadings).flatten(1, 2)
    identity = torch.eye(flat.shape[2], dtype=flat.dtype, device=flat.device)
    root = torch.linalg.cholesky(identity + flat.mT @ weighted)
    return torch.linalg.solve_triangular(root.mT, weighted, upper=True, left=False).reshape(loadings.shape)
