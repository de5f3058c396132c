"""The fast way through lines that hold nothing but rows of plain numbers."""

import re
from io import BytesIO

import numpy as np
import pandas as pd

from .base import SUMMARY

_SWAPPED = bytes.maketrans(b".,", b",.")


def plain_numbers(
    lines: list[str], separator: str, width: int, columns: list[int], decimal: str
) -> pd.DataFrame | None:
    """The chosen columns as floats, or None if any line needs a closer look."""
    data = "".join(lines).encode("utf-8", "surrogateescape").removesuffix(b"\n") + b"\n"
    if b"\0" in data or re.search(SUMMARY, lines[-1]) or not separator.isascii() or separator == decimal:
        return None
    if decimal == ",":
        data = data.translate(_SWAPPED)
    if not _is_regular(np.frombuffer(data, np.uint8), ord(separator), len(lines), width):
        return None
    try:
        frame = pd.read_csv(
            BytesIO(data),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            usecols=columns,
            dtype=float,
            float_precision="round_trip",
            keep_default_na=False,
            na_values=["", "NA", "NaN", "nan"],
            encoding="latin-1",
        )
    except ValueError:
        return None
    return frame if len(frame) == len(lines) and not frame.isna().all(axis=1).any() else None


def _is_regular(data: np.ndarray, separator: int, rows: int, width: int) -> bool:
    """Each line has `width` cells, is no comment, and has no separator or line end in quotation marks."""
    ends = np.flatnonzero(data == ord("\n"))
    if separator == ord(" "):
        blank = np.isin(data, list(b" \t\r\n"), kind="table")
        marks, expected = np.flatnonzero(~blank[:-1] & blank[1:]) + 1, width
    else:
        marks, expected = np.flatnonzero(data == separator), width - 1
    if len(ends) != rows or (np.searchsorted(marks, ends, "right") != expected * np.arange(1, rows + 1)).any():
        return False
    quotes = np.flatnonzero(data == ord('"'))
    if len(quotes) and any((np.searchsorted(quotes, places) % 2).any() for places in (marks, ends)):
        return False
    starts = np.r_[0, ends[:-1] + 1]
    while (indented := np.isin(data[starts], list(b" \t"))).any():
        starts += indented
    return not np.isin(data[starts], list(b"#/%`\xef")).any()
