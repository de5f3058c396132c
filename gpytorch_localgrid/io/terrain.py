"""A simulated survey of real terrain: the elevation model of the Jacksboro fault that matplotlib ships."""

import numpy as np
from matplotlib import cbook
from scipy.interpolate import RegularGridInterpolator

_METRES_PER_DEGREE = 111_195.0


class Terrain:
    """Elevation in metres, over metres east and north of the south-west corner."""

    def __init__(self) -> None:
        with np.load(str(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False))) as model:
            heights, latitude = model["elevation"][::-1].T.astype(float), (model["ymin"] + model["ymax"]) / 2
            cell = _METRES_PER_DEGREE * np.array([model["dx"] * np.cos(np.radians(latitude)), model["dy"]])
        self.size = cell * (np.array(heights.shape) - 1)
        self.elevation = RegularGridInterpolator(
            [step * np.arange(n) for step, n in zip(cell, heights.shape, strict=True)], heights
        )

    def survey(
        self, passes: int, per_pass: int, noise_std: float, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Positions and noisy heights for each pass of an aircraft whose swaths weave, and so leave gaps."""
        legs, gap = [], self.size[1] / passes
        for number in range(passes):
            east = np.sort(rng.random(per_pass))[:: -1 if number % 2 else 1] * self.size[0]
            weave = 0.25 * np.sin(2 * np.pi * (east / self.size[0] * rng.uniform(1, 3) + rng.random()))
            north = gap * (number + 0.5 + weave + rng.uniform(-0.55, 0.55, per_pass))
            x = np.c_[east, north][(north >= 0) & (north <= self.size[1])]
            legs.append((x, self.elevation(x) + noise_std * rng.normal(size=len(x))))
        return legs
