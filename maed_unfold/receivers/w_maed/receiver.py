"""W-MAED, which whitens as many jammer directions as it finds, and none if there is no jammer.

docs/w_maed.md has the algorithm, whose lines and equations the comments here name.
"""

from typing import Any, NamedTuple

import torch

from maed_unfold.errors import InputError, check_count
from maed_unfold.limits import MAX_JAMMER_ANTENNAS
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.detection import Detection
from maed_unfold.receivers.inputs import has_values
from maed_unfold.receivers.shapes import Pilots, Received
from maed_unfold.receivers.states import merge, select
from maed_unfold.receivers.unfolded import Unfolded
from maed_unfold.receivers.w_maed.block import Block, ChannelFit
from maed_unfold.receivers.w_maed.conditioning import Conditioning, condition
from maed_unfold.receivers.w_maed.equaliser import Equalised
from maed_unfold.receivers.w_maed.interference import Interference, find_interference
from maed_unfold.receivers.w_maed.layer import (
    SymbolBelief,
    denoise_symbols,
    first_step,
    linear_step,
    whiten,
)
from maed_unfold.receivers.w_maed.permutation import MOST_PILOT_SLOTS, match_to_pilots
from maed_unfold.receivers.w_maed.report import report
from maed_unfold.receivers.w_maed.restarts import (
    decision_error,
    fresh_belief,
    stuck_users,
    sure_belief,
)
from maed_unfold.receivers.w_maed.weights import STORED, Weights

_DEFAULT_LAYERS = {"qpsk": 10, "16qam": 10, "64qam": 16, "256qam": 16}
# The channel and the jammer soon settle, so later layers share the filter of an earlier one.
_SETTLING_LAYERS = 4
_REFRESH_EVERY = 3
_NOISE_LAYER = 2  # measures the noise, as the first and the last do


class WhiteningState(NamedTuple):
    block: Block
    conditioning: Conditioning
    fit: ChannelFit
    interference: Interference
    equalised: Equalised | None = None  # the filter that the next layer may share
    estimate: Any = None  # a `LayerResult`, from the first layer on
    belief: Any = None  # a `SymbolBelief`, for the next layer


