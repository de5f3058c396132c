"""Read the laser scans of a CARMEN log."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import counted
from ..models.inputs import LARGEST
from .lines import check_last_number, decimals, is_number, numbered_lines, numbers, whole_number
from .records import RangeScan

_SIDES = {"FLASER": "front", "ROBOTLASER1": "front", "RLASER": "rear", "ROBOTLASER2": "rear"}
_OLD = ("FLASER", "RLASER")
# How many values may follow the readings: the laser's pose, then the robot's state, then time, host and time.
_OLD_TAILS, _NEW_TAILS = (3, 6, 9), (11, 13, 14)
_FEWEST_WORDS = {"ODOM": 4, "TRUEPOS": 7, "PARAM": 3}
_FREE_TEXT = ("PARAM", "COMMENT", "SYNC")
_EMBEDDED_SCAN = re.compile(r"(?:[FR]LASER|ROBOTLASER[12])\s+\d")
_SICK_MAXIMUM = 80.0  # SICK scanners report 81.8 to 81.91 m for no return
_LEAST_MAXIMUM = 5.5  # the Hokuyo URG reaches 5.6 m
_MOST_MISSES = 0.8  # a greater share of beams with no return suggests centimetres or millimetres
_HALF_TURN_BEAMS = {180, 181, 360, 361}  # FLASER and RLASER state no angles; these counts are a SICK's 180 degrees


class _Message(NamedTuple):
    name: str
    line: int
    ranges: np.ndarray
    start: float
    step: float
    pose: np.ndarray
    maximum: float = math.inf


class CarmenLog:
    """Parses the log once to check it and find the sensors' maxima, and again for each iteration."""

    def __init__(self, path: Path, sensor_max: float | None = None) -> None:
        self.path, self._sensor_max = path, sensor_max
        parser, copies, lasers = _Parser(path), _Copies(), {"front": _Readings(), "rear": _Readings()}
        unusual: dict[int, int] = {}  # by line, the beams of scans whose angles are a guess
        for message in parser.messages():
            lasers[_SIDES[message.name]].add(message)
            copies.add(message)
            if message.name in _OLD and len(message.ranges) not in _HALF_TURN_BEAMS:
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
                f"{path}, line {line} states no angles, and its {unusual[line]:,} beams are taken to span 180 degrees. "
                "If they do not, write the scans as ROBOTLASER1 messages."
            )

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[RangeScan]:
        messages = (message for message in _Parser(self.path).messages() if message.line not in self._copies)
        returns = misses = 0
        for message in islice(messages, self._count):
            maximum = self._sensor_max or min(self._maxima[_SIDES[message.name]], message.maximum)
            ranges = np.where(message.ranges >= maximum, np.inf, message.ranges)
            returns += int(np.count_nonzero((ranges > 0) & (ranges < np.inf)))
            misses += int(np.count_nonzero(ranges == np.inf))
            angles = message.start + message.step * np.arange(len(ranges))
            yield RangeScan(f"{self.path}, line {message.line}", ranges, angles, message.pose)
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

    def add(self, message: _Message) -> None:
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
        self._unpaired: dict[str, _Message] = {}
        self._paired: set[int] = set()

    def add(self, message: _Message) -> None:
        side = _SIDES[message.name]
        key = hash((side, message.ranges.tobytes()))
        if message.name in _OLD:
            self._old[message.line] = key
        else:
            self._new.add(key)
        # The formats may round differently, so neighbours are also compared to the centimetre.
        last = self._unpaired.pop(side, None)
        if (
            last is not None
            and last.name != message.name
            and len(last.ranges) == len(message.ranges)
            and np.allclose(last.ranges, message.ranges, rtol=0, atol=0.011, equal_nan=True)
        ):
            self._paired.add(message.line if message.name in _OLD else last.line)
        else:
            self._unpaired[side] = message

    def lines(self) -> set[int]:
        return self._paired | {line for line, key in self._old.items() if key in self._new}


