"""Dense algebra for curl-free fields and for sensors that share a pose error."""

import torch


def covariance(one, other, lengths, variance, earth=0.0, outputs=3):
    """(n, outputs, m, outputs), between gradients of an RBF plus linear potential. A plane is z = 0."""
    lengths = torch.as_tensor(lengths, dtype=torch.float64).expand(one.shape[1])
    lengths = torch.cat([lengths, lengths.log().mean().exp()[None]])[:3]
    offsets = torch.nn.functional.pad(one[:, None] - other, (0, 3 - one.shape[1])) / lengths
    value = variance * torch.exp(-0.5 * offsets.square().sum(-1))[..., None, None]
    identity = torch.eye(3, dtype=torch.float64)
    blocks = value * (identity - offsets[..., :, None] * offsets[..., None, :]) / lengths / lengths[:, None]
    return (blocks + earth**2 * identity)[..., :outputs, :outputs].transpose(1, 2)


def flat(blocks):
    return blocks.flatten(0, 1).flatten(1)


def draw(kernel, x, noise_std):
    matrix = flat(kernel(x, x))
    matrix = matrix + noise_std**2 * torch.eye(len(matrix), dtype=x.dtype)
    return (torch.linalg.cholesky(matrix) @ torch.randn(len(matrix), dtype=x.dtype)).reshape(len(x), -1)


def exact(kernel, x, y, noise, queries):
    """The (n, outputs) mean and the flat covariance, for a dense noise matrix."""
    root = torch.linalg.cholesky(flat(kernel(x, x)) + noise)
    white = torch.linalg.solve_triangular(root, torch.cat([y.reshape(-1, 1), flat(kernel(x, queries))], 1), upper=False)
    mean = (white[:, 1:].T @ white[:, 0]).reshape(len(queries), -1)
    return mean, flat(kernel(queries, queries)) - white[:, 1:].T @ white[:, 1:]


def scalar_covariance(one, other, lengths=1.0, variance=1.0):
    return variance * torch.exp(-0.5 * ((one[:, None] - other) / lengths).square().sum(-1))[:, None, :, None]


def with_pose_errors(kernel, x, y, noise, queries, shifts, turns=None, shared=True, vector=False):
    """Algorithm 1 with plain damping, for x of shape (poses, sensors, d). Slopes are central differences."""
    (poses, sensors, dims), points = x.shape, x.flatten(0, 1)
    prior, steps = flat(kernel(points, points)), 1e-5 * torch.eye(dims, dtype=x.dtype)
    slopes = torch.stack([flat(kernel(points + h, points) - kernel(points - h, points)) / 2e-5 for h in steps])
    arms = torch.nn.functional.pad(x - x.mean(1, keepdim=True), (0, 3 - dims))
    axes, identity = torch.eye(3, dtype=x.dtype)[3 - (1 if dims == 2 else 3) :], torch.eye(len(prior), dtype=x.dtype)
    extra = 0 * identity
    for _ in range(300):
        weights = torch.linalg.solve(prior + noise * identity + extra, y.flatten())
        jacobians = (slopes @ weights).T.reshape(poses, sensors, -1, dims)
        rows = jacobians.flatten(1, 2)
        blocks = rows @ shifts @ rows.mT
        if turns is not None:
            moves = torch.linalg.cross(axes[None, None], arms[:, :, None]).mT[:, :, :dims]
            effects = -jacobians @ moves
            if vector:
                field = (prior @ weights).reshape(poses, sensors, 1, 3)
                effects = effects + torch.linalg.cross(axes[None, None], field).mT
            blocks = blocks + effects.flatten(1, 2) @ turns @ effects.flatten(1, 2).mT
        if not shared:
            blocks = blocks * torch.block_diag(*[torch.ones(jacobians.shape[2], jacobians.shape[2])] * sensors)
        change = torch.block_diag(*blocks) - extra
        extra = extra + 0.5 * change
        if change.norm() < 1e-5 * extra.norm():
            return exact(kernel, points, y, noise * identity + extra, queries)
    raise AssertionError("the dense iteration did not converge")
