"""The laser scans of a CARMEN log, each once, with the readings that mean no return marked."""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from ..._errors import counted
from .carmen_messages import Message, Parser, assumed_degrees
from .records import RangeScan

_SICK_MAXIMUM = 80.0  # SICK scanners report 81.8 to 81.91 m for no return
_LEAST_MAXIMUM = 5.5  # the Hokuyo URG reaches 5.6 m
_MOST_MISSES = 0.8  # a greater share of beams with no return suggests centimetres or millimetres
_HALF_TURN_BEAMS = {180, 181, 360, 361}  # FLASER and RLASER state no angles; these counts are a SICK's 180 degrees


class CarmenLog:
    """Parses the log once to check it and find the sensors' maxima, and again for each iteration."""

    def __init__(self, path: Path, sensor_max: float | None = None) -> None:
        self.path, self._sensor_max = path, sensor_max
        parser, copies, lasers = Parser(path), _Copies(), {"front": _Readings(), "rear": _Readings()}
        unusual: dict[int, int] = {}  # by line, the beams of scans whose angles are a guess
        for message in parser.messages():
            lasers[message.side].add(message)
            copies.add(message)
            if message.old and len(message.ranges) not in _HALF_TURN_BEAMS:
                unusual[message.line] = len(message.ranges)
        self._copies = copies.lines()
        self._count = sum(laser.scans for laser in lasers.values()) - len(self._copies)
        self.notes = parser.notes
        if self._copies:
            self.notes.append(
                f"{path} holds {counted(len(self._copies), 'scan')} in both the old and the new format; "
                "the ROBOTLASER messages are used."
            )
        self._maxima: dict[str, float] = {}
        for side, laser in lasers.items():
            if laser.scans:
                self._choose_maximum(side, laser, parser.maxima.get(side, math.inf))
        if line := min(unusual.keys() - self._copies, default=0):
            self.notes.append(
                f"{path}, line {line} states no angles, and its {unusual[line]:,} beams are taken to span "
                f"{assumed_degrees(unusual[line])} degrees. If they do not, write the scans as ROBOTLASER1 messages."
            )

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[RangeScan]:
        messages = (message for message in Parser(self.path).messages() if message.line not in self._copies)
        returns = misses = 0
        for message in islice(messages, self._count):
            maximum = self._sensor_max or min(self._maxima[message.side], message.maximum)
            ranges = np.where(message.ranges >= maximum, np.inf, message.ranges)
            returns += int(np.count_nonzero((ranges > 0) & (ranges < np.inf)))
            misses += int(np.count_nonzero(ranges == np.inf))
            angles = message.start + message.step * np.arange(len(ranges))
            yield RangeScan(f"{self.path}, line {message.line}", ranges, angles, message.pose, maximum)
        if misses > _MOST_MISSES * (returns + misses):
            warnings.warn(
                f"{self.path}: {misses / (returns + misses):.0%} of the readings count as no return, and make no wall. "
                "Check that they are in metres, or set the sensor's maximum with --sensor-max.",
                stacklevel=1,
            )

    def _choose_maximum(self, side: str, laser: "_Readings", parameter: float) -> None:
        subject = f"{self.path}: {'rear ' if side == 'rear' else ''}readings"
        if self._sensor_max == math.inf:
            self.notes.append(f"{subject} count as hits however long they are, as --sensor-max is inf.")
            return
        candidates = [
            (_SICK_MAXIMUM, "SICK scanners report about 81.9 m then"),
            (parameter, f"the log's robot_{side}_laser_max"),
            (laser.saturation(), "the greatest reading, which repeats as a sensor's maximum does"),
        ]
        self._maxima[side] = min(candidates)[0]
        maximum, reason = min([*candidates, (laser.stated_maximum, "the maximum that the messages state")])
        if self._sensor_max:
            self.notes.append(f"{subject} of {self._sensor_max:g} m or more count as no return (--sensor-max).")
        else:
            self.notes.append(
                f"{subject} of {maximum:g} m or more count as no return ({reason}). Set another with --sensor-max."
            )


class _Readings:
    """One laser's greatest readings, and how often each occurs."""

    _KEPT = 16

    def __init__(self) -> None:
        self.scans, self.stated_maximum = 0, math.inf
        self._counts: Counter[float] = Counter()
        self._adjacent = 0  # pairs of neighbouring beams that both have the greatest reading

    def add(self, message: Message) -> None:
        self.scans += 1
        self.stated_maximum = min(self.stated_maximum, message.maximum)
        ranges, before = message.ranges, max(self._counts, default=0.0)
        floor = min(self._counts) if len(self._counts) == self._KEPT else 0.0
        self._counts.update(ranges[(ranges >= floor) & (ranges > 0) & (ranges < np.inf)].tolist())
        self._counts = Counter(dict(sorted(self._counts.items())[-self._KEPT :]))
        greatest = max(self._counts, default=0.0)
        pairs = np.count_nonzero((ranges[1:] == greatest) & (ranges[:-1] == greatest))
        self._adjacent = int(pairs) + (self._adjacent if greatest == before else 0)

    def saturation(self) -> float:
        """The greatest reading if it is plainly the sensor's maximum and no wall, or else infinity."""
        if len(self._counts) < 2:
            return math.inf
        *others, (greatest, count) = sorted(self._counts.items())
        below = max((times for reading, times in others if reading > 0.9 * greatest), default=1)
        plain = greatest >= _LEAST_MAXIMUM and count >= 5 * below and 4 * self._adjacent >= count
        return greatest if plain else math.inf


class _Copies:
    """Finds the FLASER and RLASER messages that repeat a ROBOTLASER message, as CARMEN's logger can write both."""

    def __init__(self) -> None:
        self._old: dict[int, int] = {}
        self._new: set[int] = set()
        self._unpaired: dict[str, Message] = {}
        self._paired: set[int] = set()

    def add(self, message: Message) -> None:
        key = hash((message.side, message.ranges.tobytes()))
        if message.old:
            self._old[message.line] = key
        else:
            self._new.add(key)
        # The formats may round differently, so neighbours are also compared to the centimetre.
        last = self._unpaired.pop(message.side, None)
        if (
            last is not None
            and last.name != message.name
            and len(last.ranges) == len(message.ranges)
            and np.allclose(last.ranges, message.ranges, rtol=0, atol=0.011, equal_nan=True)
        ):
            self._paired.add(message.line if message.old else last.line)
        else:
            self._unpaired[message.side] = message

    def lines(self) -> set[int]:
        return self._paired | {line for line, key in self._old.items() if key in self._new}
