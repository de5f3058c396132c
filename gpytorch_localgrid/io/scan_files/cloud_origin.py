"""Tell from a cloud's points where its sensor stood, to notice clouds that are read in the wrong frame."""

import numpy as np

from ..._errors import LARGEST

_FEWEST_POINTS = 200
_STRIDE = 4  # over this many beams, a step is larger than the noise
_EVEN = 0.1  # the unevenness that a lens alone can cause
_OUT_OF_RANGE = 200.0  # metres


def seen_from_elsewhere(points: np.ndarray, assumed: np.ndarray, other: np.ndarray) -> bool:
    """Whether the (n, 3) points were plainly measured from the position `other`, and not from `assumed`.

    A scanner turns by the same angle from one beam to the next, however far the beams reach. So points in the order
    of their beams advance in even steps as seen from the sensor, and in uneven ones from anywhere else. Points in
    another order are only told by lying around `other`, far out of range of `assumed`.
    """
    points = points[(np.abs(points) < LARGEST).all(1)]
    points = points[points.any(1) & (points != assumed).any(1) & (points != other).any(1)]  # marks for no return
    if len(points) < _FEWEST_POINTS:
        return False
    ranges = [np.linalg.norm(points - origin, axis=1, keepdims=True) for origin in (assumed, other)]
    if np.median(ranges[0]) > max(_OUT_OF_RANGE, 10 * np.median(ranges[1])):
        return True
    from_assumed, from_other = _unevenness((points - assumed) / ranges[0]), _unevenness((points - other) / ranges[1])
    # Points that are evenly spaced, as after a voxel filter, look even from any distant place.
    return from_assumed > _EVEN and from_other < 0.5 * min(from_assumed, _unevenness(points))


def _unevenness(path: np.ndarray) -> float:
    """How much the steps along a path vary: the median absolute deviation of their lengths' logarithms."""
    steps = np.linalg.norm(path[_STRIDE:] - path[:-_STRIDE], axis=1)
    logarithms = np.log(steps[steps > 0])
    return float(np.median(np.abs(logarithms - np.median(logarithms)))) if len(logarithms) else 0.0
