"""What a table's file may leave open, and the user can settle."""

from dataclasses import dataclass

DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class TableOptions:
    """`missing` holds further spellings of a missing value, and `classes` those to keep of a LAS file."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()
    sheet: str | None = None
    classes: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal is point or comma, not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise ValueError(f"--date-order is dmy, mdy or ymd, not {self.date_order!r}.")
        try:
            "a".encode(self.encoding or "ascii")
        except (LookupError, UnicodeError):
            raise ValueError(
                f"--encoding {self.encoding} is unknown. Usual ones are utf-8, cp1252, cp1251, shift_jis and gbk."
            ) from None
