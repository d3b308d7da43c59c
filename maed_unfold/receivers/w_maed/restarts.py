"""Finds users that ended in a wrong minimum, and gives them another place to start from."""

import cmath
import math

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.kernels.orthonormal import orthonormal
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.linalg import power, row_energy
from maed_unfold.receivers.w_maed.block import Block
from maed_unfold.receivers.w_maed.interference import THRESHOLD, Interference
from maed_unfold.receivers.w_maed.layer import LayerResult, SymbolBelief

_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_LEAST_VARIANCE = 0.01  # in units of the squared spacing of the points


def decision_error(estimate: LayerResult, constellation: Constellation) -> Tensor:
    """Return each user's mean squared distance (N, U, 1) from the nearest points."""
    symbols = estimate.symbols.detach()
    return row_energy(symbols - constellation.nearest(symbols)) / symbols.shape[-1]


def stuck_users(
    estimate: LayerResult, interference: Interference, constellation: Constellation
) -> Tensor:
    """Mark (N, U, 1) the users of jammed blocks that fit far worse than the noise explains."""
    margin = 1.3 + 5 / math.sqrt(estimate.symbols.shape[-1])
    allowed = margin * estimate.expected + 0.02 * constellation.unit**2
    jammed = (interference.statistic > THRESHOLD).any(1, keepdim=True)
    return jammed & (decision_error(estimate, constellation) > allowed)


@torch.no_grad()
def fresh_belief(
    block: Block, estimate: LayerResult, interference: Interference, stuck: Tensor, attempt: int
) -> SymbolBelief:
    """Turn the stuck users' part along the rows that the jammer hides by a new phase (23)."""
    symbols = block.constellation.nearest(estimate.symbols)
    rows = interference.waveforms.mH
    in_pilots, in_data = rows.tensor_split([block.pilot_slots], -1)
    # The pilots pin the users' own rows. What they leave free is the hidden part.
    pinned = in_pilots @ block.pilots.mH @ hermitian_inverse(block.pilot_gram)
    hidden = orthonormal((in_data - pinned @ symbols).mH)
    hidden = hidden * (interference.statistic.mT > THRESHOLD)

    symbols = torch.where(stuck, estimate.symbols, symbols)
    turn = cmath.exp(1j * _GOLDEN_ANGLE * (attempt + 1))
    symbols = symbols + ((turn - 1) * (symbols @ hidden) * stuck) @ hidden.mH
    variance = stuck * power(hidden).sum(-1)[:, None] + _LEAST_VARIANCE * block.spacing
    return SymbolBelief(symbols, variance, symbols, variance.mean(-1, keepdim=True))


def sure_belief(block: Block, symbols: Tensor) -> SymbolBelief:
    """Start from `symbols`, with a small variance for every user."""
    variance = torch.full_like(symbols.real, _LEAST_VARIANCE * block.spacing)
    return SymbolBelief(symbols, variance, symbols, variance[..., :1])
