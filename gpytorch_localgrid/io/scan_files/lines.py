"""Numbered lines of text and the numbers on them, for the readers of logs, poses and clouds."""

import bz2
import codecs
import gzip
import lzma
import zlib
from array import array
from collections.abc import Callable, Iterable, Iterator
from io import TextIOWrapper
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._errors import counted

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_LONGEST_LINE = 1 << 24


def numbered_lines(path: Path) -> Iterator[tuple[int, str]]:
    """Every line with its line break. Compression is told by content, and bytes that are not UTF-8 are replaced."""
    with path.open("rb") as file:
        start = file.peek(8)
        module = next((module for magic, module in _COMPRESSIONS.items() if start.startswith(magic)), None)
        number = 1
        try:
            binary = module.open(file) if module else file
            utf16 = binary.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            with TextIOWrapper(binary, "utf-16" if utf16 else "utf-8", errors="replace") as text:
                while line := text.readline(_LONGEST_LINE):
                    if len(line) == _LONGEST_LINE and not line.endswith("\n"):
                        raise ValueError(
                            f"{path}, line {number} has over {_LONGEST_LINE - 1:,} characters, so this is no text "
                            "file, or a damaged one. Check its name, or copy it again."
                        )
                    yield number, line.lstrip("\ufeff")  # on any line, as files may have been joined
                    number += 1
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(
                f"{path}, line {number}: the file is cut off or damaged here or soon after ({error}). "
                "Copy or compress it again."
            ) from None


def numbers(words: list[str], place: str) -> np.ndarray:
    try:
        if "_" not in "".join(words):  # Python reads 1_5 as 15
            return np.array(words, dtype=float)
    except ValueError:
        pass
    word = next(word for word in words if not is_number(word))
    raise ValueError(f"{place}: {word[:30]!r} is not a number. Correct it, or remove the line.")


def is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return "_" not in word


def whole_number(word: str, place: str) -> int:
    if not (word.isascii() and word.isdigit() and len(word) < 19):
        raise ValueError(f"{place}: {word[:30]!r} stands where a count should. Correct it.")
    return int(word)


def decimals(word: str) -> int:
    return len(word.partition(".")[2])


def check_last_number(line: str, most_decimals: int, place: str) -> None:
    """A file cut inside its last number still parses. The signs are no line break, and fewer decimals than before."""
    if not line[-1].isspace() and decimals(last := line.replace(",", " ").split()[-1]) < most_decimals:
        raise ValueError(
            f"{place}: the file seems cut off inside its last number, {last}. "
            "Copy it again or, if it is whole, end it with a line break."
        )


def header_lines(file: IO[bytes]) -> Iterator[tuple[int, list[str]]]:
    """The words on each line of a header, leaving the file at the start of the next line."""
    for number, line in enumerate(iter(lambda: file.readline(1 << 16), b""), 1):
        if words := line.decode("utf-8-sig", "replace").split():
            yield number, words


def body_lines(file: IO[bytes], first: int) -> Iterator[tuple[int, str]]:
    """The lines from here on that are not blank, numbered from `first`."""
    return ((number, line.decode("ascii", "replace")) for number, line in enumerate(file, first) if line.strip())


def text_points(
    path: Path,
    lines: Iterable[tuple[int, str]],
    count: int,
    last_line: int,
    layout: Callable[[list[str], str], tuple[int, list[int]]],
) -> np.ndarray:
    """(count, 3) from the lines after `last_line`. `layout` gives a row's due length, and where x, y and z are."""
    values, most_decimals, number = array("d"), 0, last_line
    for _, (number, line) in zip(range(count), lines, strict=False):
        words, place = line.split(), f"{path}, line {number}"
        width, columns = layout(words, place)
        if len(words) != width:
            raise ValueError(
                f"{place} has {counted(len(words), 'value')}, but the header gives a point {width}. "
                "The file is cut off or damaged; copy or export it again."
            )
        chosen = [words[column] for column in columns]
        try:
            values.extend(numbers(chosen, place) if "_" in line else map(float, chosen))
        except ValueError:
            numbers(chosen, place)
        if width - 1 in columns:
            check_last_number(line, most_decimals, place)
            most_decimals = max(most_decimals, decimals(words[-1]))
    if len(values) < 3 * count:
        raise ValueError(
            f"{path}, line {number}: the file ends after {len(values) // 3:,} of its {counted(count, 'point')}. "
            "Copy or export it again."
        )
    return np.array(values).reshape(-1, 3)


def check_no_more(path: Path, lines: Iterator[tuple[int, str]]) -> None:
    if extra := next(lines, None):
        raise ValueError(f"{path}, line {extra[0]}: there are more rows than the header counts. Correct the header.")
