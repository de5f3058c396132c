"""How numbers, truth values and missing values are spelled, and which mark is a column's decimal one."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np

SPREADSHEET_ERRORS = {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
MISSING = SPREADSHEET_ERRORS | {
    "", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "nil", "missing", "nodata", "no data",
    "\\n", "?", ".", "-", "--", "---", "\u2013", "\u2014", "1.#qnan", "-1.#ind",
}  # fmt: skip
TRUTH = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_INFINITY = re.compile(r"[+\-\u2212]?(inf|infinity|\u221e)")
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_GAPS = "' \u2019\u00a0\u2009\u202f"  # between thousands, whatever the decimal mark
_SIGN = r"[+\-\u2212\u2013]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"


def _grammar(decimal: str) -> re.Pattern[str]:
    grouped = [rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+" for gap in (re.escape(_OTHER[decimal]), f"[{_GAPS}]")]
    lakhs = [r"[1-9]\d?(?:,\d\d)+,\d{3}"] * (decimal == ".")
    whole = "|".join([r"\d+", *grouped, *lakhs])
    return re.compile(rf"{_SIGN}(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}")


_GRAMMARS = {mark: _grammar(mark) for mark in ".,"}
_AS_PYTHON = {
    mark: str.maketrans(mark + "\u2212\u2013dD", ".--ee", _OTHER[mark] + _GAPS) for mark in ".,"
}  # fmt: skip
_EITHER_WAY = re.compile(rf"{_SIGN}[1-9]\d{{0,2}}([.,])\d{{3}}")
# Also what was meant as a number but is not read as one, such as 3 m or (0.6). As text it would shift columns' roles.
_QUANTITY = re.compile(rf"[(<>]?{_SIGN}[$\u20ac\u00a3]?[.,]?\d[\d.,{_GAPS}]{{0,40}}{_EXPONENT} ?\D{{0,4}}")


def is_number(cell: Any) -> bool:
    """With either decimal mark."""
    if isinstance(cell, str):
        return any(grammar.fullmatch(cell.strip()) for grammar in _GRAMMARS.values())
    return isinstance(cell, Number) and not isinstance(cell, bool)


def is_quantity(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_QUANTITY.fullmatch(cell.strip()) or _INFINITY.fullmatch(cell.strip().lower()))
    return is_number(cell)


def is_truth(cell: Any) -> bool:
    return str(cell).strip().lower() in TRUTH


def is_missing(cell: Any, markers: Collection[str] = MISSING) -> bool:
    return str(cell).strip().lower() in markers


@dataclass(frozen=True)
class Spelling:
    """A column's decimal mark. `unclear` holds the marks that cannot be trusted in a number such as 1.234."""

    decimal: str = "."
    unclear: str = ""

    def read(self, cell: Any) -> float:
        """Of a cell that is not missing."""
        if not isinstance(cell, str):
            if not isinstance(cell, Number):
                raise ValueError("is not a number. Correct or empty it")
            return float(cell)  # type: ignore[arg-type]
        text = cell.strip()
        if self.unclear and (match := _EITHER_WAY.fullmatch(text)) and match[1] in self.unclear:
            raise ValueError(
                f"could be {text.replace(',', '.')} with a decimal {_NAMES[match[1]]}, or "
                f"{text.replace(match[1], '')}. Pass --decimal {_NAMES[match[1]]} for the first, or "
                f"--decimal {_NAMES[_OTHER[match[1]]]} for the second"
            )
        if _GRAMMARS[self.decimal].fullmatch(text):
            return float(text.translate(_AS_PYTHON[self.decimal]))
        if text.lower() in TRUTH:
            return TRUTH[text.lower()]
        if _INFINITY.fullmatch(text.lower()):
            return math.inf
        raise ValueError(self._fault(text))

    def read_plain(self, cells: list[Any]) -> np.ndarray | None:
        """All at once, if they are all text that needs no care."""
        try:
            text = "\0".join(cells)
            if "_" in text or _OTHER[self.decimal] in text or self.decimal in self.unclear:
                return None
            plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
            return np.fromiter(map(float, plain), float, len(cells))
        except (TypeError, ValueError):
            return None

    def _fault(self, text: str) -> str:
        if is_number(text):
            other = _NAMES[_OTHER[self.decimal]]
            return (
                f"has a decimal {other}, but the column is read with decimal {_NAMES[self.decimal]}s. "
                f"Correct it, or pass --decimal {other} if that holds for the whole file"
            )
        if is_quantity(text):
            return "is not a number. Write it without a unit or brackets, and with any minus sign in front"
        return "is not a number. Correct it, or name it with --missing if it marks a missing value"


def spellings(columns: Sequence[Sequence[Any]], separator: str | None) -> tuple[list[Spelling], str]:
    """The spelling of each column, and the file's decimal mark, from samples of the cells.

    A column's own numbers decide first, then those of the other columns, and then the separator.
    """
    texts = [[str(cell).strip() for cell in cells if isinstance(cell, str | int)] for cells in columns]
    marks = [_shown_mark(cells) for cells in texts]
    shown = set(marks) - {""}
    usual = min(shown) if len(shown) == 1 else "," if separator == ";" else "."
    found = [
        Spelling(mark) if mark else Spelling(usual, _unclear(cells, usual, len(shown), separator))
        for mark, cells in zip(marks, texts, strict=True)
    ]
    return found, usual


def _shown_mark(cells: list[str]) -> str:
    """The decimal mark that most of the numbers prove, if any do."""
    marked = [cell for cell in cells if ("." in cell or "," in cell) and not _EITHER_WAY.fullmatch(cell)]
    spread = marked[:: len(marked) // 200 + 1]
    points, commas = (sum(bool(_GRAMMARS[mark].fullmatch(cell)) for cell in spread) for mark in ".,")
    return "" if not points + commas else "." if points >= commas else ","


def _unclear(cells: list[str], usual: str, shown: int, separator: str | None) -> str:
    """For a column with no proof of its own, in a file whose other columns show so many different marks."""
    digits = {len(text) for cell in cells if (text := cell.lstrip("+-\u2212")).isdecimal()}
    # Beside 1.234, a 987 suggests thousands, and a 9876 rules them out.
    could_be_grouped = max(digits, default=0) == 3
    if shown == 1:
        return "" if could_be_grouped else _OTHER[usual]
    return ".," if shown or (could_be_grouped and separator not in (",", " ")) else _OTHER[usual]
