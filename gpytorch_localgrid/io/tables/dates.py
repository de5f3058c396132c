"""Dates and times, as seconds since 1970 in UTC."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, time
from functools import lru_cache
from typing import Any

import numpy as np

from .options import DATE_ORDERS

_MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september", "october", "november",
    "december",
)  # fmt: skip
_MONTH = "(?:" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _MONTHS) + r"|sept)\.?"
_DAY, _YEAR, _GAP = r"\d\d?(?:st|nd|rd|th|\.)?", r"(?:\d{4}|\d\d)", r"(?:[-/]|,? {1,2})?"
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>z|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?|[a-z]{3,5})?"
)
_CALENDAR = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?", rf"\d\d?[-/.]\d\d?[-/.]{_YEAR}", r"\d{4}-(?:0[1-9]|1[0-2])", r"\d{8}(?=[t ]\d)",
    rf"{_DAY}{_GAP}{_MONTH}{_GAP}{_YEAR}", rf"{_MONTH}{_GAP}{_DAY}(?:[-/]|,? ){_YEAR}",
    rf"\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}", rf"{_MONTH}{_GAP}\d{{4}}",
)  # fmt: skip
_DATE = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<day>{'|'.join(_CALENDAR)})(?:(?:[t_]|,? +){_CLOCK})?", re.I
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(?:Z|[+-]\d\d:\d\d)?)?|\d{8}T\d{6}Z?")
_PLAIN = [re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?" + zone) for zone in ("", "Z")]
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def is_date(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_DATE.fullmatch(cell.strip()) or _ISO.fullmatch(cell.strip()))
    return isinstance(cell, date)


def is_compact(cell: Any) -> bool:
    """As in 20240331, which could also be a number."""
    return re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", str(cell).strip()) is not None


def is_clock(cell: Any) -> bool:
    """A time of day with no date."""
    return isinstance(cell, time) or (isinstance(cell, str) and re.fullmatch(_CLOCK, cell.strip(), re.I) is not None)


def is_whole_day(cell: Any) -> bool:
    return ":" not in str(cell).removesuffix(" 00:00:00")


def at_clock(day: Any, clock: Any) -> str:
    return f"{str(day).strip().removesuffix(' 00:00:00')} {str(clock).strip()}"


def lacks_half(moment: Any) -> bool:
    """Whether it ends in a time that could be before or after noon."""
    return re.search(r"[ T_](0?[1-9]|1[0-2]):\d\d(:\d\d([.,]\d+)?)?$", str(moment).strip()) is not None


def has_zone(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(match["zone"]) if (match := _DATE.fullmatch(cell.strip())) else cell.strip().endswith("Z")
    return getattr(cell, "tzinfo", None) is not None


def possible_orders(cells: Iterable[Any]) -> tuple[str, ...]:
    """The orders of day, month and year that the dates allow, or none if they need none. It stops once it knows."""
    orders: tuple[str, ...] = DATE_ORDERS
    for cell in cells:
        if isinstance(cell, str) and (match := _DATE.fullmatch(cell.strip())):
            allowed = _readings(match["day"].lower())
            if "" in allowed:
                return ()
            orders = tuple(order for order in orders if order in allowed) or orders
            if "." in match["day"] and "dmy" in orders:  # where dates have points, the day comes first
                return ("dmy",)
            if len(orders) == 1:
                break
        elif is_date(cell) or is_compact(cell):
            return ()
    return orders


@dataclass(frozen=True)
class Calendar:
    """A column's possible orders of day, month and year, and whether its times name their zone."""

    orders: tuple[str, ...]
    zoned: bool

    def read(self, cell: Any) -> float:
        if isinstance(cell, date):
            return self._seconds(cell if isinstance(cell, datetime) else datetime.combine(cell, time()))
        text = str(cell).strip()
        if _ISO.fullmatch(text) or is_compact(text):
            try:
                moment = datetime.fromisoformat(text)
            except ValueError:
                pass  # either 24:00 or a leap second, or a fault that is named below
            else:
                return self._seconds(moment)
        if not (match := _DATE.fullmatch(text)):
            raise ValueError("is not a date, unlike the rest of its column. Write it as 2024-03-31 or 2024-03-31 14:30")
        self._check_zone(bool(match["zone"]))
        return (self._day(match["day"].lower()) - _EPOCH.date()).days * 86400 + _time_of_day(match)

    def read_plain(self, cells: list[Any]) -> np.ndarray | None:
        """All at once, if they are all ISO text in UTC."""
        try:
            if all(map(_PLAIN[self.zoned].fullmatch, cells)):
                return np.array([cell.removesuffix("Z") for cell in cells], "datetime64[us]").view(np.int64) / 1e6
        except (TypeError, ValueError):
            pass
        return None

    def _seconds(self, moment: datetime) -> float:
        self._check_zone(moment.tzinfo is not None)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()

    def _check_zone(self, zoned: bool) -> None:
        if zoned != self.zoned:
            raise ValueError(
                f"has {'a' if zoned else 'no'} time zone, unlike the column's first. Give all one, or none"
            )

    def _day(self, text: str) -> date:
        readings = _readings(text)
        if "" in readings:
            return readings[""]
        allowed = {order: day for order, day in readings.items() if order in (self.orders or DATE_ORDERS)}
        if len(set(allowed.values())) > 1:
            choices = ", or ".join(f"--date-order {order} for {day.isoformat()}" for order, day in allowed.items())
            raise ValueError(f"is ambiguous, and the other dates do not settle it. Pass {choices}")
        if readings and not allowed:
            raise ValueError(
                f"is no date in the order {' or '.join(self.orders)}, which the column is read in. "
                "Correct it, or check --date-order"
            )
        if not allowed:
            raise ValueError("is not a day of the calendar. Correct it")
        return next(iter(allowed.values()))


