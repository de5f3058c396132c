"""The memory that a solve takes, known before anything is allocated.

The constants are bytes, fitted to stay above the peaks of whole processes with a measurement and a query in every
cell. ``benchmarks/gmrf_lattice.py memory`` sets some of those peaks beside the estimate.
"""

import itertools
import math

import torch

from .. import _compiled
from ..sparse.planning import is_strip
from .fields import Field


def solve_bytes(shapes: list[list[float]], fields: list[Field], loops: int = 0) -> float:
    """The peak for the mean and all variances, given each field's knots per axis and the number of periodic axes.

    For separators w nodes thick, nested dissection fills in a multiple of ``w^2 log2(side)`` entries per node, and
    the fronts of one level hold a multiple of ``w^2``.
    """
    dims, nodes = len(shapes[0]), [math.prod(shape) for shape in shapes]
    most, shape = max(zip(nodes, shapes, strict=True))
    # A field with cells k times as wide adds 1 / k of its reach to the thickness, counted in the finest nodes.
    thickness = sum(field.order * (count / most) ** (1 / dims) for field, count in zip(fields, nodes, strict=True))
    entries, across = _entries(nodes, fields), most / max(shape)
    blocks = 7200 * sum(nodes) if is_strip(sum(nodes), thickness * across) else 0
    if dims == 1:
        return blocks + (700 + _level_bytes(fields[0])) * sum(nodes) + 190 * entries
    fronts, side = thickness**2 * most * 1.25**loops, min(2 * across, math.sqrt(most)) * 1.6**loops
    factor = 135 * fronts * max(math.log2(side) - 5, 0) + 450 * sum(nodes)
    # Working space, which stops growing once the work is done in parts.
    batches = 460 * min(fronts, 2 * (thickness * side) ** 2, 7e5)
    bands = 330 * max(
        max(own) * (5 if field.rotated else 3) ** field.order for own, field in zip(shapes, fields, strict=True)
    )
    return max(blocks, factor + batches) + 70 * entries + bands + _level_bytes(fields[0]) * fronts


def mesh_bytes(vertices: int, fields: list[Field]) -> float:
    """A mesh also has a search tree, and lists the products that make its precision one by one."""
    lists = 11_000 if any(field.order > 2 for field in fields) else 5500
    return solve_bytes([[math.sqrt(vertices)] * 2] * len(fields), fields) + lists * vertices


def _entries(nodes: list[float], fields: list[Field]) -> float:
    """Those of the pattern: within each field, and between each two."""
    dims = len(fields[0].axes)
    stencils = [1 + field.order * (1 if dims == 1 else (field.order + 1) * (1 + field.rotated)) for field in fields]
    pairs = itertools.combinations(sorted(nodes), 2)
    between = sum(fine * (2 + (coarse / fine) ** (1 / dims)) ** dims for coarse, fine in pairs)
    return between + sum(count * stencil for count, stencil in zip(nodes, stencils, strict=True))


def _level_bytes(field: Field) -> float:
    """Torch holds whole levels of fronts at once. So do many threads of the compiled twin, between them."""
    if not _compiled.applies(field.axes.detach()):
        return 200
    return 400 if torch.get_num_threads() > 2 else 0
