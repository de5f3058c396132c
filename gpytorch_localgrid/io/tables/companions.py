"""Columns that complete another: a date's time of day, its AM or PM, and the hemisphere of an angle."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from ..geo.recognition import degree_columns
from .dates import is_whole_day

HEMISPHERES = ({"n": 1, "north": 1, "s": -1, "south": -1}, {"e": 1, "east": 1, "w": -1, "west": -1})
_HALVES = {"am", "pm", "a.m.", "p.m."}
_TIME = re.compile(r"time|zeit|heure|hora|utc|^\d+$", re.I)
# Away from its date, a name such as "lap time" is not enough.
_ONLY_TIME = re.compile(r"((local|gps|utc|gmt|time|of|day|(uhr)?zeit|heure|hora)[\W_]*)+([(\[].*)?|\d+", re.I)
_HEMISPHERE = re.compile(r"hemi|\b(n\W*s|e\W*w)\b|(lat|lon|lng).*(dir|ref|hem|sign|ns|ew)", re.I)


class Companions(NamedTuple):
    """The first three are by the number of the column that is completed."""

    clocks: dict[int, int]
    halves: dict[int, int]
    hemispheres: dict[int, tuple[int, int]]  # with 0 for north and south, or 1 for east and west
    spare_clocks: dict[int, list[int]]  # for a date without a time, the times that no date took

    @classmethod
    def find(cls, names: list[str], kinds: Sequence[str], cells: list[list[Any]]) -> "Companions":
        """`cells` are a sample of each column, without the missing ones."""
        dates, times = ([number for number, kind in enumerate(kinds) if kind == each] for each in ("date", "clock"))
        days = [number for number in dates if all(map(is_whole_day, cells[number]))]
        clocks = {day: day + 1 for day in days if day + 1 in times and _TIME.search(names[day + 1])}
        days, times = [day for day in days if day not in clocks], [at for at in times if at not in clocks.values()]
        if len(days) == 1 and len(named := [at for at in times if is_time_name(names[at])]) == 1:
            clocks[days.pop()] = named[0]

        words = {number: list(map(word, cells[number][:200])) for number, kind in enumerate(kinds) if kind == "text"}
        marks = [number for number, found in words.items() if _share(found, _HALVES) >= 0.5]
        timed = {day: clocks.get(day, day) for day in dates if day not in days}
        halves = {day: at + 1 for day, at in timed.items() if at + 1 in marks}
        if len(timed) == len(marks) == 1:
            halves = dict.fromkeys(timed, marks[0])
        return cls(clocks, halves, _hemispheres(names, kinds, words), dict.fromkeys(days, times))

    def of(self, number: int) -> list[int]:
        """The columns that are read with this one."""
        found = [each[number] for each in (self.clocks, self.halves) if number in each]
        return found + list(self.hemispheres.get(number, ())[:1])


def word(cell: Any) -> str:
    return str(cell).strip().lower()


def is_time_name(name: str) -> bool:
    return _ONLY_TIME.fullmatch(name[:80]) is not None


def _share(words: list[str], known: Collection[str]) -> float:
    return sum(each in known for each in words) / len(words)


def _hemispheres(names: list[str], kinds: Sequence[str], words: dict[int, list[str]]) -> dict[int, tuple[int, int]]:
    """Letters alone could be a slope's aspect, so they need a fitting name, or both angles must have them."""
    named = {number for number in words if _HEMISPHERE.search(names[number].replace("_", " "))}
    # A slip among them must be reported, and not make the column pass for another.
    letters = [
        [number for number, own in words.items() if _share(own, signs) > (0 if number in named else 0.9)]
        for signs in HEMISPHERES
    ]
    following = [[number for number in each if number and kinds[number - 1] == "number"] for each in letters]
    found, degrees = {}, degree_columns(names)[::-1] if any(letters) else []
    for axis, angles in enumerate(degrees):
        angles = [number for number in angles if kinds[number] == "number"]
        for number in following[axis]:
            unnamed = not any(degrees) and all(following) and (number in named or names[number].isdecimal())
            if unnamed or (number - 1 in angles and (number in named or all(following))):
                found[number - 1] = number, axis
        if len(angles) == len(own := named.intersection(letters[axis])) == 1:
            found.setdefault(angles[0], (own.pop(), axis))
    return found