class WMAED(Unfolded, Receiver):
    """Whitening MAED: a blind, soft-output receiver that finds how many antennas jam.

    It is not told the noise level either. A new one is untrained; `load` gives the
    shipped weights. The last three arguments can change without training again.

    Args:
        constellation: The users' constellation, or its name.
        layers: The number of layers. None takes 10, or 16 from 64-QAM on.
        directions: The most jammer directions that it suppresses.
        restarts: How often a jammed block that fits badly may run again from another start. They
            are skipped only in training mode while autograd records.
        beamspace: Whether to denoise the channel estimate in the beams of a line array.
    """

    label = "W-MAED"
    _keeps_no_tensors = True

    def __init__(
        self,
        constellation: str | Constellation,
        layers: int | None = None,
        *,
        directions: int = 4,
        restarts: int = 12,
        beamspace: bool = True,
    ) -> None:
        constellation = Constellation(constellation)
        layers = _DEFAULT_LAYERS[constellation.name] if layers is None else layers
        super().__init__(constellation, layers)
        self.directions = check_count("directions", directions, 1, MAX_JAMMER_ANTENNAS)
        self.restarts = check_count("restarts", restarts, 0, 1000)
        if not isinstance(beamspace, bool):
            raise InputError(f"beamspace must be true or false, not {beamspace!r}.")
        self.beamspace = beamspace
        for stored in STORED.values():
            self.add_weight(stored.name, (stored.first, stored.last), positive=stored.is_logarithm)
            if stored.is_logarithm:
                getattr(self, stored.key).data[-1] = stored.encode(stored.output or stored.last)

    def start(self, y: Received, pilots: Pilots) -> WhiteningState:
        (_, antennas, slots), users = y.shape, pilots.shape[1]
        # At least half of what the users leave free must be noise, to tell a jammer from it.
        count = max(1, min(self.directions, (antennas - users) // 2, (slots - users) // 2))
        y, conditioning = condition(y, users, count)  # line 1
        block = Block(y, pilots, self.constellation)
        fit = block.fit_channel_to_pilots()  # line 2
        interference = find_interference(y, fit, conditioning.directions, None, steps=3)
        return WhiteningState(block, conditioning, fit, interference)

    def step(self, state: WhiteningState, w: Any, layer: int) -> WhiteningState:
        block, conditioning, fit, interference, equalised, _, belief = state
        w, left = Weights.named(w), self.layers - 1 - layer
        if layer == 0:
            estimate = first_step(block, fit, interference, conditioning, w)  # line 3
        else:  # line 5
            s = block.with_pilots(belief.symbols)
            if equalised is None or layer < _SETTLING_LAYERS or left % _REFRESH_EVERY == 0:  # 6
                fit = block.fit_channel(s)  # line 7
                noise = None if layer == _NOISE_LAYER or not left else interference.noise_variance
                start = interference.signatures
                interference = find_interference(block.y, fit, start, noise, steps=1)  # line 8
                beamspace = self.beamspace and left <= _REFRESH_EVERY
                equalised = whiten(block, belief, fit, interference, w, beamspace)  # line 9
            estimate = linear_step(block, belief, s, equalised, interference, w)  # line 10
        if left:
            belief = denoise_symbols(block, estimate, belief, w)  # lines 4 and 11
        return WhiteningState(block, conditioning, fit, interference, equalised, estimate, belief)

    def read(self, state: WhiteningState) -> Detection:
        symbols, variance, _ = state.estimate
        llrs = self.constellation.max_log(symbols) / variance[..., None]  # (21)
        found = report(state.block.y, state.fit, state.interference, state.conditioning)
        return Detection((llrs > 0).to(torch.int8), llrs, symbols, **found)

    def refine(self, state: WhiteningState, weights: list[Any]) -> WhiteningState:
        symbols = state.estimate.symbols
        training = self.training and symbols.requires_grad
        if self.layers == 1 or not self.restarts or training or symbols.is_meta:
            return state
        if not has_values(symbols):
            raise InputError("Restarts depend on the data. To export W-MAED, give it restarts=0.")
        state = self._restart(state._replace(equalised=None, belief=None), weights)  # line 12
        if state.block.pilot_slots <= MOST_PILOT_SLOTS:
            state = self._match_to_pilots(state, weights)  # line 13
        return state

    def _rerun(
        self, state: WhiteningState, belief: SymbolBelief, weights: list[Any]
    ) -> WhiteningState:
        state = state._replace(belief=belief)
        for layer in range(max(1, self.layers // 4), self.layers):
            state = self.run_step(state, weights[layer], layer)
        return state._replace(equalised=None, belief=None)

    def _restart(self, best: WhiteningState, weights: list[Any]) -> WhiteningState:
        """Run blocks with a stuck user again from other starts, and keep each one's best fit."""
        count = len(best.block.y)
        for attempt in range(self.restarts):
            stuck = stuck_users(best.estimate, best.interference, self.constellation)
            chosen = stuck.flatten(1).any(1).nonzero()[:, 0]
            if not len(chosen):
                break
            old = select(best, chosen, count)
            belief = fresh_belief(old.block, old.estimate, old.interference, stuck[chosen], attempt)
            new = self._rerun(old, belief, weights)
            before, after = (decision_error(s.estimate, self.constellation) for s in (old, new))
            better = (after.sum((1, 2)) < before.sum((1, 2))).nonzero()[:, 0]
            if len(better):
                best = merge(best, chosen[better], count, select(new, better, len(chosen)))
        return best

    def _match_to_pilots(self, state: WhiteningState, weights: list[Any]) -> WhiteningState:
        """Run blocks with swapped or turned users again, from the corrected symbols."""
        symbols, changed = match_to_pilots(
            state.block, state.estimate, state.fit, state.interference
        )
        chosen = changed.nonzero()[:, 0]
        if not len(chosen):
            return state
        part = select(state, chosen, len(changed))
        part = self._rerun(part, sure_belief(part.block, symbols[chosen]), weights)
        return merge(state, chosen, len(changed), part)
