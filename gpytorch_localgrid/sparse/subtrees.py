"""The compiled twin of `dissection`: front by front and depth first, so that the work stays in the cache.

Only lower triangles are used. In C order they are Fortran's upper ones, and a panel is Fortran's [L11^T, L21^T].
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _compiled
from ..solvers.blas import dgemm, dpotrf, dpotri, dsymm, dsyrk, dtrsm
from .tree import Tree

_LETTERS = np.frombuffer(b"ULRNT", np.uint8).copy()
_NUMBERS = np.array([1.0, -1.0, 0.0])


class Forest(NamedTuple):
    """The fronts of a tree from some depth down. The level above them has a buffer that holds all its fronts."""

    tree: Tree
    depth: int
    panel_start: np.ndarray
    panels: np.ndarray
    buffer_start: np.ndarray


def eliminate(forest: Forest, values: np.ndarray, buffer: np.ndarray) -> bool:
    """Fill the panels, and add the updates to the level above. Returns whether all pivots were positive."""
    return all(_under_each_parent(_eliminate, forest, values, buffer))


def invert(forest: Forest, inverse: np.ndarray, buffer: np.ndarray) -> None:
    """Fill in the entries of the inverse, given the covariances of the level above."""
    _under_each_parent(_invert, forest, inverse, buffer)


def substitute(forest: Forest, columns: np.ndarray, forwards: bool) -> None:
    """B <- L^-1 B, or L^-T B, over the whole tree."""
    if columns.size:
        with _compiled.single_threaded_blas():
            _substitute(forest.tree, forest.panel_start, forest.panels, columns, forwards, _constants())


def _constants() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What Fortran is given the addresses of. Made outside the loops, which would free them after their last use."""
    return _LETTERS, _NUMBERS, np.zeros(5, np.int32)


def _under_each_parent(loop: Callable[..., Any], forest: Forest, entries: np.ndarray, buffer: np.ndarray) -> list[Any]:
    tree = forest.tree
    upper = np.flatnonzero(tree.depth < forest.depth)

    def work(span: tuple[int, int]) -> Any:
        """One square of working space serves each depth. The first is the parent's own."""
        parent, end = span
        depths = tree.depth[parent:end] - tree.depth[parent]
        squares = np.zeros(depths.max() + 2, np.int64)
        np.maximum.at(squares, depths + 1, tree.size[parent:end] ** 2)
        starts, own = np.cumsum(squares), buffer[forest.buffer_start[parent] :][: squares[1]]
        space = np.zeros(starts[-1] + squares[2:].max())
        space[: len(own)] = own
        at = starts[depths]
        result = loop(tree, parent, at, forest.panel_start, forest.panels, entries, space, starts[-1], _constants())
        own[:] = space[: len(own)]
        return result

    spans = zip(upper.tolist(), [*upper[1:].tolist(), len(tree.depth)], strict=True)
    return _compiled.parallel_map(work, [span for span in spans if span[1] > span[0] + 1])


@_compiled.jit
def _addresses(constants: tuple[np.ndarray, np.ndarray, np.ndarray]) -> tuple[Any, Any, Any]:
    u = np.uint64
    letters, numbers, integers = constants[0].ctypes.data, constants[1].ctypes.data, constants[2].ctypes.data
    return (
        (letters, letters + u(1), letters + u(2), letters + u(3), letters + u(4)),
        (numbers, numbers + u(8), numbers + u(16)),
        (integers, integers + u(4), integers + u(8), integers + u(12), integers + u(16)),
    )


