"""Nested dissection: cut the unknowns into a binary tree of submaps, and work out what each one touches.

A vertex of the tree is a *front*. Its *pivots* separate its two children, which are independent given the pivots and
the *boundary*: those unknowns of its ancestors that anything in its subtree is coupled to. Only integers are handled
here, on the host.
"""

from typing import NamedTuple

import numpy as np

from .. import _compiled
from .pattern import Pattern

_LEAF = 32


class Tree(NamedTuple):
    """Fronts are numbered depth first, so a subtree is a range that starts at its root."""

    parent: np.ndarray
    depth: np.ndarray
    pivots: np.ndarray  # how many
    size: np.ndarray  # pivots and boundary together
    start: np.ndarray  # where a front's part of `members` and `places` starts
    members: np.ndarray  # the pivots, and then the boundary in order of elimination
    places: np.ndarray  # for a member of the boundary, its place among the parent's members
    entry_start: np.ndarray  # where a front's part of `entries` and `cells` starts; one longer than the fronts
    entries: np.ndarray  # the pattern's entries, by the front that first needs them
    cells: np.ndarray  # their places in that front's lower triangle, as row * size + column


def dissect(pattern: Pattern, positions: np.ndarray, priority: np.ndarray) -> Tree:
    """Any positions give a correct tree; true ones give a cheap one.

    Args:
        positions: (size, d), in units in which couplings are about equally long on every axis.
        priority: of two coupled unknowns that a cut parts, the one with the higher priority joins the separator.
    """
    leaves, parent, depth = _bisect(np.ascontiguousarray(positions, np.float64), _LEAF)
    home = _separate(pattern.rows, pattern.columns, leaves, parent, priority.astype(np.int64))
    # Children are eliminated before their parents, so in falling order of the fronts' numbers.
    order = np.argsort(-home, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    pivots = np.bincount(home, minlength=len(parent))
    entry_start, entries = _by_front(pattern.rows, pattern.columns, home, len(parent))
    size, start, members, places, cells = _fronts(
        pattern.rows, pattern.columns, rank, parent, pivots, entry_start, entries
    )
    return Tree(parent, depth, pivots, size, start, order[members], places, entry_start, entries, cells)


@_compiled.jit
def _bisect(positions: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cut at the mean of the axis with the greatest variance. Returns each unknown's leaf, the parents and depths."""
    count, dims = positions.shape
    order, leaves = np.arange(count), np.empty(count, np.int64)
    parent, depth, fronts = np.empty(2 * count, np.int64), np.empty(2 * count, np.int64), 0
    waiting = [(0, count, -1)]
    while waiting:
        first, last, above = waiting.pop()
        parent[fronts], depth[fronts] = above, 0 if above < 0 else depth[above] + 1
        widest, cut, spread = 0, 0.0, -1.0
        for axis in range(dims if last - first > most else 0):
            origin, total, squares = positions[order[first], axis], 0.0, 0.0
            for place in range(first, last):
                offset = positions[order[place], axis] - origin
                total, squares = total + offset, squares + offset * offset
            if squares - total * total / (last - first) > spread:
                widest, cut, spread = axis, origin + total / (last - first), squares - total * total / (last - first)
        middle = first
        for place in range(first, last if spread > 0 else first):
            if positions[order[place], widest] < cut:
                order[place], order[middle] = order[middle], order[place]
                middle += 1
        if first < middle < last:
            waiting.append((middle, last, fronts))
            waiting.append((first, middle, fronts))
        else:
            for place in range(first, last):
                leaves[order[place]] = fronts
        fronts += 1
    return leaves, parent[:fronts].copy(), depth[:fronts].copy()


@_compiled.jit
def _separate(
    rows: np.ndarray, columns: np.ndarray, leaves: np.ndarray, parent: np.ndarray, priority: np.ndarray
) -> np.ndarray:
    """Lift one end of each coupling to the front where the two ends part. Returns the front of each unknown."""
    home = leaves.copy()
    for entry in range(len(rows)):
        i, j = rows[entry], columns[entry]
        one, other = leaves[i], leaves[j]
        lifted = i if priority[i] > priority[j] or (priority[i] == priority[j] and one > other) else j
        while one != other:
            one, other = parent[max(one, other)], min(one, other)
        home[lifted] = min(home[lifted], one)
    return home


@_compiled.jit
def _by_front(rows: np.ndarray, columns: np.ndarray, home: np.ndarray, fronts: int) -> tuple[np.ndarray, np.ndarray]:
    start, entries = np.zeros(fronts + 2, np.int64), np.empty(len(rows), np.int32)
    for entry in range(len(rows)):
        start[max(home[rows[entry]], home[columns[entry]]) + 2] += 1
    for front in range(fronts + 1):
        start[front + 1] += start[front]
    for entry in range(len(rows)):
        slot = max(home[rows[entry]], home[columns[entry]]) + 1
        entries[start[slot]] = entry
        start[slot] += 1
    return start[:-1], entries


@_compiled.jit
def _fronts(
    rows: np.ndarray, columns: np.ndarray, rank: np.ndarray, parent: np.ndarray, pivots: np.ndarray,
    entry_start: np.ndarray, entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """From the leaves up. Unknowns go by their rank in the order of elimination."""
    count, fronts = len(rank), len(parent)
    size, start, children = np.zeros(fronts, np.int64), np.zeros(fronts, np.int64), np.full((fronts, 2), -1)
    members, places, cells = np.empty(4 * count, np.int32), np.empty(4 * count, np.int32), np.empty_like(entries)
    seen, place, used, eliminated = np.full(count, -1), np.empty(count, np.int32), 0, 0
    for front in range(fronts - 1, -1, -1):
        if used + count > len(members):
            members, places = np.concatenate((members, members)), np.concatenate((places, places))
        start[front] = used
        for node in range(eliminated, eliminated + pivots[front]):
            members[used], seen[node] = node, front
            used += 1
        eliminated += pivots[front]
        for slot in range(entry_start[front], entry_start[front + 1]):
            node = max(rank[rows[entries[slot]]], rank[columns[entries[slot]]])
            if seen[node] != front:
                members[used], seen[node] = node, front
                used += 1
        for child in children[front]:
            for slot in range(start[child] + pivots[child], start[child] + size[child] if child >= 0 else 0):
                if seen[members[slot]] != front:
                    members[used], seen[members[slot]] = members[slot], front
                    used += 1
        size[front] = used - start[front]
        members[start[front] + pivots[front] : used].sort()
        for slot in range(start[front], used):
            place[members[slot]] = slot - start[front]
        for child in children[front]:
            for slot in range(start[child] + pivots[child], start[child] + size[child] if child >= 0 else 0):
                places[slot] = place[members[slot]]
        for slot in range(entry_start[front], entry_start[front + 1]):
            one, other = place[rank[rows[entries[slot]]]], place[rank[columns[entries[slot]]]]
            cells[slot] = max(one, other) * size[front] + min(one, other)
        if front:
            children[parent[front], 0 if front == parent[front] + 1 else 1] = front
    return size, start, members[:used].copy(), places[:used].copy(), cells
