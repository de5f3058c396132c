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


_Notes = list[tuple[Any, ...]]  # each is a function and its arguments


class _Thread(threading.local):
    # Of the transaction that it is in: the notes, and by an object's id what has been saved of it already.
    log: tuple[_Notes, dict[int, Any]] | None = None


_thread = _Thread()


def transaction(change: Callable[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
    """Call `change`, and undo its writes if it raises. An enclosing transaction undoes them too if it fails later."""
    return run(change, args, kwargs, [])


def run(change: Callable[..., Result], args: tuple[Any, ...], kwargs: dict[str, Any], notes: _Notes) -> Result:
    """`transaction`, with some notes to begin with."""
    outer = _thread.log
    try:
        _thread.log = notes, {}
        result = change(*args, **kwargs)
        if outer:
            outer[0].extend(notes)
        return result
    except BaseException:
        _thread.log = None
        with uninterrupted():
            for function, *arguments in reversed(notes):
                function(*arguments)
        raise
    finally:
        _thread.log = outer


def active() -> bool:
    return _thread.log is not None


def on_failure(*call: Any) -> None:
    """Note a function, followed by its arguments, to be called if the change fails."""
    if log := _thread.log:
        log[0].append(call)


def keep(*containers: Any) -> None:
    """Note the present entries of small dicts or lists. Pass ``vars(thing)`` for an object's attributes.

    Only the first note of each counts, so that values in between are not held on to.
    """
    if log := _thread.log:
        notes, saved = log
        for container in containers:
            if id(container) not in saved:
                saved[id(container)] = None
                notes.append((refill, container, container.copy()))


def keep_entry(table: dict[Any, Any], key: Any) -> None:
    """Note one entry of a dict that is too large to copy, or that there is none."""
    if key in table:
        on_failure(table.__setitem__, key, table[key])
    else:
        on_failure(table.pop, key, None)


def saved_parts() -> dict[int, Any]:
    """A place for large objects to remember, by their id, which of their parts this transaction has saved."""
    assert _thread.log
    return _thread.log[1]


def refill(container: Any, before: Any) -> None:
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
