"""The choice between the two orders of elimination."""

import numpy as np

from ..operators.block_tridiagonal import LEAST_BLOCK
from .dissection import DissectionPlan
from .pattern import Pattern, Plan
from .strip import StripPlan

# A strip is eliminated one block after another, so a longer one is quicker as a tree.
_LONGEST_STRIP = 200 * LEAST_BLOCK


def is_strip(size: float, bandwidth: float) -> bool:
    return size <= _LONGEST_STRIP and bandwidth <= LEAST_BLOCK


def plan_for(pattern: Pattern, positions: np.ndarray, priority: np.ndarray | None = None) -> Plan:
    """Block-tridiagonal for chains and strips, and otherwise nested dissection. The arguments are `dissect`'s."""
    if pattern.size <= _LONGEST_STRIP and is_strip(pattern.size, (strip := StripPlan(pattern, positions)).bandwidth):
        return strip
    return DissectionPlan(pattern, positions, np.zeros(pattern.size) if priority is None else priority)
