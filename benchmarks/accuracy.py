"""Distance from the dense GP on simulated data: python benchmarks/accuracy.py [rbf] [streamed] [published] [kernels]"""

import sys

import torch
from common import header, mean_and_std, noise_model, rms, row, stopwatch, unit_kernel
from gpytorch import kernels

import gpytorch_localgrid as lg


def layout(name, dims=2):
    """Positions, and the side of the cube that they fill, in lengthscales."""
    side = {1: 150, 2: 16, 3: 5}[dims]
    if name == "tracks":
        along = torch.linspace(0, side, 230)
        return torch.cat(
            [torch.stack([along, 1.5 * k + 0.3 * torch.sin(along + k)], 1).flip(0 if k % 2 else []) for k in range(11)]
        ), side
    if name == "lines":
        return torch.cartesian_prod(torch.arange(0, side, 0.12), *[torch.arange(side + 1.0)] * (dims - 1)), side
    if name == "grid":
        return torch.cartesian_prod(*[torch.arange(0, side, 0.8)] * dims).reshape(-1, dims), side
    x = side * torch.rand(round((1.5 if name == "sparse" else 10) * side**dims), dims)
    return x[(x - side / 2).norm(dim=1) > 3] if name == "gap" else x, side


class Case:
    """One draw from the prior and the dense posterior, at queries that reach a lengthscale beyond the data."""

    def __init__(self, kernel, x, side, noise):
        self.x, self.queries = x, (side + 2) * torch.rand(400, x.shape[1]) - 1
        root = torch.linalg.cholesky(kernel(x).to_dense() + noise**2 * torch.eye(len(x)))
        white = torch.randn(len(x))
        self.y = root @ white
        cross = torch.linalg.solve_triangular(root, kernel(x, self.queries).to_dense(), upper=False)
        self.mean, self.std = cross.T @ white, (1 - cross.square().sum(0)).sqrt()

    def errors(self, gp):
        mean, std = mean_and_std(gp, self.queries)
        wrong = (std / self.std - 1).abs()
        return f"{rms((mean - self.mean) / self.std):.2g}", f"{wrong.mean():.1%}", f"{wrong.max():.1%}"


COLUMNS = ("mean error", "std error, average", "std error, worst")


def rbf():
    header("dimensions", "layout", "noise", *COLUMNS)
    cases = [
        (1, "even", 0.1),
        (1, "even", 0.001),
        (3, "even", 0.1),
        (3, "sparse", 0.1),
        (3, "lines", 0.1),
        (1, "grid", 0.001),
        (3, "grid", 0.02),
    ]
    cases += [
        (2, name, noise)
        for name in ("even", "sparse", "gap", "tracks", "lines", "grid")
        for noise in (0.1, 0.02, 0.001)
    ]
    for dims, name, noise in sorted(cases, key=lambda case: case[0]):
        case = Case(unit_kernel(), *layout(name, dims), noise)
        row(dims, name, noise, *case.errors(lg.LocalGridGP(unit_kernel(), noise_model(noise)).update(case.x, case.y)))


def streamed():
    header("layout", "noise", *COLUMNS, "time a step, ms")
    for name, noise in ((name, noise) for name in ("tracks", "even") for noise in (0.1, 0.02, 0.001)):
        case, gp = Case(unit_kernel(), *layout(name), noise), lg.LocalGridGP(unit_kernel(), noise_model(noise))
        steps = zip(case.x.split(1), case.y.split(1), strict=True)
        seconds = sum(stopwatch(lambda gp, x, y: mean_and_std(gp.update(x, y), x), gp, *step)[0] for step in steps)
        row(name, noise, *case.errors(gp), 1000 * seconds / len(case.x))


def published():
    header("prediction", "noise", *COLUMNS, "saved size, MB")
    for noise in (0.1, 0.02):
        case = Case(unit_kernel(), *layout("even"), noise)
        for radius in (None, 3.0, 6.0):
            gp = lg.LocalGridGP(unit_kernel(), noise_model(noise), prediction=radius and lg.LocalPrediction(radius))
            row(
                f"published, r* = {radius:g}" if radius else "default",
                noise,
                *case.errors(gp.update(case.x, case.y)),
                gp.nbytes / 1e6,
            )


def other_kernels():
    header("kernel", "dimensions", *COLUMNS, "saved size, MB")
    choices = {
        "Matérn 5/2": (lambda: kernels.MaternKernel(2.5), (1, 2, 3)),
        "Matérn 3/2": (lambda: kernels.MaternKernel(1.5), (1, 2, 3)),
        "Matérn 1/2": (lambda: kernels.MaternKernel(0.5), (1, 2)),
        "RBF times Matérn 5/2": (lambda: kernels.RBFKernel() * kernels.MaternKernel(2.5), (1, 2)),
        "piecewise polynomial, q = 2": (lambda: kernels.PiecewisePolynomialKernel(2), (1, 2)),
    }
    for name, (base, dimensions) in choices.items():
        for dims in dimensions:
            kernel, (x, side) = unit_kernel(base()), layout("even", dims)
            if name.startswith("piecewise"):  # its lengthscale is its whole support
                kernel.base_kernel.lengthscale = 4.0
            case = Case(kernel, x, side, 0.1)
            gp = lg.LocalGridGP(kernel, noise_model(0.1)).update(case.x, case.y)
            row(name, dims, *case.errors(gp), gp.nbytes / 1e6)


if __name__ == "__main__":
    parts = {"rbf": rbf, "streamed": streamed, "published": published, "kernels": other_kernels}
    for chosen in sys.argv[1:] or parts:
        torch.manual_seed(0)
        parts[chosen]()
