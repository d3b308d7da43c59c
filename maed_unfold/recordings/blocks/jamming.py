"""Settles whether flat blocks were jammed: a flaw must neither pass for a jammer nor hide one."""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.kernels.noise_edge import noise_edge, stands_out
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.detection import Detection
from maed_unfold.receivers.linalg import block_energy, peak, power, project_out
from maed_unfold.recordings.blocks.fit import BlockFit, unmitigated, zero_force
from maed_unfold.recordings.blocks.spectrum import MARGIN, Spectrum
from maed_unfold.recordings.reporting.users import GOOD_ERROR, Verdict, cell_error

# A source is clear at this multiple of the energy at which it stands out of the noise.
_CLEAR = 4.0
# A nulled direction holds only users if their symbols explain all but this share of it.
_OTHER = 0.1
# What clipping cuts off a Gaussian sample has under this share of the limit's square, on average.
_OVERSHOOT = 0.25
_ROUNDING = 1e-10
_TINY = 1e-20


def with_jammer_findings(
    y: Tensor, pilots: Tensor, found: Detection, constellation: Constellation
) -> Detection:
    """Add rank, strength and power for a receiver that nulls whether or not anyone jams."""
    if found.jammer_rank is not None:
        return found
    (blocks, antennas, slots), users = y.shape, pilots.shape[-2]
    scale = 1 / peak(y)
    y = y * scale
    sent = torch.cat([pilots.expand(blocks, -1, -1), constellation.modulate(found.bits)], -1)
    channel = zero_force(sent.mH, y.mH)[0].mH
    residual = y - channel @ sent
    # Symbol errors leave their residual inside the users' span, so they do not pass for a jammer.
    outside = project_out(residual, torch.linalg.qr(channel).Q)
    jammed = torch.zeros(blocks, dtype=torch.bool, device=y.device)
    if min(antennas, slots) - users > 1:
        energies = torch.linalg.svdvals(outside).square()
        strongest, rest = (
            energies[:, :1] - _ROUNDING * block_energy(y)[:, 0],
            energies[:, 1:].sum(1),
        )
        jammed = stands_out(strongest, rest[:, None], antennas - users, slots - users, MARGIN)[:, 0]

    user = block_energy(found.channel * scale)[:, 0] / users
    user = (user * antennas / (antennas - found.jammer.shape[-1])).clamp(min=_TINY)
    strength = power(found.jammer.mH @ residual).sum(2) / (slots - users) / user
    return replace(
        found,
        jammer_rank=jammed.to(torch.int64),
        jammer_strength=strength.sort(descending=True).values * jammed[:, None],
        # The residual would smear a jammer over the slots in which it is silent.
        jammer_power=power(found.jammer.mH @ y).sum(1) / user * jammed[:, None],
    )


def without_clipping(y: Tensor, marks: Tensor, found: Detection) -> Detection:
    """Drop the jammer's directions that are no stronger than the clipping of `marks` (N, B, K)."""
    if not marks.any() or found.jammer_strength is None or found.jammer_rank is None:
        return found
    scale = 1 / peak(y)
    distortion = _OVERSHOOT * (power(y * scale) * marks).sum((1, 2))[:, None] / 2
    user = block_energy(found.channel * scale)[:, 0] / found.channel.shape[2] * y.shape[2]
    rank = (found.jammer_strength * user > distortion).sum(1)
    return _with_rank(found, torch.minimum(rank, found.jammer_rank))


