"""What a map holds once it has data: its fixed hyperparameters, and one field per output."""

from collections.abc import Iterable
from operator import attrgetter, lt
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ..grid.profile import KernelProfile
from ..solvers.local_prediction import LocalPrediction
from . import lattice_checks, stored
from .field import FARTHEST, Field, choose_steps
from .hyperparameters import (
    Hyperparameters,
    Modules,
    about_mean,
    differences,
    float64_copy,
    mean_values,
    measurement_noise,
    show,
)
from .inputs import Batch
from .map_content import MapContent, check_mergeable
from .readings import Reading

_TRACKER = attrgetter("tracker")


class Content(MapContent):
    field_type = Field

    def __init__(
        self,
        modules: Modules,
        dims: int,
        outputs: int,
        prediction: LocalPrediction | None,
        device: torch.device,
        spacing: float | None = None,
        steps: list[np.ndarray] | None = None,
    ) -> None:
        super().__init__(Hyperparameters(*modules, outputs), dims, outputs, device)
        self.fields: list[Field] = []
        for output in range(outputs):
            profile = KernelProfile(self.fixed.kernel, dims, output)
            noise = self.fixed.noise[output] if self.fixed.noise else None
            lattice = steps[output] if steps else choose_steps(profile, noise, spacing, prediction)
            self.fields.append(self.field_type(profile, lattice, prediction, device))
        self._finest: list[float] = np.min([field.basis.steps for field in self.fields], 0).tolist()
        self._farthest = [FARTHEST * step for step in self._finest]

    @property
    def nbytes(self) -> int:
        return sum(field.store.nbytes for field in self.fields)

    def check_batch(self, batch: Batch, memory_limit: float) -> None:
        lattice_checks.check_coordinates(batch, self._finest)
        self.warn_if_coarse(batch.low, batch.high, batch.resolution, query=False)
        extent, share = np.subtract(batch.high, batch.low), max(memory_limit - self.nbytes, 0) / len(self.fields)
        self._check_room(sum(field.store.growth(batch.x, extent, share) for field in self.fields), memory_limit)

    def _check_room(self, growth: float, memory_limit: float) -> None:
        lattice_checks.check_room(self.nbytes, growth, memory_limit, self.fields[0].basis.profile.lengths)

    def warn_if_coarse(self, low: list[float], high: list[float], resolution: float, *, query: bool) -> None:
        lattice_checks.warn_if_coarse(low, high, resolution, self._finest, self if query else None)

    def add(self, batch: Batch) -> None:
        x, y, fixed = batch.x, batch.y, self.fixed
        if batch.noise is None and fixed.noise:
            noises = [y.new_full((1,), value).expand(len(y)) for value in fixed.noise]
        else:
            noises = list(measurement_noise(fixed.likelihood, batch.noise).unbind(1))
        if fixed.constants is None:
            y = about_mean(fixed.mean, x, y)
        for output, field in enumerate(self.fields):
            field.add(x, y[:, output], fixed.constants[output] if fixed.constants else 0.0, noises[output])
        self.count_in(len(x), batch.low, batch.high)

    def tracks(self, x: list[float]) -> bool:
        """Whether this point can take the shortcuts `add_point` and `read_point`."""
        if len(x) != self.dims or not (self.fixed.constants and self.fixed.noise):
            return False
        return all(map(lt, map(abs, x), self._farthest)) and all(map(_TRACKER, self.fields))

    def has_room_for_point(self, memory_limit: float) -> bool:
        return sum([field.store.nbytes + field.store.point_bytes for field in self.fields]) <= memory_limit

    def read_point(self, x: list[float]) -> list[Reading]:
        assert self.fixed.constants
        return [
            field.read_point(x, constant) for field, constant in zip(self.fields, self.fixed.constants, strict=True)
        ]

    def add_point(self, x: list[float], y: list[float], noise: float | None) -> None:
        assert self.fixed.constants and self.fixed.noise
        for field, value, constant, default in zip(self.fields, y, self.fixed.constants, self.fixed.noise, strict=True):
            field.add_point(x, value - constant, noise or default)
        self.count_in(1, x, x)

    def with_prior_mean(self, x: Tensor, parts: list[Tensor]) -> Tensor:
        """The outputs' means as (n, outputs)."""
        constants = self.fixed.constants
        return torch.stack(parts, 1) + (x.new_tensor(constants) if constants else mean_values(self.fixed.mean, x))

    def has_lengths_of(self, kernel: nn.Module) -> bool:
        """Whether this lattice would suit that kernel."""
        profiles = (KernelProfile(float64_copy(kernel), self.dims, output) for output in range(self.outputs))
        return all(
            np.allclose(profile.lengths, field.basis.profile.lengths, rtol=1e-3, atol=0)
            for profile, field in zip(profiles, self.fields, strict=True)
        )

    def check_merge(self, other: "Content", memory_limit: float) -> None:
        found = []
        if not (self.fixed.constants and other.fixed.constants):
            found += self.fixed.mean_differences(other.fixed)
        for mine, theirs in zip(self.fields, other.fields, strict=True):
            found += _field_differences(mine, theirs)
        check_mergeable(found, "kernel and spacing")
        pairs = zip(self.fields, other.fields, strict=True)
        self._check_room(sum(mine.store.merge_growth(theirs.store) for mine, theirs in pairs), memory_limit)

    def merge(self, other: "Content") -> None:
        mine, theirs = self.fixed.constants, other.fixed.constants
        for output, field in enumerate(self.fields):
            field.merge(other.fields[output], theirs[output] - mine[output] if mine and theirs else 0.0)
        self.count_in(other.count, other.low, other.high)

    def move(self, device: torch.device) -> None:
        if device != self.device:
            self.device = device
            self.fixed.move(device)
            for field in self.fields:
                field.move(device)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        return self.counts() | {"outputs": self.outputs}, numbered(field.state() for field in self.fields)

    @classmethod
    def restored(
        cls,
        modules: Modules,
        prediction: LocalPrediction | None,
        device: torch.device,
        summary: dict[str, Any],
        tensors: dict[str, Tensor],
    ) -> Self:
        dims, held = stored.whole(len(summary["low"]), "number of dimensions", 1, 3), _fields_in(tensors)
        outputs = range(stored.whole(summary["outputs"], "number of outputs", max(held, 1), held))
        steps = [stored.steps(tensors, f"{output}.steps", dims) for output in outputs]
        kernel = float64_copy(modules[0])
        for output in outputs:
            profile = KernelProfile(kernel, dims, output)
            stored.check_spacing(
                steps[output] / profile.lengths, 0.29 if profile.is_gaussian and not prediction else 0.01
            )
        content = cls(modules, dims, len(outputs), prediction, device, steps=steps)
        for output, field in enumerate(content.fields):
            field.restore(with_number(tensors, output))
        content.restore_counts(summary)
        return content


