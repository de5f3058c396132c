"""The default SLAM filter, whose map is the field at places where the sensor has been."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import _compiled, _undo
from .archive import Archive, Conditional, ranked
from .core import BIAS, CORE, EARTH, POSE, Constants, Core, Innovation
from .field import NEIGHBOURS, REACH, SPACING, Interpolation, interpolate
from .parents import compile_loops, condition_on_parents
from .update import kalman_terms

# Each costs about as much as a step, since it may push another waypoint out.
_RECALLS_PER_STEP = 8
_SLOTS_AT_ONCE = 16


class WaypointFilter:
    """An EKF over the core and up to `capacity` waypoints, each a place and the anomaly there. Others are archived.

    Waypoints are numbered as they are made. An active one has a slot: a row of `means`, and six of `covariance`.
    """

    def __init__(self, constants: Constants, core: Core, variances: Tensor, capacity: int) -> None:
        self.constants, self.core, self.capacity = constants, core, capacity
        self.covariance, self.means = variances.diag(), variances.new_zeros(0, 2, 3)
        self.numbers: list[int] = []  # by slot
        self.slots: dict[int, int] = {}
        self.archive = Archive(constants.lengths.tolist(), REACH)
        self._rows = torch.arange(CORE + 6 * capacity, device=variances.device)
        self._slot_rows = self._rows[CORE:].view(-1, 6)
        self._scales = torch.cat([constants.lengths.square(), constants.anomaly.expand(3)]).detach()
        compile_loops()

    def pose_covariance(self) -> Tensor:
        return self.covariance[:POSE, :POSE].clone()

    def predict(self, translation: Tensor, turn: Tensor) -> None:
        transition = self.core.move(translation, turn, self.constants.body_frame)
        rows = transition @ self.covariance[:CORE].clone()
        self._put(0, rows, rows[:, :CORE] @ transition.T + self.constants.odometry_std.square().diag())

    def correct(self, reading: Tensor, redundancy: float, gate: float) -> tuple[bool, Innovation]:
        """Whether the reading passed the gate, and its innovation as a reading on its own."""
        _undo.keep(self.numbers, self.slots)
        near, is_new = self._neighbours()
        # The reading depends on few states: the pose, Earth's field, the bias, and the waypoints nearby.
        columns = torch.cat([self._rows[: 3 * (BIAS + 1)], self._slot_rows[near].flatten()])
        rows = self.covariance.index_select(0, columns)
        block = rows.index_select(1, columns)

        field = self._anomaly(near, block)
        residual, core_slopes = self.core.residual(reading, field.mean)
        slopes = field.slopes + pad(core_slopes, (3, 6 * len(near)))  # H
        predicted, noise = slopes @ block @ slopes.T, self.constants.noise * self.core.identity  # H P H' and R
        alone = Innovation(residual, predicted + field.covariance + noise)
        # What the neighbours leave open becomes a state at a new waypoint. Elsewhere successive readings share it.
        repeated = noise if is_new else noise + field.covariance
        weighted = Innovation(residual, alone.covariance + (redundancy - 1) * repeated)
        if not weighted.distance() <= gate:
            return False, alone

        shared = slopes @ rows  # H P
        if is_new:
            shared = self._add_waypoint(field, near, shared, columns, rows)
        self._update(shared, weighted)
        return True, alone

    def doubt_calibration(self, variances: Tensor) -> None:
        """Add to the (6,) variances of Earth's field and the bias."""
        _keep_states(self.covariance, 3 * EARTH)
        self.covariance.diagonal()[3 * EARTH : 3 * (BIAS + 1)] += variances

    def nearest_waypoint(self) -> tuple[int, Tensor] | None:
        """Its number, and the position's offset from it."""
        if not self.numbers:
            return None
        offsets = self.core.position - self.means[:, 0]
        slot = int(offsets.norm(dim=1).argmin())
        return self.numbers[slot], offsets[slot].clone()

    def waypoints(self) -> Tensor:
        """The places and anomalies of all, archived or not, by number: (n, 2, 3)."""
        known = dict(zip(self.numbers, self.means.flatten(1), strict=True))
        for number in sorted(self.archive.held, key=ranked):
            conditional = self.archive.held[number]
            known[number] = conditional.mean(self.core.vectors, [known[other] for other in conditional.parents])
        return torch.stack([known[number] for number in sorted(known)]).view(-1, 2, 3) if known else self.means

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = self.archive.state()
        own = {"covariance": self.covariance, "means": self.means}
        return settings | {"numbers": list(self.numbers)}, tensors | own

    def restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        self.archive.restore(settings, tensors)
        self.covariance, self.means, self.numbers = tensors["covariance"], tensors["means"], list(settings["numbers"])
        self.slots = {number: slot for slot, number in enumerate(self.numbers)}

    def _neighbours(self) -> tuple[Tensor, bool]:
        """The slots of the nearest waypoints, after recalling any that are archived, and whether this place is new."""
        distances, slots = self._nearest()
        self.archive.touch([self.numbers[slot] for slot in slots])
        wanted, recalls = self.archive.wanted(self.core.position.tolist(), distances, NEIGHBOURS, _RECALLS_PER_STEP)
        recalled = [number for number in recalls if self._recall(number)]
        if recalled:
            distances, slots = self._nearest()
        waiting = [distance for distance, number in wanted if number not in self.slots]
        near = torch.tensor(slots, dtype=torch.long, device=self.means.device)
        return near, min(distances + waiting, default=math.inf) > SPACING

    def _nearest(self) -> tuple[list[float], list[int]]:
        distances = ((self.means[:, 0] - self.core.position) / self.constants.lengths).norm(dim=1)
        distances, slots = (part.tolist() for part in distances.topk(min(NEIGHBOURS, len(distances)), largest=False))
        within = [distance for distance in distances if distance < REACH]
        return within, slots[: len(within)]

    def _anomaly(self, near: Tensor, block: Tensor) -> Interpolation:
        """At the position, with slopes in the states of `block`. Those in Earth's field and the bias are zero."""
        offsets, values = self.means[near, 0] - self.core.position, self.means[near, 1]
        mean, covariance, slopes = interpolate(offsets, values, self._doubts(block), self.constants)
        slopes = torch.cat([slopes[:, :POSE], block.new_zeros(3, 6), slopes[:, POSE:]], 1)
        return Interpolation(mean, covariance, slopes)

    def _doubts(self, block: Tensor) -> Tensor:
        """The variance of each neighbour's offset, from the covariance of position, three more vectors, and them."""
        own = block.diagonal().view(-1, 3)
        shared = block[:3].view(3, -1, 3).diagonal(dim1=0, dim2=2)
        return (own[0] + own[BIAS + 1 :: 2] - 2 * shared[BIAS + 1 :: 2]) @ self.constants.lengths.pow(-2)

    def _add_waypoint(
        self, field: Interpolation, near: Tensor, shared: Tensor, columns: Tensor, rows: Tensor
    ) -> Tensor:
        """Make one here. `shared` is the reading's covariance with all states; it is returned with the new ones."""
        slopes = torch.cat([pad(self.core.identity, (0, len(columns) - 3)), field.slopes])
        new_rows, left_open = slopes @ rows, pad(field.covariance, (3, 0, 3, 0))
        own, with_reading = new_rows[:, columns] @ slopes.T + left_open, shared[:, columns] @ slopes.T + left_open[3:]
        number = self.archive.announce([self.numbers[slot] for slot in near.tolist()])
        first = self._admit(number, torch.stack([self.core.position, field.mean]), new_rows, own)
        shared = pad(shared, (0, len(self.covariance) - shared.shape[1]))
        return torch.cat([shared[:, :first], with_reading, shared[:, first + 6 :]], 1)

    def _recall(self, number: int) -> bool:
        conditional = self.archive.held[number]
        if not all(parent in self.slots for parent in conditional.parents):
            return False
        slots = [self.slots[parent] for parent in conditional.parents]
        columns = torch.cat([self._rows[POSE:CORE], *(self._slot_rows[slot] for slot in slots)])
        rows = conditional.gain @ self.covariance.index_select(0, columns)
        mean = conditional.mean(self.core.vectors, [self.means[slot].flatten() for slot in slots])
        own = torch.addmm(conditional.covariance, rows.index_select(1, columns), conditional.gain.T)
        self.archive.release(number)
        self._admit(number, mean.view(2, 3), rows, own)
        return True

    def _admit(self, number: int, mean: Tensor, rows: Tensor, own: Tensor) -> int:
        """Give a waypoint a slot, and return its first row. `rows` is its covariance with the states so far."""
        slot = len(self.numbers)
        if slot < self.capacity:
            self.numbers.append(number)
            self.means = torch.cat([self.means, mean[None]])
            if CORE + 6 * slot == len(self.covariance):
                more = 6 * min(_SLOTS_AT_ONCE, self.capacity - slot)
                self.covariance, rows = pad(self.covariance, (0, more, 0, more)), pad(rows, (0, more))
        else:
            slot = self._retire(self.archive.least_needed(self.numbers))
            self.numbers[slot] = number
            self.means = torch.cat([self.means[:slot], mean[None], self.means[slot + 1 :]])
        self.slots[number] = slot
        self._put(CORE + 6 * slot, rows, own)
        return CORE + 6 * slot

    @torch.no_grad()
    def _retire(self, number: int) -> int:
        slot, rank = self.slots.pop(number), ranked(number)
        candidates = [other for other in self.slots if ranked(other) < rank]
        firsts = [CORE + 6 * self.slots[other] for other in candidates]
        chosen, gain, covariance = condition_on_parents(
            self.covariance, CORE + 6 * slot, range(POSE, CORE), firsts, self._scales
        )
        parents = [candidates[place] for place in chosen]
        given = torch.cat(
            [self.core.vectors[EARTH:].flatten(), *(self.means[self.slots[other]].flatten() for other in parents)]
        )
        self.archive.hold(number, Conditional(parents, self.means[slot].flatten().clone(), given, gain, covariance))
        return slot

    def _put(self, first: int, rows: Tensor, own: Tensor) -> None:
        """Replace six states, given their covariance with all others and with themselves."""
        span, parts = slice(first, first + 6), (self.covariance, rows, own)
        covariance, rows, own = map(_compiled.serial_view, parts) if all(map(_compiled.applies, parts)) else parts
        _keep_states(covariance, first)
        covariance[span] = rows
        covariance[:, span] = rows.T
        covariance[span, span] = (own + own.T) / 2

    def _update(self, shared: Tensor, innovation: Innovation) -> None:
        """`shared` is the reading's covariance with all states."""
        errors, left, right = kalman_terms(self.covariance, shared, innovation, self.constants.body_frame)
        self.core.correct(errors[:CORE].view(6, 3))
        self.means = self.means + errors[CORE : CORE + 6 * len(self.means)].view(-1, 2, 3)
        if _undo.active():
            diagonal = _copy(_compiled.serial_view(self.covariance).diagonal())
            _undo.on_failure(_take_back, self.covariance, diagonal, left, right)
        self.covariance.addmm_(left.T, right)


def _copy(values: Any) -> Any:
    """Of a tensor or an array."""
    return values.clone() if isinstance(values, Tensor) else values.copy()


def _keep_states(covariance: Any, first: int) -> None:
    """Note how to undo a change to the rows and columns of six states."""
    if _undo.active():
        _undo.on_failure(_put_back, covariance, first, _copy(covariance[first : first + 6]))


def _put_back(covariance: Any, first: int, rows: Any) -> None:
    covariance[first : first + 6], covariance[:, first : first + 6] = rows, rows.T


def _take_back(covariance: Tensor, diagonal: Any, left: Tensor, right: Tensor) -> None:
    """Subtract a Kalman update, if the diagonal shows that it was added. A copy to go back to would cost a step."""
    if (_compiled.serial_view(covariance).diagonal() != diagonal).any():
        covariance.addmm_(left.T, right, alpha=-1)
