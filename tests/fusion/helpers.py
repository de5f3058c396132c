"""Kernels, surveys and dense algebra for the fusion tests."""

import gpytorch
import torch

import gpytorch_localgrid as lg


def matern(nu, lengthscale, variance=1.0, angle=None):
    base = lg.WhittleMaternKernel(nu, rotated=angle is not None)
    if angle is not None:
        base.angle = angle
    return scaled(base, lengthscale, variance)


def scaled(base, lengthscale, variance=1.0):
    kernel = gpytorch.kernels.ScaleKernel(base).double()
    base.lengthscale, kernel.outputscale = double(lengthscale), double(variance)
    return kernel.requires_grad_(False)


def double(values):
    return torch.as_tensor(values, dtype=torch.float64)


def trend(dims):
    return gpytorch.means.LinearMean(dims).double().requires_grad_(False)


def measure(x, noise):
    return x, x.sum(1).sin() + (0.3 * x[:, 0]).cos() + double(noise).sqrt() * torch.randn(len(x)).double(), noise


def survey(size, counts=(40, 120, 15)):
    """A noisy source, a precise one, and one with a variance for each point."""
    noises = (0.2, 0.01, 10 ** -(3 * torch.rand(counts[2]).double()))
    return [
        measure(torch.rand(count, len(size)).double() * double(size), noise)
        for count, noise in zip(counts, noises, strict=True)
    ]


def raster(size, shape, margin=0.0):
    axes = [torch.linspace(-margin, end + margin, n, dtype=torch.float64) for end, n in zip(size, shape, strict=True)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)


def exact(sources, points, kernel, mean=lambda x: 0 * x[:, 0]):
    """The textbook GP."""
    x, y, noise = (
        torch.cat(parts) for parts in zip(*((x, y, double(n).expand(len(y))) for x, y, n in sources), strict=True)
    )
    flat, count = points.flatten(0, -2), len(x)
    joint = kernel(torch.cat([x, flat])).to_dense()
    gain = torch.linalg.solve(joint[:count, :count] + noise.diag(), joint[:count, count:]).T
    variance = (joint[count:, count:] - gain @ joint[:count, count:]).diagonal()
    return tuple(values.reshape(points.shape[:-1]) for values in (mean(flat) + gain @ (y - mean(x)), variance))


def assert_same(one, other, tolerance=1e-8):
    """Means to within the tolerance, and variances to within that share of themselves."""
    torch.testing.assert_close(one[0], other[0], rtol=0, atol=tolerance)
    torch.testing.assert_close(one[1], other[1], rtol=tolerance, atol=0)


def markov_precision(lines, width, reach):
    """A random one on a raster, line after line, that couples lines up to `reach` apart."""
    line = torch.arange(lines).repeat_interleave(width)
    gaps = line[:, None] - line
    root = torch.randn(len(line), len(line)).double() * ((gaps >= 0) & (gaps <= reach))
    return root @ root.T / width + 0.2 * torch.eye(len(line)).double()


def count_calls(monkeypatch, owner, name):
    """The arguments of each call, in a list that grows."""
    calls, original = [], getattr(owner, name)

    def counted(*args, **kwargs):
        calls.append(args)
        return original(*args, **kwargs)

    monkeypatch.setattr(owner, name, counted)
    return calls
