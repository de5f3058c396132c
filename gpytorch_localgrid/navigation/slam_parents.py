"""Describe one block of a Gaussian by the few other blocks that tell most about it."""

import torch
from torch import Tensor

PARENTS = 4
# Blocks are taken to be known up to this share of their scale and of their variance, since some are known exactly.
_JITTER = 1e-10


def condition_on_parents(
    covariance: Tensor, own: Tensor, always: Tensor, candidates: Tensor, scales: Tensor
) -> tuple[list[int], Tensor, Tensor]:
    """Choose parents greedily, each the one that shrinks the block's conditional determinant most.

    Args:
        covariance: of all states.
        own: the block's rows, (k,).
        always: rows that it is conditioned on in any case.
        candidates: the rows of the blocks to choose from, (n, k).
        scales: a typical variance for each of a block's rows, (k,).

    Returns:
        Which candidates were chosen, the block's regression on `always` and then them, and its remaining covariance.
    """
    blocks, size = torch.cat([own[None], candidates]), len(own)
    columns, given, chosen = blocks.flatten(), always, []
    floors = covariance.diagonal() * _JITTER + torch.finfo(covariance.dtype).tiny ** 0.5
    floors[columns] += (_JITTER * scales).repeat(len(blocks))
    variances = covariance[blocks[:, :, None], blocks[:, None]] + floors[blocks].diag_embed()
    with_own = covariance.index_select(0, own).index_select(1, columns)
    while True:
        rows = covariance.index_select(0, given)
        factor = torch.linalg.cholesky(rows.index_select(1, given) + floors[given].diag())
        explained = torch.linalg.solve_triangular(factor, rows.index_select(1, columns), upper=False)
        parts = explained.view(len(given), -1, size).transpose(0, 1)
        left = variances - parts.mT @ parts
        if len(chosen) == min(PARENTS, len(candidates)):
            return chosen, torch.linalg.solve_triangular(factor.T, parts[0], upper=True).T.contiguous(), left[0].clone()
        shared = (with_own - parts[0].T @ explained).view(size, -1, size).transpose(0, 1)[1:]
        after = torch.linalg.slogdet(left[0] - shared @ torch.linalg.solve_ex(left[1:], shared.mT).result).logabsdet
        order = after.nan_to_num(torch.inf).argsort().tolist()
        chosen.append(next(place for place in order if place not in chosen))
        given = torch.cat([given, candidates[chosen[-1]]])
