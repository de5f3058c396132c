"""Algorithm 1 of Edridge and Kok on the lattice, for readings that arrive in batches or one pose at a time.

Readings go into the sums as independent ones. A pose's error with loadings L then takes W W^T from their precision P,
by Woodbury's identity, and only that part is replaced from one iteration to the next.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ... import _undo
from ...grid.coupled_store import SharedErrors
from ...likelihoods.pose_errors import error_loadings
from ...solvers.fixed_point import Convergence, iterate
from .field import CoupledField
from .pose_batches import Poses

# Of eq. (12), relative to the loadings.
_TOLERANCE = 3e-3
_MOST_ITERATIONS = 40
# A pose's slopes are poorly known until the array has moved on, so at least this many of the latest stay open.
_OPEN_POSES = 64


class PoseIteration:
    """The noise of open poses is iterated again with every update. That of closed ones is fixed, and they are dropped.

    Args:
        placed: takes positions into the field's space.
        mean_slopes: the prior mean's, (n, d) -> (n, 1, d).
    """

    def __init__(
        self,
        field: CoupledField,
        shared: bool,
        placed: Callable[[Tensor], Tensor],
        mean_slopes: Callable[[Tensor], Tensor],
    ) -> None:
        self._field, self._shared, self._placed, self._mean_slopes = field, shared, placed, mean_slopes
        self._open: Poses | None = None
        self._trial: SharedErrors | None = None

    def add(self, new: Poses, memory_limit: float) -> Convergence:
        _undo.keep(vars(self))
        field, real = self._field, new.precision > 0
        poses = self._open.followed_by(new) if self._open else new
        start = self._loadings(poses) if len(field.store.nodes) else None

        def step(loadings: Tensor) -> Tensor:
            self._try(poses, loadings, memory_limit)
            return self._loadings(poses)

        field.add(self._placed(new.x[real]), new.y[real], new.precision[real])
        start = self._loadings(poses) if start is None else start
        loadings, convergence = iterate(step, start, _TOLERANCE, _MOST_ITERATIONS)
        self._open = poses
        if new.size >= 2 * _OPEN_POSES:
            self.close()
        elif poses.size >= 2 * _OPEN_POSES:
            self._try(poses.part(slice(-_OPEN_POSES)), loadings[:-_OPEN_POSES], torch.inf)
            self.close()
            self._open = poses.part(slice(-_OPEN_POSES, None))
            self._try(self._open, loadings[-_OPEN_POSES:], torch.inf)
        return convergence

    def close(self) -> None:
        _undo.keep(vars(self))
        if self._trial:
            self._field.store.end_trial(self._trial, keep=True)
        self._open = self._trial = None

    def _try(self, poses: Poses, loadings: Tensor, memory_limit: float) -> None:
        field, placed = self._field, self._placed(poses.x)
        self._replace(None)
        field.touch(placed.flatten(0, 1))
        parts = [field.lattice_points(placed), field.sides(poses.y), loadings, poses.precision]
        points, values, loadings, precision = parts if self._shared else (p[parts[3] > 0][:, None] for p in parts)
        room = memory_limit - field.store.nbytes
        self._replace(field.store.shared_errors(points, _woodbury(loadings, precision), values, room))

    def _replace(self, trial: SharedErrors | None) -> None:
        if self._trial:
            self._field.store.end_trial(self._trial, keep=False)
        if trial:
            self._field.store.begin_trial(trial)
        self._trial = trial

    def _loadings(self, poses: Poses) -> Tensor:
        """(poses, sensors, outputs, rank), at the map's present mean."""
        field, x, shape = self._field, poses.x.flatten(0, 1), poses.x.shape[:2]
        jacobians = field.jacobian(self._placed(x))[..., : x.shape[1]] + self._mean_slopes(x)
        turns = field.basis.gradient and poses.orientation_covar is not None
        values = field.evaluate(self._placed(x)).mean.unflatten(0, shape) if turns else None
        arms, covariances = poses.x - poses.centres[:, None], (poses.input_covar, poses.orientation_covar)
        loadings = error_loadings(jacobians.unflatten(0, shape), arms, values, *covariances)
        return loadings * (poses.precision > 0)[..., None, None]


def _woodbury(loadings: Tensor, precision: Tensor) -> Tensor:
    """W with (P^-1 + L L^T)^-1 = P - W W^T, shaped like L."""
    flat, weighted = loadings.flatten(1, 2), (precision[..., None, None] * loadings).flatten(1, 2)
    identity = torch.eye(flat.shape[2], dtype=flat.dtype, device=flat.device)
    root = torch.linalg.cholesky(identity + flat.mT @ weighted)
    return torch.linalg.solve_triangular(root.mT, weighted, upper=True, left=False).reshape(loadings.shape)
