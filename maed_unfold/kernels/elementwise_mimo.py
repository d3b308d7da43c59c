"""Products and inverses of every element's own channel matrix, side by side across subcarriers.

A response r (N, S, K, B, F) and real functions of time ψ (T, K) stand for the channels
H[b, s, t, f] = Σ_k ψ[t, k] r[s, k, b, f], which are formed one symbol at a time. Each function
has its formula in torch, for gradients and accelerators, and a compiled form for the CPU.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.kernels.compiled import compiled
from maed_unfold.kernels.dispatch import runs_compiled

# Added to the Gram matrix's diagonal, relative to it, so that rounding leaves it positive.
_LOADING = 1e-6


def channels(response: Tensor, time_basis: Tensor) -> Tensor:
    """Return H (N, S, T, B, F)."""
    flat = torch.view_as_real(response).flatten(3)
    return torch.view_as_complex((time_basis @ flat).unflatten(3, (*response.shape[3:], 2)))


def received(response: Tensor, time_basis: Tensor, x: Tensor) -> Tensor:
    """Return H x (N, B, T, F), for x (N, S, T, F)."""
    if not runs_compiled(response, x):
        return (channels(response, time_basis) * x[:, :, :, None]).sum(1).transpose(1, 2)
    y = x.new_empty(len(x), response.shape[3], *x.shape[2:])
    _received(*_arrays(response, time_basis, x, y))
    return y


def correlated(x: Tensor, time_basis: Tensor, e: Tensor) -> Tensor:
    """Return Σ_t ψ x* e (N, S, K, B, F), the adjoint of `received` in the response."""
    if not runs_compiled(x, e):
        products = torch.view_as_real(x.conj()[:, :, :, None] * e.transpose(1, 2)[:, None])
        summed = time_basis.T @ products.flatten(3)
        return torch.view_as_complex(summed.unflatten(3, products.shape[3:]))
    response = x.new_zeros(*x.shape[:2], time_basis.shape[1], e.shape[1], e.shape[3])
    _correlated(*_arrays(x, time_basis, e, response))
    return response


def invert(response: Tensor, time_basis: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Invert Hᴴ H + diag(penalty), for penalties (N, S, T, F).

    Returns:
        The inverse M (N, T, S, S, F). Then diag(M Hᴴ H) and the pivots, whose product is the
        determinant, each (N, S, T, F).
    """
    if not runs_compiled(response, penalty):
        h = channels(response, time_basis).permute(0, 2, 4, 1, 3).contiguous()
        gram = (h.conj() @ h.mT).permute(0, 1, 3, 4, 2)
        loaded = penalty.transpose(1, 2) + _LOADING * gram.diagonal(dim1=2, dim2=3).real.mT
        inverse, pivots = _GaussJordan.apply(gram + loaded.mT.diag_embed(dim1=2, dim2=3))
        gain = (inverse * gram.conj()).real.sum(3)
        return inverse, gain.transpose(1, 2), pivots
    count, streams, symbols, subcarriers = penalty.shape
    inverse = response.new_empty(count, symbols, streams, streams, subcarriers)
    gain, pivots = penalty.new_zeros(penalty.shape), penalty.new_empty(penalty.shape)
    _invert(*_arrays(response, time_basis, penalty, inverse, gain, pivots))
    return inverse, gain, pivots


