"""The `localgrid` command. Each command imports the numerical code only when it runs, so that help is instant."""

from typing import Annotated

import typer

from .. import __version__
from .commands import demo, export, info, localize, map, merge, occupancy, predict, slam, update
from .console import plain_errors
from .options.groups import with_option_groups

app = typer.Typer(
    help="Gaussian-process maps of any size, with error bars. To see one, run: localgrid demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (demo, map, occupancy, update, merge, predict, export, info, slam, localize):
    app.command(_command.__name__.rpartition(".")[2])(plain_errors(with_option_groups(_command.run)))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", metavar="", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="localgrid")