class _Parser:
    """One pass over a log."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.maxima: dict[str, float] = {}
        self.notes: list[str] = []
        self._tails: dict[str, tuple[int, int]] = {}  # for each message: the first one's line, and its tail's length
        self._fewest_words: dict[str, int] = {}
        self._heading_decimals = 0

    def messages(self) -> Iterator[_Message]:
        found, stray = False, 0
        for number, line in numbered_lines(self.path):
            words = line.split()
            if not words or words[0].startswith("#"):
                continue
            if "\0" in line and not (self._tails or self._fewest_words):
                break
            if words[0] in _SIDES:
                message = self._scan(words, line, number)
                if len(message.ranges):
                    found = True
                    yield message
            elif words[0][0].isalpha() and "\0" not in line:
                self._other(words, line, number)
            else:
                stray = stray or number
            if stray and self._tails:
                raise ValueError(
                    f"{self.path}, line {stray} does not start with a message's name, so the log is damaged. "
                    "Remove the line, or start it with # if it is a comment."
                )
            if not line.endswith("\n"):
                self.notes.append(f"{self.path}, line {number} has no line break, so later scans may be missing.")
        if not found:
            raise ValueError(
                f"{self.path} holds no laser scans. Give a CARMEN log with FLASER, RLASER or ROBOTLASER lines, "
                "depth images, or PCD or PLY clouds; tables and maps are not scans."
            )

    def _scan(self, words: list[str], line: str, number: int) -> _Message:
        name, place = words[0], f"{self.path}, line {number}"
        first = 2 if name in _OLD else 9
        count = self._count(words, first - 1, place)
        end = first + count
        # Early ROBOTLASER messages have no remissions, nor a count of them.
        if name not in _OLD and not (len(words) - end == 13 and not is_number(words[-2])):
            end += 1 + self._count(words, end, place)
        tail = words[end:]
        self._check_tail(name, count, len(words) - end, number)
        stamped = len(tail) in (9, 13, 14)
        state = numbers(tail[:-2] if stamped else tail, place)
        if len(tail) == 3:
            check_last_number(line, self._heading_decimals or min(map(decimals, tail[:2])), place)
            self._heading_decimals = max(self._heading_decimals, decimals(tail[2]))
        if not (np.abs(state[:3]) < LARGEST).all():
            raise ValueError(f"{place}: the pose {' '.join(tail[:3])} is not finite. Correct it, or remove the line.")
        ranges = numbers(words[first : first + count], place)
        if name in _OLD:
            return _Message(name, number, ranges, -math.pi / 2, math.pi / max(count - count % 2, 1), state[:3])
        start, view, step, maximum = numbers(words[2:6], place).tolist()
        if count > 1 and not (abs(start) < 7 and 0 < abs(step) * (count - 1) < 7):
            raise ValueError(
                f"{place}: {count} beams from {start:g} in steps of {step:g} are no scan. Give the angles in radians."
            )
        # The step is written to a few decimals, and its error grows with each beam; the field of view's does not.
        exact = [view / beams for beams in (count - 1, count) if beams > 0]
        step = next((fine for fine in exact if "e" not in words[4] and round(fine, decimals(words[4])) == step), step)
        return _Message(name, number, ranges, start, step, state[:3], maximum if maximum > 0 else math.inf)

    def _count(self, words: list[str], position: int, place: str) -> int:
        if position >= len(words):
            raise ValueError(f"{place}: the {words[0]} message is cut off. Remove the line, or copy the log again.")
        return whole_number(words[position], place)

    def _check_tail(self, name: str, count: int, length: int, number: int) -> None:
        """With a wrong count or a lost value, a reading would pass for the pose."""
        first, usual = self._tails.setdefault(name, (number, length))
        if length == usual and length in (_OLD_TAILS if name in _OLD else _NEW_TAILS):
            return
        if length < 0:
            problem = f"ends before its {counted(count, 'reading')} and its pose do"
        else:
            due = f"line {first} has {usual}" if first < number else f"the format has {9 if name in _OLD else 14}"
            problem = f"has {counted(length, 'value')} after its {counted(count, 'reading')}, but {due}"
        raise ValueError(
            f"{self.path}, line {number}: the {name} message {problem}. "
            "It is cut off, or its count is wrong. Correct or remove the line."
        )

    def _other(self, words: list[str], line: str, number: int) -> None:
        name = words[0]
        if name == "PARAM" and len(words) > 2 and (match := re.fullmatch("robot_(front|rear)_laser_max", words[1])):
            maximum = numbers(words[2:3], f"{self.path}, line {number}")[0]
            if maximum > 0:
                self.maxima[match[1]] = min(float(maximum), self.maxima.get(match[1], math.inf))
        cut = "LASER" in line and name not in _FREE_TEXT and bool(_EMBEDDED_SCAN.search(line))
        cut = cut or (len(words) == 1 and any(known.startswith(name) for known in _SIDES))
        if self._tails and not line.endswith("\n"):
            usual = _FEWEST_WORDS.get(name, 2)
            cut = cut or len(words) < (usual if name in _FREE_TEXT else self._fewest_words.get(name, usual))
        if cut:
            raise ValueError(
                f"{self.path}, line {number}: the message is cut off. Remove the line, or copy the log again."
            )
        if name.isupper() and name.isidentifier():
            self._fewest_words[name] = min(len(words), self._fewest_words.get(name, len(words)))
