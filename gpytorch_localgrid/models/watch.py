"""Notice any change to some modules, in the few microseconds that a streaming step can spare."""

from itertools import chain
from operator import is_
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# Settings that shape a kernel without being tensors.
OPTIONS = ("nu", "q", "rotated", "shared")


class Watch:
    """Values are compared, because GPyTorch's setters write through ``.data``, which version counters do not see."""

    def __init__(self, *roots: nn.Module) -> None:
        modules = [module for root in roots for module in root.modules()]
        self._roots = roots
        self._options = [(vars(module), name) for module in modules for name in OPTIONS if name in vars(module)]
        self._tables: list[dict[str, Any]] = [
            table for module in modules for table in (module._modules, module._parameters, module._buffers) if table
        ]
        self._members = list(chain.from_iterable(map(dict.values, self._tables)))
        self._tensors = [member for member in self._members if isinstance(member, Tensor)]
        plain = all(tensor.is_cpu and tensor.dtype != torch.bfloat16 for tensor in self._tensors)
        self._views = [tensor.detach().numpy() for tensor in self._tensors] if plain else None
        self._contents = [table.values() for table in self._tables]  # these views follow their tables
        self._layout, self._values = self._read_layout(), self._read_values()

    def unchanged(self, *roots: nn.Module) -> bool:
        if roots != self._roots or not all(map(is_, chain(*self._contents), self._members)):
            return False
        # The views are only valid while the layout is.
        return self._read_layout() == self._layout and self._read_values() == self._values

    def _read_layout(self) -> list[Any]:
        options = [state[name] for state, name in self._options] if self._options else None
        return [sum(map(len, self._tables)), options, *map(Tensor.data_ptr, self._tensors)]

    def _read_values(self) -> list[Any]:
        if self._views is None:
            return [tensor.tolist() for tensor in self._tensors]
        return list(map(np.ndarray.tobytes, self._views))
