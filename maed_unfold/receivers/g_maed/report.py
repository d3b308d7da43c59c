"""What G-MAED tells of the streams, the antennas and the jammer, beside the bits."""

import torch
from torch import Tensor

from maed_unfold.kernels.elementwise_mimo import channels, received
from maed_unfold.receivers.g_maed.covariance import mixed
from maed_unfold.receivers.g_maed.jammer import MARGIN, threshold
from maed_unfold.receivers.g_maed.layout import Segments, tile_sum
from maed_unfold.receivers.g_maed.noise import edge
from maed_unfold.receivers.g_maed.state import Belief
from maed_unfold.receivers.g_maed.symbols import Symbols
from maed_unfold.receivers.linalg import power, scaled

# A direction of N takes a dimension from the users once it has this share of a user's power.
CROWDING = 0.25
# The share of the tiles that must agree on too few dimensions.
QUORUM = 0.25


def heard(belief: Belief, symbols: Symbols, segments: Segments) -> Tensor:
    """Mark (frames, U) the streams whose pilots show more than a fit to noise alone would."""
    samples = belief.samples
    antennas, functions = samples.y.shape[1], samples.basis.shape[2]
    found = (power(samples.pilots) * samples.used / symbols.plain.detach()).sum((2, 3)) / antennas
    occupied = samples.sent.amax(2).mean(2)
    return segments.total(found) > 2 + segments.total(occupied) * functions / antennas**0.5 / 2


@torch.no_grad()
def report(
    belief: Belief, symbols: Symbols, unit: Tensor, segments: Segments, keep_channel: bool
) -> dict[str, Tensor]:
    """Return fields of a `GridDetection` for whole frames, with offsets in subcarrier spacings.

    Args:
        belief: The last layer's.
        symbols: What it found.
        unit: (N,), the amplitude by which each segment was divided.
        segments: How the frames were cut.
        keep_channel: Whether to add the users' channels and the interference on every element.
    """
    samples, users, total, floor = belief.samples, belief.users, segments.total, belief.noise.floor
    # Powers are relative to the frame's largest unit, so that none overflows on the way.
    peak = unit.view(-1, segments.count).amax(1)
    relative = unit / peak.repeat_interleave(segments.count)
    share, scale = relative[:, None].square(), peak[:, None].square()

    response = belief.streams.response
    own, densities = samples.sent.amax(2), power(response).sum(2).mean(2)  # (N, S, F)
    energies = (densities[:, :users] * own).sum(2) * share
    # The mean of log(1 + SINR) is what the elements can carry together.
    counted = torch.where(samples.data.sum((2, 3), keepdim=True) > 0, samples.data, samples.sent)
    capacity = total(((1 / symbols.error).log1p() * counted).sum((2, 3)))
    sinr = (capacity / total(counted.sum((2, 3))).clamp_min(1)).expm1()
    active = heard(belief, symbols, segments)

    # The interference is what neither the users nor the white noise account for.
    x = belief.mean * belief.turning() + symbols.found[:, :users]
    white = mixed(belief.noise.whitener(), symbols.weighed.transpose(1, 2), adjoint=True).transpose(
        1, 2
    )
    rest = samples.y - received(response[:, :users], samples.time_basis, x)
    rest = scaled(rest - scaled(white, floor[..., None, None]), samples.used)
    present = own * active.repeat_interleave(segments.count, 0)[..., None]
    jammed, overloaded = _verdicts(belief, symbols, densities, present, segments)
    jamming = power(rest).mean(1, keepdim=True) * share[..., None, None]

    fields = {
        "sinr_db": 10 * sinr.clamp_min(1e-12).log10(),
        "frequency_offset_hz": total(belief.offsets * energies) / total(energies).clamp_min(1e-37),
        "active": active,
        "noise_variance": total(floor * share) / segments.count * scale,
        "jammer_power": segments.join(jamming)[:, 0] * (jammed[:, None] * scale)[..., None],
        "stream_power": total(energies) / total(own.sum(2)).clamp_min(1) * scale,
        "jammed": jammed,
        "overloaded": jammed & overloaded,
    }
    if keep_channel:
        h = channels(response[:, :users], samples.time_basis) * belief.turning()[..., None]
        h = scaled(h * own[:, :, None, None], unit[:, None, None, None, None])
        h = segments.join(h.permute(0, 3, 1, 2, 4).flatten(1, 2))
        fields["channel"] = h.unflatten(1, (-1, users))
        rest = segments.join(scaled(rest, unit[:, None, None, None]))
        fields["interference"] = rest * jammed[:, None, None, None]
    return fields


def _verdicts(
    belief: Belief, symbols: Symbols, densities: Tensor, present: Tensor, segments: Segments
) -> tuple[Tensor, Tensor]:
    """Say whether each frame is jammed, and whether that takes more than the spare dimensions."""
    samples, users, antennas = belief.samples, belief.users, belief.samples.y.shape[1]
    elements = tile_sum(samples.used, samples.tiles).clamp_min(1)
    gain = antennas / belief.noise.floor.median(1).values[:, None, None]
    arrived = power(symbols.found[:, users:]) * densities[:, users:, None]
    least = threshold(belief, elements[:, 0])[:, None]
    loud = tile_sum(arrived, samples.tiles) / elements * gain > least - 1
    jammed = segments.total(loud.flatten(1).sum(1)) > 0

    # A strong spoofer passes for its victim, whose signal is then left over: too far under the
    # "users" to be given a stream, but as strong as the weakest of them.
    strengths = (densities[:, :users] * present).sum(2) / present.sum(2)
    weakest = strengths.nan_to_num(torch.inf).amin(1)[:, None] * gain[:, 0]
    chance = MARGIN * edge(antennas, elements[:, 0])
    left_over = belief.noise.powers[..., -1] > chance + CROWDING * weakest
    hidden = (least[:, 0] > chance + CROWDING * weakest) & left_over
    jammed = jammed | (segments.total(hidden.float().mean(1)) > segments.count / 2)

    present = present[:, :, None]
    widths = tile_sum(present, samples.tiles)
    typical = tile_sum(densities[:, :users, None] * present, samples.tiles).sum(1, keepdim=True)
    typical = typical / widths.sum(1, keepdim=True).clamp_min(1)
    crowding = belief.noise.powers.mT > least.maximum(CROWDING * typical * gain)
    taken, sending = loud.sum(1) + crowding.sum(1), (widths > 0).sum(1)
    # Where no user is heard, what is there must be more than they would be on other pilots.
    full = torch.where(
        sending > 0, taken + sending > antennas, taken > min(2 * users, antennas - 1)
    )
    return jammed, segments.total(full.float().mean(1)) > QUORUM * segments.count
