"""What the processes of a distributed run tell each other. With one process, nothing is sent."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

Value = TypeVar("Value")


class Ranks(NamedTuple):
    """This process's place among those that work together. All of them must make the same calls."""

    own: int = 0
    size: int = 1

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in order."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with torch.inference_mode(False):
            dist.all_gather_object(values, _portable(value))
        return values

    def broadcast(self, value: Value, source: int = 0) -> Value:
        """The value of one rank, with its tensors on the CPU if they had to travel."""
        if self.size == 1:
            return value
        box = [_portable(value) if self.own == source else None]
        with torch.inference_mode(False):
            dist.broadcast_object_list(box, source)
        return box[0]  # type: ignore[return-value]

    def attempt(self, work: Callable[[], Value]) -> Value:
        """Do work that may fail on some ranks only. It then fails on all, so that none waits for the others."""
        try:
            result = work()
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.gather("")):
            if failure:
                raise RuntimeError(f"Rank {rank} failed with {failure}")
        return result


def _portable(value: Any) -> Any:
    """A pickled tensor would return to the sender's device, and a view would bring all of its storage."""
    return apply_to_collection(value, Tensor, lambda tensor: tensor.detach().to("cpu", copy=True))
