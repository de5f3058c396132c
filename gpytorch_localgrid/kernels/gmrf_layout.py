"""Where a `GMRFKernel`'s nodes are, and what it keeps of them from one step of training to the next."""

import hashlib
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from ..models import inputs
from ..models.gmrf.nodes import rounded_lengths, steady_lattice
from ..models.hyperparameters import show
from ..models.lasting import lasting
from ..spde.elements import Domain
from ..spde.fields import Field
from ..spde.mesh import MeshDomain
from ..spde.sampling import layout_from_data
from ..spde.space import CHUNK, Space
from ..spde.spacing import LatticeOptions

_WITH_GRADIENT = 1.5  # the memory of a training step, over that of a map's solve
_MOST_CELLS = 2.0**40  # to a lengthscale; beyond, float64 no longer tells the knots of the padding apart

Value = TypeVar("Value")


class _Recent(Generic[Value]):
    """The last few results of some work. Copies and pickles start empty."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Value] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def get(self, key: Hashable, room: int, work: Callable[[], Value]) -> Value:
        value = self._held.pop(key, None)
        while self._held and len(self._held) >= room:
            del self._held[next(iter(self._held))]
        if value is None:
            with lasting():  # so that training can use what validation made
                value = work()
        self._held[key] = value
        return value


class Memory:
    """A kernel's own. It only saves work: each entry is found by all that it depends on."""

    def __init__(self) -> None:
        self.grids: _Recent[tuple[list[float], list[float]]] = _Recent()
        self.spaces: _Recent[Space] = _Recent()
        self.places: _Recent[Tensor] = _Recent()


class Layout(NamedTuple):
    """As given to `GMRFKernel`, with the relative precision of its inputs and the number of entries in its batch."""

    lattice: LatticeOptions
    mesh: MeshDomain | None
    memory_limit: float
    resolution: float
    entries: int
    memory: Memory

    def domain(self, x: Tensor, fields: list[Field]) -> Domain:
        """For (n, d) points, of which there is at least one, and fields in their units."""
        if self.mesh:
            return self.mesh
        origin, steps = self.memory.grids.get(
            (_digest(x), self.lattice), self.entries, lambda: layout_from_data(x.detach().cpu().numpy(), self.lattice)
        )
        domain = steady_lattice(self.lattice, origin, steps, [fields])
        for field in fields:
            if domain.local_field(field).lengths.max() > _MOST_CELLS:
                raise NanError(
                    f"A lengthscale of {show(field.lengths.detach())} is beyond what a lattice with a spacing of "
                    f"{show(domain.steps)} can hold. Constrain it."
                )
        for size, step in zip(x.abs().amax(0).tolist(), domain.steps, strict=True):
            inputs.warn_if_coarse(size, self.resolution, step)
        return domain

    def space(self, domain: Domain, cells: Tensor, fields: list[Field]) -> Space:
        """The nodes around these cells, for fields in local units."""
        extent = domain.widened([], cells)
        domain.check_size(extent, fields, self.memory_limit, _WITH_GRADIENT * self.entries)

        def build() -> Space:
            space = Space(domain.elements(extent, fields, cells.device), fields, cells.device)
            space.plan, space.operators  # noqa: B018 (cached)
            return space

        kinds = tuple((field.nu, field.rotated) for field in fields)
        padded = [(domain, *rounded_lengths(field)) for field in fields if not self.mesh]
        key = (kinds, cells.device, *padded, *(runs.tobytes() for runs in extent))
        return self.memory.spaces.get(key, self.entries, build)

    def places(self, space: Space, nodes: Tensor) -> Tensor:
        """`Space.places`, which takes longer than all else that is done for each point."""
        return self.memory.places.get(
            (space, _digest(nodes)),
            self.entries,
            lambda: torch.cat([space.places(part).int() for part in nodes.split(CHUNK)]),
        )


def _digest(values: Tensor) -> bytes:
    return hashlib.sha256(values.detach().cpu().numpy().tobytes()).digest()
