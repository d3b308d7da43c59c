"""Solves a batch of positive definite systems that are given as a function."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Operator = Callable[[Tensor], Tensor]

# With a fair preconditioner, steps have a length near one. Far longer ones come from rounding.
_LONGEST = 1e4


def conjugate_gradients(
    operator: Operator, target: Tensor, shrink: Tensor, steps: int, tolerance: Tensor | float
) -> Tensor:
    """Approach the x with operator(x) = target, from zero. The first axis counts the systems.

    The gradient is that of the exact solution, by the implicit function theorem, so the steps
    keep nothing in memory.

    Args:
        operator: Linear, Hermitian and positive definite.
        target: Complex.
        shrink: Real, near the inverse of the operator's diagonal.
        steps: The most steps.
        tolerance: A system stops once its next step would gain less than about this.
    """
    shrink = shrink.to(target.dtype)
    with torch.no_grad():
        solution = _solve(operator, target.detach(), shrink, steps, tolerance)
    if not (target.requires_grad and torch.is_grad_enabled()):
        return solution

    def inverse(x: Tensor) -> Tensor:
        size = _dot(x, shrink * x).sqrt().clamp_min(1e-30)
        return _times(size, _solve(operator, _times(1 / size, x), shrink, steps, 1e-4))

    return solution + _Implicit.apply(target - operator(solution), inverse)


class _Implicit(torch.autograd.Function):
    """Is zero, and has the gradient of the inverse operator applied to the residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, inverse: Operator) -> Tensor:
        ctx.inverse = inverse
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.inverse(gradient.resolve_conj()), None


def _solve(
    operator: Operator, left: Tensor, shrink: Tensor, steps: int, tolerance: Tensor | float
) -> Tensor:
    direction, solution = shrink * left, torch.zeros_like(left)
    slope = _dot(left, direction)
    going = slope > 0
    for _ in range(steps):
        product = operator(direction)
        curvature = _dot(direction, product)
        going = going & (curvature * _LONGEST > slope)
        length = torch.where(going, slope / curvature, 0)
        solution, left = solution + _times(length, direction), left - _times(length, product)
        steepest, before = shrink * left, slope.clamp_min(1e-30)
        slope = _dot(left, steepest)
        going = going & (slope > tolerance)
        # An accelerator would lose more by the wait than by the steps.
        if left.is_cpu and not going.any():
            break
        direction = _times(going, steepest + _times(slope / before, direction))
    return solution


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (torch.view_as_real(a) * torch.view_as_real(b)).flatten(1).sum(1)


def _times(factors: Tensor, x: Tensor) -> Tensor:
    return x * factors.view(-1, *[1] * (x.ndim - 1)).to(x.dtype)
