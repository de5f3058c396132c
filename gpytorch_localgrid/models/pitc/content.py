"""What an `OnlinePITC` holds once it has data, and its answers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ... import _undo
from ..._errors import MapSizeError, format_bytes, warn
from .. import inputs, stored
from ..hyperparameters import Hyperparameters, differences, measurement_noise, show_both
from ..map_content import MapContent, check_mergeable
from ..readings import BatchReading
from .belief import Belief, Recent
from .prior import SupportPrior
from .summary import Summary

# Beyond this, rounding in the sums is no longer small beside the prior's information, which is 1.
_MOST_INFORMATION = 1e13


def belief_bytes(fields: int, paths: int, support: Tensor, slice_size: int) -> int:
    """The sums, and an open slice at its longest."""
    size, dims = support.shape
    return 8 * (fields * paths * (size * size + size + 1) + (slice_size - 1) * (paths * dims + 2 * fields))


def check_room(fields: int, paths: int, support: Tensor, slice_size: int, memory_limit: float) -> None:
    if (needed := belief_bytes(fields, paths, support, slice_size)) > memory_limit:
        raise MapSizeError(
            f"The summaries would take about {format_bytes(needed)}, and memory_limit is {format_bytes(memory_limit)}. "
            "Use fewer support points or paths, or raise the limit."
        )


def check_stored(
    counts: dict[str, Any], tensors: dict[str, Tensor], support: Tensor, paths: int, slice_size: int
) -> None:
    """Before anything of the size that the settings claim is made."""
    fields, (size, dims) = stored.whole(counts["outputs"], "number of outputs", 1), support.shape
    stored.check_counts(counts, dims)
    for name, shape in {"information": (size, size), "vector": (size,), "misfit": ()}.items():
        stored.tensor(tensors, name, fields, paths, *shape)
    stored.tensor(tensors, "kernel", None, size, size)
    recent = stored.tensor(tensors, "points", paths, None, dims).shape[1]
    stored.whole(recent, "number of readings in the open slice", 0, slice_size - 1)
    for name in ("values", "noise"):
        stored.tensor(tensors, name, fields, recent, missing=True)
    check_room(fields, paths, support, slice_size, stored.machine_memory())


def as_readings(batch: inputs.Batch, likelihood: nn.Module) -> Recent:
    noise = measurement_noise(likelihood, batch.noise).expand(batch.y.shape)
    return Recent(batch.x if batch.x.dim() == 3 else batch.x[None], batch.y.T, noise.T)


class PITCContent(MapContent):
    """The fixed hyperparameters, the counts and the belief. Call what changes it outside inference mode."""

    def __init__(
        self, modules: Sequence[nn.Module], support: Tensor, slice_size: int, outputs: int, paths: int
    ) -> None:
        fixed = Hyperparameters(modules[0], modules[1], modules[2], outputs)
        super().__init__(fixed, support.shape[1], outputs, support.device)
        self.belief = Belief.empty(
            SupportPrior(self.fixed.kernel, self.fixed.mean, support), slice_size, outputs, paths
        )
        lengths = [getattr(part, "lengthscale", None) for part in self.fixed.kernel.modules()]
        self.finest = min((float(each.min()) for each in lengths if each is not None), default=torch.inf)

    @property
    def nbytes(self) -> int:
        belief = self.belief
        return belief_bytes(self.outputs, len(belief.recent.points), belief.prior.support, belief.slice_size)

    def add(self, batch: inputs.Batch) -> None:
        self.warn_if_coarse(batch.low + batch.high, batch.resolution)
        belief = self.belief.extended(as_readings(batch, self.fixed.likelihood))
        if not belief.log_likelihood.isfinite().all():
            raise ValueError("The kernel or the mean is not finite at these positions. Nothing was changed.")
        self._adopt(belief, len(batch.y), batch.low, batch.high)

    def merge(self, other: "PITCContent") -> None:
        mine, theirs = self.belief.prior, other.belief.prior
        if not torch.equal(mine.support.cpu(), theirs.support.cpu()):
            sizes = f"{len(mine.support):,} and {len(theirs.support):,} points"
            both = show_both(mine.support, theirs.support) if mine.support.shape == theirs.support.shape else sizes
            check_mergeable([f"their support sets ({both})"], "support set")
        faults = differences(self.fixed.kernel, other.fixed.kernel) + self.fixed.mean_differences(other.fixed)
        one, another = mine.support_covariance.cpu(), theirs.support_covariance.cpu()
        if not faults and (one - another).abs().max() > 1e-4 * one.abs().max():
            faults = [f"their kernels' values on the support set ({show_both(one, another)})"]
        check_mergeable(faults, "kernel and mean")
        self._adopt(self.belief.merged(self._rebuilt(mine, other.tensors())), other.count, other.low, other.high)

    def warn_if_coarse(self, coordinates: list[float], resolution: float) -> None:
        inputs.warn_if_coarse(max(map(abs, coordinates)), resolution, self.finest / 2)

    def move(self, device: torch.device) -> None:
        if device != self.device:
            self.fixed.move(device)
            with torch.inference_mode(False):
                prior = SupportPrior(self.fixed.kernel, self.fixed.mean, self.belief.prior.support.to(device))
                self.belief, self.device = self._rebuilt(prior, self.tensors()), device

    def counts(self) -> dict[str, Any]:
        return super().counts() | {"outputs": self.outputs}

    def tensors(self) -> dict[str, Tensor]:
        belief = self.belief
        parts = belief.summary._asdict() | belief.recent._asdict() | {"kernel": belief.prior.support_covariance}
        return {name: part.contiguous() for name, part in parts.items()}

    def restore(self, counts: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        own, kernel = self.belief.prior.support_covariance, tensors["kernel"].to(self.device)
        if own.shape != kernel.shape or (own - kernel).abs().max() > 1e-4 * own.abs().max():
            raise ValueError(stored.OTHER_KERNEL)
        self.belief = self._rebuilt(self.belief.prior, tensors)
        self.restore_counts(counts)

    def _rebuilt(self, prior: SupportPrior, tensors: dict[str, Tensor]) -> Belief:
        own = {name: part.to(prior.support.device, torch.float64, copy=True) for name, part in tensors.items()}
        summary, recent = Summary(*map(own.__getitem__, Summary._fields)), Recent(*map(own.__getitem__, Recent._fields))
        return Belief.of(prior, self.belief.slice_size, summary, recent)

    def _adopt(self, belief: Belief, count: int, low: list[float], high: list[float]) -> None:
        before, after = (float(each.summary.information.diagonal(0, 2, 3).max()) for each in (self.belief, belief))
        if before <= _MOST_INFORMATION < after:
            warn(
                "Somewhere the data are so precise that float64 cannot hold them beside the prior, and answers "
                "elsewhere may be off. Raise the noise."
            )
        _undo.keep(vars(self))
        self.belief = belief
        self.count_in(count, low, high)


class PITCReading(BatchReading):
    """One field's answer at (paths, n, d) points, flattened."""

    def __init__(self, belief: Belief, points: Tensor, field: int, mean: Tensor, variance: Tensor) -> None:
        self._belief, self._points, self._field = belief, points, field
        self.mean, self._variance = mean.flatten(), variance.flatten()

    def variance(self) -> Tensor:
        return self._variance

    def covariances(self, sets: Tensor, width: int) -> Tensor:
        belief, (paths, count, _) = self._belief, self._points.shape
        if paths > 1:
            belief = belief.selected(sets[:, 0] // count)
        return belief.covariance(self._points.flatten(0, 1)[sets])[self._field, :, :, :width]
