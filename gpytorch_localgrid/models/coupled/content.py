"""What a `CoupledMap` holds once it has data: its fixed hyperparameters, and the fields that make up its outputs."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import _undo
from ...grid.basis import lattice_steps
from ...grid.derivatives import DerivativeBasis, FlatBasis
from ...grid.profile import KernelProfile
from ...likelihoods.noisy_input import NoisyInputLikelihood
from .. import lattice_checks, stored
from ..content import numbered, scale_differences, spacing_difference, with_number
from ..hyperparameters import Hyperparameters, Modules, float64_copy, mean_values
from ..inputs import Batch
from ..map_content import MapContent, check_mergeable
from ..readings import OpenReadings
from .field import CoupledField
from .pose_iteration import PoseIteration


class Design(NamedTuple):
    """What, besides the modules, decides a map's fields."""

    dims: int
    outputs: int
    gradient: bool  # whether the outputs are the gradient of the kernel's field
    lifted: bool  # whether a plane is mapped as part of a volume
    constant_std: float
    spacing: float


class CoupledContent(MapContent):
    """On a plane, the gradient's third component is a field of its own, unless shared errors tie it to the others."""

    def __init__(self, modules: Modules, design: Design, device: torch.device, steps: np.ndarray | None = None) -> None:
        super().__init__(Hyperparameters(*modules, 1), design.dims, design.outputs, device)
        self.design = design
        self.profile = profile = KernelProfile(self.fixed.kernel, self.dims)
        across = float(np.exp(np.log(profile.lengths).mean()))  # the lengthscale across a plane
        lattice = lattice_steps(profile, design.spacing) if steps is None else steps
        if design.lifted:
            bases: list[DerivativeBasis] = [FlatBasis(profile, lattice, across, 4)]
        else:
            bases = [DerivativeBasis(profile, lattice, design.gradient, 1 + design.gradient * self.dims)]
        if design.outputs > bases[0].outputs:
            bases.append(DerivativeBasis(profile.changed(variance=profile.variance / across**2), lattice, False, 2))
        scale = math.sqrt(profile.variance) / (across if design.gradient else 1.0)
        self.fields = [CoupledField(basis, scale, design.constant_std, device) for basis in bases]
        self.iteration: PoseIteration | None = None
        if isinstance(likelihood := self.fixed.likelihood, NoisyInputLikelihood):
            self.iteration = PoseIteration(self.fields[0], likelihood.shared, self.placed, self.mean_slopes)
        self.readings = OpenReadings()

    @property
    def nbytes(self) -> int:
        return sum(field.store.nbytes for field in self.fields)

    @property
    def steps(self) -> list[float]:
        return self.fields[0].basis.steps[: self.dims].tolist()

    def outgrown(self) -> CoupledField | None:
        """The first field whose data are denser or more precise than its lattice resolves."""
        return next((field for field in self.fields if field.outgrown), None)

    def placed(self, x: Tensor) -> Tensor:
        """In the fields' space."""
        basis = self.fields[0].basis
        return torch.cat([x, torch.full_like(x[..., :1], basis.level)], -1) if isinstance(basis, FlatBasis) else x

    def mean_slopes(self, x: Tensor) -> Tensor:
        """(n, 1, d), of the prior mean."""
        if self.fixed.constants:
            return torch.zeros_like(x[:, None])
        with torch.inference_mode(False), torch.enable_grad():
            at = x.detach().clone().requires_grad_()
            values = mean_values(self.fixed.mean, at)
            return (torch.autograd.grad(values.sum(), at)[0] if values.requires_grad else torch.zeros_like(x))[:, None]

    def check_batch(self, batch: Batch, memory_limit: float) -> None:
        lattice_checks.check_coordinates(batch, self.steps)
        lattice_checks.warn_if_coarse(batch.low, batch.high, batch.resolution, self.steps)
        x, share = self.placed(batch.x), max(memory_limit - self.nbytes, 0) / len(self.fields)
        extent = np.pad(np.subtract(batch.high, batch.low), (0, self.design.lifted))
        growth = sum(field.store.growth(x, extent, share) for field in self.fields)
        lattice_checks.check_room(self.nbytes, growth, memory_limit, self.profile.lengths)

    def add(self, x: Tensor, y: Tensor, precision: Tensor) -> None:
        for field, values in zip(self.fields, y.split([field.outputs for field in self.fields], 1), strict=True):
            field.add(self.placed(x), values, precision)

    def merge(self, other: "CoupledContent", memory_limit: float) -> None:
        check_mergeable(self._differences(other), "settings")
        other._close()
        self._close()
        pairs = list(zip(self.fields, other.fields, strict=True))
        growth = sum(mine.store.merge_growth(theirs.store) for mine, theirs in pairs)
        lattice_checks.check_room(self.nbytes, growth, memory_limit, self.profile.lengths)
        self.readings.detach()
        for mine, theirs in pairs:
            mine.merge(theirs)
        self.count_in(other.count, other.low, other.high)

    def move(self, device: torch.device) -> None:
        if device != self.device:
            self.readings.detach()
            self._close()
            self.device = device
            self.fixed.move(device)
            for field in self.fields:
                field.move(device)

    def state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        self._close()
        return self.counts() | {"design": self.design._asdict()}, numbered(field.state() for field in self.fields)

    @classmethod
    def restored(
        cls, modules: Modules, device: torch.device, summary: dict[str, Any], tensors: dict[str, Tensor]
    ) -> "CoupledContent":
        design = Design(**summary["design"])
        steps = stored.steps(tensors, "0.steps", design.dims + design.lifted)
        stored.check_spacing(steps[: design.dims] / KernelProfile(float64_copy(modules[0]), design.dims).lengths, 0.3)
        content = cls(modules, design, device, steps)
        for number, field in enumerate(content.fields):
            field.restore(with_number(tensors, number))
        content.restore_counts(summary)
        return content

    def _close(self) -> None:
        if self.iteration:
            _undo.transaction(self.iteration.close)

    def _differences(self, other: "CoupledContent") -> list[str]:
        """The noise may differ: each measurement keeps its own."""
        if self.design.lifted != other.design.lifted:
            kinds = " and ".join(type(each.fixed.likelihood).__name__ for each in (self, other))
            return [f"their likelihood ({kinds}), which on a plane changes the lattice"]
        found = scale_differences(self.profile, other.profile)
        if not found and self.steps != other.steps:
            found.append(spacing_difference(self.design.spacing, other.design.spacing, self.steps, other.steps))
        return found + self.fixed.mean_differences(other.fixed)
