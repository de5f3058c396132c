"""The options of every command that reads tables."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ...io.tables import TableOptions


class DecimalMark(StrEnum):
    POINT = "point"
    COMMA = "comma"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"
    YMD = "ymd"


def _table(text: str, metavar: str | None = None) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Tables, where they are ambiguous")


@dataclass(frozen=True)
class TableFlags:
    missing: Annotated[list[str] | None, _table("Marks a missing value, such as -9999. Repeatable.", "TEXT")] = None
    decimal: Annotated[DecimalMark | None, _table("The decimal mark, for numbers such as 1,234.")] = None
    date_order: Annotated[
        DateOrder | None, _table("The order of day, month and year, for dates such as 01/02/2024.")
    ] = None
    sheet: Annotated[str | None, _table("A workbook's sheet, by name or number.", "NAME")] = None
    encoding: Annotated[str | None, _table("The text's encoding, such as cp1252.", "NAME")] = None

    def options(self, **more: Any) -> "TableOptions":
        from ...io.tables import TableOptions

        decimal = {DecimalMark.POINT: ".", DecimalMark.COMMA: ",", None: None}[self.decimal]
        order = self.date_order and self.date_order.value
        return TableOptions(self.encoding, decimal, order, tuple(self.missing or ()), self.sheet, **more)
