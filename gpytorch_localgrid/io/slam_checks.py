"""What a file must hold for a SLAM filter to go on from it. docs/map-files.md has the layout."""

import math
from typing import Any

from torch import Tensor

from ..models import stored
from ..navigation.slam.archive import ranked
from ..navigation.slam.core import CORE
from ..navigation.slam.options import Options, checked
from ..navigation.slam.window import NODE_SPACING

_CONSTANTS = {"lengths": 3, "potential": 1, "noise": 1, "odometry_std": 6}


def check_filter(settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    options, run = checked(Options(**settings["options"])), settings["run"]
    stored.check_metadata(settings["metadata"])
    stored.tensor({"log_stds": tensors["log_stds"].exp()}, "log_stds", 2, 3)  # a deviation may be zero
    for name in {"start", "last_row"} & {"start", *tensors}:
        _check_rotation(stored.tensor(tensors, name, 4, 3)[1:], name)
    if run is None and "vectors" not in tensors:
        return
    for name, size in _CONSTANTS.items():
        stored.number(stored.tensor(tensors, name, size).min().item(), name, 0 if name == "odometry_std" else 1e-150)
    stored.tensor(tensors, "vectors", CORE // 3, 3)
    _check_rotation(stored.tensor(tensors, "rotation", 3, 3), "rotation")
    for status in ("used", "redundant", "missing", "outlier"):
        stored.whole(run["counts"][status], f"count of {status} readings")
    stored.whole(run["in_a_row"], "count of outliers in a row")
    stored.number(run["travelled"], "distance travelled", 0)
    if options.method == "window":
        _check_window(tensors, options.window)
    else:
        _check_waypoints(run["filter"], tensors, options.capacity)


def _check_rotation(matrix: Tensor, name: str) -> None:
    if not (matrix.T @ matrix - matrix.new_ones(3).diag()).abs().max() < 0.1:
        raise ValueError(f"The stored tensor {name} holds no rotation.")


def _check_window(tensors: dict[str, Tensor], radius: float) -> None:
    nodes, side = len(stored.coordinates(tensors, "nodes", 3)), 2 * math.floor(2 * radius / NODE_SPACING) + 1
    pending = len(stored.tensor(tensors, "signs", None))
    shapes: dict[str, tuple[int | None, ...]] = {"origin": (3,), "own": (CORE, CORE), "across": (CORE, nodes)}
    shapes |= {"weights": (nodes,), "pairs": (nodes, side**3), "pending": (pending, nodes), "visited": (None, 3)}
    for name, shape in shapes.items():
        stored.tensor(tensors, name, *shape)


def _check_waypoints(books: dict[str, Any], tensors: dict[str, Tensor], capacity: int) -> None:
    active, clock = books["numbers"], stored.whole(books["clock"], "clock")
    stored.tensor(tensors, "means", stored.whole(len(active), "number of active waypoints", 0, capacity), 2, 3)
    slots = (len(stored.tensor(tensors, "covariance", None, None)) - CORE) // 6
    size = CORE + 6 * stored.whole(slots, "number of slots", len(active), capacity)
    stored.tensor(tensors, "covariance", size, size)
    count, entries = len(active) + len(books["held"]), books["active"] + books["held"]
    stored.whole(books["count"], "number of waypoints", count, count)
    for number in (*active, *(number for entry in entries for number in (entry[0], *entry[-1]))):
        stored.whole(number, "waypoint", 0, count - 1)
    if sorted(active) != sorted(entry[0] for entry in books["active"]) or len({entry[0] for entry in entries}) != count:
        raise ValueError("Each stored waypoint must be either active or archived.")
    if any(ranked(parent) >= ranked(entry[0]) for entry in entries for parent in entry[-1]):
        raise ValueError("A stored waypoint has a parent that does not outrank it.")
    for _, touched, _ in books["active"]:
        stored.whole(touched, "time of a waypoint's last use", 0, clock)
    if books["held"]:
        stored.tensor(tensors, "archive", sum(42 + 7 * (12 + 6 * len(parents)) for _, parents in books["held"]))
