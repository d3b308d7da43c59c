"""The linear step across antennas: whiten the jammer, then separate the users."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.linalg import (
    adjoint,
    block_energy,
    diagonal,
    identity,
    loaded,
    power,
    project_out,
)
from maed_unfold.receivers.w_maed.beamspace import denoise_channel
from maed_unfold.receivers.w_maed.block import ChannelFit


class Equalised(NamedTuple):
    """Each user's unbiased minimum mean square error filter F, applied to Y."""

    streams: Tensor  # F Y (N, U, K)
    variance: Tensor  # (N, U, 1), of the noise and interference in a stream
    noise: Tensor  # (N, U, 1), of the noise alone
    crosstalk: Tensor  # (N, U, U), the power that each other user leaks into a stream
    coherence: Tensor  # (N, U, 1), the squared coherence with the most alike other user
    channel_noise: Tensor  # (N, U, 1), the share of a user's channel estimate that is noise
    # With a denoised channel:
    correction: Tensor | None  # (N, U, U), the crosstalk that noise in H alone causes
    passed: Tensor | float  # (N, U, 1), the share of the noise in H that is left


def equalise(
    y: Tensor,
    fit: ChannelFit,
    jammer: Tensor,
    noise: Tensor,
    prior: Tensor,
    threshold: Tensor | None,
) -> Equalised:
    """Filter for symbol errors of variance `prior` (N, U, 1) in noise·(I + jammer jammerᴴ) (11).

    `threshold` scales that of the beamspace denoiser; None leaves the channel as it is.
    """
    (antennas, users), count = fit.channel.shape[1:], jammer.shape[-1]
    # Woodbury's identity, without squaring J: (I + J Jᴴ)⁻¹ = I − Q Qᴴ for the top Q of [J; I].
    stacked = torch.cat([jammer, identity(count, y).expand(len(y), -1, -1)], 1)
    whiten = partial(project_out, basis=orthonormal(stacked)[:, :antennas])

    channel, estimate_noise = fit.channel, noise * diagonal(fit.inverse)[..., None]
    whitened = raw = whiten(channel)
    if threshold is not None:
        channel, passed_beams = denoise_channel(raw, threshold * estimate_noise)
        whitened = whiten(channel)

    matched = adjoint(whitened)
    gram, loading = matched @ channel, noise / prior
    # Whitening can take most of H away, and leaves the rounding of all of it.
    definite = loaded(gram, block_energy(fit.channel.detach()))
    inverse = hermitian_inverse(definite + torch.diag_embed(loading[..., 0]))
    gain = (inverse * gram.mT).real.sum(-1, keepdim=True).clamp_min(1e-3)
    unbiased, others = inverse * (1 / gain), 1 - identity(users, noise)
    filters = unbiased @ matched

    correction: Tensor | None = None
    passed: Tensor | float = 1.0
    energies = diagonal(gram)[..., None].clamp_min(1e-6)
    channel_noise = estimate_noise * (antennas - users) / energies
    coherence = power(gram.detach()) * others / (energies * energies.mT).detach()
    if threshold is not None:
        correction = filters @ (raw - channel) * others
        beam_pattern = power(torch.fft.fft(filters.conj()))
        share = (beam_pattern * passed_beams).sum(-1, keepdim=True)
        passed = share / (beam_pattern.sum(-1, keepdim=True) + 1e-12)
    variance, crosstalk = (
        noise * diagonal(unbiased)[..., None],
        power(unbiased * loading.mT) * others,
    )
    return Equalised(
        streams=filters @ y,
        variance=variance,
        noise=(variance - crosstalk @ prior).clamp_min(0),
        crosstalk=crosstalk,
        coherence=coherence.amax(-1, keepdim=True).clamp_max(0.95),
        channel_noise=channel_noise.clamp_max(0.5) * passed,
        correction=correction,
        passed=passed,
    )
