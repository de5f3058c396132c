"""The memory that a solve takes, known before anything is allocated."""

import math

from .fields import Field


def solve_bytes(shapes: list[list[float]], fields: list[Field], loops: int = 0) -> float:
    """The peak for the mean and all variances, given each field's knots per axis and the number of periodic axes.

    Nested dissection fills in about ``w^2 log2(side)`` entries per node for separators w nodes thick. The constants
    are from `benchmarks/gmrf.py lattice`, rounded up.
    """
    nodes = [math.prod(shape) for shape in shapes]
    # A field with cells k times as wide adds 1 / k of its reach to the thickness, counted in the finest nodes.
    thickness = sum(f.order * (count / max(nodes)) ** (1 / len(f.axes)) for f, count in zip(fields, nodes, strict=True))
    side = min(shapes[nodes.index(max(nodes))]) * 2**loops if len(shapes[0]) > 1 else 1
    fill = 50 + thickness**2 * 7.75 * max(math.log2(side) - 4.5, 0)
    entries = sum(
        count * (f.order + 1 if len(f.axes) == 1 else 1 + f.order * (f.order + 1) * (1 + f.rotated))
        for f, count in zip(fields, nodes, strict=True)
    )
    return 11 * fill * max(nodes) + 110 * (entries + 5 * (len(fields) - 1) * max(nodes))
