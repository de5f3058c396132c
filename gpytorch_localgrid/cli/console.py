"""What the commands show: progress, warnings and errors on standard error, results on standard output."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import typer

from .._errors import MapSizeError
from .._extras import MissingExtraError
from .options.parsing import flag


def plain_errors(command: Callable[..., None]) -> Callable[..., None]:
    """Faults in the input end in one message and exit status 1, with no traceback."""

    @functools.wraps(command)
    def guarded(*args: Any, **kwargs: Any) -> None:
        # Python forgets what it has shown whenever a library touches the filters.
        show_once = functools.cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: show_once(str(message))
            warnings.filterwarnings("ignore", category=FutureWarning)  # libraries' advice to each other
            try:
                return command(*args, **kwargs)
            except MapSizeError as error:
                message = f"{error}{_remedies(kwargs, 'lengthscale', 'memory_limit')}"
            except BrokenPipeError:
                raise
            except OSError as error:
                message = f"{error.filename}: {error.strerror}." if error.filename else str(error)
            except (ValueError, MissingExtraError) as error:
                message = str(error)
                if message.endswith(" by hand."):  # a fit's advice
                    message += _remedies(kwargs, "lengthscale", "signal_std", "noise_std")
            except MemoryError:
                message = "The machine ran out of memory. Free some"
                message += ", or use a lower --memory-limit." if "memory_limit" in kwargs else "."
            except RuntimeError as error:
                if isinstance(error, typer.Exit | typer.Abort) or not _is_numerical(error):
                    raise
                message = f"The map's equations cannot be solved. {error}"
        print(f"Error: {message}", file=sys.stderr)
        raise typer.Exit(1)

    return guarded


def _remedies(parameters: Mapping[str, object], *wanted: str) -> str:
    """A sentence that names those of these options that the command has."""
    if not (flags := [flag(name) for name in wanted if name in parameters]):
        return ""
    *first, last = flags
    return f" The options are {', '.join(first)} and {last}." if first else f" The option is {last}."


def _is_numerical(error: RuntimeError) -> bool:
    from linear_operator.utils.errors import NotPSDError
    from torch import linalg

    return isinstance(error, NotPSDError | linalg.LinAlgError)


@contextmanager
def progress(description: str) -> Iterator[Callable[..., None]]:
    """A bar, if standard error is a terminal. Yields a function of the work done and the total, if they are known."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    if not console.is_terminal:  # even a disabled bar prints an empty line in some releases of rich
        yield lambda done=None, total=None: None
        return
    columns = (TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done=None, total=None: bar.update(task, completed=done, total=total)
