"""One pass over a bag, which finds the pose of each of a sensor's messages."""

import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._errors import counted
from ..scan_files.records import BagOptions
from .routes import Route, Router
from .stamps import UNSET, Stamps, span
from .storage import Bag, Message
from .transforms import Edge, Tree, frame_name, poses_along

_TF, _ODOMETRY = "tf2_msgs/msg/TFMessage", "nav_msgs/msg/Odometry"
_MANY = 0.1  # the share of messages without a pose that is worth a warning


class Posed(NamedTuple):
    """With a row for each message of the topic."""

    stamps: np.ndarray  # (n,) nanoseconds
    known: np.ndarray  # (n,) whether it has a pose
    bodies: np.ndarray  # (n, 4, 4) from the robot to the fixed frame
    mounts: np.ndarray  # (n, 4, 4) from the sensor to the robot
    placings: np.ndarray  # (n, 4, 4) from the data to the fixed frame, or NaN if they are in the sensor's frame
    frame: str  # the fixed one
    notes: list[str]


def read_posed(bag: Bag, topic: str, options: BagOptions, visit: Callable[[Message], None], mapping: bool) -> Posed:
    """`visit` sees each of the topic's messages. Only stamps and transforms are kept."""
    transforms = _Transforms(bag, topic, options.pose_topic)
    series, numbers, frames = Stamps(f"{topic} in {bag.name}"), dict[str, int](), []
    for message in bag.messages({topic, *transforms.topics}):
        if message.topic != topic:
            transforms.add(message)
            continue
        visit(message)
        series.add(header := message.content.header, message.recorded)
        frames.append(numbers.setdefault(frame_name(header.frame_id), len(numbers)))
    if options.mount and len(numbers) > 1:
        raise ValueError(f"--mount is for one sensor, but {topic} has the frames {', '.join(numbers)}.")
    router = Router(bag.name, transforms.tree(), transforms.odometry(), options, mapping)
    routes, stamps = [router.route(frame) for frame in numbers], series.checked()

    bodies, mounts, placings = np.full((3, len(stamps), 4, 4), np.nan)
    for number, route in enumerate(routes):
        rows = np.equal(frames, number)
        bodies[rows], mounts[rows] = poses_along(route.motion, stamps[rows]), route.mount
        if route.placing is not None:
            placings[rows] = poses_along(route.placing, stamps[rows])
            bodies[rows] += 0 * placings[rows]
    known = np.isfinite(bodies).all((1, 2)) & (stamps != UNSET)
    notes = [*bag.notes, f"Reading {bag.listed([topic])}, {routes[0].describe()}."]
    notes += _left_out(series.name, stamps, known, routes[0])
    return Posed(stamps, known, bodies, mounts, placings, routes[0].frame, notes)


def _left_out(name: str, stamps: np.ndarray, known: np.ndarray, route: Route) -> list[str]:
    if not known.any():
        edges = [link.edge for link in [*route.motion, *(route.placing or [])] if link.edge.moves]
        raise ValueError(
            f"No message of {name} has a pose. They are stamped {span(stamps)}"
            + "".join(f", and {edge.name} {span(edge.samples[0])}" for edge in edges)
            + ". Both need the same clock, and poses at most 3 s apart. Choose others with --pose-topic or --frame."
        )
    unset = int((stamps == UNSET).sum())
    causes = {"with no stamp": unset, "before the first pose, after the last or in a long gap": (~known).sum() - unset}
    if not (listed := [f"{count:,} {cause}" for cause, count in causes.items() if count]):
        return []
    note = f"Left out {(~known).sum():,} of {counted(len(known), 'message')}: {', and '.join(listed)}."
    if (~known).mean() <= _MANY:
        return [note]
    warnings.warn(note, stacklevel=1)
    return []


class _Transforms:
    """Gathers the edges on the topics that may lead to the sensor."""

    def __init__(self, bag: Bag, sensor: str, named: str | None) -> None:
        named = named and bag.choose((_TF, _ODOMETRY), named, "--pose-topic")
        static = [topic for topic in bag.topics(_TF) if topic.endswith("_static")]
        moving = [topic for topic in bag.topics(_TF) if topic not in static]
        self._odometry = [topic for topic in bag.topics(_ODOMETRY) if named in (None, topic)]
        chosen = [named] if named in moving else _nearest(moving, sensor, "tf")
        if len(chosen) > 1 and not named:
            raise ValueError(f"{bag.name} has the topics {bag.listed(chosen)}. Choose one with --pose-topic.")
        self._static = _nearest(static, named if named in moving else sensor, "tf_static")
        self.topics = {*chosen[: len(chosen) == 1], *self._static, *self._odometry}
        self._edges: dict[tuple[str, str, str], Edge] = {}
        self._last_heard: dict[Edge, int] = {}  # the number of each tf edge's latest transform
        self._numbers = itertools.count()

    def add(self, message: Message) -> None:
        content = message.content
        if message.topic in self._odometry:
            edge = self._edge(message.topic, content.header.frame_id or "odom", content.child_frame_id or "base_link")
            return edge.add(content.header, message.recorded, content.pose.pose.position, content.pose.pose.orientation)
        for each in content.transforms:
            edge = self._edge(message.topic, each.header.frame_id, each.child_frame_id)
            edge.add(each.header, message.recorded, each.transform.translation, each.transform.rotation)
            self._last_heard[edge] = next(self._numbers)

    def tree(self) -> Tree:
        """A static frame keeps only its latest parent, as in tf2. Of an edge on two topics, the moving one is first."""
        static = sorted((edge for edge in self._last_heard if not edge.moves), key=self._last_heard.__getitem__)
        latest = {edge.child: edge for edge in static}
        replaced = [edge for edge in static if edge.parent != latest[edge.child].parent]
        for edge in replaced:
            latest[edge.child].former_parents.append(edge.parent)
        edges = [edge for edge in self._last_heard if edge not in replaced]
        return Tree(sorted(edges, key=lambda edge: edge.topic in self._static))

    def odometry(self) -> list[Edge]:
        return [edge for edge in self._edges.values() if edge.topic in self._odometry]

    def _edge(self, topic: str, parent: str, child: str) -> Edge:
        key = frame_name(parent), frame_name(child), topic
        if key not in self._edges:
            self._edges[key] = Edge(*key, static=topic in self._static)
        return self._edges[key]


def _nearest(topics: list[str], sensor: str, name: str) -> list[str]:
    """The one of the usual name in the closest of the sensor's namespaces, or else all."""
    shared = [topic for topic in topics if topic.endswith(f"/{name}") and sensor.startswith(topic.removesuffix(name))]
    return [max(shared, key=len)] if shared else topics
