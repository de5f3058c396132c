"""Decorators for a model's public methods: one thread at a time, outside `torch.compile`, and changes made whole."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .. import _undo
from .._compiled import uncompiled

Method = TypeVar("Method", bound=Callable[..., Any])


class Lock(type(threading.RLock())):  # type: ignore[misc]
    """A reentrant lock that can be copied and pickled. The copy is a new lock."""

    def __reduce__(self) -> tuple[type["Lock"], tuple[()]]:
        return Lock, ()


def exclusive(method: Method) -> Method:
    """Hold ``self._lock`` during the call. A query needs it too, since it does the solver's outstanding work."""

    def locked(*args: Any, **kwargs: Any) -> Any:
        with args[0]._lock:
            return method(*args, **kwargs)

    return cast(Method, uncompiled(functools.wraps(method)(locked)))


def atomic(method: Method) -> Method:
    """`exclusive`, and if the method raises, the model is left as it was. See `_undo`."""

    def locked(*args: Any, **kwargs: Any) -> Any:
        attributes = vars(args[0])
        with attributes["_lock"]:
            return _undo.run(method, args, kwargs, [(_undo.refill, attributes, attributes.copy())])

    return cast(Method, uncompiled(functools.wraps(method)(locked)))


def atomic_merge(method: Method) -> Method:
    """`atomic`, with the other map's lock held too."""
    change = atomic(method)

    def locked(self: Any, other: Any) -> Any:
        # The order is the same in every thread, or two maps that merge each other could wait for ever.
        first, second = sorted((self._lock, getattr(other, "_lock", self._lock)), key=id)
        with first, second:
            return change(self, other)

    return cast(Method, uncompiled(functools.wraps(method)(locked)))
