"""The SLAM filter of Viset et al.: information form over the weights of a lattice, corrected in a window only."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _undo
from .core import BIAS, CORE, EARTH, POSE, Constants, Core, Innovation
from .field import SPACING

# In lengthscales: between nodes, and how far a node's function reaches.
NODE_SPACING = 0.75
SUPPORT = 2.5
# Information form cannot hold a variance of zero, so that becomes this share of a typical one.
_LEAST_VARIANCE = 1e-8
# Changes to the information between weights wait, as outer products, until there are this many.
_PENDING = 128
# The weights' prior information is 1, so a factor below this changes nothing that matters.
_NEGLIGIBLE = 1e-9


class WindowFilter:
    """Only entries of the information matrix that some window needs are kept, and they are exact.

    They are the core's rows, and for each node those with the nodes that can share a window with it. The window's
    solve takes all other weights as known, so the covariance is too small once the map outgrows it.
    """

    def __init__(self, constants: Constants, core: Core, variances: Tensor, radius: float) -> None:
        self.constants, self.core, self.radius = constants, core, radius
        self.origin = core.position.clone()
        step = constants.odometry_std.maximum(1e-3 * pad(constants.lengths, (0, 3), value=0.1)).square()
        least = _LEAST_VARIANCE * torch.cat([step, constants.anomaly.expand(6), step]).detach()
        self.own = variances.maximum(least).reciprocal().diag()  # of the core
        self.across = variances.new_zeros(CORE, 0)  # between the core and the weights
        self.weights, self.nodes = variances.new_zeros(0), variances.new_zeros(0, 3, dtype=torch.long)
        self.pending, self.signs = variances.new_zeros(0, 0), variances.new_zeros(0)
        self.visited = variances.new_zeros(0, 3)  # a place in each cell, for the map
        reach = math.ceil(radius / NODE_SPACING)
        self._span = math.floor(2 * radius / NODE_SPACING)
        side = 2 * self._span + 1
        self.pairs = variances.new_zeros(0, side**3)  # by node, and by the offset of the other
        self._strides = self.nodes.new_tensor([side**2, side, 1])
        self._box = torch.cartesian_prod(*[torch.arange(-reach, reach + 1, device=variances.device)] * 3)
        self._numbers: dict[tuple[int, ...], int] = {}
        self._cells: set[tuple[int, ...]] = set()

    def pose_covariance(self) -> Tensor:
        factor = self._factor(self._window(grow=False))
        return torch.cholesky_inverse(factor[-POSE:, -POSE:])

    def predict(self, translation: Tensor, turn: Tensor) -> None:
        transition = self.core.move(translation, turn, self.constants.body_frame)
        back = torch.cat([transition, torch.eye(CORE).to(transition)[POSE:]]).inverse()
        self.own, self.across = back.T @ self.own @ back, back.T @ self.across
        self._add_noise(slice(0, POSE), self.constants.odometry_std)

    def correct(self, reading: Tensor, redundancy: float, gate: float) -> tuple[bool, Innovation]:
        """Whether the reading passed the gate, and its innovation as a reading on its own."""
        window = self._window(grow=True)
        features, curvatures = lattice_features(self._offsets(self.core.position, self.nodes[window]), self.constants)
        residual, core_slopes = self.core.residual(reading, features @ self.weights[window])
        slopes = pad(torch.cat([curvatures @ self.weights[window], core_slopes], 1), (0, CORE - 3 * (BIAS + 1)))
        factor = self._factor(window)
        whitened = torch.linalg.solve_triangular(factor, torch.cat([features, slopes.roll(-POSE, 1)], 1).T, upper=False)
        predicted, noise = whitened.T @ whitened, self.constants.noise * redundancy
        alone = Innovation(residual, predicted + self.constants.noise * self.core.identity)
        weighted = Innovation(residual, predicted + noise * self.core.identity)
        if not weighted.distance() <= gate:
            return False, alone
        # The solve with the information after this reading, by the factor of that before it.
        amounts = whitened @ torch.linalg.solve(weighted.covariance, residual)
        errors = torch.linalg.solve_triangular(factor.T, amounts[:, None], upper=True)[:, 0]
        self.core.correct(errors[-CORE:].roll(POSE).view(6, 3))
        self.weights = self.weights.index_add(0, window, errors[:-CORE])
        features = features.new_zeros(3, len(self.weights)).index_add(1, window, features)
        self.own, self.across = self.own + slopes.T @ slopes / noise, self.across + slopes.T @ features / noise
        self._add_to_pairs(features / noise.sqrt(), 1.0)
        self._visit(self.core.position)
        return True, alone

    def doubt_calibration(self, variances: Tensor) -> None:
        self._add_noise(slice(3 * EARTH, 3 * (BIAS + 1)), variances.sqrt())

    def nearest_waypoint(self) -> None:
        """There are none, as past places are not states."""

    def waypoints(self) -> Tensor:
        """The visited places, and the anomaly at each: (n, 2, 3)."""
        rows = []
        for place in self.visited:
            offsets = self._offsets(place, self.nodes)
            near = offsets.norm(dim=1) < SUPPORT
            rows.append(torch.stack([place, lattice_features(offsets[near], self.constants)[0] @ self.weights[near]]))
        return torch.stack(rows) if rows else self.visited.new_zeros(0, 2, 3)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        names = ("origin", "own", "across", "weights", "nodes", "pending", "signs", "visited")
        return {}, {name: getattr(self, name) for name in names} | {"pairs": self.pairs[: len(self.nodes)]}

    def restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        vars(self).update({name: tensors[name] for name in self.state()[1]})
        self._numbers = {tuple(node): number for number, node in enumerate(self.nodes.tolist())}
        self._cells = set(map(self._cell, self.visited))

    def _offsets(self, place: Tensor, nodes: Tensor) -> Tensor:
        """In lengthscales."""
        return (place - self.origin) / self.constants.lengths - NODE_SPACING * nodes.double()

    def _window(self, grow: bool) -> Tensor:
        """The numbers of its nodes. Those that no reading has touched are made, or left out, which is the same."""
        centre = ((self.core.position - self.origin) / (NODE_SPACING * self.constants.lengths)).round().long()
        nodes = centre + self._box
        keys = list(map(tuple, nodes[self._offsets(self.core.position, nodes).norm(dim=1) < self.radius].tolist()))
        if grow and (new := [key for key in keys if key not in self._numbers]):
            for key in new:
                _undo.keep_entry(self._numbers, key)
            self._numbers.update(zip(new, range(len(self.nodes), len(self.nodes) + len(new)), strict=True))
            self.nodes = torch.cat([self.nodes, self.nodes.new_tensor(new)])
            self.weights, self.across, self.pending = (
                pad(part, (0, len(new))) for part in (self.weights, self.across, self.pending)
            )
            if len(self.nodes) > len(self.pairs):
                self.pairs = pad(self.pairs, (0, 0, 0, len(self.nodes) * 5 // 4 - len(self.pairs)))
        return self.nodes.new_tensor([self._numbers[key] for key in keys if key in self._numbers])

    def _columns(self, numbers: Tensor) -> Tensor:
        """(n, n): where each of these nodes keeps its entry with each other one, if they are close enough."""
        flat = (self.nodes[numbers] * self._strides).sum(1)
        return flat - flat[:, None] + self.pairs.shape[1] // 2

    def _factor(self, window: Tensor) -> Tensor:
        """Of the information about the window's weights, the constant states and the pose, in that order."""
        pending, across = self.pending[:, window], self.across[:, window].roll(-POSE, 0)
        pairs = self.pairs[window[:, None], self._columns(window)] + pending.T @ (self.signs[:, None] * pending)
        pairs = pairs + torch.ones_like(self.weights[window]).diag()
        own = self.own.roll((-POSE, -POSE), (0, 1))
        return torch.linalg.cholesky(torch.cat([torch.cat([pairs, across.T], 1), torch.cat([across, own], 1)]))

    def _add_noise(self, span: slice, std: Tensor) -> None:
        """The paper's (18). The noisy states' own rows are scaled down instead, as the subtraction would cancel."""
        rows = torch.cat([self.own[span], self.across[span]], 1)
        identity = torch.eye(len(std)).to(std)
        factor = torch.linalg.cholesky(identity + std[:, None] * rows[:, span] * std)
        lost = torch.linalg.solve_triangular(factor, std[:, None] * rows, upper=False)
        whole = torch.cat([self.own, self.across], 1) - lost[:, :CORE].T @ lost
        kept = torch.linalg.solve(identity + rows[:, span] * std.square(), rows)
        whole[span], whole[:, span] = kept, kept[:, :CORE].T
        self.own, self.across = (whole[:, :CORE] + whole[:, :CORE].T) / 2, whole[:, CORE:].contiguous()
        self._add_to_pairs(lost[:, CORE:], -1.0)

    def _add_to_pairs(self, rows: Tensor, sign: float) -> None:
        self.pending, self.signs = torch.cat([self.pending, rows]), pad(self.signs, (0, len(rows)), value=sign)
        if len(self.signs) >= _PENDING:
            live = (self.pending.abs().amax(0) > _NEGLIGIBLE).nonzero()[:, 0]
            pending, nodes = self.pending[:, live], self.nodes[live].double()
            first, second = (torch.cdist(nodes, nodes, p=math.inf) <= self._span).nonzero().unbind(1)
            changes = (pending.T @ (self.signs[:, None] * pending))[first, second]
            places = live[first], self._columns(live)[first, second]
            _undo.on_failure(self.pairs.index_put_, places, self.pairs[places])
            self.pairs.index_put_(places, changes, accumulate=True)
            self.pending, self.signs = self.pending[:0], self.signs[:0]

    def _cell(self, place: Tensor) -> tuple[int, ...]:
        return tuple(((place - self.origin) / (SPACING * self.constants.lengths)).round().tolist())

    def _visit(self, place: Tensor) -> None:
        if (cell := self._cell(place)) not in self._cells:
            _undo.on_failure(self._cells.discard, cell)
            self._cells.add(cell)
            self.visited = torch.cat([self.visited, place[None]])


def lattice_features(offsets: Tensor, constants: Constants) -> tuple[Tensor, Tensor]:
    """The field (3, n) and its slopes (3, 3, n) per unit weight, at (n, 3) offsets from nodes in lengthscales.

    The functions are those of `grid/gaussian.py`, whose weights are independent a priori, cut off at `SUPPORT`.
    """
    squares = offsets.square().sum(1)
    height = (constants.potential * (NODE_SPACING * math.sqrt(2 / math.pi)) ** 3).sqrt()
    values, slopes = height * torch.exp(-squares) * (squares < SUPPORT**2), (-2 * offsets / constants.lengths).T
    return slopes * values, (slopes[:, None] * slopes - 2 * constants.lengths.pow(-2).diag()[..., None]) * values
