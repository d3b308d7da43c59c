"""What W-MAED reports about the channel, the noise and the jammer, after its last layer."""

import torch
from torch import Tensor

from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.linalg import block_energy, column_energy, project_out, row_energy
from maed_unfold.receivers.w_maed.block import ChannelFit
from maed_unfold.receivers.w_maed.conditioning import Conditioning
from maed_unfold.receivers.w_maed.interference import Interference


@torch.no_grad()
def report(
    y: Tensor, fit: ChannelFit, interference: Interference, conditioning: Conditioning
) -> dict[str, Tensor]:
    """Return those fields of a `Detection`, in the caller's units, from the conditioned `y`."""
    (antennas, users), count = fit.channel.shape[1:], interference.statistic.shape[1]
    signatures, used = interference.ranked()
    rank = used.sum(-1, keepdim=True)
    basis = orthonormal(conditioning.undo(signatures)) * used

    # Projecting first keeps the rounding of a strong jammer out of the channel.
    capped_basis = orthonormal(signatures) * used
    channel = project_out(conditioning.undo(project_out(fit.channel, capped_basis)), basis)
    gain = (block_energy(channel) / (users * (antennas - rank))).clamp_min(1e-12)

    # Along the jammer's directions, H holds both the users' true part and some of the jammer.
    # Each is kept by its expected share.
    along = conditioning.undo(basis).mH
    mixed = along @ fit.channel
    signal = (along @ y).baddbmm(mixed, fit.symbols, alpha=-1)
    stray = row_energy(signal) / max(y.shape[-1] - users, 1) / y.shape[-1]
    signal = signal.baddbmm(mixed * (stray / (stray + gain)), fit.symbols)
    signal = signal * (antennas * gain).rsqrt()

    precise = signal.to(torch.complex128)
    strength, rotation = torch.linalg.eigh(precise @ precise.mH / y.shape[-1])
    scale = conditioning.scale
    return {
        "channel": channel * scale,
        "jammer": basis @ rotation.flip(-1).to(y.dtype) * used,
        "noise_variance": (interference.noise_variance * scale.square()).flatten(),
        "jammer_rank": rank.flatten(),
        "jammer_strength": strength.flip(-1).to(gain.dtype).clamp_min(0) * used[:, 0],
        "jammer_power": column_energy(signal)[:, 0],
        "saturated": rank.flatten() == count,
    }
