"""What MAED and SO-MAED do once a block: normalise Y and choose the first direction to null."""

import torch
from jaxtyping import Complex
from torch import Tensor

from maed_unfold.kernels.noise_edge import stands_out
from maed_unfold.kernels.nulling import power_steps
from maed_unfold.receivers.linalg import block_energy, column_energy, normalised, peak, project_out
from maed_unfold.receivers.shapes import PerBlock, Received

Direction = Complex[Tensor, "N B 1"]

_SCALE_STEPS = 3
_START_STEPS = 8
# The users count as at most 120 dB below the block's energy; past that lies only rounding.
_SMALLEST_SHARE = 1e-12


def prepare(y: Received, users: int) -> tuple[Received, PerBlock, Direction]:
    """Return y with channel entries of about unit variance, what it was divided by, and p."""
    with torch.no_grad():
        largest = peak(y)
        bounded = y * (1 / largest)
        strongest = strongest_direction(bounded)
        scale = largest * user_gain(bounded, strongest, users).sqrt()
    y = y * (1 / scale)
    return y, scale, starting_vector(y.detach(), strongest, users)


def strongest_direction(y: Received) -> Direction:
    """Approach y's top left singular vector by power steps from its strongest slot."""
    slot = column_energy(y).argmax(-1, keepdim=True)
    return power_steps(y, normalised(y.gather(2, slot.expand(-1, y.shape[1], -1))), _SCALE_STEPS)


def user_gain(y: Received, strongest: Direction, users: int) -> PerBlock:
    """Estimate the variance of a channel entry from what one jammer antenna cannot reach."""
    _, antennas, slots = y.shape
    rest = project_out(y, strongest)
    total, outside = block_energy(y), block_energy(rest)
    if users > 1:
        share = outside / (users - 1)
    else:
        # The strongest direction is the only user, unless a second one stands out of the noise.
        second = block_energy(strongest_direction(rest * (1 / peak(rest))).mH @ rest)
        jammed = stands_out(second, outside - second, antennas - 1, slots - 1, margin=2)
        jammed &= second > 10 * _SMALLEST_SHARE * total
        share = torch.where(jammed, second, total - outside)
    share = torch.maximum(share, _SMALLEST_SHARE * total)
    return torch.where(total > 0, share / (antennas * slots), 1)


def starting_vector(y: Received, strongest: Direction, users: int) -> Direction:
    """Approach the top eigenvector of Y Yᴴ + Γ (29) by power steps."""
    _, antennas, slots = y.shape
    first = (torch.arange(antennas, device=y.device) == 0).to(y.dtype)[:, None]
    gamma = 0.1 * antennas * users * slots
    # The answer is near one of these two. Aligning their phases keeps them from cancelling.
    direction = strongest + first * torch.exp(1j * strongest[:, :1].angle())
    return power_steps(y, direction, _START_STEPS, gamma)
