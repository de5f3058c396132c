"""What every map model has, whatever it keeps of its measurements."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor, nn

from .. import _undo
from .._errors import warn
from . import coordinate_systems, hyperparameters, inputs, stored
from .coordinate_systems import COORDINATES, FRAME
from .declared_units import Declared, agreed, combined
from .guards import atomic, exclusive
from .hyperparameters import Modules
from .lasting import LastingModule, lasting
from .map_content import MapContent

Held = TypeVar("Held", bound=MapContent)


class BaseMap(LastingModule, ABC, Generic[Held]):
    """What all maps share: the GPyTorch modules, the counts, and the way through `state_dict`."""

    _state_keys: frozenset[str]  # those of its settings, which tell one kind of map from another
    _changing = ("_content",)
    _takes_active_dims = False
    _takes_pose_errors = False
    _has_default_mean = False
    _warned = False  # of measurements that require gradients

    def __init__(
        self,
        covar_module: gpytorch.kernels.Kernel,
        likelihood: gpytorch.likelihoods.Likelihood,
        mean_module: gpytorch.means.Mean | None,
        memory_limit: float,
    ) -> None:
        super().__init__()
        mean = gpytorch.means.ConstantMean() if mean_module is None else mean_module
        self._check_modules((covar_module, likelihood, mean))
        inputs.check_lattice_options(None, memory_limit)
        if mean_module is None and (like := next(covar_module.parameters(), None)) is not None:
            mean.to(like)
        self.covar_module, self.likelihood, self.mean_module = covar_module, likelihood, mean
        self.memory_limit = memory_limit
        self._has_default_mean = mean_module is None
        self.metadata: dict[str, Any] = {}
        self._content: Held | None = None
        self._skipped = 0
        self._incoming: tuple[dict[str, Any], list[tuple[Tensor, Tensor]]] | None = None
        self.register_load_state_dict_post_hook(_restore_content)

    @property
    @exclusive
    def num_points(self) -> int:
        """The number of measurements taken."""
        return self._content.count if self._content else 0

    @property
    @exclusive
    def num_skipped(self) -> int:
        """The number of rows left out under `skip_invalid=True`."""
        return self._skipped

    @property
    @exclusive
    def bounds(self) -> Tensor | None:
        """The least and the greatest coordinates measured, (2, d) in float64; None without data."""
        content = self._content
        if content is None:
            return None
        return torch.tensor([content.low, content.high], dtype=torch.float64, device=content.device)

    @property
    @exclusive
    def nbytes(self) -> int:
        """The bytes of the map's statistics, which are about those of its file."""
        return self._content.nbytes if self._content else 0

    @abstractmethod
    def update(self, x: Any, y: Any, noise: Any = None, *, skip_invalid: bool = False) -> Self: ...

    @abstractmethod
    def merge(self, other: Any) -> Self: ...

    @abstractmethod
    def solve(self, progress: Callable[[int, int], object] | None = None) -> Self: ...

    @atomic
    def reset(self) -> Self:
        """Forget all measurements, so that the hyperparameters can change. The options and `metadata` stay.

        Returns:
            The map itself.
        """
        self._content, self._skipped = None, 0
        return self

    def __call__(self, x: Any) -> MultivariateNormal:
        """The posterior at x. See `forward`."""
        return self.forward(x)

    @exclusive
    def get_extra_state(self) -> dict[str, Any]:
        """PyTorch's hook, by which `state_dict` holds a copy of the map besides the hyperparameters."""
        settings, tensors = self._state()
        copies = {name: tensor.clone() for name, tensor in tensors.items()}
        mean, kernel = hyperparameters.natural_values(self.mean_module), hyperparameters.options_of(self.covar_module)
        return {"settings": settings, "tensors": copies, "mean": mean, "kernel": kernel}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        """PyTorch's hook, by which `load_state_dict` replaces the map. A refused state changes nothing."""
        # The hyperparameters are loaded after this, so the map is rebuilt by a hook that runs after them.
        self._incoming = state, [(tensor, tensor.detach().clone()) for tensor in (*self.parameters(), *self.buffers())]

    @abstractmethod
    def _own_state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """JSON data, in which "content" is None for an empty map, and tensors."""

    @abstractmethod
    def _restore_own(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        """It changes nothing if it raises."""

    @classmethod
    def _from_saved(cls, modules: Sequence[nn.Module], settings: dict[str, Any]) -> Self:
        """An empty map to `_restore` into, given its kernel, likelihood and mean."""
        return cls(*modules)  # type: ignore[arg-type]

    def _state(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        settings, tensors = self._own_state()
        return settings | {"skipped": self._skipped, "metadata": copy.deepcopy(self.metadata)}, tensors

    @atomic
    def _restore(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        stored.whole(settings["skipped"], "number of skipped rows")
        stored.check_metadata(settings["metadata"])
        if (summary := settings["content"]) is not None:
            stored.check_counts(summary, len(summary["low"]))
        elif tensors.keys() - {"vertices", "triangles"}:  # a mesh is there before any data
            raise ValueError("The stored map is described as empty, but it holds sums.")
        self._restore_own(settings, tensors)
        self._skipped, self.metadata = settings["skipped"], copy.deepcopy(settings["metadata"])

    @atomic
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The statistics follow a change of device, but stay float64."""
        if self._content:
            _undo.on_failure(self._move_back, self._content.device, self._parameter_device())
        super()._apply(fn, recurse)
        if self._content:
            self._content.move(fn(torch.zeros(0, device=self._content.device)).device)
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if isinstance(constant := state_dict.get(f"{prefix}mean_module.raw_constant"), Tensor):
            self._size_default_mean(constant.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _size_default_mean(self, shape: torch.Size) -> None:
        """The default mean is one constant, until `fit` finds that each output needs its own."""
        mean: Any = self.mean_module
        if not (self._has_default_mean and type(mean) is gpytorch.means.ConstantMean) or len(shape) > 1:
            return
        if mean.raw_constant.requires_grad and mean.raw_constant.shape != shape:
            _undo.keep(vars(mean), mean._parameters)
            with lasting():
                mean.batch_shape, mean.raw_constant = (
                    shape,
                    nn.Parameter(mean.raw_constant.mean().expand(shape).clone()),
                )

    def _move_back(self, device: torch.device, parameter_device: torch.device) -> None:
        """After a move that stopped midway, as when the other device runs out of memory."""
        assert self._content
        super()._apply(lambda tensor: tensor.to(parameter_device))
        self._content.fixed.move(device)
        self._content.move(device)

    def _warn_if_tracked(self, *data: Any) -> None:
        """Once per map. The sums hold no graph, so a loss on later queries gets only a part of its gradient."""
        for values in data:
            if isinstance(values, Tensor) and values.requires_grad and torch.is_grad_enabled() and not self._warned:
                warn(
                    "These measurements require gradients, but a map keeps no graph, so none will reach them. If one "
                    "network makes both the measurements and the queries, its gradient is incomplete and can have the "
                    "wrong sign. To train it, use an ExactGP with a LocalGridKernel on the marginal likelihood. "
                    "Otherwise pass them with .detach(), or update under torch.no_grad().",
                    UserWarning,
                )
                self._warned = True

    def _gp_modules(self) -> Modules:
        return self.covar_module, self.likelihood, self.mean_module

    def _checked_modules(self) -> Modules:
        """They may have been replaced since the constructor checked them."""
        self._check_modules(modules := self._gp_modules())
        return modules

    def _check_modules(self, modules: Modules) -> None:
        hyperparameters.check_modules(
            *modules, active_dims=self._takes_active_dims, pose_errors=self._takes_pose_errors
        )

    def _shape(self) -> tuple[int | None, int | None]:
        """The numbers of input dimensions and outputs, as far as they are known."""
        if self._content:
            return self._content.dims, self._content.outputs
        outputs = hyperparameters.declared_outputs(*self._gp_modules())
        return hyperparameters.declared_dims(self.covar_module), outputs

    def _device(self) -> torch.device:
        return self._content.device if self._content else self._parameter_device()

    def _parameter_device(self) -> torch.device:
        return next((parameter.device for parameter in self.parameters()), torch.device("cpu"))

    def _checked_content(self) -> Held | None:
        if self._content:
            modules = self._modules
            self._content.fixed.check_unchanged(modules["covar_module"], modules["likelihood"], modules["mean_module"])
        return self._content

    def _content_to_merge(self, other: "BaseMap[Held]") -> Held | None:
        """The other map's, if it is of a kind and shape that can be added to this one, and in the same coordinates."""
        kind = next(kind for kind in type(self).__mro__ if "_state_keys" in vars(kind))
        if kind not in type(other).__mro__:
            raise TypeError(f"Only another {kind.__name__} can be merged, not a {type(other).__name__}.")
        if other is self:
            raise ValueError("Merging a map with itself would count every measurement twice.")
        if (theirs := other._checked_content()) is None:
            return None
        agreed([Declared.of(self, "the first map"), Declared.of(other, "the second map")])
        if self._content or COORDINATES in self.metadata:
            coordinate_systems.check_alike(self.metadata.get(COORDINATES), other.metadata.get(COORDINATES))
        coordinate_systems.check_frames(self.metadata.get(FRAME), other.metadata.get(FRAME))
        for name, mine, its in zip(("input dimensions", "outputs"), self._shape(), other._shape(), strict=True):
            if mine not in (None, its):
                raise ValueError(f"The maps cannot be merged: they have {mine} and {its} {name}.")
        return theirs

    def _note_merged(self, other: "BaseMap[Any]") -> Self:
        """The last step of a merge."""
        _undo.keep(self.metadata)
        self._skipped += other._skipped
        if other._content:
            self.metadata |= combined([Declared.of(self), Declared.of(other)])
        for key in (COORDINATES, FRAME):
            if other._content and other.metadata.get(key) and not self.metadata.get(key):
                self.metadata[key] = copy.deepcopy(other.metadata[key])
        return self

    def _read_batch(self, x: Any, y: Any, noise: Any, skip_invalid: bool) -> inputs.Batch:
        return inputs.read_batch(x, y, noise, *self._shape(), self._device(), skip_invalid)

    def _read_queries(self, x: Any) -> tuple[Tensor, Tensor, list[float], list[float]]:
        """x as (..., n, d), then flat and in float64 on the map's device, and its least and greatest coordinates."""
        x = inputs.as_points(inputs.as_tensor(x, "x"), self._shape()[0])
        points = x.flatten(0, -2).to(self._device(), torch.float64)
        low, high = inputs.column_ranges(points) if len(points) else ([], [])
        if not all(map(math.isfinite, low + high)):
            inputs.check_finite(points, "x")
        return x, points, low, high


@exclusive
def _restore_content(gp: nn.Module, incompatible_keys: object) -> None:
    assert isinstance(gp, BaseMap)
    if gp._incoming is None:
        return
    (state, before), gp._incoming = gp._incoming, None
    try:
        if state["settings"].keys() != gp._state_keys:
            raise ValueError(f"The stored map is of another kind than this {type(gp).__name__}.")
        if state["settings"]["content"] and not hyperparameters.has_values(gp.mean_module, state["mean"]):
            raise ValueError("The stored map was built with another mean than this model's.")
        if state["settings"]["content"] and state["kernel"] != (own := hyperparameters.options_of(gp.covar_module)):
            theirs = state["kernel"] or "no options"
            raise ValueError(f"The stored map was built with another kernel, of {theirs}, not {own or 'none'}.")
        gp._restore(state["settings"], state["tensors"])
    except BaseException:
        for tensor, old in before:
            tensor.data.copy_(old)
        raise


def shaped_like(mean: Tensor, x: Tensor, outputs: int) -> Tensor:
    return mean.reshape(x.shape[:-1] if outputs == 1 else (*x.shape[:-1], outputs)).to(x)
