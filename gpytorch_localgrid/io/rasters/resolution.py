"""The size of a raster's pixels, where the user has not given it."""

import numpy as np

from .frame import Frame

# By the number of axes: the samples in a lengthscale, and the fewest and the most along the longer side.
_DETAIL = {1: (10, 1000, 10**6), 2: (10, 200, 2000), 3: (2, 20, 100)}
_MINUTE, _HOUR, _DAY = 60, 3600, 86400
_DURATIONS = np.r_[
    [1, 2, 5, 10, 15, 30], np.multiply(_MINUTE, [1, 2, 5, 10, 15, 30]), np.multiply(_HOUR, [1, 2, 3, 6, 12, 24])
]
_UNLIKE = 20  # axes that differ by this much, in both extent and lengthscale, are taken to have different units


def default_steps(frame: Frame, area: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Round numbers that resolve the lengthscales, unless that takes very many pixels."""
    sizes = area[1] - area[0]
    per_length, fewest, most = _DETAIL[int(np.count_nonzero(sizes))]
    if _square(frame, sizes, lengths):
        sizes, lengths = np.r_[[sizes[:2].max()] * 2, sizes[2:]], np.r_[[lengths[:2].min()] * 2, lengths[2:]]
    steps = np.where(sizes > 0, np.clip(lengths / per_length, sizes / most, sizes / fewest), 1)
    return np.array(
        [(_round_duration if date else _round)(step) for step, date in zip(steps, frame.dates, strict=True)]
    )


def dividing_steps(frame: Frame, area: np.ndarray, lengths: np.ndarray, pixels: int) -> np.ndarray:
    """With this many pixels along the longer side, and along any axis of another unit."""
    sizes = area[1] - area[0]
    if _square(frame, sizes, lengths):
        sizes[:2] = sizes[:2].max()
    return np.where(sizes > 0, sizes / pixels, 1)


def _square(frame: Frame, sizes: np.ndarray, lengths: np.ndarray) -> bool:
    if len(sizes) < 2 or any(frame.dates[:2]):
        return False
    return frame.crs is not None or not all(pair.max() > _UNLIKE * pair.min() for pair in (sizes[:2], lengths[:2]))


def _round(step: float) -> float:
    power = int(np.floor(np.log10(step)))
    return _nearest(step, np.array([float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]))


def _round_duration(step: float) -> float:
    if step > _DAY:
        return _DAY * _round(step / _DAY)
    return _round(step) if step < 1 else _nearest(step, _DURATIONS)


def _nearest(step: float, choices: np.ndarray) -> float:
    return float(choices[np.abs(np.log(choices / step)).argmin()])
