"""The two passes over a chain of submaps, which keep only the messages between neighbours."""

import math
from collections.abc import Callable, Iterator
from numbers import Integral, Real
from typing import Any, TypeVar

import torch
from torch import Tensor

Message = TypeVar("Message")

_MOST_KEPT = 1e8  # bytes of messages


def backwards(
    forward: Callable[[int, Message | None], Message], count: int, stride: int = 1
) -> Iterator[tuple[int, Message | None]]:
    """Run the forward pass, and yield the number of each submap with the message into it, from the last to the first.

    `forward` turns the message into a submap into the one out of it. Only every `stride`-th is kept, and those between
    are worked out again when the backward pass comes to them.
    """
    starts, message = range(0, count, stride), None
    kept: list[Message | None] = [None]
    for number in range(starts[-1]):
        message = forward(number, message)
        if (number + 1) % stride == 0:
            kept.append(message)
    for start in reversed(starts):
        run = [kept.pop()]
        for number in range(start, min(start + stride, count) - 1):
            run.append(forward(number, run[-1]))
        while run:
            yield start + len(run) - 1, run.pop()


def plan_messages(sizes: list[int], memory_limit: float) -> tuple[int, float]:
    """The stride for `backwards` and the bytes that it then keeps, for dense Gaussians of these sizes."""
    each = [8.0 * size**2 for size in sizes]
    if sum(each) <= min(_MOST_KEPT, memory_limit / 4):
        return 1, sum(each)
    stride = math.isqrt(len(each)) + 1
    return stride, min(sum(each), 2 * stride * max(each))


def group(cuts: Tensor, coordinates: Tensor) -> tuple[Tensor, ...]:
    """The rows that fall to each submap. One that lies on a cut goes to the later."""
    numbers = torch.searchsorted(cuts, coordinates.contiguous(), right=True)
    return numbers.argsort(stable=True).split(numbers.bincount(minlength=len(cuts) + 1).tolist())


def check_layout(submap_size: Any, overlap: Any, axis: Any, dims: int) -> None:
    for name, length in (("submap_size", submap_size), ("overlap", overlap)):
        if length is not None and not (isinstance(length, Real) and 0 < float(length) < math.inf):
            raise ValueError(f"{name} must be a positive length in the units of x, or None, not {length!r}.")
    if axis is not None and not (isinstance(axis, Integral) and 0 <= int(axis) < dims):
        raise ValueError(f"axis must be None or a column of x, from 0 to {dims - 1}, not {axis!r}.")
