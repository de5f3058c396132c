"""Gauss-Newton over a whole path and its map, under the model that the waypoint filter approximates."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import roma
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ...solvers.least_squares import Residuals, least_squares
from ..poses import cross_matrices
from .core import BIAS, EARTH, POSITION_DRIFT, ROTATION_DRIFT, Constants, Thinning
from .field import NEIGHBOURS, REACH, SPACING, Interpolation, interpolate
from .inputs import Recording

# Each round chooses the waypoints anew, and takes their offsets to be less doubtful, in squared lengthscales.
_DOUBTS = (0.2, 0.05)
_MOST_STEPS = 12
# In lengthscales: a round ends when a step moves the poses less, in the mean square, and none ever moves further.
_SETTLED, _LONGEST = 0.005, 0.5
# Exact odometry or a known constant would make the equations singular. In lengthscales, radians and anomalies.
_LEAST_STD = 1e-6
# The squared Mahalanobis distance at which a reading's weight is halved.
_HALVED = 9.0
_ROWS_AT_ONCE = 512


class Solution(NamedTuple):
    """Poses (n, 3) and (n, 3, 3); the core's six vectors; the rows that are waypoints, and their anomalies."""

    positions: Tensor
    rotations: Tensor
    core: Tensor
    rows: Tensor
    values: Tensor


