"""Summarise the parts of a survey on the workers, so that only the summary reaches the client."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

from .running import runner_for


def fold_on(
    client: Any, function: Callable[[Any], Any], parts: Sequence[Any], combine: Callable[[Any, Any], Any]
) -> Any:
    """Combines neighbours in a tree, which keeps their order, and lets Dask free each result once it is used."""
    with runner_for(client) as runner:
        # Bound to its function, a part is not taken apart by Dask.
        tasks = (runner.submit(operator.call, functools.partial(function, part)) for part in parts)
        return runner.fetch(runner.reduce(list(tasks), _folded, combine))


def _folded(combine: Callable[[Any, Any], Any], *results: Any) -> Any:
    return functools.reduce(combine, results)
