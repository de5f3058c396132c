"""First derivatives of results that were worked out without a graph."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]
Backward = Callable[[Tensor, Sequence[Tensor]], Sequence[Tensor | None]]


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, backward: Backward, *inputs: Tensor) -> Tensor:
        ctx.rule = backward
        ctx.save_for_backward(*inputs)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "This operator has first derivatives only, so create_graph=True is not supported. "
                "For a Hessian, take finite differences of the gradient."
            )
        return None, None, *ctx.rule(gradient, ctx.saved_tensors)


def with_gradient(value: Tensor, source: Tensor, transpose: Linear = lambda gradient: gradient) -> Tensor:
    """`value`, changing as a linear map of `source` does. `transpose` is that map's, and the identity by default."""
    return _Attach.apply(value.detach(), lambda gradient, _: [transpose(gradient)], source)


class Piece(NamedTuple):
    """Part of a large computation: ``result[writes] += work(inputs[0][reads[0]], ...)``. None reads all of an input."""

    reads: tuple[Tensor | None, ...]
    work: Callable[..., Tensor]
    writes: Tensor

    def parts(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        return [whole if rows is None else whole[rows] for whole, rows in zip(inputs, self.reads, strict=True)]


Pieces = Callable[[], Iterable[Piece]]


def summed(total: Tensor, pieces: Pieces, *inputs: Tensor) -> Tensor:
    """Add the pieces to `total`. The backward pass works them out again, so that it holds one graph at a time."""
    with torch.no_grad():
        for piece in pieces():
            _add_rows(total, piece.writes, piece.work(*piece.parts(inputs)))
    return with_gradient_of_pieces(total, pieces, *inputs)


def with_gradient_of_pieces(value: Tensor, pieces: Pieces, *inputs: Tensor) -> Tensor:
    """`value`, changing as the sum of the pieces does."""

    def backward(gradient: Tensor, saved: Sequence[Tensor]) -> list[Tensor | None]:
        totals = [whole.new_zeros(whole.shape) if whole.requires_grad else None for whole in saved]
        for piece in pieces():
            parts = zip(piece.parts(saved), totals, strict=True)
            leaves = [part.detach().requires_grad_(total is not None) for part, total in parts]
            with torch.enable_grad():
                piece.work(*leaves).backward(gradient[piece.writes])
            for total, rows, leaf in zip(totals, piece.reads, leaves, strict=True):
                if total is not None and leaf.grad is not None:
                    _add_rows(total, rows, leaf.grad)
        return totals

    return _Attach.apply(value.detach(), backward, *inputs)


def _add_rows(total: Tensor, rows: Tensor | None, values: Tensor) -> None:
    if rows is None:
        total.add_(values)
    elif total.shape[1:].numel() == 1:  # several times faster than as rows of one
        total.view(-1).index_add_(0, rows.flatten(), values.flatten())
    else:
        total.index_add_(0, rows.flatten(), values.reshape(-1, *total.shape[1:]))


def implicit_solution(solution: Tensor, residual: Linear, invert: Linear) -> Tensor:
    """The solution x of a symmetric A x = b with its gradient, dx = A^-1 d(b - A x). `residual` gives b - A x."""
    return with_gradient(solution, residual(solution), invert) if torch.is_grad_enabled() else solution