@_compiled.jit
def _eliminate(
    tree: Tree, root: int, at: np.ndarray, panel_start: np.ndarray, panels: np.ndarray, values: np.ndarray,
    space: np.ndarray, spare: int, constants: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> bool:  # fmt: skip
    u, integers = np.uint64, constants[2]
    (upper, left, _, plain, turned), (one, minus, _), (p, b, m, status, _) = _addresses(constants)
    for front in range(root + len(at) - 1, root, -1):
        count, size, parent = tree.pivots[front], tree.size[front], tree.parent[front]
        own, above, panel = space[at[front - root] :], space[at[parent - root] :], panels[panel_start[front] :]
        for slot in range(tree.entry_start[front], tree.entry_start[front + 1]):
            own[tree.cells[slot]] += values[tree.entries[slot]]
        if count:
            integers[0], integers[1], integers[2] = count, size - count, size
            corner = own.ctypes.data
            links = corner + u(8 * count * size)
            dpotrf(upper, p, corner, m, status)
            if integers[3]:
                return False
            dtrsm(left, upper, turned, plain, p, b, one, corner, m, links, m)
            dsyrk(upper, turned, b, p, minus, links, m, one, links + u(8 * count), m)
        # Each entry is cleared as it is moved out, for the next front of this depth.
        for row in range(size):
            for column in range(count):
                panel[u(row * count + column)] = own[u(row * size + column)]
                own[u(row * size + column)] = 0.0
        places = tree.places[tree.start[front] :]
        for row in range(count, size):
            target = places[row] * tree.size[parent]
            for column in range(count, row + 1):
                above[u(target + places[u(column)])] += own[u(row * size + column)]
                own[u(row * size + column)] = 0.0
    return True


@_compiled.jit
def _invert(
    tree: Tree, root: int, at: np.ndarray, panel_start: np.ndarray, panels: np.ndarray, inverse: np.ndarray,
    space: np.ndarray, spare: int, constants: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:  # fmt: skip
    u, integers, copy = np.uint64, constants[2], space[spare:]
    (upper, left, right, plain, turned), (one, minus, zero), (p, b, m, status, _) = _addresses(constants)
    for front in range(root + 1, root + len(at)):
        count, size, parent = tree.pivots[front], tree.size[front], tree.parent[front]
        own, above, panel = space[at[front - root] :], space[at[parent - root] :], panels[panel_start[front] :]
        places = tree.places[tree.start[front] :]
        for row in range(count, size):
            source = places[row] * tree.size[parent]
            for column in range(count, row + 1):
                own[u(row * size + column)] = above[u(source + places[u(column)])]
        if count:
            for place in range(count * size):
                copy[u(place)] = panel[u(place)]
            for row in range(count):
                for column in range(count):
                    own[u(row * size + column)] = panel[u(row * count + column)]
            integers[0], integers[1], integers[2] = count, size - count, size
            corner, gain = own.ctypes.data, copy.ctypes.data + u(8 * count * count)
            cross = corner + u(8 * count * size)
            dtrsm(left, upper, plain, plain, p, b, one, corner, m, gain, p)
            dpotri(upper, p, corner, m, status)
            dsymm(right, upper, p, b, minus, cross + u(8 * count), m, gain, p, zero, cross, m)
            dgemm(plain, turned, p, p, b, minus, cross, m, gain, p, one, corner, m)
        for slot in range(tree.entry_start[front], tree.entry_start[front + 1]):
            inverse[tree.entries[slot]] = own[tree.cells[slot]]


@_compiled.jit
def _substitute(
    tree: Tree, panel_start: np.ndarray, panels: np.ndarray, columns: np.ndarray, forwards: bool,
    constants: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:  # fmt: skip
    u, integers, width = np.uint64, constants[2], columns.shape[1]
    (upper, _, right, plain, turned), (one, minus, _), (p, b, k, _, _) = _addresses(constants)
    block = np.empty((tree.size.max(), width))
    for step in range(len(tree.size)):
        front = len(tree.size) - 1 - step if forwards else step
        count, size, members = tree.pivots[front], tree.size[front], tree.members[tree.start[front] :]
        if count == 0:
            continue
        for row in range(size):
            for column in range(width):
                block[u(row), u(column)] = columns[u(members[row]), u(column)]
        integers[0], integers[1], integers[2] = count, size - count, width
        corner, own = panels.ctypes.data + u(8 * panel_start[front]), block.ctypes.data
        links, boundary = corner + u(8 * count * count), own + u(8 * count * width)
        if forwards:
            dtrsm(right, upper, plain, plain, k, p, one, corner, p, own, k)
            dgemm(plain, plain, k, b, p, minus, own, k, links, p, one, boundary, k)
        else:
            dgemm(plain, turned, k, p, b, minus, boundary, k, links, p, one, own, k)
            dtrsm(right, upper, turned, plain, k, p, one, corner, p, own, k)
        for row in range(size if forwards else count):
            for column in range(width):
                columns[u(members[row]), u(column)] = block[u(row), u(column)]