class Smoother:
    """The unknowns are vectors: the core's four constants, each pose's position and rotation, each waypoint's value.

    The poses form a block-tridiagonal chain, and readings tie them to those of the waypoints nearby.
    """

    def __init__(self, recording: Recording, constants: Constants, drift: float, calibration_variances: Tensor) -> None:
        self.readings, self.constants = recording.readings, constants
        self.translations, self.turns = recording.increments(constants.body_frame)
        self.length, self.identity = constants.lengths.min().item(), torch.eye(3).to(self.readings)
        units = torch.cat([constants.lengths, torch.ones_like(constants.lengths)])
        self.odometry_std = constants.odometry_std.maximum(_LEAST_STD * units)
        calibration = calibration_variances.maximum(_LEAST_STD**2 * constants.anomaly).sqrt()
        self.prior_std = torch.cat([calibration, max(drift, _LEAST_STD) * self.odometry_std])
        thinning, redundancies = Thinning(), {}
        distances = [0.0, *(self.translations.norm(dim=1) / self.length).tolist()]
        for row, (distance, present) in enumerate(zip(distances, recording.present.tolist(), strict=True)):
            thinning.advance(distance)
            if present and thinning.due:
                redundancies[row], thinning = thinning.redundancy, Thinning(0.0)
        self.used = torch.tensor(list(redundancies), dtype=torch.long, device=self.readings.device)
        self.redundancies = self.readings.new_tensor(list(redundancies.values()))

    def solve(self, start: Solution, progress: Callable[[int, int], object] | None = None) -> tuple[Solution, float]:
        """Also how far the last step moved the poses, in lengthscales. The first pose stays."""
        current, earth, moved = start, start.core[EARTH], 0.0
        for done, doubt in enumerate(_DOUBTS):
            current, earlier, nearest = self._with_waypoints(current)
            share, before = 1.0, torch.zeros_like(start.positions)
            for step in range(_MOST_STEPS):
                parts = [*self._priors(current, earth), self._odometry(current)]
                parts += [self._waypoints(current, *group, doubt) for group in earlier]
                parts += [self._readings(current, *group, doubt) for group in nearest]
                errors = least_squares(parts, 12 + 6 * len(start.positions) + 3 * len(current.rows), 12)
                shifts = errors[12 : 12 + 6 * len(before)].view(-1, 6)[:, :3] / self.length
                if not shifts.isfinite().all():
                    raise ValueError("Smoothing failed: its equations are singular. Check the odometry's deviations.")
                if (shifts * before).sum() < 0:  # it swings
                    share *= 0.7
                taken = min(share, _LONGEST / max(shifts.norm(dim=1).max().item(), _SETTLED))
                current, before = _corrected(current, taken * errors.view(-1, 3)), shifts
                moved = shifts.square().sum(1).mean().sqrt().item()
                if progress:
                    progress(done * _MOST_STEPS + step + 1, len(_DOUBTS) * _MOST_STEPS)
                if moved < _SETTLED:
                    break
        return current, moved

    def _with_waypoints(
        self, at: Solution
    ) -> tuple[Solution, list[tuple[Tensor, Tensor]], list[tuple[Tensor, Tensor]]]:
        """Also each waypoint's earlier neighbours, and each used reading's, in groups with equally many."""
        places = ((at.positions[self.used] - at.positions[0]) / self.constants.lengths).cpu().numpy()
        tree, covered, chosen = KDTree(places), np.zeros(len(places), bool), []
        for number, place in enumerate(places):
            if not covered[number]:
                chosen.append(number)
                covered[tree.query_ball_point(place, SPACING)] = True
        found = KDTree(places[chosen]).query(places, 4 * NEIGHBOURS, distance_upper_bound=REACH)[1].tolist()
        earlier = [[other for other in found[number] if other < own][:NEIGHBOURS] for own, number in enumerate(chosen)]
        nearest = [[other for other in others[:NEIGHBOURS] if other < len(chosen)] for others in found]
        rows = self.used[chosen]
        values = self._in_world(at, rows) - at.core[EARTH]
        values = values * (4 * self.constants.anomaly.sqrt() / values.norm(dim=1, keepdim=True)).clamp(max=1)
        return at._replace(rows=rows, values=values), self._grouped(earlier), self._grouped(nearest)

    def _grouped(self, neighbours: list[list[int]]) -> list[tuple[Tensor, Tensor]]:
        groups: list[tuple[Tensor, Tensor]] = []
        for count in sorted(set(map(len, neighbours))):
            members = [member for member, others in enumerate(neighbours) if len(others) == count]
            table = self.used.new_tensor([neighbours[member] for member in members]).view(len(members), count)
            groups += zip(self.used.new_tensor(members).split(_ROWS_AT_ONCE), table.split(_ROWS_AT_ONCE), strict=True)
        return groups

    def _priors(self, at: Solution, earth: Tensor) -> list[Residuals]:
        residuals = torch.cat([earth - at.core[EARTH], -at.core[BIAS:].flatten(), earth.new_zeros(6)])
        precisions = torch.cat([self.prior_std, 1e-3 * self.odometry_std]).reciprocal()
        vectors = torch.arange(6, device=earth.device)[None]
        return [Residuals((precisions * residuals)[None], precisions.diag()[None], _columns(vectors))]

    def _odometry(self, at: Solution) -> Residuals:
        before, steps = at.rotations[:-1], self.translations
        if self.constants.body_frame:
            steps = (before @ steps[..., None])[..., 0]
        turns = roma.rotmat_to_rotvec(at.rotations[1:] @ (before @ self.turns).mT)
        misfits = torch.cat([at.positions.diff(dim=0) - steps, turns], 1) - at.core[POSITION_DRIFT:].flatten()
        pose = torch.eye(6).to(steps)
        slopes = torch.cat([-pose, pose, -pose], 1).repeat(len(steps), 1, 1)
        if self.constants.body_frame:
            slopes[:, :3, 3:6] = cross_matrices(steps)
        first = _pose(torch.arange(len(steps), device=steps.device))[:, None]
        drifts = first.new_tensor([POSITION_DRIFT - EARTH, ROTATION_DRIFT - EARTH]).expand(len(steps), 2)
        vectors = torch.cat([first + first.new_tensor(range(4)), drifts], 1)
        return Residuals(-misfits / self.odometry_std, slopes / self.odometry_std[:, None], _columns(vectors))

    def _waypoints(self, at: Solution, members: Tensor, neighbours: Tensor, doubt: float) -> Residuals:
        """The prior of their values, each given those made before it."""
        field, vectors = self._field(at, at.rows[members], neighbours, doubt)
        slopes = torch.cat([field.slopes, -self.identity.expand(len(members), 3, 3)], 2)
        vectors = torch.cat([vectors, _value(at, members)[:, None]], 1)
        return _whitened(at.values[members] - field.mean, slopes, vectors, field.covariance)

    def _readings(self, at: Solution, members: Tensor, neighbours: Tensor, doubt: float) -> Residuals:
        rows = self.used[members]
        field, vectors = self._field(at, rows, neighbours, doubt)
        whole = at.core[EARTH] + field.mean
        slopes = [field.slopes, cross_matrices(whole), self.identity.expand(len(rows), 3, 3), at.rotations[rows]]
        own = torch.stack([_pose(rows) + 1, torch.zeros_like(rows), torch.full_like(rows, BIAS - EARTH)], 1)
        noise = self.redundancies[members, None, None] * (field.covariance + self.constants.noise * self.identity)
        part = _whitened(self._in_world(at, rows) - whole, torch.cat(slopes, 2), torch.cat([vectors, own], 1), noise)
        weights = (1 + part.values.square().sum(1, keepdim=True) / _HALVED).rsqrt()  # Cauchy's loss
        return part._replace(values=weights * part.values, slopes=weights[..., None] * part.slopes)

    def _field(self, at: Solution, rows: Tensor, neighbours: Tensor, doubt: float) -> tuple[Interpolation, Tensor]:
        """Also the unknown vectors that its slopes are in."""
        offsets = at.positions[at.rows[neighbours]] - at.positions[rows, None]
        field = interpolate(offsets, at.values[neighbours], doubt * offsets.norm(dim=-1).sign(), self.constants)
        theirs = torch.stack([_pose(at.rows[neighbours]), _value(at, neighbours)], -1).flatten(1)
        return field, torch.column_stack([_pose(rows), _pose(rows) + 1, theirs])

    def _in_world(self, at: Solution, rows: Tensor) -> Tensor:
        return (at.rotations[rows] @ (self.readings[rows] - at.core[BIAS])[..., None])[..., 0]


def _corrected(at: Solution, errors: Tensor) -> Solution:
    core, poses, values = errors.split([4, 2 * len(at.positions), len(at.rows)])
    rotations = roma.rotvec_to_rotmat(poses[1::2]) @ at.rotations
    core = torch.cat([at.core[:EARTH], at.core[EARTH:] + core])
    return Solution(at.positions + poses[::2], rotations, core, at.rows, at.values + values)


def _pose(rows: Tensor) -> Tensor:
    """The numbers of their positions among the unknown vectors. Their rotations follow."""
    return 4 + 2 * rows


def _value(at: Solution, waypoints: Tensor) -> Tensor:
    return 4 + 2 * len(at.positions) + waypoints


def _columns(vectors: Tensor) -> Tensor:
    return (3 * vectors[..., None] + torch.arange(3, device=vectors.device)).flatten(1)


def _whitened(values: Tensor, slopes: Tensor, vectors: Tensor, covariance: Tensor) -> Residuals:
    factor = torch.linalg.cholesky(covariance)
    solved = torch.linalg.solve_triangular(factor, torch.cat([values[..., None], slopes], 2), upper=False)
    return Residuals(solved[..., 0], solved[..., 1:], _columns(vectors))
