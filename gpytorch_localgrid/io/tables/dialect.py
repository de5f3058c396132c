"""How lines of text are split into cells, and how that and the header are found from the first lines."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise, takewhile, tee
from typing import NamedTuple

from .dates import is_clock, is_date
from .header import HEAD_ROWS, Header, Row, are_units, find_header, is_blank, is_value
from .rows import COMMENT
from .spelling import SPREADSHEET_ERRORS, is_number

_SEPARATORS = ("\t", ";", ",", "|", " ")
_DECLARATION = re.compile(r'\ufeff?"?sep=(.)"?[,;\t]*\s*', re.I)
_BLANKS = re.compile(r"[^ \t]+")


class QuotationError(ValueError):
    """Its argument is the line and the fault."""


class Dialect(NamedTuple):
    separator: str  # a space stands for any run of spaces and tabs
    padded: bool = False  # a space follows each separator
    declared: bool = False  # by a first line such as sep=;

    def records(self, lines: Iterator[str], first: int, last: int) -> Iterator[tuple[int, list[str]]]:
        """The line and cells of each row that starts from `first` to `last`. A quoted cell may take further lines."""
        number = first
        while number <= last and (line := next(lines, None)) is not None:
            line = line.lstrip("\ufeff")
            if '"' in line and not is_comment(line):
                cells, taken = self._quoted(chain([line], lines), number)
            else:
                cells, taken = self.split(line.rstrip("\r\n")), 1
            yield number, cells
            number += taken

    def split(self, line: str) -> list[str]:
        if self.separator == " ":
            return _BLANKS.findall(line)
        cells = line.split(self.separator)
        return [cell.lstrip(" ") for cell in cells] if self.padded else cells

    def _quoted(self, lines: Iterator[str], number: int) -> tuple[list[str], int]:
        spaced, (lines, again) = self.separator == " ", tee(lines)
        source = (line.replace("\t", " ").strip() + "\n" for line in lines) if spaced else lines
        reader = csv.reader(source, delimiter=self.separator, skipinitialspace=spaced or self.padded, strict=True)
        try:
            cells, taken = next(reader), reader.line_num
        except csv.Error as error:
            raise QuotationError(f"line {number}: {error}") from None
        if taken > 1 and self._are_rows(list(islice(again, taken)), len(cells)):
            raise QuotationError(
                f"line {number}: a quoted cell runs on to line {number + taken - 1}, over what look like rows of "
                "their own, as between two ditto marks"
            )
        return cells, taken

    def _are_rows(self, lines: list[str], width: int) -> bool:
        """Whether a later line of one record is as wide as a row, with values where the first line has them."""
        first, *others = (self.split(line.rstrip("\r\n")) for line in lines)
        valued = [place for place, cell in enumerate(first) if _is_datum(cell)]
        return any(
            2 * sum(_is_datum(cells[place]) for place in valued if place < len(cells)) > len(valued)
            for cells in others
            if len(cells) >= max(width, 2)
        )


def _is_datum(cell: str) -> bool:
    return is_number(text := cell.strip('" ')) or is_date(text)


def is_comment(line: str) -> bool:
    """For certain: a row may also start with a label such as #12, or with #N/A."""
    if not (mark := COMMENT.match(line)):
        return False
    lead, *others = re.split(r"[,;|\t]", line.strip())
    if lead.partition(" ")[0].lower() in SPREADSHEET_ERRORS:
        return False
    return not (mark[1] in "#%" and lead[1:2].strip() and any(is_number(cell.strip('" ')) for cell in others))


def find_layout(lines: list[str], markers: Collection[str]) -> tuple[Dialect, Header, list[Row]] | None:
    """With the first rows that are not blank, or None if there are none."""
    lines = [line.lstrip("\ufeff") for line in lines]
    comments = {number: line.strip() for number, line in enumerate(lines, 1) if is_comment(line)}
    if lines and (declared := _DECLARATION.fullmatch(lines[0])):
        lines[0] = "\n"
        dialect = _dialect(declared[1], lines)._replace(declared=True)
    else:
        dialect = _best_dialect(lines, comments)
    head, spaced = _rows(dialect, lines, comments), dialect.separator == " "
    if not (rows := [row for row in head if row.line not in comments]):
        return None
    rows = _with_units_joined(rows) if spaced else rows
    header = find_header(_with_a_name_added(rows, lines, spaced), markers, loose=spaced)
    if header.names is None:
        header = header._replace(names=_commented_names(comments, header, dialect.separator))
    return dialect, header, head


def _best_dialect(lines: list[str], comments: Collection[int]) -> Dialect:
    dialects = [_dialect(separator, lines) for separator in _SEPARATORS]
    rows = {each: [row.cells for row in _rows(each, lines, comments) if row.line not in comments] for each in dialects}
    merits = {each: _merit(rows[each], each.separator) for each in dialects}
    best = max(dialects, key=merits.__getitem__)
    if not merits[best][0]:
        return Dialect(",")
    return Dialect(";") if best.separator == "," and _is_one_column(rows[best]) else best


