"""The nodes and cells of a stored GMRF, checked."""

from typing import Any

import numpy as np
from torch import Tensor

from ...spde.axis import LEAST_AROUND
from ...spde.elements import Domain
from ...spde.lattice_domain import LatticeDomain
from ...spde.mesh import MeshDomain
from .. import stored
from .nodes import SteadyLattice

_LATTICES = {"lattice": LatticeDomain, "steady lattice": SteadyLattice}


def stored_domain(nodes: dict[str, Any], tensors: dict[str, Tensor], dims: int) -> Domain:
    if nodes["type"] == "mesh":
        stored.whole(dims, "number of dimensions of a mesh's kernel", 2, 2)
        stored.tensor(tensors, "vertices", None, 2)
        stored.coordinates(tensors, "triangles", 3)
        return MeshDomain.restored(nodes, tensors)
    origin, steps, periods = (stored.listed(nodes[name], name, dims) for name in ("origin", "steps", "periods"))
    stored.number(nodes["padding"], "padding", 0, 100)
    for axis, period in enumerate(periods):
        stored.number(origin[axis], "origin")
        stored.number(steps[axis], "step", 1e-150, 1e150)
        widest = 2**44 if period is None else stored.whole(period, "period", LEAST_AROUND) // LEAST_AROUND
        for multiples in nodes["multiples"]:
            stored.whole(stored.listed(multiples, "multiples", dims)[axis], "multiple of a step", 1, widest)
    return _LATTICES[nodes["type"]].restored(nodes, tensors)


def stored_outputs(domain: Domain, tensors: dict[str, Tensor]) -> int:
    """Their number, once the cells and their sums are found to fit the domain."""
    counts = domain.periods if isinstance(domain, LatticeDomain) else [len(tensors["triangles"])]
    cells = stored.coordinates(tensors, "cells", len(counts))
    stored.whole(len(cells), "number of cells", 1)
    if any(count and not 0 <= own.min() <= own.max() < count for own, count in zip(cells.T, counts, strict=True)):
        raise ValueError("The stored tensor cells names some that the lattice or mesh does not have.")
    if (np.diff(np.lexsort(cells.T[::-1])) != 1).any():
        raise ValueError("The stored tensor cells is not sorted.")
    width = domain.corners + 1
    moments = stored.tensor(tensors, "moments", None, len(cells), width * (width + 1) // 2)
    return stored.whole(len(moments), "number of outputs", 1)
