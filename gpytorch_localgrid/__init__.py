"""Gaussian-process maps of any size: the exact GP's answer at a constant cost per measurement.

The public interface is ``__all__``, and that of ``fusion``, ``lightning``, ``botorch`` and ``distributed``.
The rest is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._errors import AccuracyWarning, MapSizeError

if TYPE_CHECKING:
    from .io.geo.coordinates import Coordinates
    from .io.map_file import load, save, updating
    from .kernels.curl_free_kernel import CurlFreeKernel
    from .kernels.gmrf_kernel import GMRFKernel
    from .kernels.graph_kernel import GraphKernel
    from .kernels.local_grid_kernel import LocalGridKernel
    from .likelihoods.noisy_input import NoisyInputLikelihood
    from .models.arrays.calibration import MagnetometerCalibration, calibrate_magnetometers
    from .models.arrays.geometry import sensor_positions
    from .models.arrays.noisy_input_gp import NoisyInputGP
    from .models.coupled.magnetic_field_gp import MagneticFieldGP
    from .models.coupled.noisy_input_map import NoisyInputMap
    from .models.fitting.fit import fit
    from .models.gmrf.gmrf import GMRF
    from .models.local_grid_gp import LocalGridGP
    from .models.occupancy.ifom import IFOM
    from .models.occupancy.occupancy_gp import OccupancyGP
    from .models.pitc.online_pitc import OnlinePITC
    from .navigation.gp_localize import GPLocalize
    from .navigation.graph_motion import GraphMotion
    from .navigation.motion import IncrementMotion, OdometryMotion
    from .navigation.pose_motion import PoseMotion
    from .navigation.slam.magnetic_slam import MagneticSLAM
    from .navigation.surveyed import SurveyedObservation
    from .occupancy.raster import CellState, Frontier, OccupancyGrid
    from .occupancy.sensor import SensorModel
    from .operators.block_tridiagonal import BlockTridiagonalLinearOperator
    from .operators.kronecker_toeplitz import KroneckerToeplitzLinearOperator
    from .operators.local_support import LocalSupportLinearOperator
    from .solvers.local_prediction import LocalPrediction
    from .spde.matern import WhittleMaternKernel

__version__ = "0.1.0"
__all__ = [
    "GMRF",
    "IFOM",
    "AccuracyWarning",
    "BlockTridiagonalLinearOperator",
    "CellState",
    "Coordinates",
    "CurlFreeKernel",
    "Frontier",
    "GMRFKernel",
    "GPLocalize",
    "GraphKernel",
    "GraphMotion",
    "IncrementMotion",
    "KroneckerToeplitzLinearOperator",
    "LocalGridGP",
    "LocalGridKernel",
    "LocalPrediction",
    "LocalSupportLinearOperator",
    "MagneticFieldGP",
    "MagneticSLAM",
    "MagnetometerCalibration",
    "MapSizeError",
    "NoisyInputGP",
    "NoisyInputLikelihood",
    "NoisyInputMap",
    "OccupancyGP",
    "OccupancyGrid",
    "OdometryMotion",
    "OnlinePITC",
    "PoseMotion",
    "SensorModel",
    "SurveyedObservation",
    "WhittleMaternKernel",
    "calibrate_magnetometers",
    "fit",
    "load",
    "save",
    "sensor_positions",
    "updating",
]

# Imported on first use, so that `localgrid --help` does not wait for torch.
_HOMES = {
    "BlockTridiagonalLinearOperator": ".operators.block_tridiagonal",
    "KroneckerToeplitzLinearOperator": ".operators.kronecker_toeplitz",
    "LocalSupportLinearOperator": ".operators.local_support",
    "LocalGridKernel": ".kernels.local_grid_kernel",
    "LocalGridGP": ".models.local_grid_gp",
    "LocalPrediction": ".solvers.local_prediction",
    "GMRF": ".models.gmrf.gmrf",
    "GMRFKernel": ".kernels.gmrf_kernel",
    "WhittleMaternKernel": ".spde.matern",
    "IFOM": ".models.occupancy.ifom",
    "NoisyInputGP": ".models.arrays.noisy_input_gp",
    "NoisyInputLikelihood": ".likelihoods.noisy_input",
    "OccupancyGP": ".models.occupancy.occupancy_gp",
    "OccupancyGrid": ".occupancy.raster",
    "CellState": ".occupancy.raster",
    "Frontier": ".occupancy.raster",
    "SensorModel": ".occupancy.sensor",
    "MagneticFieldGP": ".models.coupled.magnetic_field_gp",
    "NoisyInputMap": ".models.coupled.noisy_input_map",
    "CurlFreeKernel": ".kernels.curl_free_kernel",
    "MagnetometerCalibration": ".models.arrays.calibration",
    "calibrate_magnetometers": ".models.arrays.calibration",
    "sensor_positions": ".models.arrays.geometry",
    "OnlinePITC": ".models.pitc.online_pitc",
    "GPLocalize": ".navigation.gp_localize",
    "OdometryMotion": ".navigation.motion",
    "IncrementMotion": ".navigation.motion",
    "GraphKernel": ".kernels.graph_kernel",
    "GraphMotion": ".navigation.graph_motion",
    "MagneticSLAM": ".navigation.slam.magnetic_slam",
    "PoseMotion": ".navigation.pose_motion",
    "SurveyedObservation": ".navigation.surveyed",
    "fit": ".models.fitting.fit",
    "load": ".io.map_file",
    "save": ".io.map_file",
    "updating": ".io.map_file",
    "Coordinates": ".io.geo.coordinates",
}


def __getattr__(name: str) -> Any:
    if name in ("botorch", "distributed", "fusion", "lightning"):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES[name], __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