def second_opinion(
    y: Tensor, pilots: Tensor, found: Detection, fit: BlockFit, constellation: Constellation
) -> tuple[Detection, BlockFit, Tensor]:
    """Count the sources of each block that has an implausible user. Also return the users' powers.

    If the users who are surely there account for all sources, or for all that was nulled, nobody
    jams. If a clear source has neither its user's pilots nor the constellation, that user is
    absent and something else took its place.
    """
    scale, (_, antennas, slots), (users, pilot_slots) = peak(y), y.shape, pilots.shape[-2:]
    gain = power(found.channel / scale).mean(1)
    chosen = (fit.verdict != Verdict.FITS).any(1).nonzero()[:, 0]
    if not len(chosen) or found.jammer_rank is None:
        return found, fit, gain * scale[:, 0].square()
    pilots = pilots.expand(len(y), -1, -1)[chosen]
    y, equalised = (y / scale)[chosen], fit.equalised[chosen]

    good, edge = GOOD_ERROR * cell_error(constellation), noise_edge(antennas, slots)
    clear = slots > _CLEAR * MARGIN * edge * fit.noise[chosen]
    heard = equalised[..., :pilot_slots]
    match = power((heard * pilots.conj()).sum(2))
    own_pilots = 2 * match > power(heard).sum(2) * power(pilots).sum(2)
    own = own_pilots | (fit.error[chosen] < good)
    plain, plain_channel = unmitigated(y, pilots)
    plain_error = power(plain - constellation.nearest(plain)).mean(2)
    plainly_there = (plain_error < good) & (slots > _CLEAR * edge * plain_error)

    spectrum, there = Spectrum.of(y), ((clear & own) | plainly_there).sum(1)
    sources = spectrum.sources(users)
    only_users = (sources == there) & (spectrum.sources(users, _CLEAR * MARGIN) == there)
    only_users &= there < spectrum.countable(users)
    decided = torch.cat([pilots.to(plain.dtype), constellation.nearest(plain)], 2)
    only_users |= _sends(found, chosen, y, decided * plainly_there[..., None]) & (sources <= users)

    nulled = only_users[:, None] & plainly_there & (fit.verdict[chosen] != Verdict.FITS)
    nulled &= (found.jammer[chosen] != 0).any((1, 2))[:, None] & ~clear
    verdict, rank = fit.verdict.clone(), found.jammer_rank.clone()
    verdict[chosen] = verdict[chosen].masked_fill(nulled, int(Verdict.NULLED))
    gain[chosen] = torch.where(nulled, power(plain_channel).mean(1).to(gain), gain[chosen])
    rank[chosen[only_users]] = 0
    found = _with_rank(found, rank)

    foreign = torch.zeros_like(verdict, dtype=torch.bool)
    foreign[chosen] = clear & ~own & (clear & own).any(1, keepdim=True) & ~only_users[:, None]
    verdict = verdict.masked_fill(foreign, int(Verdict.UNHEARD))
    return found, replace(fit, verdict=verdict), gain * ~foreign * scale[:, 0].square()


def _sends(found: Detection, chosen: Tensor, y: Tensor, symbols: Tensor) -> Tensor:
    """Mark the `chosen` blocks y whose jammer sends only a mixture of `symbols` (n, U, K)."""
    assert found.jammer_rank is not None
    sent, rank = (found.jammer[chosen].mH @ y).to(symbols.dtype), found.jammer_rank[chosen]
    other = power(sent - sent @ torch.linalg.pinv(symbols) @ symbols).sum(2)
    unused = torch.arange(other.shape[1], device=rank.device) >= rank[:, None]
    return (rank > 0) & (unused | (other < _OTHER * power(sent).sum(2))).all(1)


def _with_rank(found: Detection, rank: Tensor) -> Detection:
    """Keep each block's `rank` strongest directions, of those that the receiver called a jammer."""
    strength, in_slots, saturated = found.jammer_strength, found.jammer_power, found.saturated
    if strength is not None:
        strength = strength * (torch.arange(strength.shape[1], device=rank.device) < rank[:, None])
    return replace(
        found,
        jammer_rank=rank,
        jammer_strength=strength,
        jammer_power=None if in_slots is None else in_slots * (rank > 0)[:, None],
        saturated=None if saturated is None else saturated & (rank == found.jammer_rank),
    )
