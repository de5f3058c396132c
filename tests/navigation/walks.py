import torch

import gpytorch_localgrid as lg
from gpytorch_localgrid.navigation.slam.simulation import simulate_walk

STD = {"position_std": [0.02, 0.02, 0.004], "rotation_std": [0.0006, 0.0006, 0.003]}
FIELD = {"lengthscale": 1.0, "signal_std": 1.0, "noise_std": 0.1}


def walk(path, seed=0, **options):
    return simulate_walk(path, seed, **(STD | options))


def new_slam(**options):
    """With the values that `walk` simulates."""
    return lg.MagneticSLAM.from_log(torch.zeros(1, 3), None, torch.zeros(1, 3), **(FIELD | STD | options))


def error(positions, truth):
    return (positions - truth.positions).square().sum(1).mean().sqrt().item()


def surprise(run, truth):
    """The squared Mahalanobis distance of each true position after the first."""
    errors = (run.positions - truth.positions)[1:]
    return (errors * torch.linalg.solve(run.covariances[1:, :3, :3], errors)).sum(1)