def _dialect(separator: str, lines: list[str]) -> Dialect:
    split = [line for line in lines[:HEAD_ROWS] if separator in line and not is_comment(line)]
    padded = all(f"{separator} " in line for line in split)
    return Dialect(
        separator, padded and any(line.count(separator) == line.count(f"{separator} ") for line in split[:1])
    )


def _rows(dialect: Dialect, lines: list[str], comments: Collection[int]) -> list[Row]:
    """A line with a stray quotation mark is split as if it had none: it is a title, or will be reported later."""
    rows, number, wanted = list[Row](), 1, HEAD_ROWS
    while number <= len(lines) and wanted:
        source = (lines[place] for place in range(number - 1, len(lines)))
        cells = dialect.split(lines[number - 1].rstrip("\r\n"))
        with suppress(QuotationError):
            _, cells = next(dialect.records(source, number, number))
        if not is_blank(cells):
            rows.append(Row(number, cells))
            wanted -= number not in comments
        number += 1 + sum(len(re.findall(r"\r\n?|\n", cell)) for cell in cells)
    return rows


def _merit(rows: list[list[str]], separator: str) -> tuple[bool, bool, int, bool]:
    """Whether it splits the rows, whether surely so, how much it makes into values, and whether into equal widths."""
    later = rows[len(rows) // 2 :]
    widths, cells = Counter(map(len, later)), [cell.strip() for row in later for cell in row]
    if separator == " ":
        splits = any(width > 1 and 2 * count >= len(later) for width, count in widths.items())
        splits = splits and not all(is_date(" ".join(row)) for row in later)
    else:
        splits = 2 * widths[1] <= len(later) > widths[1]
    covered = sum(len(cell) for cell in cells if (is_number(cell) and not cell.endswith(",")) or is_date(cell))
    if separator == ",":  # it may be the decimal mark, unless the names are split alike
        first = next((place for place, row in enumerate(rows) if any(map(is_value, row))), 0)
        sure = first > 0 and len(set(map(len, rows[first - 1 :]))) == 1
    else:  # spaces may be those of a label such as "Site 12"
        crowded = any(" " in cell and not is_number(cell) and all(map(is_number, cell.split())) for cell in cells)
        sure = separator != " " and len(widths) == 1 and not crowded
    return splits, sure and covered > 0, covered, len(widths) == 1


def _is_one_column(rows: list[list[str]]) -> bool:
    """A name above numbers with decimal commas, which would pass for a title above two columns."""
    return len(rows[0]) == 1 and not is_value(rows[0][0]) and all(is_number(",".join(row)) for row in rows[1:])


def _with_units_joined(rows: list[Row]) -> list[Row]:
    """Spaces do not split a name such as ``height (m)``."""
    top = list(takewhile(lambda row: not any(map(is_number, row.cells)), rows))
    return [Row(row.line, _joined(row.cells)) for row in top] + rows[len(top) :]


def _joined(cells: list[str]) -> list[str]:
    names = cells[:1]
    for cell in cells[1:]:
        if cell.startswith(("(", "[")) and not names[-1].endswith((")", "]")):
            names[-1] += f" {cell}"
        else:
            names.append(cell)
    return names


def _commented_names(comments: dict[int, str], header: Header, separator: str) -> Row | None:
    """As in ``# x y z`` or ``//X,Y,Z``: the last comment above the data, but for units and rules."""
    for number in reversed([number for number in comments if number < header.start]):
        bare = re.sub(r"(?i)^ *(columns:|fields:)?", "", COMMENT.sub("", comments[number], 1))
        texts = [comments[number], bare] if bare.startswith(separator) else [bare]  # a column may be called #
        splits = (_split(text, mark) for mark in (separator, *_SEPARATORS) for text in texts)
        cells = next((cells for cells in splits if len(cells) == header.width), [])
        if re.search(r"\w", bare) and not are_units(cells):
            return Row(number, cells) if cells and not any(map(is_number, cells)) else None
    return None


def _split(text: str, separator: str) -> list[str]:
    cells = [cell.strip().strip('"') for cell in Dialect(separator).split(text)]
    return _joined(cells) if separator == " " else cells


def _with_a_name_added(rows: list[Row], lines: list[str], spaced: bool) -> list[Row]:
    """R's write.table gives its quoted row labels no name, and spaces split a date from its time."""
    first = next((place for place, row in enumerate(rows) if any(map(is_number, row.cells))), 0)
    (line, names), data = rows[first - 1], rows[first]
    if not first or len(names) != len(data.cells) - 1:
        return rows
    times = [place for place, pair in enumerate(pairwise(data.cells), 1) if is_date(pair[0]) and is_clock(pair[1])]
    if lines[line - 1].startswith('"') and re.match(r'"\d+"', lines[data.line - 1]):
        names = ["", *names]
    elif spaced and times:
        names = [*names[: times[0]], f"time of {names[times[0] - 1]}", *names[times[0] :]]
    return [*rows[: first - 1], Row(line, names), *rows[first:]]
