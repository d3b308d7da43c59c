"""Batched linear algebra for all receivers, in forms that torch runs fast."""

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse as hermitian_inverse
from maed_unfold.receivers.shapes import PerBlock


def apply(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return `matrix @ columns`. For a few columns, BLAS is far faster on the transposes."""
    return (columns.mT @ matrix.mT).mT


def adjoint(x: Tensor) -> Tensor:
    """Return xᴴ in memory. Each product with the lazy `x.mH` would copy it again."""
    return x.conj().resolve_conj().mT


def add_multiple(x: Tensor, factor: Tensor | float, other: Tensor) -> None:
    """x ← x + factor · other, in one pass."""
    if isinstance(factor, Tensor):
        x.addcmul_(factor, other)
    else:
        x.add_(other, alpha=factor)


def inner(a: Tensor, b: Tensor) -> PerBlock:
    """Return the real part of each block's inner product."""
    parts = torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())
    return parts.sum((1, 2, 3))[:, None, None]


def block_energy(x: Tensor) -> PerBlock:
    """Return each block's squared Frobenius norm."""
    return energy((x.mT if x.stride(1) == 1 else x).flatten(1))[:, None, None]


def power(x: Tensor) -> Tensor:
    """Return |x|², entry by entry. Complex `abs` is several times slower."""
    return (x * x.conj()).real


def row_energy(x: Tensor) -> Tensor:
    """Return each row's squared norm, as a column."""
    return energy(x)[..., None]


def column_energy(x: Tensor) -> Tensor:
    """Return each column's squared norm, as a row."""
    parts = torch.view_as_real(x.resolve_conj()).square().sum(1, keepdim=True)
    return parts[..., 0] + parts[..., 1]


def largest_part(x: Tensor) -> Tensor:
    """Return the size (N,) of each block's largest real or imaginary part; NaN if one is NaN."""
    parts = torch.view_as_real(x.detach().resolve_conj()).flatten(1)
    return torch.maximum(parts.amax(1), -parts.amin(1))


def peak(x: Tensor) -> PerBlock:
    """Return each block's largest real or imaginary part, or 1 for a block of zeros."""
    largest = largest_part(x)
    return torch.where(largest > torch.finfo(largest.dtype).tiny, largest, 1)[:, None, None]


def normalised(vector: Tensor) -> Tensor:
    """Scale each block's vector to unit length. A zero vector stays zero."""
    return vector * (block_energy(vector) + 1e-24).rsqrt()


def project_out(x: Tensor, basis: Tensor) -> Tensor:
    """Remove from `x` its part along the orthonormal columns of `basis`."""
    return x.baddbmm(basis, basis.mH @ x, alpha=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def loaded(gram: Tensor, size: PerBlock | None = None) -> Tensor:
    """Raise the diagonal just enough that a singular Gram matrix has a Cholesky factor.

    `size` is the energy of what was rounded on the way to it, and by default its trace.
    """
    size = diagonal(gram.detach()).sum(1)[:, None, None] if size is None else size
    return gram + (4 * torch.finfo(gram.dtype).eps * size + 1e-18) * identity(gram.shape[-1], gram)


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