def equalise(
    response: Tensor, time_basis: Tensor, inverse: Tensor, e: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a = M Hᴴ e (N, S, T, F) and e − H a (N, B, T, F), with M from `invert`."""
    if not runs_compiled(response, inverse, e):
        h = channels(response, time_basis)
        matched = (h.conj() * e.transpose(1, 2)[:, None]).sum(3).transpose(1, 2)
        a = (inverse * matched[:, :, None]).sum(3).transpose(1, 2)
        return a, e - (h * a[:, :, :, None]).sum(1).transpose(1, 2)
    a, left = e.new_empty(*response.shape[:2], *e.shape[2:]), e.new_empty(e.shape)
    _equalise(*_arrays(response, time_basis, inverse, e, a, left))
    return a, left


class _GaussJordan(torch.autograd.Function):
    """Gauss-Jordan on matrices (N, T, S, S, F), which is far faster than a batch of tiny solves."""

    @staticmethod
    def forward(ctx: Any, matrices: Tensor) -> tuple[Tensor, Tensor]:
        m, pivots = matrices.clone(memory_format=torch.contiguous_format), []
        for k in range(m.shape[2]):
            pivots.append(m[:, :, k, k].real.clone())
            column = m[:, :, :, k].clone()
            m[:, :, :, k], m[:, :, k, k] = 0, 1
            row = m[:, :, k] / pivots[-1][:, :, None]
            m -= column[:, :, :, None] * row[:, :, None]
            m[:, :, k] = row
        ctx.save_for_backward(m)
        ctx.mark_non_differentiable(stacked := torch.stack(pivots, 1))
        return m, stacked

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, _: Tensor) -> Tensor:
        m, gradient = (
            x.permute(0, 1, 4, 2, 3).contiguous() for x in (*ctx.saved_tensors, gradient)
        )
        return -(m @ gradient @ m).permute(0, 1, 3, 4, 2)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [tensor.detach().resolve_conj().contiguous().numpy() for tensor in tensors]


# Below, real and imaginary parts lie in rows of their own, which is what vectorises.


@compiled
def _by_order(response: np.ndarray) -> np.ndarray:
    """Return one response as (K, S·B·2·F), with zeros to make K at least three."""
    streams, orders, antennas, subcarriers = response.shape
    parts = np.zeros((max(orders, 3), streams, antennas, 2, subcarriers), np.float32)
    for s in range(streams):
        for k in range(orders):
            for b in range(antennas):
                _part(response[s, k, b], parts[k, s, b])
    return parts.reshape(len(parts), -1)


@compiled
def _form(parts: np.ndarray, weights: np.ndarray, h: np.ndarray) -> None:
    """Fill h (S, B, 2, F) with one symbol's channels. The usual three orders take one pass."""
    flat, last = h.reshape(-1), len(weights) - 1
    w0, w1, w2 = weights[0], weights[min(1, last)], weights[min(2, last)]
    for i in range(len(flat)):
        flat[i] = w0 * parts[0, i] + w1 * parts[1, i] + w2 * parts[2, i]
    for k in range(3, len(weights)):
        weight = weights[k]
        for i in range(len(flat)):
            flat[i] += weight * parts[k, i]


@compiled(inline="always")
def _part(values: np.ndarray, parts: np.ndarray) -> None:
    for f in range(len(values)):
        parts[0, f], parts[1, f] = values[f].real, values[f].imag


@compiled(inline="always")
def _pair(parts: np.ndarray, values: np.ndarray) -> None:
    pairs = values.view(np.float32)
    for f in range(len(values)):
        pairs[2 * f], pairs[2 * f + 1] = parts[0, f], parts[1, f]


@compiled(inline="always")
def _add_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Add a b to total. All are (2, F)."""
    for f in range(total.shape[1]):
        p, q, c, d = a[0, f], a[1, f], b[0, f], b[1, f]
        total[0, f] += p * c - q * d
        total[1, f] += p * d + q * c


@compiled
def _inner_product(total: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """Set total (2, F) to Σ_i a_i* b_i, for a and b (B, 2, F). Two terms at a time halve stores."""
    total[:] = 0
    for i in range(0, len(a), 2):
        j = min(i + 1, len(a) - 1)
        second = np.float32(j - i)
        for f in range(total.shape[1]):
            p, q, c, d = a[i, 0, f], a[i, 1, f], b[i, 0, f], b[i, 1, f]
            r, s, u, v = a[j, 0, f], a[j, 1, f], b[j, 0, f], b[j, 1, f]
            total[0, f] += p * c + q * d + second * (r * u + s * v)
            total[1, f] += p * d - q * c + second * (r * v - s * u)


@compiled
def _received(response: np.ndarray, basis: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    count, streams, _, antennas, subcarriers = response.shape
    h = np.empty((streams, antennas, 2, subcarriers), np.float32)
    sent, total = np.empty((streams, 2, subcarriers), np.float32), np.empty_like(h[0, 0])
    for n in range(count):
        parts = _by_order(response[n])
        for t in range(len(basis)):
            _form(parts, basis[t], h)
            for s in range(streams):
                _part(x[n, s, t], sent[s])
            for b in range(antennas):
                total[:] = 0
                for s in range(streams):
                    _add_product(total, h[s, b], sent[s])
                _pair(total, y[n, b, t])


@compiled
def _correlated(x: np.ndarray, basis: np.ndarray, e: np.ndarray, response: np.ndarray) -> None:
    count, streams, orders, antennas, subcarriers = response.shape
    product = np.empty(subcarriers, np.complex64)
    pairs, sums = product.view(np.float32), response.view(np.float32)
    for n in range(count):
        for b in range(antennas):
            for s in range(streams):
                for t in range(len(basis)):
                    for f in range(subcarriers):
                        product[f] = x[n, s, t, f].conjugate() * e[n, b, t, f]
                    for k in range(orders):
                        weight = basis[t, k]
                        for i in range(2 * subcarriers):
                            sums[n, s, k, b, i] += weight * pairs[i]


@compiled
def _invert(
    response: np.ndarray,
    basis: np.ndarray,
    penalty: np.ndarray,
    inverse: np.ndarray,
    gain: np.ndarray,
    pivots: np.ndarray,
) -> None:
    count, streams, _, antennas, subcarriers = response.shape
    h = np.empty((streams, antennas, 2, subcarriers), np.float32)
    gram = np.empty((streams, streams, 2, subcarriers), np.float32)
    m = np.empty_like(gram)
    for n in range(count):
        parts = _by_order(response[n])
        for t in range(len(basis)):
            _form(parts, basis[t], h)
            for i in range(streams):
                for j in range(i + 1):
                    _inner_product(gram[i, j], h[i], h[j])
                    for f in range(subcarriers):
                        gram[j, i, 0, f], gram[j, i, 1, f] = gram[i, j, 0, f], -gram[i, j, 1, f]
            flat, source = m.ravel(), gram.ravel()
            for i in range(len(flat)):
                flat[i] = source[i]
            for i in range(streams):
                for f in range(subcarriers):
                    m[i, i, 0, f] += penalty[n, i, t, f] + np.float32(_LOADING) * m[i, i, 0, f]
            _gauss_jordan(m, pivots[n, :, t])
            for i in range(streams):
                for j in range(streams):
                    _pair(m[i, j], inverse[n, t, i, j])
                    for f in range(subcarriers):
                        gain[n, i, t, f] += (
                            m[i, j, 0, f] * gram[i, j, 0, f] + m[i, j, 1, f] * gram[i, j, 1, f]
                        )


@compiled
def _gauss_jordan(m: np.ndarray, pivots: np.ndarray) -> None:
    """Invert positive definite matrices (S, S, 2, F) in place. They need no pivoting."""
    streams, subcarriers = len(m), m.shape[3]
    pivot, factor = np.empty(subcarriers, np.float32), np.empty((2, subcarriers), np.float32)
    for k in range(streams):
        for f in range(subcarriers):
            pivots[k, f] = m[k, k, 0, f]
            pivot[f] = np.float32(1) / m[k, k, 0, f]
            m[k, k, 0, f], m[k, k, 1, f] = 1, 0
        for j in range(streams):
            for part in range(2):
                for f in range(subcarriers):
                    m[k, j, part, f] *= pivot[f]
        for i in range(streams):
            if i != k:
                for part in range(2):
                    for f in range(subcarriers):
                        factor[part, f], m[i, k, part, f] = -m[i, k, part, f], 0
                for j in range(streams):
                    _add_product(m[i, j], factor, m[k, j])


@compiled
def _equalise(
    response: np.ndarray,
    basis: np.ndarray,
    inverse: np.ndarray,
    e: np.ndarray,
    a: np.ndarray,
    left: np.ndarray,
) -> None:
    count, streams, _, antennas, subcarriers = response.shape
    h = np.empty((streams, antennas, 2, subcarriers), np.float32)
    seen, matched = np.empty_like(h[0]), np.empty((streams, 2, subcarriers), np.float32)
    entry, found = np.empty_like(seen[0]), np.empty_like(matched)
    for n in range(count):
        parts = _by_order(response[n])
        for t in range(len(basis)):
            _form(parts, basis[t], h)
            for b in range(antennas):
                _part(e[n, b, t], seen[b])
            found[:] = 0
            for s in range(streams):
                _inner_product(matched[s], h[s], seen)
            for s in range(streams):
                for j in range(streams):
                    _part(inverse[n, t, s, j], entry)
                    _add_product(found[s], entry, matched[j])
                _pair(found[s], a[n, s, t])
            found *= np.float32(-1)
            for b in range(antennas):
                for s in range(streams):
                    _add_product(seen[b], h[s, b], found[s])
                _pair(seen[b], left[n, b, t])
