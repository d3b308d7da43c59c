"""Judges a detection of flat blocks without ground truth, user by user."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.kernels.noise_edge import noise_edge
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.detection import Detection
from maed_unfold.receivers.linalg import loaded, peak, power, project_out
from maed_unfold.recordings.reporting.users import (
    GOOD_ERROR,
    HOPELESS_ERROR,
    SURE_BER,
    Verdict,
    beyond_noise,
    cell_error,
    first_that_holds,
)

_MISSED_PILOTS = 0.1
_FAINT = 1.5
# By chance, a log-likelihood ratio passes x once in exp(x) times at most.
_SURE_RATIO = 25

_TINY = 1e-20


@dataclass(frozen=True)
class BlockFit:
    """How well each user in N blocks agrees with its pilots and the constellation."""

    equalised: Tensor  # (N, U, K), pilot slots first
    error: Tensor  # (N, U), the data's mean square distance from the nearest point
    noise: Tensor  # (N, U), the part of that which the noise would explain
    verdict: Tensor  # (N, U)


def judge(y: Tensor, pilots: Tensor, found: Detection, constellation: Constellation) -> BlockFit:
    """Equalise y again, linearly, from the channel and the jammer that were found.

    A receiver's own symbols are no evidence: it pulls them to the constellation whatever was sent.
    """
    (_, antennas, slots), (users, pilot_slots) = y.shape, pilots.shape[-2:]
    scale = 1 / peak(y)
    y = project_out(y * scale, found.jammer)
    channel = project_out(found.channel * scale, found.jammer)
    symbols, noise_gain = zero_force(channel, y)
    data, cell = symbols[..., pilot_slots:], cell_error(constellation)
    error = power(data - constellation.nearest(data)).mean(2)
    in_pilots = power(symbols[..., :pilot_slots] - pilots).mean(2)

    spare = (antennas - users - (found.jammer != 0).any(1).sum(1, keepdim=True)).clamp(min=1)
    variance = power(y - channel @ symbols).sum(1).mean(1, keepdim=True) / spare
    noise, gain = variance * noise_gain, power(channel).sum(1)
    distorted = error > (noise * beyond_noise(data.shape[2])).clamp(min=GOOD_ERROR * cell)
    missed = in_pilots > (noise * beyond_noise(pilot_slots)).clamp(min=_MISSED_PILOTS)
    # Where users are alike, a receiver may well decide what zero-forcing cannot.
    noisy = torch.maximum(error, noise) > HOPELESS_ERROR * cell
    if found.llrs is not None:
        unsure = (-found.llrs.abs()).sigmoid().mean((2, 3)) > SURE_BER
        noisy &= unsure | (variance > HOPELESS_ERROR * cell * gain)
        # The bits are the receiver's, not zero-forcing's. It can fail where noise is no excuse.
        distorted |= unsure & (noise * beyond_noise(data.shape[2]) < GOOD_ERROR * cell)
    # A fit to noise alone takes at most the energy of the noise's strongest direction.
    faint = power(symbols).sum(2) <= _FAINT * noise * noise_edge(antennas - users + 1, slots)
    unheard = faint & (noisy | distorted | missed | _no_pilots(y, pilots, variance))
    early = _cut_early(data[..., 0], pilots[..., -1], noise, ~distorted & ~missed, constellation)
    verdict = first_that_holds(
        (unheard, Verdict.UNHEARD),
        (missed | early, Verdict.LOST),
        (distorted & (error > HOPELESS_ERROR * cell), Verdict.LOST),
        (distorted, Verdict.DISTORTED),
        (noisy, Verdict.NOISY),
    )
    return BlockFit(symbols, error, noise, verdict)


def _no_pilots(y: Tensor, pilots: Tensor, variance: Tensor) -> Tensor:
    """Mark (N, U) the users whose pilots alone give a channel that is no more than noise."""
    inverse = torch.linalg.pinv(pilots)
    estimate = power(y[..., : pilots.shape[-1]] @ inverse).mean(1)
    return estimate <= variance * power(inverse).sum(-2) * (1 + 2 / y.shape[1] ** 0.5)


def _cut_early(
    first: Tensor, pilot: Tensor, noise: Tensor, fitting: Tensor, constellation: Constellation
) -> Tensor:
    """Mark (N, 1) the blocks whose `first` data symbols (N, U) are more like the last pilots.

    Such blocks can fit otherwise: a receiver takes the previous block's samples for a jammer, and
    turns or swaps the users to suit the shifted pilots. Only the `fitting` (N, U) users count,
    since the others are mixtures.
    """
    from_pilot = torch.stack([power(first - 1j**turn * pilot) for turn in range(4)]).amin(0)
    from_data = power(first - constellation.nearest(first))
    noise = noise.clamp(min=0.01 * cell_error(constellation))
    log_likelihood_ratio = ((from_data - from_pilot) / noise * fitting).sum(1, keepdim=True)
    together = (log_likelihood_ratio.sum() > _SURE_RATIO) & (log_likelihood_ratio > 0)
    return together | (log_likelihood_ratio > _SURE_RATIO)


def unmitigated(y: Tensor, pilots: Tensor) -> tuple[Tensor, Tensor]:
    """Return the symbols (N, U, D) and the channel of a receiver that ignores the jammer."""
    pilot_slots, scale = pilots.shape[-1], peak(y)
    y, pilots = (y / scale).to(torch.complex128), pilots.to(torch.complex128)
    channel = y[..., :pilot_slots] @ torch.linalg.pinv(pilots)
    return zero_force(channel, y[..., pilot_slots:])[0], channel * scale


def zero_force(channel: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the least-squares symbols, and the factor (N, U) on the noise variance in them."""
    # Columns of one length keep users who are far apart in power within single precision.
    scale = (power(channel).sum(1, keepdim=True) + _TINY).rsqrt()
    channel = channel * scale
    inverse = hermitian_inverse(loaded(channel.mH @ channel))
    gain = inverse.diagonal(dim1=1, dim2=2).real * scale[:, 0].square()
    return scale.mT * (inverse @ (channel.mH @ y)), gain.clamp(max=1 / _TINY)
