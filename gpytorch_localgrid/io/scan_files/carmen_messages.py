"""Parse and check the lines of a CARMEN log."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._errors import LARGEST, counted
from .lines import check_last_number, decimals, is_number, numbered_lines, numbers, whole_number

_SIDES = {"FLASER": "front", "ROBOTLASER1": "front", "RLASER": "rear", "ROBOTLASER2": "rear"}
_OLD = ("FLASER", "RLASER")
# How many values may follow the readings: the laser's pose, then the robot's state, then time, host and time.
_OLD_TAILS, _NEW_TAILS = (3, 6, 9), (11, 13, 14)
_FEWEST_WORDS = {"ODOM": 4, "TRUEPOS": 7, "PARAM": 3}
_FREE_TEXT = ("PARAM", "COMMENT", "SYNC")
_EMBEDDED_SCAN = re.compile(r"(?:[FR]LASER|ROBOTLASER[12])\s+\d")


class Message(NamedTuple):
    """Of one scan. `start` and `step` give the beams' angles, and `maximum` is the range that it states."""

    name: str
    line: int
    ranges: np.ndarray
    start: float
    step: float
    pose: np.ndarray
    maximum: float = math.inf

    @property
    def side(self) -> str:
        return _SIDES[self.name]

    @property
    def old(self) -> bool:
        """Whether it is a FLASER or an RLASER, which state neither angles nor a maximum."""
        return self.name in _OLD


def assumed_degrees(beams: int) -> int:
    """The field of view of a FLASER or RLASER message. As in CARMEN, 400 or 401 beams are a SICK's narrow mode."""
    return 100 if beams in (400, 401) else 180


class Parser:
    """One pass over a log."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.maxima: dict[str, float] = {}
        self.notes: list[str] = []
        self._tails: dict[str, tuple[int, int]] = {}  # for each message: the first one's line, and its tail's length
        self._fewest_words: dict[str, int] = {}
        self._heading_decimals = 0

    def messages(self) -> Iterator[Message]:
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

    def _scan(self, words: list[str], line: str, number: int) -> Message:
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
            view = math.radians(assumed_degrees(count))
            return Message(name, number, ranges, -view / 2, view / max(count - count % 2, 1), state[:3])
        start, view, step, maximum = numbers(words[2:6], place).tolist()
        if count > 1 and not (abs(start) < 7 and 0 < abs(step) * (count - 1) < 7):
            raise ValueError(
                f"{place}: {count} beams from {start:g} in steps of {step:g} are no scan. Give the angles in radians."
            )
        # The step is written to a few decimals, and its error grows with each beam; the field of view's does not.
        exact = [view / beams for beams in (count - 1, count) if beams > 0]
        step = next((fine for fine in exact if "e" not in words[4] and round(fine, decimals(words[4])) == step), step)
        return Message(name, number, ranges, start, step, state[:3], maximum if maximum > 0 else math.inf)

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
