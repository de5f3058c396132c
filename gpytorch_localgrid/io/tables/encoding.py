"""Which encoding a text file has, and whether it is a table at all."""

import codecs
import re
from pathlib import Path
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_TEXT = {
    "JSON": r'\{\s*"|\[\s*[{\[]',
    "HTML or XML": r"(?i)<(\?xml|!doctype|html|table)",
    "an Esri ASCII grid": r"(?i)ncols\s+\d",
}


class Encoding(NamedTuple):
    name: str
    errors: str = "strict"
    guessed: bool = False  # some code page, which only the user knows

    @property
    def extends_ascii(self) -> bool:
        """If so, lines and quotation marks can be found in its bytes."""
        return '\r\n"'.encode(self.name) == b'\r\n"' and "2022" not in self.name


def find_encoding(start: bytes, asked: str | None) -> Encoding:
    """Unless the encoding is certain, bytes that do not fit it are kept, so that they can be written back."""
    if marked := next((name for mark, name in _MARKS.items() if start.startswith(mark)), None):
        return Encoding(marked, "surrogateescape" if marked == "utf-8" else "strict")
    even, odd = (start[first:4096:2].count(0) for first in (0, 1))
    if max(even, odd) > max(len(start[:4096]) / 8, 4 * min(even, odd)):
        return Encoding("utf-16-le" if odd > even else "utf-16-be")
    if asked:
        return Encoding(codecs.lookup(asked).name)
    for name in ("utf-8", "cp1252"):
        try:
            codecs.getincrementaldecoder(name)().decode(start)
        except UnicodeError:
            continue
        return Encoding(name, "surrogateescape", guessed=name != "utf-8")
    return Encoding("latin-1", guessed=True)


def check_is_text(path: Path, start: str) -> None:
    top = start[:4096].lstrip("\ufeff \r\n").rstrip("\0\x1a")
    controls = len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", top))
    if controls > len(top) / 100 or top.count("\0") > len(top) / 4:
        raise ValueError(f"{path} is not a table in text, Parquet or xlsx. Unpack it, or save it as CSV.")
    for kind, pattern in _OTHER_TEXT.items():
        if re.match(pattern, top):
            raise ValueError(f"{path} holds {kind}, not a table. Save it as CSV.")
