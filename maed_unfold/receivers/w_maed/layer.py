"""The steps of a layer of W-MAED. Numbers in brackets are equations of docs/w_maed.md."""

from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.receivers.linalg import apply, column_energy, row_energy
from maed_unfold.receivers.symbol_priors import posterior
from maed_unfold.receivers.w_maed.block import Block, ChannelFit, SymbolMatrix
from maed_unfold.receivers.w_maed.conditioning import Conditioning
from maed_unfold.receivers.w_maed.equaliser import Equalised, equalise
from maed_unfold.receivers.w_maed.interference import Interference
from maed_unfold.receivers.w_maed.regression import (
    regress_on_jammer,
    regress_on_symbols,
    whiteness_term,
)
from maed_unfold.receivers.w_maed.weights import Weights

_NULL_DEPTH = 300  # in amplitude, about 50 dB
# The first layer nulls a direction with this many times a user's energy; fewer if its gate is open.
_STRONG, _STRONG_IF_GATED = 30, 4.5
_MAX_SLOPE = 0.7  # keeps the Onsager term, slope / (1 − slope), from its pole


class SymbolBelief(NamedTuple):
    """What a layer hands to the next about the data symbols (N, U, D)."""

    symbols: Tensor  # extrinsic: the posterior mean, less what only repeats the last linear step
    variance: Tensor
    posterior_mean: Tensor
    posterior_variance: Tensor  # (N, U, 1), each user's mean


class LayerResult(NamedTuple):
    """The result of a linear step: the symbols in Gaussian noise."""

    symbols: Tensor  # (N, U, D)
    variance: Tensor  # (N, U, D)
    expected: Tensor  # (N, U, 1), the variance that the noise alone accounts for


def first_step(
    block: Block, fit: ChannelFit, interference: Interference, strongest: Conditioning, w: Weights
) -> LayerResult:
    """Detect from the pilots alone, with the strong directions of Y nulled (22)."""
    strong = _STRONG * (_STRONG_IF_GATED / _STRONG) ** interference.gate
    depth = _NULL_DEPTH * torch.sigmoid(6 * (strongest.excess / strong + 1e-3).log()).square()
    nulls, prior = (
        strongest.directions * depth.mT,
        w.filter_variance.expand_as(fit.inverse[..., :1]),
    )
    equalised = equalise(block.y, fit, nulls, interference.noise_variance, prior, None)
    hidden = column_energy(interference.waveforms[:, block.data].mT * interference.gate.sqrt())
    variance = w.variance_gain * (equalised.variance + w.leverage_variance * hidden)
    symbols = w.gain * equalised.streams[..., block.data]
    return LayerResult(symbols, variance + w.min_variance * block.spacing, equalised.variance)


def whiten(
    block: Block,
    belief: SymbolBelief,
    fit: ChannelFit,
    interference: Interference,
    w: Weights,
    beamspace: bool,
) -> Equalised:
    """Filter the antennas against each component, as far as its gate is open (9) to (11)."""
    noise, free_slots = interference.noise_variance, fit.symbols.shape[2] - fit.symbols.shape[1]
    # S V is zero, but its derivative is not.
    explained = apply(fit.channel, apply(fit.symbols, interference.waveforms))
    size = interference.gate.mT * (noise * free_slots).rsqrt()
    jammer = (interference.signatures - explained) * size
    prior = w.filter_variance * belief.variance.mean(-1, keepdim=True) + 1e-3 * block.spacing
    return equalise(block.y, fit, jammer, noise, prior, w.beam_threshold if beamspace else None)


def linear_step(
    block: Block,
    belief: SymbolBelief,
    s: SymbolMatrix,
    equalised: Equalised,
    interference: Interference,
    w: Weights,
) -> LayerResult:
    """Estimate each symbol from all slots, given the belief about all other symbols."""
    variance, noise = belief.variance.mean(-1, keepdim=True), equalised.variance
    data, data_slots = block.data, s.data.shape[-1]

    # (12)
    typical = noise.mean(1, keepdim=True)
    data_weight = typical / typical.addcmul(variance.mean(1, keepdim=True), w.data_discount)
    residual, waveforms, on_symbols = regress_on_symbols(
        equalised, s, interference, data_weight.clamp_min(0.01)
    )

    # (13) to (15)
    uncertainty = noise.addcmul(variance, w.user_discount)
    uncertainty = uncertainty.addcmul(belief.variance, w.symbol_discount)
    weights = torch.cat([noise.expand(-1, -1, block.pilot_slots), uncertainty], -1).reciprocal()
    weights = weights * weights[..., data].mean(-1, keepdim=True).reciprocal()
    shift = whiteness_term(s, waveforms, variance, w.decorrelation, w.normalisation)
    residual, on_jammer = regress_on_jammer(residual, waveforms, interference.gate, weights, shift)
    on_jammer = on_jammer[..., data]

    # (16)
    unbias = leave_one_out(on_symbols, on_jammer)
    change = residual[..., data].addcmul(belief.symbols, -w.bias * equalised.channel_noise)
    symbols = (w.gain * belief.symbols).addcmul(change, unbias * (w.gain * w.step))

    # (17). Two users with alike channels can be wrong together, and each confirm the other.
    alike = (equalised.coherence / (1 - equalised.coherence)).square()
    error = equalised.noise + w.coherence_variance * noise * alike
    error = error.baddbmm(w.crosstalk_variance * equalised.crosstalk, belief.variance)
    error = error.addcmul(noise + variance, on_symbols / (1 - on_symbols))
    # What the jammer hides is never corrected, so a user's errors gather there.
    gathered = w.jammed_variance * data_slots * variance
    error = error.addcmul(on_jammer, gathered.addcmul(uncertainty, unbias * w.leverage_variance))

    # (18). A user in a wrong minimum is too sure. It shows in how far its symbols still move.
    moved = row_energy(symbols - belief.posterior_mean) / data_slots + belief.posterior_variance
    excess = (moved - error.mean(-1, keepdim=True)).clamp_min(0)
    added = w.min_variance * block.spacing + w.excess_variance * excess
    expected = noise * unbias.mean(-1, keepdim=True)
    return LayerResult(symbols, added.addcmul(error, w.variance_gain), expected)


def leave_one_out(on_symbols: Tensor, on_jammer: Tensor) -> Tensor:
    """Return the factor on a residual that takes its slot out of both fits."""
    return ((1 - on_symbols) * (1 - on_jammer)).reciprocal()


def denoise_symbols(
    block: Block, estimate: LayerResult, old: SymbolBelief | None, w: Weights
) -> SymbolBelief:
    """Apply the constellation prior (19), and remove what only repeats the linear step (20)."""
    mean, variance = posterior(block.constellation, estimate.symbols, estimate.variance)
    slope = (variance / estimate.variance).mean(-1, keepdim=True).clamp_max(_MAX_SLOPE)
    onsager = w.onsager * slope / (1 - slope)
    symbols = mean.addcmul(mean - estimate.symbols, onsager)
    extrinsic = variance * (1 + onsager.abs())
    if old is not None:
        kept = w.damping / (1 + w.damping)
        parts = torch.view_as_real(symbols).lerp(torch.view_as_real(old.symbols), kept)
        symbols, extrinsic = torch.view_as_complex(parts), extrinsic.lerp(old.variance, kept)
    return SymbolBelief(symbols, extrinsic, mean, variance.mean(-1, keepdim=True))
