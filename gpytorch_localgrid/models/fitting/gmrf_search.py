"""Learn a GMRF's hyperparameters by its exact marginal likelihood, and lay out its lattice."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.means import ConstantMean, LinearMean

from ...spde.elements import Domain
from ...spde.fields import Field, terms_of
from ...spde.lattice_domain import LatticeDomain
from ...spde.mesh import MeshDomain
from ...spde.spacing import longest_length
from ..gmrf.fields import fields_by_output, lengths_of, widths_of
from ..gmrf.gmrf import GMRF
from .anisotropy import ShapePrior, likely_aspect
from .free_parameters import LEAST_NOISE, Free, FreeModules, flat
from .gmrf_layout import Layout
from .gmrf_newton import Limits, Newton, covariance_parameters
from .starting import SEVERAL_STARTS, central_extent, project_trend, start_mean

# Most steps are taken on a small part of the data. Each stage: its nodes, its measurements, and its steps.
_FIRST, _LAST = (15_000, 30_000, 30), (250_000, 500_000, 3)
# A step that should gain less log likelihood than this per measurement is the last. The final one must be small: the
# coarser fields, which decide the map in wide gaps, move the likelihood by little however many measurements there are.
_TOLERANCE, _FINAL_TOLERANCE = 3e-4, 2e-5
# A regional field's lengthscale as a share of the area's extent, and at least over that of the next field.
_REGIONAL, _LEAST_STRETCH = 0.25, 4
_ROOM = 0.6  # the share of the memory limit up to which there is room for it
# Where a search starts: its lengthscales over the usual ones, and its noise over the values' variance.
_STARTS = (1.0, 0.05), (0.3, 0.005), (3.0, 0.5)
_NOISE_UNIT = 2.0  # the longest step in the logarithm of the noise, which may have far to fall


class _Stage(NamedTuple):
    domain: Domain
    loss: float
    saw_all: bool


class GMRFSearch:
    """Starting values from the data, and then Newton's method. It changes the copies in `model`, not the map.

    Args:
        nested: the kernel is the library's own sum of fields, to be fitted as geostatisticians nest structures. All
            get one shape, and a large survey may get a further, regional field, which is added to the map's kernel too.
    """

    def __init__(
        self, gp: GMRF, model: FreeModules, rng: np.random.Generator, on_step: Callable[[], object], nested: bool
    ) -> None:
        # The last step is not checked, which is only safe for a mean that is linear in its parameters.
        for free in model.learned:
            if free.path.startswith("mean") and type(free.owner) not in (ConstantMean, LinearMean):
                raise ValueError(
                    f"fit learns a GMRF's constant or linear mean, and not {free.path}. Freeze that with "
                    "requires_grad_(False), or train an ExactGP with a GMRFKernel."
                )
        self.gp, self.model, self.rng, self.on_step, self.nested = gp, model, rng, on_step, nested
        self.terms, self.sample = terms_of(model.modules["kernel"]), rng.permutation(len(model.data.x))[:50_000]
        self.extent = central_extent(model.data, self.sample)
        mesh = gp._domain if isinstance(gp._domain, MeshDomain) else None
        self.layout = Layout(model.data.x, gp._options, mesh, gp.memory_limit, self._first_aspect())
        model.shape_prior = ShapePrior.of(self.layout.aspect, model.data.y)

    def begin(self, like: "GMRFSearch | None" = None) -> float:
        """Fit to a part of the data. Returns minus its log likelihood per measurement, to compare kernels by.

        Args:
            like: a search to start from, which has begun on modules that differ only in their smoothness.
        """
        self._unproject = project_trend(self.model, self.layout.aspect, self.gp._options.period)
        self.variance = start_mean(self.model, self.sample, self.extent)
        several = not like and len(self.model.data.x) <= SEVERAL_STARTS and self.model.with_role("lengthscale")
        ends = []
        for stretch, noise_share in _STARTS if several else _STARTS[:1]:
            self._start(stretch, noise_share)
            if like:
                self._start_like(like)
            ends.append((self._minimise(*_FIRST, last=False), self.model.values()))
        self._stage, values = min(ends, key=lambda end: end[0].loss)
        self.model.restore(values)
        return self._stage.loss

    def finish(self) -> Domain:
        """Returns the nodes that the fit belongs to."""
        stage, rounds = self._stage, 2 * bool(self.model.learned)
        while rounds and self.layout.adapt(self._fields(), self._low_noise()):
            stage, rounds = self._minimise(*_FIRST, last=False), rounds - 1
        if not stage.saw_all:
            self._add_regional_field()
            stage = self._minimise(*_LAST, last=True)
        self._unproject()
        return stage.domain

    def _add_regional_field(self) -> None:
        """If the area is far larger than the longest field, one more carries the map across wide gaps.

        Its size is held: the likelihood, which most measurements' near neighbours decide, would shorten it.
        """
        stretch = _REGIONAL * (self.extent / widths_of(self._fields())[-1]).max()
        if not self.nested or len(self.terms) != 2 or stretch < _LEAST_STRETCH or len(self.extent) == 1:
            return
        if self.layout.memory_share > _ROOM:
            return
        last = [free for free in self.model.learned if free.path.startswith("kernel.kernels.1.")]
        term, added = copy.deepcopy((self.model.modules["kernel"].kernels[1], last))  # type: ignore[index]
        for free in added:
            free.set(free.value * {"lengthscale": stretch, "outputscale": 0.5}.get(free.role, 1))
        self.model.learned += [free._replace(path=free.path.replace(".1.", ".2.", 1)) for free in added]
        self.model.modules["kernel"].kernels.append(term)  # type: ignore[union-attr, operator]
        self.gp.covar_module.kernels.append(copy.deepcopy(self.gp.covar_module.kernels[1]))
        self.terms = terms_of(self.model.modules["kernel"])

    def _minimise(self, nodes: int, points: int, steps: int, last: bool) -> _Stage:
        domain = self._domain()  # which may widen the cells
        if not self.model.learned:
            return _Stage(domain, 0.0, True)
        rows = np.sort(self.rng.permutation(self.layout.rows_on(nodes, 3 if last else 2))[:points])
        saw_all = len(rows) == len(self.model.data.x)
        tolerance = 0.05 + len(rows) * (_FINAL_TOLERANCE if saw_all or last else _TOLERANCE)
        while True:
            built, newton = lengths_of(self._fields()), Newton(self.model, domain, rows, self.on_step, self.nested)
            for _ in newton.steps(self._limits(domain), tolerance, steps):
                # The padding and the coarser cells follow the lengthscales, so they are made again if those go far.
                moved, steps = lengths_of(self._fields()) / built, steps - 1
                if not (last or self.layout.mesh) and (moved.max() > 2.3 or moved.min() < 1 / 3):
                    break
            else:
                steps = steps - 1 if not last and self._held_by_its_cells(domain) else 0
            if not steps:
                return _Stage(domain, newton.value / len(rows), saw_all)
            domain = self._domain()

    def _held_by_its_cells(self, domain: Domain) -> bool:
        """Whether a coarser field's lengthscale has fallen to one of its cells, and those could be narrower."""
        at_bound = any(self.model.on_bound(free, upper=False).any() for free in self.model.with_role("lengthscale"))
        return at_bound and getattr(domain, "multiples", None) != getattr(self._domain(), "multiples", None)

    @torch.no_grad()
    def _fields(self) -> list[list[Field]]:
        return fields_by_output(self.model.modules["kernel"], self.model.data.y.shape[1])

    @torch.no_grad()
    def _low_noise(self) -> list[float]:
        """Of each output: the variance that nine in ten measurements exceed."""
        data = self.model.data
        noise = self.model.noise(torch.from_numpy(self.sample).to(data.x.device)).cpu().numpy()
        return np.quantile(np.broadcast_to(noise, (len(self.sample), data.y.shape[1])), 0.1, axis=0).tolist()

    def _domain(self) -> Domain:
        learned = [bool(self._own(term, "lengthscale")) for term, _ in self.terms]
        return self.layout.domain(self._fields(), self.finest, learned)

    def _own(self, module: Any, role: str) -> list[Free]:
        return [free for free in self.model.learned if free.owner is module and free.role == role]

    def _first_aspect(self) -> np.ndarray:
        if not any(self._own(term, "lengthscale") for term, _ in self.terms):
            return (widths := widths_of(self._fields()).min(0)) / widths.max()
        if any(term.ard_num_dims != 2 for term, _ in self.terms):
            return np.ones(len(self.extent))
        x, y = (values.cpu().numpy()[self.sample[:20_000]] for values in self.model.data[:2])
        return likely_aspect(x, y, self.extent)

    @torch.no_grad()
    def _start(self, stretch: float, noise_share: float) -> None:
        """Lengthscales from a few cells up to a part of the area, with the variance mostly in the longer ones."""
        count, shortest = len(self.terms), 8 * self.layout.steps
        reach = max((self.extent / shortest).max() / (8 if count < 3 else 4), 4 ** (count - 1))
        shares = np.minimum(4.0 ** np.arange(count), 4) / (4 * count - 3)
        for number, (term, scales) in enumerate(self.terms):
            lengths = stretch * shortest * reach ** (number / (count - 1) if count > 1 else 0.5)
            for free in self._own(term, "angle"):
                free.set(0 * free.value)
                lengths = lengths * [1.1, 0.9]  # a circle has no direction to turn
            for free in self._own(term, "lengthscale"):
                free.set(free.shaped(lengths))
            for free in [free for scale in scales for free in self._own(scale, "outputscale")][-1:]:
                present = np.array([fields[number].variance.item() for fields in self._fields()])
                free.set(free.value * free.shaped(shares[number] * self.variance / present))
        for free in self.model.with_role("noise"):
            free.set(free.shaped(noise_share * self.variance, torch.min))
        self.finest = int((widths_of(self._fields()) / self.layout.steps).prod(1).argmin())

    def _start_like(self, other: "GMRFSearch") -> None:
        """A smoother field has about the same correlations at a shorter lengthscale."""
        for mine, theirs in zip(covariance_parameters(self.model), covariance_parameters(other.model), strict=True):
            owners: Any = (theirs.owner, mine.owner)
            mine.set(theirs.value * ((owners[0].nu / owners[1].nu) ** 0.75 if mine.role == "lengthscale" else 1))
        self.finest = other.finest

    def _limits(self, domain: Domain) -> Limits:
        lows, highs, units = [], [], []
        for free in covariance_parameters(self.model):
            least, most, unit = -math.inf if not free.positive else 0.0, math.inf, 1.0
            if free.role == "lengthscale":
                least, most = self._length_limits(domain, [term for term, _ in self.terms].index(free.owner))
            elif free.role == "noise":
                least, most, unit = LEAST_NOISE * self.variance, 10 * self.variance, _NOISE_UNIT
            low, high = self.model.range_of(free, least, most)
            lows.append(low)
            highs.append(high)
            units.append(free.shaped(unit))
        return Limits(flat(lows), flat(highs), flat(units))

    def _length_limits(self, domain: Domain, number: int) -> tuple[Any, Any]:
        """Between one cell, and what the area can show or rounding allows."""
        steps = self.layout.steps
        cell, cells = steps, 2 * (self.extent / steps).max()
        if isinstance(domain, LatticeDomain):
            cell = steps * domain.multiples[number]
            cells = min(cells, min(domain.multiples[number]) * longest_length(self._fields()[0][number]))
        return cell, np.maximum(cells * steps, 2 * cell)
