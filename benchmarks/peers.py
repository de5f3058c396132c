"""Other ways to a GP's mean and standard deviation, for the unit RBF kernel."""

import gpytorch
import numpy as np
import torch
from common import mean_and_std, noise_model, unit_kernel
from scipy.spatial import KDTree


class DenseGP(gpytorch.models.ExactGP):
    def __init__(self, x, y, noise, kernel=None):
        super().__init__(x, y, noise_model(noise))
        self.kernel = kernel or unit_kernel()
        self.eval()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def vecchia(x, y, noise, queries):
    """GPBoost, predicting from 100 neighbours. Its Gaussian kernel is exp(-(d / range)^2)."""
    import gpboost

    model = gpboost.GPModel(gp_coords=x.numpy(), cov_function="gaussian", gp_approx="vecchia", num_neighbors=20)
    model.set_prediction_data(num_neighbors_pred=100, vecchia_pred_type="order_obs_first_cond_obs_only")
    parameters = np.array([noise**2, 1.0, np.sqrt(2)])
    answer = model.predict(
        y=y.numpy(), gp_coords_pred=queries.numpy(), cov_pars=parameters, predict_var=True, predict_response=False
    )
    return torch.from_numpy(answer["mu"]), torch.from_numpy(answer["var"]).sqrt()


def nearest_neighbours(x, y, noise, queries, count=100):
    """An exact GP on each query's nearest points, solved in batches."""
    neighbours = torch.from_numpy(KDTree(x.numpy()).query(queries.numpy(), count, workers=-1)[1])
    means, stds = [], []
    for rows, at in zip(neighbours.split(100), queries.split(100), strict=True):
        offsets = x[rows] - at[:, None]
        root = torch.linalg.cholesky(
            torch.cdist(offsets, offsets).square_().mul_(-0.5).exp_() + noise**2 * torch.eye(count)
        )
        right = torch.stack([torch.exp(-0.5 * offsets.square().sum(-1)), y[rows]], -1)
        cross, values = torch.linalg.solve_triangular(root, right, upper=False).unbind(-1)
        means.append((cross * values).sum(1))
        stds.append((1 - cross.square().sum(1)).sqrt())
    return torch.cat(means), torch.cat(stds)


def kiss_kernel(x):
    """GPyTorch's KISS-GP on a 200 x 200 grid."""
    bounds = [(float(axis.min()) - 1, float(axis.max()) + 1) for axis in x.T]
    return unit_kernel(gpytorch.kernels.GridInterpolationKernel(gpytorch.kernels.RBFKernel(), 200, 2, bounds)).double()


def kiss_gp(x, y, noise, queries):
    """With LOVE variances at their default rank."""
    with gpytorch.settings.fast_pred_var():
        return mean_and_std(DenseGP(x, y, noise, kiss_kernel(x)), queries)
