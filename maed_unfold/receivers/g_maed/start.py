"""The first belief: the users' channels, offsets and the noise, from the pilots alone."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed import noise as tiles
from maed_unfold.receivers.g_maed import offsets
from maed_unfold.receivers.g_maed.covariance import Covariance, mixed
from maed_unfold.receivers.g_maed.fading import stream_powers, unfitted, with_orders
from maed_unfold.receivers.g_maed.fit import fitted
from maed_unfold.receivers.g_maed.layout import tile_sum
from maed_unfold.receivers.g_maed.learned import Priors
from maed_unfold.receivers.g_maed.pilots import on_pilots, pilot_rows
from maed_unfold.receivers.g_maed.state import Belief, Fading, Noise, Samples, only, rotation
from maed_unfold.receivers.linalg import (
    covariance,
    diagonal,
    energy,
    leading_direction,
    power,
    scaled,
)

# The first delay profile is rough, so the first fit takes the noise for at least this share.
FIRST_NOISE = 1e-3
# It takes the users for at least this much stronger than the noise, to leave them out of N.
FIRST_SNR = 3.0
# Likewise it lets each order in time have this share of the last, whatever the offsets are.
FIRST_FADING = 0.1
# A user is clear of the interference if its loose fit is this much stronger than the residual.
CLEAR = 10.0
# The fit and N take turns while N falls by this factor in each dimension, up to `TURNS` times.
# Under interference they take at least `LEAST_TURNS`.
SETTLED, LEAST_TURNS, TURNS = 0.7, 3, 4
# The most steps of conjugate gradients in each turn, and the gain in nats that ends them.
STEPS, NEGLIGIBLE = 30, 0.3
# If the pilots leave a sample for each antenna, the floor may later rise only by this factor.
# What is louder on the data alone is interference.
HEADROOM = 2.0


def start_from_pilots(samples: Samples, usual: Priors, *, turning: bool) -> Belief:
    """Fit the channels to the pilots, by turns with the covariance of what that leaves.

    Args:
        samples: The segments.
        usual: What channels are usually like.
        turning: Whether to search for frequency offsets.
    """
    rows, tone_rows = pilot_rows(samples.pilots)
    pilots = on_pilots(samples, rows)
    echoes, total = _echoes(pilots.y, pilots)
    noise, disturbed = _first_noise(echoes.detach(), total, pilots)
    echoes = scaled(echoes, noise.floor.rsqrt()[:, None, None, :, None])
    belief = _guess(pilots, echoes, total, noise, usual, turning)
    belief = only(disturbed, partial(_in_interference, samples, usual, turning), belief)

    def turn(belief: Belief) -> Belief:
        belief = fitted(Covariance(belief), STEPS, NEGLIGIBLE)[0]
        return replace(belief, noise=tiles.updated(Covariance(belief)))

    going = torch.ones_like(belief.asynchronous)
    for index in range(TURNS):
        before, belief = _volume(belief.noise), only(going, turn, belief)
        going = _volume(belief.noise) - before < math.log(SETTLED)
        going = going | ((belief.noise.powers > 1).flatten(1).any(1) & (index + 1 < LEAST_TURNS))

    if turning and len(tone_rows):
        belief = offsets.from_tones(belief, on_pilots(samples, tone_rows))
    enough = pilots.used.sum((1, 2, 3)) * belief.kept > samples.y.shape[1]
    ceiling = HEADROOM * belief.noise.floor.median(1).values
    noise = replace(belief.noise, ceiling=ceiling.where(enough, math.inf))
    return _belief(samples, belief.streams, belief.offsets, noise)


def _first_noise(echoes: Tensor, total: Tensor, pilots: Samples) -> tuple[Noise, Tensor]:
    """Take the emptier half of the delays for white noise, and say (N,) where it is not white."""
    antennas, levels = echoes.shape[3], power(echoes).sum(2) / total[..., None]
    means = levels.mean(2)
    level = means.flatten(1).median(1).values
    empty = echoes * ((means <= level[:, None, None]) / total).sqrt()[:, :, None, None]
    spread = covariance(empty.permute(0, 3, 1, 2, 4).flatten(2))
    # The window leaves about half of the resolved delays independent.
    count = pilots.used.sum((1, 2, 3)) * pilots.basis.shape[2] / pilots.y.shape[3] / 4
    strongest = leading_direction(spread)[0] / diagonal(spread).mean(1)
    least = FIRST_NOISE * _heard(pilots)
    disturbed = (strongest > tiles.edge(antennas, count)) | (level < least) | (count < antennas)
    floor = level.maximum(least).clamp_min(tiles.LEAST_NOISE)[:, None].repeat(1, antennas)
    return tiles.white(floor, torch.full_like(level, math.inf), pilots.tiles), disturbed


def _in_interference(samples: Samples, usual: Priors, turning: bool, belief: Belief) -> Belief:
    """Guess again, under the covariance of what a loose fit leaves. That has no users in it."""
    pilots, noise, streams = belief.samples, belief.noise, belief.streams
    powers = streams.powers[..., :1].maximum(FIRST_SNR * noise.floor[:, :1, None])
    shape = usual.profile(pilots.delays).to(powers)
    profile = streams.profile * streams.powers[..., :1] + powers * shape
    powers = powers * FIRST_FADING ** torch.arange(streams.powers.shape[2]).to(powers)
    loose = replace(belief, streams=unfitted(powers, profile, pilots), offsets=0 * belief.offsets)
    loose = fitted(Covariance(loose), STEPS, NEGLIGIBLE)[0]
    with torch.no_grad():
        free = tile_sum(pilots.used, pilots.tiles)[:, 0] * loose.kept[:, None]
        observed = Covariance(loose).observed(pilots.tiles) / free.clamp_min(1)[..., None, None]
        # A fit takes in about as much of a jammer as it leaves. Far more than that is the user.
        left = diagonal(observed).mean((1, 2))[:, None] * noise.floor[:, :1]
        fit = stream_powers(loose.streams, pilots).clamp_min(1e-20)
        clear = fit > CLEAR * left
        least = tiles.MODEL_ERROR * (fit * clear).sum(1)
        noise = tiles.split(observed.to(torch.complex128), noise, free, least)

    whitener = noise.whitener()
    whitener = noise.directions @ whitener if whitener.ndim > 2 else whitener
    y = mixed(whitener, pilots.y.transpose(1, 2)).transpose(1, 2)
    belief = _guess(pilots, *_echoes(y, pilots), noise, usual, turning)
    # N may lie along a clear user and hide it from this guess, so it keeps the loose fit's prior.
    powers = belief.streams.powers
    powers = powers * torch.where(clear, fit / powers[..., 0], 1)[..., None]
    profile = loose.streams.profile.where(clear[..., None], belief.streams.profile)
    # Conjugate gradients are slow to fill what N nulls, so they start from the loose fit, shrunk
    # by as much as it took in of a jammer.
    share = (powers[..., 0].detach() / fit).clamp_max(1)[..., None, None]
    seen = pilots.time_basis.any(0)[:, None]
    streams = with_orders(loose.streams, offsets.unturning(belief.offsets, samples) * share * seen)
    return replace(belief, streams=replace(streams, powers=powers, profile=profile))


def _belief(samples: Samples, streams: Fading, found: Tensor, noise: Noise) -> Belief:
    ones, data = torch.ones_like(noise.ceiling), samples.data
    return Belief(
        samples=samples,
        streams=streams,
        transient=None,
        offsets=found,
        mean=samples.pilots,
        variance=data,
        distortion=torch.zeros_like(data[..., :1, :1]),
        activity=data[:, :0],
        noise=noise,
        jammers=torch.zeros_like(ones, dtype=torch.long),
        age=torch.zeros_like(ones, dtype=torch.long),
        asynchronous=torch.zeros_like(ones, dtype=torch.bool),
        loudest=0 * ones,
        kept=ones,
        stride=ones,
        progress=0 * ones,
    )


def _guess(
    pilots: Samples, echoes: Tensor, total: Tensor, noise: Noise, usual: Priors, turning: bool
) -> Belief:
    """Read the offsets and the delay profiles off the echoes of pilots in noise of unit power."""
    antennas, delays = echoes.shape[3:]
    spacing = (pilots.paths.shape[1] / delays) * torch.ones_like(total)
    found = torch.zeros_like(total[..., 0])
    if turning:
        found = offsets.from_echoes(echoes.detach(), total, pilots.times, spacing)
    summed = (rotation(-found, pilots.times)[:, :, None] @ echoes.flatten(3))[:, :, 0]
    snr = power(summed).unflatten(2, (antennas, delays)).mean(2) / total - 1

    shape = usual.profile(pilots.delays)
    sure = (snr - 2 / antennas**0.5).clamp_min(0)
    sure = sure * (sure > 1e-3 * sure.amax(2, keepdim=True))
    energies = power(pilots.pilots).sum((2, 3))[..., None].clamp_min(1e-9)
    strength = (snr * spacing).sum(2, keepdim=True).maximum((sure * spacing).sum(2, keepdim=True))
    strength = strength.clamp_min(1 / antennas**0.5) / energies
    profile = usual.trust().to(sure) * sure * spacing / energies + strength * shape
    unit = 1 / noise.precision().mean(1)[:, None, None]
    powers = unit * strength * usual.time_powers(pilots.time_basis.shape[1])
    return _belief(pilots, unfitted(powers, profile, pilots), found, noise)


def _echoes(y: Tensor, pilots: Samples) -> tuple[Tensor, Tensor]:
    """Correlate each symbol with each user's pilots at each delay, under a Hann window.

    Returns:
        The echoes (N, U, T, B, D), and the variance (N, U, 1) of their sum over the symbols in
        white noise of unit power.
    """
    x, own = pilots.pilots, pilots.sent.amax(2, keepdim=True)
    place = (own.cumsum(3) - 0.5) / own.sum(3, keepdim=True).clamp_min(1)
    x = scaled(x, (math.pi * place).sin().square())
    paths = (pilots.basis @ pilots.paths.to(y.dtype)).conj()
    products = x.conj()[:, :, :, None] * y.transpose(1, 2)[:, None]
    echoes = (products.flatten(1, 3) @ paths).unflatten(1, products.shape[1:4])
    return echoes, energy(x.flatten(2))[..., None].clamp_min(1e-9)


def _heard(samples: Samples) -> Tensor:
    counts = samples.y.shape[1] * samples.used.sum((1, 2, 3)).clamp_min(1)
    return energy(samples.y.detach().flatten(1)) / counts


def _volume(noise: Noise) -> Tensor:
    """Return log det N / B, which the turns lower."""
    return noise.floor.log().mean(1) + noise.powers.log().mean((1, 2))
