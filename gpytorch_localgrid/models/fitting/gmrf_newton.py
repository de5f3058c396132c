"""Newton's method on a GMRF's marginal likelihood, on one set of nodes."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...spde.elements import Domain
from ...spde.fields import Field, fields_of
from ...spde.likelihood import Design, Likelihood
from ..hyperparameters import mean_values
from .free_parameters import Free, FreeModules, flat, raw_gradient, raw_values
from .gmrf_turns import one_shape, turns_of

_NUDGE = 1e-5
_LONGEST = 1.0  # a step, in each parameter's unit: a factor of e for one that is positive
# Curvature that is added in those units, so that what the data say nothing about stays where it is.
_DAMPING = 0.5


class Limits(NamedTuple):
    """For the covariance's free parameters, end to end and as they are searched."""

    low: np.ndarray
    high: np.ndarray
    unit: np.ndarray


class Newton:
    """On some rows of the data. The mean and the covariance are nearly independent, so each has a step of its own."""

    def __init__(
        self, model: FreeModules, domain: Domain, rows: np.ndarray, on_step: Callable[[], object], tied: bool
    ) -> None:
        """If `tied`, the rotated fields have one shape, and keep it."""
        self._model, self._domain, self._on_step = model, domain, on_step
        self._rows = torch.from_numpy(rows).to(model.data.x.device)
        self._x, self._y = model.mean_inputs[self._rows], model.data.y[self._rows]
        self._mean = [free for free in model.learned if free.path.startswith("mean")]
        self._free = covariance_parameters(model)
        self._turns = turns_of(self._free)
        self._searched, self._spread = one_shape(self._turns if tied else [], len(raw_values(self._free)))
        with torch.no_grad():
            points = domain.local(model.data.x[self._rows])
            self._designs = [Design(domain, points, fields) for fields, _ in self._covariances()]
        self.value = math.inf

    def steps(self, limits: Limits, tolerance: float, most: int) -> Iterator[None]:
        """Yields after each step but the last, which is not checked: the `most`-th, or one that should gain little.

        `tolerance` is in log likelihood.
        """
        self._go(limits, raw_values(self._free), raw_values(self._free))
        likelihoods, reach = self._evaluate(), _LONGEST / 2  # a step that fails costs a factorisation
        for left in reversed(range(most)):
            here, mean, before = raw_values(self._free), raw_values(self._mean), self.value
            unit = limits.unit.copy()
            for turn in self._turns:
                unit[turn.angle] = turn.unit()
            gradient, curvature, mean_step, mean_gain = self._derivatives(likelihoods, unit)
            while True:
                low, high = (((end - here) / unit).clip(-reach, reach) for end in (limits.low, limits.high))
                box, spread = (low[self._searched], high[self._searched]), self._spread
                step = spread @ _best_in_box(gradient @ spread, spread.T @ curvature @ spread, *box)
                expected = mean_gain - gradient @ step - step @ curvature @ step / 2
                self._go(limits, here, here + step * unit)
                _place(self._mean, mean + mean_step)
                if not (left and expected >= tolerance):
                    return
                likelihoods = []  # the old factors go before the new ones come
                try:
                    likelihoods = self._evaluate()
                except NotPSDError:
                    self.value = math.inf
                gain, length = before - self.value, np.abs(step[self._searched]).max(initial=0)
                reach = min(2 * reach, _LONGEST) if gain >= 0.4 * expected else length / 2.5
                if gain > 0:
                    break
                self.value, mean_step, mean_gain = before, mean_step / 3, mean_gain / 3
            yield

    def _go(self, limits: Limits, here: np.ndarray, there: np.ndarray) -> None:
        """Parameters that are not searched follow the others, wherever the limits stop those."""
        for turn in self._turns:
            turn.as_shear(here, there)
        _place(self._free, here + self._spread @ (there.clip(limits.low, limits.high) - here)[self._searched])

    def _covariances(self) -> list[tuple[list[Field], Tensor]]:
        """The fields and the noise of each output."""
        modules, noise = self._model.modules, self._model.noise(self._rows).expand(self._y.shape)
        return [
            ([self._domain.local_field(field) for field in fields_of(modules["kernel"], output)], own)
            for output, own in enumerate(noise.T)
        ]

    def _evaluate(self) -> list[Likelihood]:
        with torch.no_grad():
            errors = self._y - mean_values(self._model.modules["mean"], self._x)
        # Each output has a graph of its own, to go back through and free.
        likelihoods = [
            Likelihood(design, fields, errors[:, output], noise)
            for output, design in enumerate(self._designs)
            for fields, noise in [self._covariances()[output]]
        ]
        self.value = sum(each.value for each in likelihoods) + sum(term.item() for term in self._model.priors())
        self._on_step()
        return likelihoods

    def _derivatives(
        self, likelihoods: list[Likelihood], unit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The covariance's gradient and curvature in `unit`s, and the mean's own step with what it should gain."""
        self._model.modules.zero_grad()
        for likelihood in likelihoods:
            likelihood.backward()
        gradient = raw_gradient(self._free)
        here, nearby = raw_values(self._free), []
        with torch.no_grad():
            for nudge in np.diag(_NUDGE * unit):
                _place(self._free, here + nudge)
                nearby.append(self._covariances())
            _place(self._free, here)
        slopes, basis = self._mean_slopes()
        size, forms, pull = len(here), 0.0, 0.0
        for output, (likelihood, own) in enumerate(zip(likelihoods, slopes.unbind(1), strict=True)):
            changes = [likelihood.changes([each[output] for each in nearby]) / _NUDGE] if nearby else []
            forms = forms + likelihood.inverse_forms(torch.cat([*changes, own], 1)).cpu().numpy()
            pull = pull + (likelihood.scaled_errors @ own).cpu().numpy()
        forms = (np.asarray(forms) + np.asarray(forms).T) / 2

        slope, bend = self._prior_derivatives(self._mean, np.ones(len(basis)))
        pull = pull - slope @ basis
        step = np.linalg.lstsq(forms[size:, size:] + basis.T @ bend @ basis, pull, rcond=None)[0]
        slope, bend = self._prior_derivatives(self._free, unit)
        curvature = forms[:size, :size] / 2 + bend + _DAMPING * np.eye(size)
        return gradient * unit + slope, curvature, basis @ step, float(pull @ step) / 2

    def _mean_slopes(self) -> tuple[Tensor, np.ndarray]:
        """How the mean changes, (n, outputs, k), along each of k directions in its parameters, (parameters, k).

        The directions make the changes orthonormal: far from the origin, a slope and an offset are nearly the same.
        """
        if not self._mean:
            return self._y.new_zeros(*self._y.shape, 0), np.zeros((0, 0))
        values = mean_values(self._model.modules["mean"], self._x).expand(self._y.shape)
        probe = torch.zeros_like(values, requires_grad=True)
        pulled = torch.autograd.grad(values, [free.raw for free in self._mean], probe, create_graph=True)
        entries = torch.cat([part.flatten() for part in pulled])
        slopes = torch.stack(
            [torch.autograd.grad(entry, probe, retain_graph=True)[0].flatten() for entry in entries], 1
        )
        norms = slopes.norm(dim=0).clamp(min=1e-300)
        left, singular, right = torch.linalg.svd(slopes / norms, full_matrices=False)
        kept = singular > 1e-11 * singular[0]
        basis = right[kept].T / singular[kept] / norms[:, None]
        return left[:, kept].reshape(*self._y.shape, -1), basis.cpu().numpy()

    def _prior_derivatives(self, free: list[Free], unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of minus the log priors in `unit`s, and the positive part of their Hessian."""
        slope, bend, raws = np.zeros(len(unit)), np.zeros((len(unit),) * 2), [each.raw for each in free]
        total = sum(self._model.priors(), self._y.new_zeros(()))
        if total.requires_grad and raws:
            first = torch.autograd.grad(total, raws, create_graph=True, materialize_grads=True)
            entries = torch.cat([part.flatten() for part in first])
            slope = flat([entries])
            for row, entry in enumerate(entries if entries.requires_grad else []):
                bend[row] = flat(list(torch.autograd.grad(entry, raws, retain_graph=True, materialize_grads=True)))
        values, vectors = np.linalg.eigh(unit[:, None] * bend * unit)
        return slope * unit, vectors * values.clip(0) @ vectors.T


def covariance_parameters(model: FreeModules) -> list[Free]:
    return [free for free in model.learned if not free.path.startswith("mean")]


def _place(free: list[Free], vector: np.ndarray) -> None:
    for each, part in zip(free, torch.from_numpy(vector).split([each.raw.numel() for each in free]), strict=False):
        values = part.reshape(each.raw.shape).to(each.raw.device)
        low, high = (end.log() if each.positive else end for end in (each.low, each.high))
        each.raw.data.copy_(values.clamp(low, high))


def _best_in_box(gradient: np.ndarray, curvature: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The least of a quadratic within bounds."""
    if not len(gradient):
        return gradient
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(values.clip(_DAMPING / 2))
    bounds = low, np.maximum(high, low + 1e-12)
    return scipy.optimize.lsq_linear(roots[:, None] * vectors.T, -(gradient @ vectors) / roots, bounds, "bvls").x
