"""Algebra on batches of small Hermitian matrices, in forms that an accelerator runs as a batch."""

import torch
from torch import Tensor


def power(x: Tensor) -> Tensor:
    """Return |x|², without the square root that `abs` takes."""
    return (x * x.conj()).real


def energy(x: Tensor) -> Tensor:
    """Return the sum of |x|² over the last axis."""
    return torch.linalg.vector_norm(torch.view_as_real(x.resolve_conj()), dim=(-1, -2)).square()


def scaled(x: Tensor, factor: Tensor) -> Tensor:
    """Return complex x times a real factor. Torch is slow to broadcast across the two types."""
    return x * factor.to(x.dtype)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the real diagonal of Hermitian matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def covariance(samples: Tensor) -> Tensor:
    """Return Σ x xᴴ (..., B, B) over the columns x of `samples` (..., B, count)."""
    return samples @ samples.mH


def leading_direction(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the largest eigenvalue (...) of covariances, and its eigenvector (..., B, 1).

    This is the power method with 32 steps, taken by squaring. Where the two largest eigenvalues
    are close, it returns a mixture of their vectors, which holds as much power.
    """
    tiny = torch.finfo(matrix.dtype).tiny
    raised = matrix
    for _ in range(5):
        raised = raised * (1 / diagonal(raised).sum(-1).clamp_min(tiny))[..., None, None]
        raised = raised @ raised
    strongest = diagonal(raised).argmax(-1)[..., None, None]
    vector = raised.take_along_dim(strongest, -1)
    vector = vector * energy(vector[..., 0]).clamp_min(tiny).rsqrt()[..., None, None]
    return (vector.mH @ matrix @ vector).real[..., 0, 0], vector


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rising eigenvalues and the eigenvectors of Hermitian matrices of any scale.

    One matrix that has overflowed gives zeros, where torch would fail the whole batch.
    """
    matrix = matrix.nan_to_num(0, 0, 0)
    scale = diagonal(matrix).abs().amax(-1, keepdim=True).clamp_min(1e-30)
    values, vectors = torch.linalg.eigh(scaled(matrix, 1 / scale[..., None]))
    return values * scale, vectors
