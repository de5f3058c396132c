"""Where a dense map is cut into submaps, and which points each pair of neighbours shares."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from .._errors import AccuracyWarning, MapSizeError, format_bytes
from .chain import group, plan_messages
from .dense import COLUMNS
from .gaussians import cholesky, whiten
from .problem import Problem

_LEAST_MEASUREMENTS = 1000  # in a submap of the default size
_LEAST_SITES = 32  # in an overlap of the default thickness
_PROBES = 256  # sites on each side of an overlap, at least, whose dependence is measured
_AIMED_LEAK, _MOST_LEAK = 0.01, 0.05
_JITTER = 1e-11  # over the largest eigenvalue
_MOST_JITTER = 1e-3  # over the noise


class Band:
    """The field at an overlap's sites, as variables that are independent and standard normal under the prior."""

    def __init__(self, problem: Problem, sites: Tensor) -> None:
        self._problem, self.sites = problem, sites
        matrix = problem.covariance(sites)
        # A smooth kernel makes it singular. The submaps then share the field plus a trace of noise, which is as valid.
        jitter = (_JITTER * matrix.abs().sum(1).max().clamp(min=1e-100)) if len(sites) else 0.0
        identity = torch.eye(len(sites), dtype=sites.dtype, device=sites.device)
        self.jitter = float(jitter) if torch.linalg.cholesky_ex(matrix - jitter * identity)[1].item() else 0.0
        self.root = cholesky(matrix + self.jitter * identity, "The kernel's covariance in an overlap")

    def covariance(self, x: Tensor) -> Tensor:
        """Of the variables with the field at x."""
        return whiten(self.root, self._problem.covariance(x, self.sites).T)


