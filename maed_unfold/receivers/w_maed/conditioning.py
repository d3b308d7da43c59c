"""What W-MAED does once a block: bring Y into a range that single precision can square."""

from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.linalg import (
    adjoint,
    apply,
    block_energy,
    column_energy,
    peak,
    row_energy,
)
from maed_unfold.receivers.shapes import Received

_POWER_STEPS = 3
_CAP = 100  # 20 dB over a user
_SMALLEST_SHARE = 1e-13  # of the strongest direction; past that lies only rounding


class Conditioning(NamedTuple):
    """An invertible map of the antennas, so it loses nothing."""

    directions: Tensor  # (N, B, R), the strongest ones of Y
    shrink: Tensor  # (N, R, 1), what each was multiplied by
    scale: Tensor  # (N, 1, 1), what all of Y was then divided by
    excess: Tensor  # (N, R, 1), each one's energy over a user's; 0 where that is unknown

    def undo(self, columns: Tensor) -> Tensor:
        """Give the strongest directions of `columns` their size back. `scale` stays out."""
        along = self.directions.mH @ columns
        return columns.baddbmm(self.directions, along * (1 / self.shrink - 1))


@torch.no_grad()
def _strongest_directions(y: Tensor, count: int) -> Tensor:
    """Strong slots count more, so that many weak ones do not blur a brief jammer's direction."""
    slot_energy = column_energy(y)
    slots = slot_energy.topk(count, -1).indices
    directions = orthonormal(y.gather(2, slots.expand(-1, y.shape[1], -1)))
    for _ in range(_POWER_STEPS):
        waveforms = orthonormal(adjoint(directions.mH @ y * slot_energy))
        directions = orthonormal(apply(y, waveforms))
    return directions


def condition(y: Received, users: int, count: int) -> tuple[Received, Conditioning]:
    """Cap the `count` strongest directions, and give channel entries about unit variance (3)."""
    largest = peak(y)
    y = y * (1 / largest)
    directions = _strongest_directions(y, count)
    along = directions.mH @ y
    rest = y.baddbmm(directions, along, alpha=-1)
    energies = row_energy(along.detach()) + 1e-20
    bulk = block_energy(rest.detach()) + _SMALLEST_SHARE * energies[:, :1] + 1e-20
    kept = (_CAP * bulk / max(users - count, 1) / energies).clamp_max(1)

    # With few users the bulk is noise. So half of them, at least, set a user's energy.
    candidates = min(count, users // 2)
    user = (bulk + (kept * energies)[:, candidates:].sum(1, keepdim=True)) / (users - candidates)
    # In little noise the cap catches few users too, and they must not look strong against it.
    weakest = energies[:, users - 1 : users].sum(1, keepdim=True)
    excess = energies / torch.maximum(user, weakest)
    excess[:, candidates:] = 0
    deviation = (user / y.shape[1:].numel()).sqrt()
    y = rest.baddbmm(directions, along * kept.sqrt()) * (1 / deviation)
    return y, Conditioning(directions, kept.sqrt(), largest * deviation, excess)
