"""MAED: projected gradient steps with a box prior.

Lines are those of Algorithm 1 in Marti, Kölle and Studer, "Mitigating Smart Jammers in Multi-User
MIMO", and numbers in brackets its equations.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from maed_unfold.receivers.linalg import block_energy, inner
from maed_unfold.receivers.maed.base import NullingReceiver
from maed_unfold.receivers.shapes import PerBlock, Symbols

_FIRST_STEP = 0.1


class LastGradient(NamedTuple):
    symbols: Tensor
    gradient: Tensor
    tau: Tensor


class MAED(NullingReceiver):
    """Mitigation, estimation and detection: a blind, hard-output receiver with nothing to train.

    It nulls exactly one direction.

    Args:
        constellation: The users' constellation, or its name.
        layers: The number of iterations.
    """

    _keeps_no_tensors = True

    def update(
        self,
        layer: int,
        symbols: Symbols,
        gradient: Symbols,
        memory: LastGradient | None,
        antennas: int,
    ) -> tuple[Symbols, LastGradient]:
        """Return the next S_D, and the `memory` for the next layer, which is None at the first."""
        if memory is None:
            tau = torch.full_like(symbols.real[:, :1, :1], _FIRST_STEP)
        else:  # line 10 of the iteration before, which needs this gradient
            tau = barzilai_borwein(symbols - memory.symbols, gradient - memory.gradient, memory.tau)
        moved = self.constellation.clip(symbols.addcmul(gradient, tau, value=-1))  # line 6, (23)
        return moved, LastGradient(symbols, gradient, tau)

    def decide(self, symbols: Symbols, memory: LastGradient) -> tuple[Tensor, None]:
        """Return the bits of the nearest points, and no LLRs (line 12)."""
        return self.constellation.decide(symbols), None


def barzilai_borwein(symbol_change: Symbols, gradient_change: Symbols, old: PerBlock) -> PerBlock:
    """Return the adaptive step size, or the old one where that is not positive and finite."""
    curvature = inner(symbol_change, gradient_change)
    steepest = block_energy(symbol_change) / curvature
    minimal = curvature / block_energy(gradient_change)
    tau = torch.where(2 * minimal > steepest, minimal, steepest - minimal / 2)
    return torch.where((tau > 0) & tau.isfinite(), tau, old)
