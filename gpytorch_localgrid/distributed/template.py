"""The empty map as it travels to the workers, which build its bases once and share them between tasks."""

import copy
import functools
import pickle
import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import MapSizeError, format_bytes
from ..grid.basis import Basis
from ..models.content import Content
from ..models.field import Field

# GPyTorch's settings are global and its kernels change them while they run, so one thread at a time may call one.
KERNEL_LOCK = threading.RLock()


@dataclass(frozen=True)
class Lattice:
    """`steps` holds the distances between nodes, by output and axis."""

    steps: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, content: Content) -> "Lattice":
        return cls(tuple(tuple(field.basis.steps.tolist()) for field in content.fields))

    @property
    def dims(self) -> int:
        return len(self.steps[0])

    @property
    def outputs(self) -> int:
        return len(self.steps)


@dataclass(frozen=True)
class Template:
    pickled: bytes
    memory_limit: float

    @classmethod
    def of(cls, gp: Any) -> "Template":
        twin = copy.deepcopy(gp).reset().cpu()
        twin.metadata = {}
        return cls(pickle.dumps(twin), gp.memory_limit)

    def new_map(self) -> Any:
        return pickle.loads(self.pickled)

    def content(self, dims: int, outputs: int, lattice: Lattice | None = None) -> Content:
        """An empty one that is shared, and so must stay empty. By default the hyperparameters decide its lattice."""
        with KERNEL_LOCK:
            return _content(self, dims, outputs, lattice)


@functools.lru_cache(8)
def _content(template: Template, dims: int, outputs: int, lattice: Lattice | None) -> Content:
    if lattice and lattice == Lattice.of(usual := _content(template, dims, outputs, None)):
        return usual
    return template.new_map()._new_content(dims, outputs, lattice and list(map(np.array, lattice.steps)))


@dataclass(frozen=True)
class Layer:
    """One output of the map. Each has its own lattice, and so its own shards."""

    template: Template
    lattice: Lattice
    output: int

    @property
    def basis(self) -> Basis:
        return self._empty().basis

    @property
    def tile_bytes(self) -> int:
        store = self._empty().store
        return store.information.tile_bytes + store.nodes.tile_bytes

    def new_field(self) -> Field:
        field = copy.deepcopy(self._empty(), {id(self.basis): self.basis})
        field.few_points = 0  # streaming would solve for weights, and only sums may be added up
        return field

    def kernel_calls(self) -> AbstractContextManager[Any]:
        """Hold this while evaluating the basis. That of an RBF map needs no kernel."""
        return nullcontext() if self.basis.white else KERNEL_LOCK

    def check_room(self, nbytes: int) -> None:
        if nbytes > self.template.memory_limit:
            raise MapSizeError(
                f"A shard of the map and its halo take {format_bytes(nbytes)}, and the memory limit is "
                f"{format_bytes(self.template.memory_limit)}. Nothing was written. Raise the limit."
            )

    def _empty(self) -> Field:
        return self.template.content(self.lattice.dims, self.lattice.outputs, self.lattice).fields[self.output]
