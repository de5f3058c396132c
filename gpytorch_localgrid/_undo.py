"""Make a change happen whole or not at all, whatever stops it: an error, a lack of memory, or Ctrl-C.

A change runs in `transaction`. Before each write, the code that writes notes how to put the old value back. If the
change raises, the notes are carried out, the latest first. Outside a transaction nothing is noted.

A note comes before its write, so it must be harmless if the write never took place.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Log(threading.local):
    """The transaction that this thread is in."""

    notes: list[tuple[Any, ...]] | None = None  # each is a function and its arguments
    saved: dict[int, Any]  # what has been saved of an object already, by its id


_log = _Log()


def transaction(change: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """Call `change`, and undo its writes if it raises. An enclosing transaction undoes them too if it fails later."""
    state, notes = vars(_log), list[tuple[Any, ...]]()
    outer = state.copy()
    try:
        state.update(notes=notes, saved={})
        result = change(*args, **kwargs)
        if outer.get("notes") is not None:
            outer["notes"] += notes
        return result
    except BaseException:
        state["notes"] = None
        with uninterrupted():
            for function, *arguments in reversed(notes):
                function(*arguments)
        raise
    finally:
        state["notes"], state["saved"] = outer.get("notes"), outer.get("saved")


def active() -> bool:
    return _log.notes is not None


def on_failure(*call: Any) -> None:
    """Note a function, followed by its arguments, to be called if the change fails."""
    if (notes := _log.notes) is not None:
        notes.append(call)


def keep(*containers: Any) -> None:
    """Note the present entries of small dicts or lists. Pass ``vars(thing)`` for an object's attributes.

    Only the first note of each counts, so that values in between are not held on to.
    """
    if (notes := _log.notes) is not None:
        saved = _log.saved
        for container in containers:
            if id(container) not in saved:
                saved[id(container)] = None
                notes.append((_refill, container, container.copy()))


def keep_entry(table: dict[Any, Any], key: Any) -> None:
    """Note one entry of a dict that is too large to copy, or that there is none."""
    if key in table:
        on_failure(table.__setitem__, key, table[key])
    else:
        on_failure(table.pop, key, None)


def saved_parts() -> dict[int, Any]:
    """A place for large objects to remember, by their id, which of their parts this transaction has saved."""
    return _log.saved


def _refill(container: Any, before: Any) -> None:
    if isinstance(container, list):
        container[:] = before
        return
    container.update(before)
    for key in container.keys() - before.keys():
        del container[key]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until a short piece of work is done.

    Only the main thread is ever interrupted, and only by a handler that is written in Python.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return
    frames: list[FrameType | None] = []
    signal.signal(signal.SIGINT, lambda _, frame: frames.append(frame))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if frames:
            handler(signal.SIGINT, frames[0])
