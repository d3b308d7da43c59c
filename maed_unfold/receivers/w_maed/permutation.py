"""Gives each row of data back to its own pilot, where a pilot jammer has swapped or turned it."""

import torch
from torch import Tensor

from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.receivers.linalg import row_energy
from maed_unfold.receivers.w_maed.block import Block, ChannelFit
from maed_unfold.receivers.w_maed.interference import Interference
from maed_unfold.receivers.w_maed.layer import LayerResult

# A jammer must nearly match a pilot, or the difference of two. Longer pilots make that too rare.
MOST_PILOT_SLOTS = 16
_MARGIN = 4  # in units of a symbol estimate's noise variance


@torch.no_grad()
def match_to_pilots(
    block: Block, estimate: LayerResult, fit: ChannelFit, interference: Interference
) -> tuple[Tensor, Tensor]:
    """Return the data (N, U, D) in the order and phase that fit best, and where (N) that is new.

    Swaps and quarter turns keep the symbols on the constellation, so no layer notices them. But a
    user's pilot and data, joined, must lie in the row space that the users and the jammer span
    (24).
    """
    symbols = block.constellation.nearest(estimate.symbols)
    users = symbols.shape[1]
    signatures, used = interference.ranked()
    columns = orthonormal(torch.cat([fit.channel, signatures], -1))
    space = orthonormal(block.y.mH @ columns)
    space[..., users:] *= used
    in_pilots, in_data = space.tensor_split([block.pilot_slots], 1)
    # A joined row's squared distance from it is a pilot's term, plus `outside`, less 2 Re `match`.
    inside = symbols @ in_data
    outside = (row_energy(symbols) - row_energy(inside)).mT
    match = block.pilots @ in_pilots @ inside.mH

    turns = match.new_tensor([1, 1j, -1, -1j])
    distance = outside[..., None] - 2 * (match[..., None] * turns.conj()).real
    present = distance[..., 0].diagonal(dim1=1, dim2=2).sum(-1)
    distance, turn = distance.min(-1)
    enough = present - _MARGIN * estimate.expected.mean((1, 2))
    # The row minima bound every assignment, which spares most blocks the search.
    candidates = used[:, 0, 0] & (distance.amin(-1).sum(-1) < enough)
    source = torch.arange(users, device=symbols.device).repeat(len(symbols), 1)
    for index in candidates.nonzero()[:, 0].tolist():
        source[index] = _cheapest_assignment(distance[index])
    source = source[..., None]
    changed = candidates & (distance.gather(2, source).sum((1, 2)) < enough)
    return turns[turn.gather(2, source)] * symbols.gather(1, source.expand_as(symbols)), changed


def _cheapest_assignment(cost: Tensor) -> Tensor:
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    return torch.as_tensor(linear_sum_assignment(cost.cpu())[1], device=cost.device)
