"""Frames joined by transforms that change with time, as in tf."""

import re
import warnings
from array import array
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import LARGEST, counted
from ...occupancy.beams import POSE_TOLERANCE
from ..scan_files.poses import LONGEST_GAP
from .stamps import SECOND, UNSET, Stamps

# The conventional names of fixed frames, after any prefix.
MAP, WORLD, ODOM = "map", "world", r"odom(etry|_\w+)?"
# A slow publisher's gaps may be 3 of its usual intervals, up to 3 s.
_INTERVALS, _SLOWEST = 3, 3.0


def frame_name(text: str) -> str:
    return text.strip().lstrip("/")


def is_named(frame: str, *patterns: str) -> bool:
    return any(re.fullmatch(pattern, frame.rpartition("/")[2]) for pattern in patterns)


class Edge:
    """The poses of `child` in `parent`. All are added before any is asked for."""

    def __init__(self, parent: str, child: str, topic: str, static: bool = False) -> None:
        self.parent, self.child, self.topic, self._static = parent, child, topic, static
        self.name = f"{parent} -> {child} on {topic}"
        self._stamps, self._values = Stamps(self.name), array("d")
        self.former_parents: list[str] = []  # of a static child

    def add(self, header: Any, recorded: int, position: Any, turn: Any) -> None:
        self._stamps.add(header, recorded)
        self._values.extend((position.x, position.y, position.z, turn.x, turn.y, turn.z, turn.w))

    @cached_property
    def moves(self) -> bool:
        """ROS 1 repeats a mounting on /tf. Odometry that never changes is still known only while it is published."""
        if self._static:
            return False
        rows = self._rows
        alone = len(rows) == 1 and is_named(self.parent, MAP, WORLD)
        return bool(alone or is_named(self.parent, ODOM) or (rows != rows[0]).any())

    @cached_property
    def constant(self) -> np.ndarray:
        """(4, 4), for one that does not move. As in tf, the last one holds at all times."""
        rows = self._rows[self._valid]
        poses = matrices(rows[:, :3], Rotation.from_quat(rows[:, 3:]))
        if not np.allclose(poses, poses[-1], rtol=0, atol=1e-6):
            warnings.warn(f"The static transform {self.name} changes. Its last value is used throughout.", stacklevel=1)
        if self.former_parents:
            warnings.warn(
                f"The static frame {self.child} changes its parent from {' and '.join(self.former_parents)} to "
                f"{self.parent}. The last is used throughout.",
                stacklevel=1,
            )
        return poses[-1]

    @cached_property
    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """Increasing stamps and their rows, for one that moves. The first of equal stamps counts."""
        stamps = self._stamps.checked()
        usable = self._valid & (stamps != UNSET)
        if not usable.any():
            raise ValueError(f"No pose of {self.name} has a valid stamp. Choose others with --pose-topic or --frame.")
        times, first = np.unique(stamps[usable], return_index=True)
        return times, self._rows[usable][first]

    def at(self, stamps: np.ndarray) -> np.ndarray:
        """(n, 4, 4), NaN before the first pose, after the last, and in long gaps."""
        if not self.moves:
            return np.broadcast_to(self.constant, (len(stamps), 4, 4))
        times, rows = self.samples
        before = (np.searchsorted(times, stamps, side="right") - 1).clip(0)
        after = (before + 1).clip(max=len(times) - 1)
        passed, gaps = stamps - times[before], times[after] - times[before]
        known = (passed == 0) | ((passed > 0) & (passed < gaps) & (gaps <= self._longest_gap()))
        shares = np.where(known, passed / gaps.clip(1), 0)[:, None]
        start, end = rows[before], rows[after]
        first, last = Rotation.from_quat(start[:, 3:]), Rotation.from_quat(end[:, 3:])
        turns = first * Rotation.from_rotvec(shares * (first.inv() * last).as_rotvec())
        poses = matrices(start[:, :3] + shares * (end[:, :3] - start[:, :3]), turns)
        poses[~known] = np.nan
        return poses

    def _longest_gap(self) -> float:
        times = self.samples[0]
        usual = np.median(np.diff(times)) / SECOND if len(times) > 1 else 0
        return SECOND * float(np.clip(_INTERVALS * usual, LONGEST_GAP, _SLOWEST))

    @property
    def _rows(self) -> np.ndarray:
        return np.frombuffer(self._values).reshape(-1, 7)

    @cached_property
    def _valid(self) -> np.ndarray:
        valid = (np.abs(self._rows) < LARGEST).all(1)
        valid[valid] = np.abs(np.linalg.norm(self._rows[valid, 3:], axis=1) - 1) <= POSE_TOLERANCE
        fault = "not finite, or with a quaternion that is not of length 1"
        if not valid.any():
            raise ValueError(f"Every pose of {self.name} is {fault}. Give others with --pose-topic or --mount.")
        if not valid.all():
            warnings.warn(f"Left out {counted(int((~valid).sum()), 'pose')} of {self.name}: {fault}.", stacklevel=1)
        return valid


class Link(NamedTuple):
    """A step from one frame to the next, along an edge or against it."""

    edge: Edge
    inverse: bool

    @property
    def start(self) -> str:
        return self.edge.parent if self.inverse else self.edge.child

    def at(self, stamps: np.ndarray) -> np.ndarray:
        return inverted(self.edge.at(stamps)) if self.inverse else self.edge.at(stamps)


class Tree:
    def __init__(self, edges: Iterable[Edge]) -> None:
        self.edges = list(edges)
        self._steps: dict[str, list[tuple[str, Link]]] = {}
        for edge in self.edges:
            self._steps.setdefault(edge.child, []).append((edge.parent, Link(edge, False)))
            self._steps.setdefault(edge.parent, []).append((edge.child, Link(edge, True)))

    @property
    def frames(self) -> list[str]:
        return list(self._steps)

    def chains(self, start: str) -> dict[str, list[Link]]:
        """The links from `start` to each frame that it is joined with, the nearest first."""
        found: dict[str, list[Link]] = {start: []}
        queue = [start]
        for frame in queue:
            for neighbour, link in self._steps.get(frame, []):
                if neighbour not in found:
                    found[neighbour] = [*found[frame], link]
                    queue.append(neighbour)
        return found

    def root(self, frame: str) -> str:
        return [name for name, chain in self.chains(frame).items() if not any(link.inverse for link in chain)][-1]


def poses_along(chain: Sequence[Link], stamps: np.ndarray) -> np.ndarray:
    """(n, 4, 4), from the chain's first frame to its last; NaN where a link is not known."""
    poses = np.tile(np.eye(4), (len(stamps), 1, 1))
    for link in chain:
        poses = link.at(stamps) @ poses
    return poses


def moves(chain: Sequence[Link]) -> bool:
    return any(link.edge.moves for link in chain)


def matrices(positions: np.ndarray, turns: Rotation) -> np.ndarray:
    poses = np.tile(np.eye(4), (len(positions), 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = turns.as_matrix(), positions
    return poses


def inverted(poses: np.ndarray) -> np.ndarray:
    result = poses.copy()
    result[:, :3, :3] = poses[:, :3, :3].transpose(0, 2, 1)
    result[:, :3, 3:] = -result[:, :3, :3] @ poses[:, :3, 3:]
    return result
