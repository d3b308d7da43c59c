"""Batched linear algebra that never forms a B×B or K×K matrix and never waits for the device."""

import torch
from torch import Tensor

from maed_unfold.receivers.shapes import PerBlock


def apply(matrix: Tensor, columns: Tensor) -> Tensor:
    """Return `matrix @ columns`. For a few columns, BLAS is far faster on the transposes."""
    return (columns.mT @ matrix.mT).mT


def adjoint(x: Tensor) -> Tensor:
    """Return xᴴ in memory. Each product with the lazy `x.mH` would copy it again."""
    return x.conj().resolve_conj().mT


def inner(a: Tensor, b: Tensor) -> PerBlock:
    """Return the real part of each block's inner product."""
    parts = torch.view_as_real(a.resolve_conj()) * torch.view_as_real(b.resolve_conj())
    return parts.sum((1, 2, 3))[:, None, None]


def energy(x: Tensor) -> PerBlock:
    """Return each block's squared Frobenius norm."""
    return inner(x, x)


def power(x: Tensor) -> Tensor:
    """Return |x|², entry by entry. Complex `abs` is several times slower."""
    return (x * x.conj()).real


def row_energy(x: Tensor) -> Tensor:
    """Return each row's squared norm, as a column."""
    return power(x).sum(-1, keepdim=True)


def diagonal(matrix: Tensor) -> Tensor:
    """Return the diagonal of Hermitian matrices, as a real column."""
    return matrix.diagonal(dim1=-2, dim2=-1).real[..., None]


def peak(x: Tensor) -> PerBlock:
    """Return each block's largest real or imaginary part, or 1 for a block of zeros."""
    largest = torch.view_as_real(x.detach().resolve_conj()).flatten(1).abs().amax(1)
    return torch.where(largest > torch.finfo(largest.dtype).tiny, largest, 1)[:, None, None]


def normalised(vector: Tensor) -> Tensor:
    """Scale each block's vector to unit length. A zero vector stays zero."""
    return vector * (energy(vector) + 1e-24).rsqrt()


def orthonormal(columns: Tensor) -> Tensor:
    """Return a basis whose first n columns span the first n `columns`, for every n."""
    return torch.linalg.qr(columns).Q


def project_out(x: Tensor, basis: Tensor) -> Tensor:
    """Remove from `x` its part along the orthonormal columns of `basis`."""
    return x.baddbmm(basis, basis.mH @ x, alpha=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def loaded(gram: Tensor, size: PerBlock | None = None) -> Tensor:
    """Raise the diagonal just enough that a singular Gram matrix has a Cholesky factor.

    `size` is the energy of what was rounded on the way to it, and by default its trace.
    """
    size = diagonal(gram.detach()).sum(1, keepdim=True) if size is None else size
    return gram + (4 * torch.finfo(gram.dtype).eps * size + 1e-18) * identity(gram.shape[-1], gram)


def hermitian_inverse(matrix: Tensor) -> Tensor:
    """Invert positive definite matrices. Unlike `inv`, it does not wait to check for errors."""
    return _HermitianInverse.apply(matrix)


class _HermitianInverse(torch.autograd.Function):
    """Its backward pass is two products, where autograd would go back through the factor."""

    @staticmethod
    def forward(context, matrix: Tensor) -> Tensor:  # type: ignore[no-untyped-def]  # noqa: ANN001
        factor = torch.linalg.cholesky_ex(matrix).L
        # A failed factorisation leaves a pivot of zero or less, on which LAPACK would raise.
        factor.diagonal(dim1=-2, dim2=-1).real.clamp_(min=1e-18)
        inverse = torch.cholesky_inverse(factor)
        context.save_for_backward(inverse)
        return inverse

    @staticmethod
    def backward(context, gradient: Tensor) -> Tensor:  # type: ignore[no-untyped-def]  # noqa: ANN001
        (inverse,) = context.saved_tensors
        return -(inverse @ gradient @ inverse)
