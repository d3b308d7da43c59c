"""The linear step across slots: what is left of each stream once all that is known is fitted.

Y does not change when S moves along its own rows, or along the jammer's, and H or J take up the
difference. So a residual shows a symbol's error only by the share 1 − leverage, where the
leverage is the influence that the symbol's slot has on those fits.
"""

import torch
from torch import Tensor

from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.receivers.linalg import adjoint, diagonal
from maed_unfold.receivers.w_maed.block import SymbolMatrix
from maed_unfold.receivers.w_maed.equaliser import Equalised
from maed_unfold.receivers.w_maed.interference import Interference

_MAX_LEVERAGE = 0.8  # bounds the noise that dividing by 1 − leverage adds


def regress_on_symbols(
    equalised: Equalised, s: SymbolMatrix, interference: Interference, data_weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Regress the streams and the waveforms on S (12). A pilot slot has the weight 1.

    Returns what is left of the streams (N, U, K) and of the gated waveforms (N, R, K), and the
    leverage of the data slots (N, 1 or U, D).
    """
    users, pilot_slots = s.rows.shape[1], s.rows.shape[2] - s.data.shape[2]
    rows = torch.cat([equalised.streams, interference.waveforms.mH], 1)
    data = slice(pilot_slots, None)
    weights = torch.ones_like(s.rows.real[:, :1])
    weights[..., data] = data_weight
    inverse = hermitian_inverse(s.pilot_gram.addcmul(s.data_gram, data_weight))
    solved = inverse.mT @ (s.conjugate.mT * weights)
    coefficients = rows @ solved.mT
    if equalised.correction is not None:
        padding = (0, 0, 0, rows.shape[1] - users)
        coefficients = coefficients - torch.nn.functional.pad(equalised.correction, padding)
    left = rows.baddbmm(coefficients, s.rows, alpha=-1)
    leverage = (solved[..., data] * s.data).sum(1, keepdim=True).real
    leverage = leverage.clamp_max(_MAX_LEVERAGE) * equalised.passed
    return left[:, :users], left[:, users:] * interference.gate, leverage


def whiteness_term(
    s: SymbolMatrix,
    waveforms: Tensor,
    variance: Tensor,
    decorrelation: Tensor,
    normalisation: Tensor,
) -> Tensor:
    """Return the move (N, U, R) along the waveforms toward uncorrelated users of unit power (14).

    A jammer in the pilots takes a whole combination of users out of the first estimate. This
    brings it back. Its own error is near 1/D, so it fades as a user's `variance` falls to that.
    """
    data_slots = s.data.shape[-1]
    along = s.data @ adjoint(waveforms[..., -data_slots:])
    own = diagonal(s.data_gram)[..., None] / data_slots
    from_others = s.data_gram @ along / data_slots - own * along
    move = normalisation * (1 - variance - own) * along - decorrelation * from_others
    return move * (variance / (variance + 5 / data_slots))


def regress_on_jammer(
    residual: Tensor, waveforms: Tensor, gate: Tensor, weights: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """Regress each user's residual on the waveforms (15), with its own `weights` (N, U, K).

    Sure symbols and the pilots so restore what the jammer hides of the unsure ones. `shift`
    (N, U, R) moves the normal equations. Returns what is left (N, U, K), and the leverage.
    """
    (blocks, users, slots), count = residual.shape, waveforms.shape[1]
    # As real matrices, the products v vᴴ of all slots give every user's sums in one product.
    columns = waveforms.mT.contiguous()
    conjugate = columns.conj_physical()
    outer = torch.view_as_real(columns[..., None] * conjugate[..., None, :])
    outer = outer.reshape(blocks, slots, -1)
    gram = torch.view_as_complex((weights @ outer).reshape(blocks, users, count, count, 2))
    inverse = hermitian_inverse(gram + torch.diag_embed(1.001 - gate.mT.square()))
    correlation = (residual * weights) @ conjugate - shift
    coefficients = (correlation[..., None] * inverse).sum(-2)
    leverage = weights * (torch.view_as_real(inverse).reshape(blocks, users, -1) @ outer.mT)
    return residual.baddbmm(coefficients, waveforms, alpha=-1), leverage.clamp(0, _MAX_LEVERAGE)
