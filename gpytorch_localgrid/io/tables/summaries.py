"""The totals and other statistics that spreadsheets have below their rows."""

import re

import pandas as pd

_FOOTER_ROWS = 8
_TOTAL = r"((grand |sub)?totals?|sum|average|mean|summe|gesamt)\b:?"
_STATISTIC = (
    rf"({_TOTAL}|(min(imum)?|max(imum)?|median|avg|count|mittelwert|st(d|andard)?[. ]*dev(iation)?|std)\b[.:]*)"
)


def may_end_in_summary(lines: list[str]) -> bool:
    leads = (re.match(rf"\W*{_STATISTIC}", line, re.I) for line in lines[-_FOOTER_ROWS:])
    return any(leads) or re.search(rf"\b{_TOTAL}", lines[-1], re.I) is not None


def summary_row(chunk: pd.DataFrame) -> tuple[int, str] | None:
    """Its line and its label, which no other row has. A word such as Max counts only at the start of a row."""
    footer = chunk.iloc[-_FOOTER_ROWS:]
    for line, row in zip(footer.index, footer.to_numpy().tolist(), strict=True):
        for place, cell in enumerate(cell for cell in row if cell is not None and str(cell).strip()):
            if place and line != footer.index[-1]:
                break
            labelled = isinstance(cell, str) and re.fullmatch(_TOTAL if place else _STATISTIC, cell.strip(), re.I)
            if labelled and (chunk.to_numpy() == cell).any(axis=1).sum() == 1:
                return line, cell
    return None
