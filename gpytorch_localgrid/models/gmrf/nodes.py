"""The nodes of a GMRF whose data are at hand and whose hyperparameters may still move, as in an ExactGP.

They follow from the positions, the options and the rounded lengthscales, and from nothing that happened before. So
they stand still for most steps of training, and a model that is copied or loaded finds the same ones again.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...spde.elements import Elements
from ...spde.fields import Field
from ...spde.lattice_domain import LatticeDomain
from ...spde.mesh import MeshDomain
from ...spde.spacing import PADDING, LatticeOptions, longest_length
from ...spde.triangles import read_mesh
from .fields import widths_of

# By dimension: the most cells to the lengthscale of any field but the finest. It gets at least half as many.
# The likelihood jumps where its cells double, by an amount that falls with their square.
_COARSE_CELLS = {1: 4096, 2: 32}


class SteadyLattice(LatticeDomain):
    """Its padding follows the lengthscales in steps of a factor of sqrt(2)."""

    def state(self) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
        settings, tensors = super().state()
        return settings | {"type": "steady lattice"}, tensors

    def elements(self, extent: list[np.ndarray], fields: list[Field], device: torch.device) -> list[Elements]:
        return super().elements(extent, list(map(_rounded, fields)), device)

    def shapes(self, extent: list[np.ndarray], fields: list[Field], coarsening: float = 1) -> list[list[float]]:
        return super().shapes(extent, list(map(_rounded, fields)), coarsening)


def rounded_lengths(field: Field) -> list[float]:
    return [2 ** (round(2 * math.log2(length)) / 2) for length in field.lengths.tolist()]


def _rounded(field: Field) -> Field:
    return field._replace(axes=torch.diag(field.axes.new_tensor(rounded_lengths(field))) / math.sqrt(2 * field.nu))


def steady_lattice(
    options: LatticeOptions, origin: Sequence[float], steps: Sequence[float], outputs: list[list[Field]]
) -> SteadyLattice:
    """From `layout_from_data`'s result, and each output's fields in the units of x.

    Steps that are ours to choose are doubled only where a lengthscale spans so many that rounding would show.
    """
    widths = widths_of(outputs)
    most = np.array([[longest_length(field) / 2] for field in outputs[0]])
    finest = np.log(widths).sum(1).argmin()
    own = np.array(steps) * (1 if options.spacing else _doublings(widths[finest] / steps / most[finest]))
    multiples = _doublings(widths / own / np.minimum(most, _COARSE_CELLS[len(steps)]))
    multiples[finest] = 1
    even = options.domain(own.tolist(), multiples.tolist(), origin)
    return SteadyLattice(even.origin, even.steps, even.periods, even.multiples, even.padding)


def _doublings(ratios: np.ndarray) -> np.ndarray:
    return 2.0 ** np.ceil(np.log2(ratios)).clip(0)


def mesh_domain(mesh: Any, options: LatticeOptions) -> MeshDomain | None:
    """The user's triangulation, if there is one."""
    if mesh is None:
        return None
    if options != LatticeOptions.read(2, None, None, PADDING):
        raise ValueError("A mesh is 2-D, with nu = 1 or 2, and takes no spacing, period or padding.")
    return mesh if isinstance(mesh, MeshDomain) else MeshDomain(*read_mesh(mesh))
