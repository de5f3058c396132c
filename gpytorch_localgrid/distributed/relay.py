"""Carry AccuracyWarnings from the tasks that raise them to the user, once each."""

import re
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from .._errors import AccuracyWarning

_lock, _hook = threading.Lock(), ExitStack()
_listeners: dict[int, list[str]] = {}  # by thread


@contextmanager
def caught() -> Iterator[list[str]]:
    """The messages that this thread warns of.

    ``catch_warnings`` acts on the whole process, so the tasks in a worker's threads share one.
    """
    messages: list[str] = []
    with _lock:
        if not _listeners:
            _listen()
        _listeners[threading.get_ident()] = messages
    try:
        yield messages
    finally:
        with _lock:
            del _listeners[threading.get_ident()]
            if not _listeners:
                _hook.close()


def _listen() -> None:
    _hook.enter_context(warnings.catch_warnings())
    warnings.simplefilter("always", AccuracyWarning)
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
        messages = _listeners.get(threading.get_ident())
        if messages is None or not issubclass(category, AccuracyWarning):
            show(message, category, *place)
        elif _kind(str(message)) not in map(_kind, messages):
            messages.append(str(message))

    warnings.showwarning = note  # type: ignore[assignment]


class Relay:
    """Warns of each kind of message the first time that it comes."""

    def __init__(self) -> None:
        self._seen: set[str] = set()

    def __call__(self, messages: Iterable[str]) -> None:
        for message in messages:
            if _kind(message) not in self._seen:
                self._seen.add(_kind(message))
                warnings.warn(message, AccuracyWarning, stacklevel=2)


def _kind(message: str) -> str:
    return re.sub(r"\d[\d.,e+-]*", "", message)
