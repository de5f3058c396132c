"""Pictures of maps, as Matplotlib figures."""

from .fields import default_bounds, map_figure
from .magnetic import magnetic_figure
from .occupancy import occupancy_figure

__all__ = ["default_bounds", "magnetic_figure", "map_figure", "occupancy_figure"]