class Bands:
    """Submap k takes the measurements from cut k - 1 up to cut k, and each cut starts an overlap.

    An overlap's *sites* are the measurements in it, and a cut is always at one. The map's points are sites too if the
    overlap's thickness is given. Otherwise they are left out, so that a fine raster changes neither cost nor answers.

    Attributes:
        measured: the rows of the measurements that fall to each submap.
        wanted, shared: the rows of the points that lie in each submap, and in the overlap that ends it.
        stride: at which the messages are kept.
    """

    def __init__(self, problem: Problem, size: float | None, overlap: float | None, axis: int | None) -> None:
        self._problem = problem
        if axis is None:
            axis = int((problem.x.amax(0) - problem.x.amin(0)).argmax())
        sites = _distinct(
            (problem.x if overlap is None else torch.cat([problem.x, problem.points])).cpu().numpy(), axis
        )
        self._sites, self._along = torch.from_numpy(sites).to(problem.device), np.ascontiguousarray(sites[:, axis])
        self._measurements = np.sort(problem.x[:, axis].cpu().numpy())
        # Coordinates that differ by rounding alone, as those of one line of a raster may, stay together.
        self._slack = 8 * np.spacing(np.abs(self._measurements).max())
        self._spans: list[slice] = []
        self._jitter = 0.0  # the most that an overlap needs
        self._lay_out(size, overlap)
        if self._jitter > _MOST_JITTER * problem.typical_noise:
            warnings.warn(
                f"With so smooth a kernel, float64 shares an overlap only to a variance of {self._jitter:.1g}, which "
                f"shows beside a noise of {problem.typical_noise:.1g}. Use gpbf, a rougher kernel or more noise.",
                AccuracyWarning,
                stacklevel=4,
            )

        cuts = problem.x.new_tensor([self._along[span.start] for span in self._spans])
        ends = problem.x.new_tensor([self._along[span.stop - 1] for span in self._spans])
        self.measured = group(cuts, problem.x[:, axis])
        along, order = problem.points[:, axis].sort()
        starts, stops = torch.searchsorted(along, cuts).tolist(), torch.searchsorted(along, ends, right=True).tolist()
        self.wanted = [order[start:stop] for start, stop in zip([0, *starts], [*stops, len(order)], strict=True)]
        self.shared = [order[start:stop] for start, stop in zip([*starts, 0], [*stops, 0], strict=True)]
        sizes = [span.stop - span.start for span in self._spans]
        self.stride, kept = plan_messages(sizes, problem.memory_limit)
        self._check_size(max(map(len, self.measured)), max(sizes, default=0), kept)

    def __len__(self) -> int:
        """The number of submaps."""
        return len(self._spans) + 1

    def band(self, cut: int) -> Band:
        """It is empty before the first submap and after the last."""
        return Band(self._problem, self._sites[self._spans[cut] if 0 <= cut < len(self._spans) else slice(0)])

    def _lay_out(self, size: float | None, overlap: float | None) -> None:
        begun, taken, count, worst = self._measurements[0], 0, _LEAST_SITES, 0.0
        while True:
            if size is None:
                ahead = self._measurements[taken + max(_LEAST_MEASUREMENTS, count) :]
                start = self._first_from(ahead[0]) if len(ahead) else len(self._along)
            else:
                start = self._first_from(begun + size)
            start = max(start, self._first_past(begun))
            if start == len(self._along) or self._along[start] > self._measurements[-1]:
                break
            begun, before = self._along[start], taken
            taken = int(np.searchsorted(self._measurements, begun))
            self._check_size(taken - before, 0)
            if overlap is None:
                # One that holds half of what is left costs more than taking all of that as the last submap.
                most = (len(self._along) - start) / 2 if size is None else math.inf
                if not (span := self._thick_enough(start, max(_LEAST_SITES, count // 2), most)):
                    break
            else:
                span = slice(start, max(self._first_from(begun + overlap), self._first_past(begun)))
                worst = max(worst, self._leak(span))
            self._spans.append(slice(start, max([span.stop, *(earlier.stop for earlier in self._spans[-1:])])))
            count = span.stop - span.start
        if worst > _MOST_LEAK:
            warnings.warn(
                f"An overlap of {overlap:g} leaves a correlation of {worst:.2g} between the points on its two sides, "
                "which sub_gpbf takes to be zero. Use a thicker overlap, or leave it out to have one chosen.",
                AccuracyWarning,
                stacklevel=5,
            )

    def _thick_enough(self, start: int, count: int, most: float) -> slice | None:
        while count <= most:
            span = slice(start, self._first_past(self._along[min(start + count, len(self._along)) - 1]))
            if self._leak(span) <= _AIMED_LEAK:
                return span
            count = (span.stop - start) * 3 // 2
        return None

    def _leak(self, span: slice) -> float:
        """The greatest correlation, given an overlap, between typical measurements on its two sides."""
        problem, count = self._problem, span.stop - span.start
        self._check_size(0, count)
        reach = max(_PROBES, count)
        sides = self._sites[max(span.start - reach, 0) : span.start], self._sites[span.stop : span.stop + reach]
        if not all(map(len, sides)):
            return 0.0
        band = Band(problem, self._sites[span])
        self._jitter = max(self._jitter, band.jitter)
        links = [band.covariance(x) for x in sides]
        before, after = (
            ((problem.variance(x) - own.square().sum(0)).clamp(min=0) + self._noise(x)).rsqrt()
            for x, own in zip(sides, links, strict=True)
        )
        return (before[:, None] * (problem.covariance(*sides) - links[0].T @ links[1]) * after).abs().max().item()

    def _noise(self, x: Tensor) -> Tensor:
        """The median, but no less than an overlap's jitter lets it resolve."""
        return (1e4 * _JITTER * self._problem.variance(x)).clamp(min=self._problem.typical_noise)

    def _first_from(self, coordinate: float) -> int:
        return int(np.searchsorted(self._along, coordinate - self._slack))

    def _first_past(self, coordinate: float) -> int:
        return int(np.searchsorted(self._along, coordinate + self._slack, "right"))

    def _check_size(self, measurements: int, sites: int, kept: float = 0) -> None:
        entries = 3 * measurements**2 + 6 * measurements * sites + 16 * sites**2 + 6 * COLUMNS * (measurements + sites)
        if (needed := 8 * entries + kept) > self._problem.memory_limit:
            parts = [f"{measurements:,} measurements"] if measurements else []
            parts += [f"overlaps of {sites:,} points"] if sites else []
            raise MapSizeError(
                f"A dense submap with {' and '.join(parts)} would take about {format_bytes(needed)}, and the memory "
                f"limit is {format_bytes(self._problem.memory_limit)}. Use sub_gmrf_bf for a Matern kernel, or a "
                "smaller submap_size or overlap, or fewer points."
            )


def _distinct(sites: np.ndarray, axis: int) -> np.ndarray:
    """In order along the axis."""
    sites = sites[np.lexsort((*sites.T, sites[:, axis]))]
    return sites[np.append(True, (sites[1:] != sites[:-1]).any(1))]
