"""Finds each stream's frequency offset from its pilots, and follows it afterwards (15)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.kernels.elementwise_mimo import channels
from maed_unfold.receivers.g_maed.fading import with_orders
from maed_unfold.receivers.g_maed.state import Belief, Samples, rotation
from maed_unfold.receivers.linalg import covariance, diagonal, energy, power, scaled

# In subcarrier spacings: the offsets that are searched, and the deviation of their prior.
# NR's pilots, nine symbols apart, cannot tell wider offsets from these.
WIDEST, USUAL, TRIED = 0.05, 0.01, 201


def from_echoes(echoes: Tensor, total: Tensor, times: Tensor, spacing: Tensor) -> Tensor:
    """Return the offsets (N, U) that add the symbols' echoes in phase.

    Args:
        echoes: (N, U, T, B, D), in white noise.
        total: (N, U, 1), the noise in their sum over the symbols.
        times: (T,).
        spacing: (N, U, 1), of the D delays.
    """
    snr = power(echoes).sum((2, 3)) / (echoes.shape[3] * total)
    weights = (1 - 1 / snr.clamp_min(1)) * spacing
    lags = covariance(scaled(echoes, weights.sqrt()[:, :, None, None]).flatten(3))
    lags = lags - torch.diag_embed(diagonal(lags))
    tried = torch.linspace(-WIDEST, WIDEST, TRIED).to(total)
    turns = rotation(tried, times).T
    return _most_probable((turns.conj() * (lags @ turns)).real.sum(-2) / total, tried)


def from_tones(belief: Belief, tones: Samples) -> Belief:
    """Take the offsets that best turn the channels from their own pilots' time to pilot tones."""
    weights = energy(belief.samples.pilots)
    fitted_at = (weights * belief.samples.times).sum(2) / weights.sum(2).clamp_min(1e-30)
    elapsed = tones.times - fitted_at[..., None]
    tried = torch.linspace(-WIDEST, WIDEST, TRIED).to(elapsed)
    # The second pass whitens by a residual that no longer holds the users' own turning.
    for _ in range(2):
        phases = _tone_phases(belief, tones)
        turns = rotation(belief.offsets[..., None] - tried, elapsed[:, :, None])
        found = _most_probable(2 * (turns @ phases[..., None])[..., 0].real, tried)
        found = found.where(phases.any(2), belief.offsets)
        back = rotation((belief.offsets - found) * fitted_at, found.new_ones(1))
        streams = with_orders(belief.streams, back.expand(belief.streams.powers.shape).diag_embed())
        belief = replace(belief, streams=streams, offsets=found)
    return belief


def followed(belief: Belief) -> Belief:
    """Move the common turning of each user's taps into its offset (15).

    A channel c₀ exp(2πj ε t) has the first-order taps 2πj ε std(t) c₀. Taking that out leaves
    less for the polynomials to follow, so their prior narrows.
    """
    samples, taps = belief.samples, belief.streams.taps[:, : belief.users]
    if taps.shape[2] == 1:
        return belief
    constant, slope = (taps.detach()[:, :, order].flatten(2) for order in range(2))
    total = (energy(constant) + energy(slope)).clamp_min(1e-20)
    turn = (constant.conj() * slope).imag.sum(-1) / total
    change = turn / (2 * math.pi * samples.times.square().mean().sqrt())
    streams = with_orders(belief.streams, unturning(change, samples))
    return replace(belief, streams=streams, offsets=belief.offsets + change)


def unturning(offsets: Tensor, samples: Samples) -> Tensor:
    """Return the matrices (N, U, K, K) that take offsets (N, U) out of a channel's orders."""
    basis = samples.time_basis.to(samples.y.dtype)
    return basis.T @ (rotation(-offsets, samples.times)[..., None] * basis) / len(basis)


def _most_probable(likelihood: Tensor, tried: Tensor) -> Tensor:
    """Over a long frame one step of the search is a large turn, so a parabola refines the peak."""
    posterior = likelihood - (tried / USUAL).square() / 2
    best = posterior[..., 1:-1].argmax(-1)
    left, middle, right = (posterior.gather(-1, best[..., None] + k)[..., 0] for k in range(3))
    vertex = (right - left) / (2 * (2 * middle - left - right)).clamp_min(1e-9)
    return tried[best + 1] + vertex.clamp(-1, 1) * (tried[1] - tried[0])


@torch.no_grad()
def _tone_phases(belief: Belief, tones: Samples) -> Tensor:
    """Return s (N, U, T): turning a symbol by φ has the log-likelihood 2 Re(s exp(−jφ)).

    Streams may share their tones, so each tone is whitened by its residual and then equalised.
    """
    columns = (tones.pilots != 0).flatten(0, 2).any(0).nonzero()[:, 0]
    scale = belief.noise.floor.rsqrt()
    h = channels(belief.streams.response[..., columns], tones.time_basis)
    h = h * rotation(belief.offsets, tones.times)[..., None, None] * scale[:, None, None, :, None]
    y = scaled(tones.y[..., columns], scale[..., None, None]).transpose(1, 3)
    x = tones.pilots[..., columns].transpose(1, 3)
    h, x, y = (each.to(torch.complex128) for each in (h.permute(0, 4, 2, 3, 1), x, y))
    e = y - (h @ x[..., None])[..., 0]  # (N, tones, T, B)

    # Loaded by the users' power, or a turn that is not yet followed would be nulled as well.
    sent = (x != 0).any(3, keepdim=True).sum(2, keepdim=True).clamp_min(1)
    loading = 1 + power(h).mean((2, 3, 4))[..., None].expand(-1, -1, h.shape[3])
    weighed = h.mH @ torch.linalg.inv(covariance(e.mT) / sent + loading.diag_embed())[:, :, None]
    # This keeps zero-forcing finite for a stream that is silent, or that the jammer hides.
    errors = torch.linalg.inv(weighed @ h + 1e-3 * torch.ones_like(x).diag_embed())
    z = x + (errors @ weighed @ e[..., None])[..., 0]
    return (x.conj() * z / diagonal(errors)).sum(1).mT.to(tones.y.dtype)
