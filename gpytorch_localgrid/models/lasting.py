"""Tensors made under `torch.inference_mode` cannot be updated outside it, so a model must not keep any."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import gpytorch
import torch


@contextmanager
def lasting() -> Iterator[None]:
    """For tensors that a model keeps: they hold no graph, and stay usable outside `inference_mode`."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class LastingModule(gpytorch.Module):
    """A module whose copies go on working outside `inference_mode`, wherever they were made."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = type(self).__new__(type(self))
        with torch.inference_mode(False):
            twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin
