"""subGMRF-BF: a GMRF solved strip by strip, which is algorithm 5 of Sun's thesis.

A strip starts as the whole prior's block for its nodes. That is its prior given zeros beyond it, and the backward
update removes that condition as it brings the later measurements. So no marginal of the prior is ever needed.
"""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from torch import Tensor

from .._errors import MapSizeError, format_bytes
from ..models import inputs
from ..models.gmrf.content import GMRFContent
from ..models.gmrf.solution import GMRFReading, Solution
from ..spde.fields import fields_of
from ..spde.lattice import Lattice
from ..spde.space import CHUNK, factorise
from ..spde.spacing import PADDING, LatticeOptions
from .chain import backwards, check_layout, group, plan_messages
from .gaussians import CovarianceForm, Estimate, InformationForm
from .lattice import read_options, solve_whole
from .problem import MEMORY_LIMIT, Problem, Sources
from .strips import Strip, Strips

_LEAST_NODES = 2**14  # in a submap of the default size


@torch.no_grad()
def sub_gmrf_bf(
    sources: Sources,
    points: Any,
    covar_module: Kernel,
    mean_module: Mean | None = None,
    *,
    submap_size: float | None = None,
    overlap: float | None = None,
    axis: int | None = None,
    spacing: float | Sequence[float] | None = None,
    period: float | Sequence[float | None] | None = None,
    padding: float = PADDING,
    memory_limit: float = MEMORY_LIMIT,
) -> Estimate:
    """The answer of `gmrf_bf`, to rounding, from a chain of submaps. Only one is in memory at a time.

    Args:
        sources: any number of ``(x, y, noise)``, as for `gpbf`.
        points: (..., d), where the map is wanted.
        covar_module: a kernel that a `GMRF` can hold: Matern fields in 1-D or 2-D, scaled and added.
        mean_module: the prior mean. By default zero.
        submap_size: the distance from one submap's start to the next one's, in the units of x. By default submaps are
            about square, or as much shorter as the memory limit needs.
        overlap: the thickness of the band that neighbours share. The default is as far as the precision reaches, which
            is ``nu + d / 2`` spacings. Less would be wrong and is refused; more only costs time.
        axis: the column of x along which the submaps follow each other. By default that with the most nodes. It cannot
            be periodic.
        spacing: the distance between nodes in the units of x, one number or one per axis. By default it follows from
            the kernel and the median noise.
        period: for each axis the length after which it repeats, or None.
        padding: about how many lengthscales the lattice reaches past the data.
        memory_limit: the bytes that one submap and the messages between submaps may take.

    Returns:
        The field's mean and variance at the points, each of shape (...), without gradients.

    Raises:
        ValueError: as in `gmrf_bf`, and for a periodic axis, too thin an overlap or a submap shorter than the spacing.
        MapSizeError: if the shortest submaps, or those of the given size, would pass `memory_limit`.
    """
    problem = Problem(sources, points, covar_module, mean_module, memory_limit)
    options = read_options(problem, spacing, period, padding)
    check_layout(submap_size, overlap, axis, problem.dims)
    if all(options.period) or (axis is not None and options.period[axis]):
        raise ValueError(
            "Submaps along a periodic axis form a loop, so their overlaps do not make them independent. Choose an axis "
            "without a period, or use gmrf_bf."
        )
    if not len(problem.x):
        return solve_whole(problem, options)

    chain = _Chain(problem, options, submap_size, overlap, axis)
    result, correction = problem.points.new_empty(2, len(problem.points)), None
    for number, message in backwards(chain.forward, len(chain.strips), chain.stride):
        correction = chain.backward(number, message, correction, result)
    return problem.estimate(*result)


class _Submap(Solution):
    """A strip with its measurements and what its neighbours pass it, solved."""

    def __init__(
        self, content: GMRFContent, strip: Strip, message: InformationForm | None, correction: InformationForm | None
    ) -> None:
        self.domain, self.space, self.fields = content.domain, strip.space, content.fields[0]
        self.strip, matrix = strip, strip.prior()
        vector = matrix.new_zeros(self.space.size)
        if message is not None:  # the forward update. The message already holds the prior's block for these nodes
            matrix[strip.block(strip.before)], vector[strip.before] = message.matrix, message.vector
        for sums in content.sums:  # the fusion
            measured, weighted, _ = sums.information(self.space)
            matrix.index_add_(0, strip.places, measured)
            vector += weighted
        if correction is not None:  # the backward update
            matrix[strip.block(strip.after)] += correction.matrix
            vector[strip.after] += correction.vector
        factor = factorise(strip.plan, matrix)
        self.weights, self._inverse = factor.solve(vector[:, None])[:, 0], factor.selected_inverse()
        self.covariances = self._inverse[strip.places]

    def marginal(self, nodes: Tensor) -> InformationForm:
        """Of an overlap."""
        return CovarianceForm._of(self.weights[nodes], self._inverse[self.strip.block(nodes)]).to_information()


