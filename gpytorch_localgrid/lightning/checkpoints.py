"""A map's modules as plain data, so that a checkpoint loads with ``weights_only=True`` and without being given them."""

import inspect
from typing import Any

from torch import Tensor, nn

from ..io import modules
from ..models.hyperparameters import float64_copy
from ..models.local_grid_gp import LocalGridGP


def takes_map(kind: type) -> bool:
    """False for a subclass that builds its own map, and so must not be handed a description of one."""
    arguments = inspect.signature(kind).parameters
    return "gp" in arguments or any(argument.kind is argument.VAR_POSITIONAL for argument in arguments.values())


def describe(gp: LocalGridGP, state: dict[str, Any]) -> dict[str, Any]:
    """The map's modules, with the values that they have in a `MapModule`'s state dict."""
    stored = float64_copy(nn.ModuleDict({name: getattr(gp, name) for name in modules.NAMES}))
    for name, parameter in stored.named_parameters("gp"):
        parameter.data.copy_(state.get(name, parameter.data))
    try:
        described = {name: modules.describe(module) for name, module in stored.items()}
    except (TypeError, ValueError):
        return {"modules": None}
    frozen = [name for name, parameter in gp.named_parameters() if not parameter.requires_grad]
    return {"modules": described, "frozen": frozen, "memory_limit": float(gp.memory_limit)}


def construct(description: dict[str, Any]) -> LocalGridGP:
    """An empty map with the described values, and without priors or constraints."""
    if not description.get("modules"):
        raise TypeError(
            "This checkpoint's map has a kernel or mean of your own, and a checkpoint stores no code. "
            "Pass load_from_checkpoint a gp= that is built the same way."
        )
    parts = (modules.rebuild(description["modules"][name]) for name in modules.NAMES)
    gp = LocalGridGP(*parts, memory_limit=description["memory_limit"])
    for name, parameter in gp.named_parameters():
        parameter.requires_grad_(name not in description["frozen"])
    return gp


def restate(state: dict[str, Any], description: dict[str, Any]) -> None:
    """Change a module's state dict to suit a constructed map: raw values mean nothing without their constraints."""
    for key in [key for key, value in state.items() if key.startswith("gp.") and isinstance(value, Tensor)]:
        del state[key]
    own = construct(description).state_dict(prefix="gp.")
    state.update({key: value for key, value in own.items() if isinstance(value, Tensor)})


def holds_parameters(state: dict[str, Any], module: nn.Module) -> bool:
    """False where a callback has put averaged weights in their place, which the module's map would not suit."""
    return all(
        name not in state or state[name].to(parameter.device).allclose(parameter, 0, 0, equal_nan=True)
        for name, parameter in module.named_parameters()
    )