@lru_cache(4096)
def _readings(text: str) -> dict[str, date]:
    """The day that each order would make of it. The key is empty if the order is beyond doubt."""
    fields = re.findall(r"\d+", text)
    if name := re.search(_MONTH, text):
        month = str([month[:3] for month in _MONTHS].index(name[0][:3]) + 1)
        day, year = ["1", *fields][-2:] if len(fields[0]) < 4 or len(fields) == 1 else fields[::-1]
        candidates = {"": [year, month, day]}
    elif len(fields[0]) > 2:
        candidates = {"": [text[:4], text[4:6], text[6:]] if len(fields) == 1 else [*fields, "1"][:3]}
    else:
        orders = [order for order in DATE_ORDERS if order != "ymd" or len(fields[0]) == len(fields[2]) == 2]
        candidates = {order: [fields[order.index(part)] for part in "ymd"] for order in orders}
    return {order: day for order, parts in candidates.items() if (day := _valid(*parts))}


def _valid(year: str, month: str, day: str) -> date | None:
    century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
    try:
        return date(century + int(year), int(month), int(day))
    except ValueError:
        return None


def _time_of_day(match: re.Match[str]) -> float:
    """In seconds after midnight in UTC."""
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or (hour, minute, second) > ((12, 60, 0) if match["half"] else (24, 0, 0)):
        raise ValueError("is not a time of day. Correct it")
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"][0] in "pP")
    zone = re.fullmatch(r"z|(?:utc|gmt)?(?:([+-])(\d\d?)(?::?(\d\d))?)?", (match["zone"] or "").lower())
    if zone is None:
        raise ValueError(
            f"names the zone {match['zone']}, and such names are not unique. Write an offset, as in +01:00"
        )
    offset = (int(zone[2] or 0) * 60 + int(zone[3] or 0)) * (-1 if zone[1] == "-" else 1)
    return (hour * 60 + minute - offset) * 60 + second