class _Chain:
    def __init__(
        self, problem: Problem, options: LatticeOptions, size: float | None, overlap: float | None, axis: int | None
    ) -> None:
        self._problem = problem
        self._domain = domain = options.domain_for([fields_of(problem.fixed.kernel)], problem.fixed.noise)
        content, extent, parts = self._content(), [], []  # type: ignore[var-annotated]
        content.warn_if_unfit()
        for x in problem.x.split(CHUNK):
            parts.append(domain.locate(domain.local(x))[0])
            extent = domain.widened(extent, parts[-1])
        self._fields = content.fields[0]
        self._lattices = cast(list[Lattice], domain.elements(extent, self._fields, problem.device))
        self.strips, self.stride = self._plan(size, overlap, axis)
        axis, cuts = self.strips.axis, problem.x.new_tensor(self.strips.cuts.tolist())
        self._measured = group(cuts, torch.cat([cells[:, axis] for cells in parts]).double())
        self._wanted = group(cuts, domain.local(problem.points)[:, axis])

    def forward(self, number: int, message: InformationForm | None) -> InformationForm:
        submap = self._submap(number, message, None)
        return submap.marginal(submap.strip.after)

    def backward(
        self, number: int, message: InformationForm | None, correction: InformationForm | None, result: Tensor
    ) -> InformationForm | None:
        """Write the submap's part of the result. Returns what the overlap before it has learned since its message."""
        submap = self._submap(number, message, correction)
        for rows in self._wanted[number].split(CHUNK) if len(self._wanted[number]) else ():
            reading = GMRFReading(submap, self._domain.local(points := self._problem.points[rows]))
            result[:, rows] = torch.stack([reading.mean + self._problem.mean(points), reading.variance()])
        if message is None:
            return None
        final = submap.marginal(submap.strip.before)
        return final._of(final.vector - message.vector, final.matrix - message.matrix)

    def _content(self) -> GMRFContent:
        return GMRFContent(self._problem.fixed, self._domain, 1, self._problem.device)

    def _submap(self, number: int, message: InformationForm | None, correction: InformationForm | None) -> _Submap:
        problem, content = self._problem, self._content()
        if len(rows := self._measured[number]):
            x, y, noise = problem.x[rows], problem.y[rows], problem.noise[rows]
            content.add(inputs.read_batch(x, y, noise, problem.dims, 1, problem.device, False), math.inf)
        return _Submap(content, Strip(self.strips, number, problem.device), message, correction)

    def _plan(self, size: float | None, overlap: float | None, axis: int | None) -> tuple[Strips, int]:
        """The strips, and the stride at which their messages are kept."""
        finest, limit = self._domain.finest, self._problem.memory_limit
        axes, reach = self._lattices[finest].axes, self._fields[finest].order
        if axis is None:
            axis = max(range(len(axes)), key=lambda number: 0 if axes[number].period else len(axes[number]))
        step, length = self._domain.steps[axis], len(axes[axis])
        shared = reach if overlap is None else math.floor(overlap / step + 1e-6)
        if shared < reach:
            raise ValueError(
                f"An overlap of {overlap:g} does not make the submaps independent: the precision reaches {reach} "
                f"spacings of {step:g}. Use overlap={reach * step:.7g} or more, or leave it out."
            )
        if size is not None and size < step * (1 - 1e-6):
            raise ValueError(
                f"submap_size is in the units of x and must be at least the spacing, {step:g}, not {size}."
            )
        width, shared = self._lattices[finest].size // length, min(shared, length)
        lines = max(width, _LEAST_NODES // width, 4 * shared) if size is None else min(round(size / step), length)
        while True:
            strips = Strips(self._lattices, self._fields, finest, axis, lines, shared)
            stride, kept = plan_messages(strips.shared_sizes(), limit)
            if (needed := strips.solve_bytes() + kept) <= limit:
                return strips, stride
            if size is not None or lines <= 2 * shared:
                raise MapSizeError(
                    f"Submaps of {lines + shared:,} x {width:,} nodes would take about {format_bytes(needed)}, and the "
                    f"memory limit is {format_bytes(limit)}. Use a spacing wider than {step:g}"
                    f"{'' if size is None else ' or another submap_size'}, or raise the limit."
                )
            lines //= 2
