"""LocalGridKernel inside a plain ExactGP, on simulated data: python benchmarks/drop_in.py [kiss] [cost] [error]

Run nothing else meanwhile.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import gpytorch
import peers
import torch
from common import SimulatedField, header, mean_and_std, peak_gigabytes, rms, row, stopwatch, unit_kernel
from gpytorch.kernels import MaternKernel, RBFKernel

import gpytorch_localgrid as lg

NOISE = 0.1


def swapped(base=None, **options):
    return unit_kernel(lg.LocalGridKernel(base or RBFKernel(), **options))


def training_step(x, y, noise, kernel):
    """The log likelihood per point, and its derivatives by the raw noise, scale and lengthscale."""
    model = peers.DenseGP(x, y, noise, kernel).requires_grad_(True).train()
    value = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    gradients = torch.autograd.grad(value, list(model.parameters()))
    return value.item(), torch.cat([part.flatten() for part in gradients])


def alone(work, *args):
    """In a process of its own, so that the peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *args).result()


def large_case(name):
    torch.manual_seed(0)
    field, x, queries = SimulatedField(2), 100 * torch.rand(100_000, 2), 100 * torch.rand(10_000, 2)
    y, kernel = field.measure(x, NOISE), peers.kiss_kernel if name == "KISS-GP" else lambda x: swapped()

    def predict(x, y):
        with gpytorch.settings.fast_pred_var():
            return mean_and_std(peers.DenseGP(x, y, NOISE, kernel(x)), queries)

    def train(x, y):
        # The backward pass of KISS-GP's default preconditioner does not fit in 24 GB at this size.
        with gpytorch.settings.max_preconditioner_size(0):
            return training_step(x, y, NOISE, kernel(x))

    if name != "KISS-GP":  # loads the compiled loops
        predict(x[:100], y[:100])
    predicting, (mean, std) = stopwatch(predict, x, y)
    training, (value, _) = stopwatch(train, x, y)
    error = mean - field(queries)
    return (
        predicting,
        training,
        rms(error),
        f"{(error.abs() < 1.96 * std).double().mean():.1%}",
        value,
        peak_gigabytes(),
    )


def kiss():
    results = {name: alone(large_case, name) for name in ("LocalGridKernel", "KISS-GP")}
    header("kernel", "prediction, s", "training step, s", "RMSE", "95% coverage", "log likelihood", "peak memory, GB")
    for name, result in results.items():
        row(name, *result)
    ours, theirs = results.values()
    row("KISS-GP over ours", theirs[0] / ours[0], theirs[1] / ours[1], "", "", "", theirs[5] / ours[5])


def error():
    """Beside the dense GP, with the noise set a fifth too high so that the gradient is not near zero."""
    lines = torch.cartesian_prod(torch.arange(0, 20, 0.9), torch.arange(0, 20, 0.2))
    layouts = {
        "1-D": 100 * torch.rand(2000, 1),
        "2-D": 15 * torch.rand(2500, 2),
        "2-D, sparse": 40 * torch.rand(2000, 2),
        "2-D, lines": lines + 0.01 * torch.randn_like(lines),
        "3-D": 6 * torch.rand(2000, 3),
    }
    cases = [(None, name, noise) for name in layouts for noise in (0.1, 0.01) if (name, noise) != ("3-D", 0.01)]
    cases += [(nu, name, 0.1) for nu in (2.5, 1.5, 0.5) for name in ("1-D", "2-D")] + [(2.5, "3-D", 0.1)]
    header("kernel", "layout", "noise", "gradient", "direct", "its gradient", "iterative", "its gradient")
    for nu, name, noise in cases:
        x, cells = layouts[name], []

        def base(nu=nu):
            return MaternKernel(nu) if nu else RBFKernel()

        covariance = unit_kernel(base())(x).to_dense() + noise**2 * torch.eye(len(x))
        y = torch.linalg.cholesky(covariance) @ torch.randn(len(x))
        with gpytorch.settings.max_cholesky_size(len(x)):
            exact, slope = training_step(x, y, 1.2 * noise, unit_kernel(base()))
        for solver in ("direct", "iterative"):
            try:
                value, gradient = training_step(x, y, 1.2 * noise, swapped(base(), solver=solver))
                cells += [f"{abs(value - exact):.0e}", f"{(gradient - slope).norm():.0e}"]
            except lg.MapSizeError:
                cells += ["too large", ""]
        row(f"Matérn {round(2 * nu)}/2" if nu else "RBF", name, noise, f"{slope.norm():.2f}", *cells)


def one_cost(count, side, dims, nu, grid):
    torch.manual_seed(0)
    axis = torch.linspace(0, side, round(count ** (1 / dims)))
    x = torch.cartesian_prod(*[axis] * dims) if grid else side * torch.rand(count, dims)
    y = SimulatedField(dims, 100).measure(x, NOISE)
    training_step(torch.rand(10, 1), y[:10], NOISE, swapped())
    return stopwatch(training_step, x, y, NOISE, swapped(MaternKernel(nu) if nu else None))[0], peak_gigabytes()


def cost():
    header("kernel", "points", "lengthscales", "training step, s", "peak memory, GB")
    for count, side, dims, nu, grid in (
        (100_000, 10_000, 1, None, False),
        (3000, 15, 2, None, False),
        (25_000, 50, 2, None, False),
        (1_000_000, 316, 2, None, False),
        (1_000_000, 316, 2, None, True),
        (20_000, 12, 3, None, False),
        (25_000, 50, 2, 2.5, False),
    ):
        name, points = "Matérn 5/2" if nu else "RBF", f"{count:,}" + ", on a full grid" * grid
        row(name, points, " x ".join([f"{side:,}"] * dims), *alone(one_cost, count, side, dims, nu, grid))


if __name__ == "__main__":
    # A child inherits its parent's peak memory, so the part that works in this process comes last.
    parts = {"kiss": kiss, "cost": cost, "error": error}
    for chosen in sorted(sys.argv[1:] or parts, key=list(parts).index):
        torch.manual_seed(0)
        parts[chosen]()
