"""Fuse sensors of different noise and resolution into one map, whole or as a chain of submaps.

The public interface is ``__all__``. The five methods take ``(sources, points, covar_module, mean_module)`` and return
an `Estimate`. The rest are the steps that they are made of, on dense Gaussians.
"""

from .bayes import correlated_fusion, naive_fusion
from .covariance_submaps import sub_gpbf
from .dense import gpbf, naive_gpbf
from .gaussians import CovarianceForm, Estimate, InformationForm
from .information_submaps import sub_gmrf_bf
from .lattice import gmrf_bf
from .sequential import sequential_mapping
from .updates import backward_update, forward_prediction, forward_update

__all__ = [
    "CovarianceForm",
    "Estimate",
    "InformationForm",
    "backward_update",
    "correlated_fusion",
    "forward_prediction",
    "forward_update",
    "gmrf_bf",
    "gpbf",
    "naive_fusion",
    "naive_gpbf",
    "sequential_mapping",
    "sub_gmrf_bf",
    "sub_gpbf",
]