def numbered(states: Iterable[dict[str, Tensor]]) -> dict[str, Tensor]:
    """The tensors of several fields, each under its field's number."""
    return {f"{number}.{name}": tensor for number, state in enumerate(states) for name, tensor in state.items()}


def with_number(tensors: dict[str, Tensor], number: int) -> dict[str, Tensor]:
    """One field's part of what was `numbered`."""
    prefix = f"{number}."
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}


def _fields_in(tensors: dict[str, Tensor]) -> int:
    return sum(name.endswith(".steps") for name in tensors)


def _field_differences(one: Field, other: Field) -> list[str]:
    """Kernels are compared by what they compute, so that it does not matter how they were written."""
    mine, theirs = one.basis.profile, other.basis.profile
    if one.prediction != other.prediction:
        return [f"prediction ({one.prediction} and {other.prediction})"]
    if one.basis.name != other.basis.name or not np.allclose(mine.shape, theirs.shape, rtol=0, atol=1e-5):
        written = differences(mine.kernel, theirs.kernel) if mine.name == theirs.name else []
        return written or [f"the kind of kernel ({mine.name} and {theirs.name})"]
    found = scale_differences(mine, theirs)
    if found and not mine.is_gaussian:  # the profile's lengths are then not the lengthscales that the user set
        return differences(mine.kernel, theirs.kernel) or found
    if not found and not np.array_equal(one.basis.steps, other.basis.steps):
        found.append(spacing_difference(one.basis.spacing, other.basis.spacing, one.basis.steps, other.basis.steps))
    return found


def spacing_difference(mine: float, theirs: float, my_steps: Any, their_steps: Any) -> str:
    if f"{mine:.3g}" == f"{theirs:.3g}":
        return f"the distance between nodes ({show(my_steps)} and {show(their_steps)})"
    return f"spacing ({mine:.3g} and {theirs:.3g} lengthscales)"


def scale_differences(mine: KernelProfile, theirs: KernelProfile) -> list[str]:
    pairs: dict[str, tuple[Any, Any]] = {
        "lengthscale": (mine.lengths, theirs.lengths),
        "outputscale": (mine.variance, theirs.variance),
    }
    return [
        f"{name} ({show(a)} and {show(b)})"
        for name, (a, b) in pairs.items()
        if not np.allclose(a, b, rtol=2e-6, atol=0)
    ]
