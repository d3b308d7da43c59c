"""SO-MAED: learned steps with momentum and a soft symbol prior.

Lines are those of Algorithm 2 in Marti, Kölle and Studer, "Mitigating Smart Jammers in Multi-User
MIMO", and numbers in brackets its equations. Only the data slots of S, X and Δ are kept.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maed_unfold.kernels.dispatch import runs_compiled
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.linalg import add_multiple
from maed_unfold.receivers.maed.base import NullingReceiver, NullingState
from maed_unfold.receivers.shapes import Symbols
from maed_unfold.receivers.symbol_priors import pma

# ρ is a precision, so it grows with the inverse of the squared distance between points.
_FIRST_AND_LAST_RHO = {"qpsk": (1, 4), "16qam": (6, 20), "64qam": (25, 84), "256qam": (102, 340)}


class LastStep(NamedTuple):
    delta: Tensor  # Δ
    estimate: Tensor  # α X
    rho: Tensor


class SOMAED(NullingReceiver):
    """Soft-output MAED: a blind receiver that learns τ, γ, α and ρ for each layer.

    It nulls exactly one direction. A new one is untrained; `load` gives the shipped weights.

    Args:
        constellation: The users' constellation, or its name.
        layers: The number of unfolded iterations.
    """

    label = "SO-MAED"
    _keeps_no_tensors = True

    def __init__(self, constellation: str | Constellation, layers: int = 20) -> None:
        super().__init__(constellation, layers)
        self.add_weight("tau", 1, positive=True)
        self.add_weight("gamma", 0.2)
        self.add_weight("alpha", 1)
        self.add_weight("rho", _FIRST_AND_LAST_RHO[self.constellation.name], positive=True)

    def schedules(self, antennas: int) -> dict[str, Tensor]:
        """τ is stored in units of 1/B, so that the sizes can come from the input."""
        weights = super().schedules(antennas)
        return weights | {"tau": weights["tau"] / antennas}

    def descend(
        self, state: NullingState, gradient: Symbols, w: Any, layer: int
    ) -> tuple[Symbols, Any]:
        if type(self).update is not SOMAED.update:
            return super().descend(state, gradient, w, layer)
        return momentum_step(self.constellation, state.symbols, gradient, state.memory, w)

    def update(
        self,
        layer: int,
        symbols: Symbols,
        gradient: Symbols,
        memory: LastStep | None,
        antennas: int,
    ) -> tuple[Symbols, LastStep]:
        """Return the next S_D, and the `memory` for the next layer, which is None at the first."""
        w = SimpleNamespace(**{k: v[layer] for k, v in SOMAED.schedules(self, antennas).items()})
        return momentum_step(self.constellation, symbols, gradient, memory, w)

    def decide(self, symbols: Symbols, memory: LastStep) -> tuple[Tensor, Tensor]:
        """Return the bits, and the layer's LLRs (34), line 13."""
        llrs = memory.rho * self.constellation.max_log(memory.estimate)
        return (llrs > 0).to(torch.int8), llrs


def momentum_step(
    constellation: Constellation, s: Symbols, gradient: Symbols, last: LastStep | None, w: Any
) -> tuple[Symbols, LastStep]:
    """Lines 6 to 8."""
    weights = w.tau, w.gamma, w.alpha, w.rho
    # Plain numbers are faster, where nothing records their use.
    tau, gamma, alpha, rho = map(float, weights) if runs_compiled(gradient, *weights) else weights
    delta = -tau * gradient  # line 6
    if last is not None:
        add_multiple(delta, gamma, last.delta)
    estimate = alpha * (s + delta)  # line 7
    return pma(constellation, estimate, rho), LastStep(delta, estimate, w.rho)  # line 8, (36)
