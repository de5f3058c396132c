"""Summarise the parts of a survey on the workers, so that only the summary reaches the client."""

from collections.abc import Callable, Sequence
from typing import Any


def fold_on(
    client: Any, function: Callable[[Any], Any], parts: Sequence[Any], combine: Callable[[Any, Any], Any]
) -> Any:
    """Combines neighbours in a tree, which keeps their order, and lets Dask free each result once it is used."""
    from dask import delayed

    tasks = [delayed(function)(delayed(part, traverse=False)) for part in parts]
    while len(tasks) > 1:
        pairs = zip(tasks[0::2], tasks[1::2], strict=False)
        tasks = [delayed(combine)(*pair) for pair in pairs] + tasks[len(tasks) // 2 * 2 :]
    return client.compute(tasks[0]).result()
