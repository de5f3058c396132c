"""Tensors made under `torch.inference_mode` cannot be updated outside it, so a model must not keep any."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import gpytorch
import torch

from .. import _undo
from .guards import Lock, atomic, exclusive


@contextmanager
def lasting() -> Iterator[None]:
    """For tensors that a model keeps: they hold no graph, and stay usable outside `inference_mode`."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class LastingModule(gpytorch.Module):
    """A module with a lock for `guards`. Its copies go on working outside `inference_mode`, wherever they were made."""

    _changing: tuple[str, ...]  # the attributes that are changed in place

    def __init__(self) -> None:
        super().__init__()
        self._lock = Lock()

    @atomic
    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """As for any module, but a state that is refused leaves the model as it was."""
        for module in self.modules():
            _undo.keep(module._parameters, module._buffers)
        for tensor in (*self.parameters(), *self.buffers()):
            _undo.on_failure(tensor.data.copy_, tensor.detach().clone())
        return super().load_state_dict(*args, **kwargs)

    @exclusive
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self)] = twin = type(self).__new__(type(self))
        with torch.inference_mode(False):
            twin.__setstate__(copy.deepcopy(self._attributes(), memo))
        return twin

    @exclusive
    def __getstate__(self) -> dict[str, Any]:
        """Pickle reads the state after the lock is released, so it gets a copy of the part that updates change."""
        state = self._attributes()
        with torch.inference_mode(False):
            return state | {name: copy.deepcopy(state[name]) for name in self._changing}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._lock = Lock()

    def _attributes(self) -> dict[str, Any]:
        """Those that a copy gets."""
        return {name: value for name, value in super().__getstate__().items() if name != "_lock"}
