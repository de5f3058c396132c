"""Choose the fixed frame, and the transforms that lead to it from a sensor."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..scan_files.records import BagOptions
from .transforms import MAP, ODOM, WORLD, Edge, Link, Tree, frame_name, is_named, matrices, moves, poses_along

_BODIES = ("base_link", "base_footprint")


class Route(NamedTuple):
    frame: str  # the fixed one
    body: str  # the last that the sensor is rigidly joined with
    motion: list[Link]  # from the body to the fixed frame
    mount: np.ndarray  # (4, 4), from the sensor to the body
    placing: list[Link] | None = None  # to the fixed frame, for data that are in such a frame and not the sensor's

    def describe(self) -> str:
        if not self.motion:
            return f"standing still in the frame {self.frame}"
        topics = dict.fromkeys(link.edge.topic for link in self.motion if link.edge.moves)
        return f"with the poses of {self.body} in the frame {self.frame} from {' and '.join(topics)}"


class Router:
    """`mapping` prefers a frame without drift, and otherwise the odometry's, which has no jumps, comes first."""

    def __init__(self, name: str, tree: Tree, odometry: Sequence[Edge], options: BagOptions, mapping: bool) -> None:
        self._name, self._tree, self._odometry, self._options = name, tree, odometry, options
        self._mapping, self._frame = mapping, options.frame and frame_name(options.frame)
        self._forced = bool(options.pose_topic and odometry)

    def route(self, frame: str) -> Route:
        """For messages with this frame_id. All routes lead to the fixed frame of the first."""
        body = self._body()
        if body is None and self._frame == frame and not is_named(frame, MAP, WORLD, ODOM):
            return Route(frame, frame, [], self._given_mount())
        placed = self._is_fixed(frame)
        start = body if placed or self._options.mount else frame
        if start is None or (found := self._find(start, frame if placed else None)) is None:
            raise self._unreachable(frame, body, placed)
        self._frame, chain = found
        rigid = next((number for number, link in enumerate(chain) if link.edge.moves), len(chain))
        mount = poses_along(chain[:rigid], np.zeros(1, int))[0] @ self._given_mount()
        route = Route(self._frame, chain[rigid].start if chain[rigid:] else self._frame, chain[rigid:], mount)
        self._warn_of_unused_map()
        return route._replace(placing=self._placing(frame, start)) if placed else route

    def _given_mount(self) -> np.ndarray:
        values = np.array([self._options.mount or [0.0] * 6])
        return matrices(values[:, :3], Rotation.from_euler("xyz", values[:, 3:]))[0]

    def _body(self) -> str | None:
        """The robot's frame, if the bag leaves no doubt."""
        children = {edge.child for edge in self._odometry}
        if self._forced and len(children) == 1:
            return children.pop()
        named = [{frame for frame in [*self._tree.frames, *children] if is_named(frame, name)} for name in _BODIES]
        carried = {edge.child for edge in self._tree.edges if edge.moves and not is_named(edge.child, ODOM)}
        found = next((frames for frames in (*named, children, carried) if frames), set())
        return found.pop() if len(found) == 1 else None

    def _is_fixed(self, frame: str) -> bool:
        if is_named(frame, MAP, WORLD, ODOM) or any(edge.parent == frame for edge in self._odometry):
            return True
        if (body := self._body()) is None or is_named(frame, *_BODIES):
            return False
        chain = self._tree.chains(body).get(frame, [])
        return moves(chain) and not any(link.inverse for link in chain)

    def _wishes(self, placed: str | None) -> list[Callable[[str], bool]]:
        """Tests of a frame's name, in order of preference."""
        if self._frame:
            return [self._frame.__eq__]
        parents = {edge.parent for edge in self._odometry}.__contains__
        if self._forced:
            return [parents]
        maps, worlds, odoms = (lambda frame, name=name: is_named(frame, name) for name in (MAP, WORLD, ODOM))
        if placed:
            joined = self._tree.chains(placed)
            return [lambda frame: frame in joined and maps(frame), placed.__eq__]
        return [maps, worlds, odoms, parents] if self._mapping else [odoms, parents, maps, worlds]

    def _find(self, start: str, placed: str | None = None) -> tuple[str, list[Link]] | None:
        """By tf where that is enough, and otherwise through one topic of Odometry."""
        chains, wishes = self._tree.chains(start), self._wishes(placed)
        by_tf = {} if self._forced else chains
        for wish in wishes:
            for frame, chain in by_tf.items():
                if wish(frame) and moves(chain):
                    return frame, chain
            usable = [edge for edge in self._odometry if edge.child in chains]
            joined = [edge for edge in usable if any(map(wish, self._tree.chains(edge.parent)))]
            if edges := [edge for edge in usable if wish(edge.parent)] or joined:
                return self._through(edges, chains, wish)
        if not self._frame and not placed and moves(by_tf.get(root := self._tree.root(start), [])):
            return None if is_named(root, *_BODIES) else (root, by_tf[root])
        standing = ((frame, chain) for wish in wishes for frame, chain in by_tf.items() if wish(frame))
        return next(standing, None) if self._mapping else None

    def _through(
        self, edges: list[Edge], chains: dict[str, list[Link]], wish: Callable[[str], bool]
    ) -> tuple[str, list[Link]]:
        if len(edges) > 1:
            listed = ", ".join(edge.name for edge in edges)
            raise ValueError(f"{self._name} has several kinds of Odometry: {listed}. Choose one with --pose-topic.")
        beyond = self._tree.chains(edges[0].parent)
        frame = next(filter(wish, beyond))
        return frame, [*chains[edges[0].child], Link(edges[0], False), *beyond[frame]]

    def _placing(self, frame: str, body: str) -> list[Link]:
        if not self._mapping:
            raise ValueError(
                f"The readings in {self._name} are in the fixed frame {frame}, but the sensor's own axes are needed. "
                "Choose the raw readings with --topic."
            )
        if (chain := self._tree.chains(frame).get(str(self._frame))) is None:
            raise ValueError(f"{self._name} has data in the frame {frame}, which tf does not join with {self._frame}.")
        if not self._options.mount:
            warnings.warn(
                f"The data are in the fixed frame {frame}, so beams are taken to start at {body}. Give the sensor's "
                "place on it with --mount.",
                stacklevel=1,
            )
        return chain

    def _warn_of_unused_map(self) -> None:
        unused = [frame for frame in self._tree.frames if is_named(frame, MAP)]
        chosen = self._options.frame or self._forced or is_named(str(self._frame), MAP)
        if self._mapping and unused and not chosen:
            warnings.warn(
                f"Nothing joins the sensor with {unused[0]}, so the frame {self._frame} is used.", stacklevel=1
            )

    def _unreachable(self, frame: str, body: str | None, placed: bool) -> ValueError:
        edges = [*self._tree.edges, *self._odometry]
        pairs = list(dict.fromkeys(f"{edge.parent} -> {edge.child}" for edge in edges))
        has = f"It has {', '.join(pairs[:12])}{', ...' * (len(pairs) > 12)}."
        sensor = f"the sensor's frame {frame!r}"
        if not edges:
            still = f", or if the sensor stood still, give --frame {frame}" * (self._mapping and not placed)
            return ValueError(f"{self._name} has no poses. Add the bag with /tf or Odometry{still}.")
        if body and not placed and self._find(body):
            return ValueError(
                f"{self._name} does not say where {sensor} is on {body}. {has} Add the bag with /tf_static, or give "
                f"--mount X,Y,Z,ROLL,PITCH,YAW: 0,0,0,0,0,0 if the sensor is at {body} and has its axes."
            )
        goal = f"the frame {self._frame}" if self._frame else "a fixed frame"
        if body is None and (placed or self._options.mount):
            return ValueError(f"{self._name} does not tell which frame is the robot's. {has} Name its --pose-topic.")
        return ValueError(
            f"{self._name} has no poses that lead from {body if placed else sensor} to {goal}. {has} Check --frame and "
            "--pose-topic, or add the bag with the poses."
        )
