"""Times in a bag, which are whole nanoseconds: float64 would round today's to a quarter of a microsecond."""

import warnings
from array import array
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SECOND = 10**9
UNSET = -1
_RESET = 2 * SECOND  # messages are never delayed so long, one after another


class Stamps:
    """Those of one series of messages, in the order of recording."""

    def __init__(self, name: str) -> None:
        self.name, self._stamps, self._recorded = name, array("q"), array("q")

    def __len__(self) -> int:
        return len(self._stamps)

    def add(self, header: Any, recorded: int) -> None:
        self._stamps.append(header.stamp.sec * SECOND + header.stamp.nanosec)
        self._recorded.append(min(recorded, 2**63 - 1))

    def checked(self) -> np.ndarray:
        """A zero is `UNSET`, unless a simulation starts with it. If all are zero, the recorder's times stand in."""
        stamps = np.array(self._stamps, np.int64)
        if not stamps.any():
            warnings.warn(f"{self.name} has no stamps, so the times of recording are used, which lag.", stacklevel=1)
            return np.array(self._recorded)
        starts = (stamps == 0).sum() == 1 and stamps[0] == 0 and stamps[1] < _RESET
        stamps[stamps < (0 if starts else 1)] = UNSET
        steady = stamps[stamps != UNSET]
        if len(steady):  # a stray stamp or two is no reset
            steady = np.median(sliding_window_view(np.pad(steady, 2, "reflect"), 5), axis=1)
        for row in np.flatnonzero(np.diff(steady) < -_RESET)[:1]:
            raise ValueError(
                f"The stamps of {self.name} go back from {steady[row] / SECOND:.2f} to {steady[row + 1] / SECOND:.2f} "
                "s, as when a clock is reset or recordings overlap. Split the bag there, and give the runs one by one."
            )
        return stamps


def span(stamps: np.ndarray) -> str:
    valid = stamps[stamps != UNSET]
    return f"from {valid.min() / SECOND:.2f} to {valid.max() / SECOND:.2f} s" if len(valid) else "at no valid time"
