"""What the three modules ask of their learning rates, their parameters and their trainer."""

import math
from numbers import Real
from typing import Any

import pytorch_lightning as pl
from torch import nn


def read_rates(**rates: Any) -> dict[str, Any]:
    """As Python's numbers, since NumPy's would keep a checkpoint from loading with ``weights_only=True``."""
    for name, rate in rates.items():
        if not isinstance(rate, Real) or not 0 <= float(rate) < math.inf:
            raise ValueError(f"{name} must be a finite number that is not negative, not {rate!r}.")
    return {name: float(rate) for name, rate in rates.items()}


def check_network(network: Any, name: str) -> None:
    if not isinstance(network, nn.Module | None):
        raise TypeError(f"{name} must be a torch.nn.Module or None, not a {type(network).__name__}.")


def check_trainer(trainer: pl.Trainer) -> None:
    """For `setup`, which comes before the Trainer moves the parameters to its device and rounds them."""
    if trainer.strategy.root_device.type == "mps":
        raise ValueError(
            "Maps and filters compute in float64, which Apple's MPS does not have. The Trainer chooses MPS by default "
            'on Apple silicon, so pass it accelerator="cpu".'
        )
    if trainer.precision in ("16-true", "bf16-true"):
        raise ValueError(f"precision={trainer.precision!r} would round positions to 16 bits. Use 32-true or 64-true.")


def is_trainable(module: nn.Module | None) -> bool:
    return module is not None and any(parameter.requires_grad for parameter in module.parameters())


def check_trainable(module: nn.Module) -> None:
    if not is_trainable(module):
        raise ValueError("There is nothing to train: no parameter requires gradients.")
