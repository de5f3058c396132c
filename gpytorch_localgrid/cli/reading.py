"""The options of every command that reads tables."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from ..io.tables import TableOptions


def _table(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, rich_help_panel="Tables, where they are ambiguous")


@dataclass(frozen=True)
class TableFlags:
    encoding: Annotated[str | None, _table("NAME", "Of the text, such as cp1252.")] = None

    def options(self, **more: Any) -> "TableOptions":
        from ..io.tables import TableOptions

        return TableOptions(**asdict(self), **more)
