"""Looks for jammers outside the span of the users' channels, where no symbol error reaches."""

from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.kernels.noise_edge import spiked_noise_edge, stands_out
from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.linalg import adjoint, apply, block_energy, loaded, row_energy
from maed_unfold.receivers.w_maed.block import ChannelFit

# Noise alone reaches the edge, and passes this multiple of it in well under 1 % of blocks.
THRESHOLD = 1.3
_GATE_SLOPE = 10
# The variance that is read without all R components is low, so the first test asks for more.
_FIRST_MARGIN = 1.25 * THRESHOLD
_SMALLEST_NOISE = 1e-6  # in the units of the conditioned Y


class Interference(NamedTuple):
    """The R strongest components of Y outside span(H), strongest first. Some may be noise."""

    waveforms: Tensor  # V (N, K, R), orthonormal, and orthogonal to the rows of S
    signatures: Tensor  # Y V (N, B, R), the spatial signatures
    statistic: Tensor  # (N, R, 1), each one's energy over the most that noise would reach
    gate: Tensor  # (N, R, 1), near 1 for a jammer and near 0 for noise
    noise_variance: Tensor  # (N, 1, 1)

    def ranked(self) -> tuple[Tensor, Tensor]:
        """Return the signatures, largest statistic first, and which (N, 1, R) are jammers."""
        statistic, order = self.statistic.mT.sort(descending=True)
        return self.signatures.gather(2, order.expand_as(self.signatures)), statistic > THRESHOLD


@torch.no_grad()
def find_interference(
    y: Tensor, fit: ChannelFit, signatures: Tensor, noise_variance: Tensor | None, steps: int
) -> Interference:
    """Take `steps` subspace iterations (5) from `signatures`. A variance of None is measured."""
    channel, matched = fit.channel, adjoint(fit.channel)
    pseudoinverse = hermitian_inverse(loaded(matched @ channel)) @ matched
    inside = apply(pseudoinverse, signatures)
    for _ in range(steps):
        outside = orthonormal(signatures - apply(channel, inside))
        # Without noise, a spare column is rounding alone, and may point inside again.
        basis = adjoint(outside - apply(channel, apply(pseudoinverse, outside)))
        rows = (basis @ y).baddbmm_(basis @ channel, fit.symbols, alpha=-1)
        waveforms = orthonormal(adjoint(rows))
        signatures = apply(y, waveforms)
        inside = apply(pseudoinverse, signatures)
    energies = row_energy(waveforms.mT @ rows.mT)

    (antennas, users), slots = channel.shape[1:], y.shape[-1]
    free = antennas - users, slots - users
    if noise_variance is None:
        rest = y.baddbmm(channel, pseudoinverse @ y, alpha=-1)
        rest.baddbmm_(apply(rest, waveforms), waveforms.mH, alpha=-1)
        noise_variance = _noise_variance(block_energy(rest), energies, *free)
    statistic = energies / (noise_variance * largest_noise_energy(inside, fit.inverse, *free))
    return Interference(waveforms, signatures, statistic, soft_decision(statistic), noise_variance)


def _noise_variance(rest: Tensor, energies: Tensor, rows: int, columns: int) -> Tensor:
    """Average over all but the jammer (6). Leaving out all R components would read low."""
    jammed = stands_out(energies.mT, rest, rows, columns, _FIRST_MARGIN).mT
    rank = jammed.sum(1, keepdim=True)
    noise = rest + (energies * ~jammed).sum(1, keepdim=True)
    return (noise / ((rows - rank) * (columns - rank)).clamp_min(1)).clamp_min(_SMALLEST_NOISE)


def largest_noise_energy(inside: Tensor, inverse: Tensor, rows: int, columns: int) -> Tensor:
    """Return the energy (N, R, 1) that noise of unit variance can give each component (7).

    H is noisy, so a symbol error with coefficients c leaks noise of variance cᴴ (S Sᴴ)⁻¹ c out
    of its span. That is a spike in the noise's covariance.
    """
    leak = (inside.conj() * (inverse @ inside)).real.sum(1)[..., None]
    # No error is larger than twice a user's amplitude; what lies past that is a jammer.
    leak = leak * (4 * columns / (row_energy(inside.mT) + 1e-20)).clamp_max(1)
    # The spike's own energy varies. This allows for 2.5 more in its root.
    fluctuation = (rows**0.5 + 2.5) ** 2 - rows
    return spiked_noise_edge(rows, columns, leak) + leak * fluctuation


def soft_decision(statistic: Tensor) -> Tensor:
    """The gate (8)."""
    return torch.sigmoid(_GATE_SLOPE * (statistic / THRESHOLD + 1e-3).log())
