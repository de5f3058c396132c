"""Find the names and the first row of data among the rows at the top of a sheet or a text file."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from .dates import is_clock, is_date
from .spelling import is_missing, is_number, is_quantity, is_truth

HEAD_ROWS = 400
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³^].*|-|[kcmnµμhdg]?(m|s|g|pa|v|a|w|hz|t|l)|(kilo|centi|milli)?met(er|re)s?|ft|feet|deg.*|"
    r"rad(ians?)?|sec(onds?)?|min|h|utc|k|c|f|celsius|kelvin|dbm?|pp[mb]|m?bar|m?gal|psu|units?|(float|int)\d*|double",
    re.I,
)
_USUAL_NAME = re.compile(r"([xyz]|lat(itude)?|lon(g|gitude)?|easting|northing|date|time(stamp)?|value)\b", re.I)


class Row(NamedTuple):
    line: int
    cells: list[Any]


class Header(NamedTuple):
    names: Row | None
    start: int  # the first line that may hold data
    width: int  # of the rows of data
    valued: list[int]  # the columns that hold numbers, dates or truth values


def is_value(cell: Any) -> bool:
    return is_quantity(cell) or is_date(cell) or is_clock(cell) or is_truth(cell)


def is_blank(cells: Sequence[Any]) -> bool:
    return not "".join(map(str, cells)).strip().strip("\0\x1a")


def are_units(cells: Sequence[Any]) -> bool:
    filled = _filled(cells)
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in filled) > len(filled)


def find_header(rows: list[Row], markers: Collection[str], loose: bool = False) -> Header:
    """`rows` are neither blank nor comments. If `loose`, a row of another width is a title, as spaces split those."""
    body = [row.cells for row in rows if any(map(is_value, row.cells))]
    body = body[len(body) // 2 :]
    width = Counter(map(len, body or [row.cells for row in rows])).most_common(1)[0][0]
    columns = [[cells[number] for cells in body if len(cells) == width] for number in range(width)]
    counts = [(sum(map(is_value, cells)), sum(not is_missing(cell, markers) for cell in cells)) for cells in columns]
    valued = [number for number, (values, present) in enumerate(counts) if values and 2 * values >= present]
    if not valued:
        fullest = max(rows, key=lambda row: len(_filled(row.cells)))
        return Header(fullest, fullest.line + 1, len(fullest.cells), [])
    always = [number for number in valued if counts[number][0] == max(counts)[0]]
    first = next((place for place, row in enumerate(rows) if _holds_values(row.cells, always)), 0)
    if first and rows[first - 1].cells == ["", *map(str, range(width - 1))]:  # from pandas, with its index
        return Header(rows[first - 1], rows[first].line, width, valued)
    if _numbers_as_names(rows[first].cells, [row.cells for row in rows[first + 1 :]], rows[:first], valued):
        return Header(rows[first], rows[first].line + 1, width, valued)
    above = [row for row in rows[:first] if not loose or len(row.cells) == width]
    if names := _best_names(above, valued, width, markers):
        below = [row for row in rows[: first + 1] if row.line > names.line]
        start = next((row for row in below if not _is_text(row.cells, valued, markers)), rows[first])
        return Header(names, start.line, width, valued)
    while first and (_could_be_data(cells := rows[first - 1].cells, width, markers) or _aligned(cells, valued, loose)):
        first -= 1
    return Header(None, rows[first].line, width, valued)


def _filled(cells: Sequence[Any]) -> list[str]:
    return [text for cell in cells if (text := str(cell).strip())]


def _holds_values(cells: list[Any], columns: list[int]) -> bool:
    return all(number < len(cells) and is_value(cells[number]) for number in columns)


def _is_text(cells: list[Any], valued: list[int], markers: Collection[str]) -> bool:
    """Words or dashes, and no numbers, where the numbers belong, as in a row of names or units."""
    chosen = [cells[number] for number in valued if number < len(cells)]
    numbers = any(is_number(cell) or is_date(cell) for cell in chosen)
    dashes = set("".join(_filled(cells))) == {"-"}
    return dashes or not (numbers or all(is_missing(cell, markers) or is_truth(cell) for cell in chosen))


def _could_be_data(cells: list[Any], width: int, markers: Collection[str]) -> bool:
    """A faulty first row must be reported, and not pass for a title."""
    filled = [cell for cell in cells if str(cell).strip()]
    values = sum(is_value(cell) or is_missing(cell, markers) for cell in filled)
    return len(cells) > 1 and (2 * values > len(filled) or (len(cells) == width == len(filled) and values > 0))


def _aligned(cells: list[Any], valued: list[int], loose: bool) -> bool:
    """Whether it has numbers in most of the columns that hold them. Among words, two could be there by chance."""
    return sum(is_number(cells[number]) for number in valued if number < len(cells)) > max(len(valued) / 2, 1 + loose)


def _best_names(above: list[Row], valued: list[int], width: int, markers: Collection[str]) -> Row | None:
    """Among titles, details of the export, names of groups of columns, the names themselves and their units."""

    def merit(row: Row) -> tuple[Any, ...]:
        filled = _filled(row.cells)
        named = _filled([row.cells[number] for number in valued if number < len(row.cells)])
        usual = any(map(_USUAL_NAME.match, filled))
        # Of pairs the last wins, after details such as "Operator, Ann". Of wider rows the first, before remarks.
        return len(set(named)), not are_units(filled), usual, len(row.cells) == width, row.line * (width == 2)

    def could_be_names(cells: list[Any]) -> bool:
        chosen = [cell for number, cell in enumerate(cells) if number in valued or len(cells) != width]
        numbers = [cell for cell in chosen if is_number(cell) or is_date(cell)]
        words = sum(not is_missing(cell, markers) for cell in chosen) - len(numbers)
        whole = all(str(cell).strip().isdecimal() or (is_date(cell) and words > 1) for cell in numbers)
        return whole and words > len(numbers) - (words > 1) and len(_filled(cells)) >= min(2, len(valued))

    return max((row for row in above if could_be_names(row.cells)), key=merit, default=None)


def _numbers_as_names(cells: list[Any], below: list[list[Any]], above: list[Row], valued: list[int]) -> bool:
    """Years, as in ``site,2020,2021``, or the 0, 1, 2 that pandas gives to columns without names."""
    texts = [str(cell).strip() for cell in cells]
    if any(len(row.cells) == len(cells) for row in above) or not below:
        return False
    if len(texts) > 2 and texts == [str(number) for number in range(len(texts))]:
        return not any(all(str(cell).strip().lstrip("-").isdecimal() for cell in row) for row in below)

    def years(row: list[Any]) -> bool:
        return all(re.fullmatch(r"(19|20)\d\d", str(row[number]).strip()) for number in valued if number < len(row))

    return len(valued) < len(cells) and years(cells) and not any(map(years, below))
