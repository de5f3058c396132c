"""The fast ways through lines that hold nothing but rows. Each gives None if any line needs a closer look."""

from io import BytesIO

import numpy as np
import pandas as pd

from .summaries import may_end_in_summary

_SWAPPED = bytes.maketrans(b".,", b",.")
# Since 3.1, pandas always reads the nearest float, and warns of this option.
_EXACT = {"float_precision": "round_trip"} if [*map(int, pd.__version__.split(".")[:2])] < [3, 1] else {}


def plain_numbers(
    lines: list[str], separator: str, width: int, columns: list[int], decimal: str
) -> pd.DataFrame | None:
    """The chosen columns as floats."""
    data = _joined(lines).encode("utf-8", "surrogateescape")
    if separator in (decimal, ".") or may_end_in_summary(lines):
        return None
    if not _is_regular(data, separator, len(lines), width):
        return None
    try:
        frame = pd.read_csv(
            BytesIO(data.translate(_SWAPPED) if decimal == "," else data),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            usecols=columns,
            dtype=float,
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan"],
            encoding="latin-1",
            **_EXACT,
        )
    except ValueError:
        return None
    return frame if len(frame) == len(lines) and not frame.isna().all(axis=1).any() else None


def plain_cells(lines: list[str], separator: str, width: int, leads: set[str]) -> pd.DataFrame | None:
    """All cells as text. A row needs a closer look if its first cell is empty or among `leads`."""
    text = _joined(lines)
    if '"' in text or not _is_regular(text.encode("utf-8", "surrogateescape"), separator, len(lines), width):
        return None
    text = text.replace("\r\n", "\n")[:-1].replace("\n", separator)
    cells = list(filter(None, text.replace("\t", " ").split(" "))) if separator == " " else text.split(separator)
    if not (leads | {""}).isdisjoint(map(str.lower, map(str.strip, cells[::width]))):
        return None
    return pd.DataFrame(np.array(cells, object).reshape(-1, width), dtype=object)


def _joined(lines: list[str]) -> str:
    return "".join(lines).removesuffix("\n") + "\n"


def _is_regular(text: bytes, separator: str, rows: int, width: int) -> bool:
    """Each line has `width` cells, is no comment, and has no separator or line end in quotation marks."""
    if b"\0" in text or b"\x1a" in text or not separator.isascii():
        return False
    data = np.frombuffer(text, np.uint8)
    ends = np.flatnonzero(data == ord("\n"))
    if separator == " ":
        blank = (data == ord(" ")) | (data == ord("\t")) | (data == ord("\r")) | (data == ord("\n"))
        marks, expected = np.flatnonzero(~blank[:-1] & blank[1:]) + 1, width
    else:
        marks, expected = np.flatnonzero(data == ord(separator)), width - 1
    if len(ends) != rows or (np.searchsorted(marks, ends, "right") != expected * np.arange(1, rows + 1)).any():
        return False
    if b'"' in text:
        quotes = np.flatnonzero(data == ord('"'))
        if any((np.searchsorted(quotes, places) % 2).any() for places in (marks, ends)):
            return False
    # A line's first byte is looked at past any indent and quotation mark. \xef starts a byte-order mark.
    starts = np.r_[0, ends[:-1] + 1]
    while len(starts):
        if np.isin(data[starts], list(b"#/%`\xef")).any():
            return False
        starts = starts[np.isin(data[starts], list(b' \t"'))] + 1
    return True
