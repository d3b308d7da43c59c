"""What MAED and SO-MAED share: the state, the start, and the order of a layer's steps.

Lines are those of Algorithms 1 and 2 in Marti, Kölle and Studer, "Mitigating Smart Jammers in
Multi-User MIMO", and numbers in brackets its equations.
"""

from typing import Any, NamedTuple

from torch import Tensor

from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.detection import Detection
from maed_unfold.receivers.linalg import project_out
from maed_unfold.receivers.maed.objective import Objective
from maed_unfold.receivers.maed.start import Direction, prepare
from maed_unfold.receivers.shapes import Pilots, Received, Symbols
from maed_unfold.receivers.unfolded import Unfolded


class NullingState(NamedTuple):
    objective: Objective  # holds Y, normalised, and the pilots
    scale: Tensor  # (N, 1, 1), what Y was divided by
    symbols: Tensor  # S_D (N, U, D)
    channel: Tensor  # H = Y S† (N, B, U)
    null: Tensor  # p (N, B, 1)
    memory: Any  # what one `update` leaves for the next; None before the first


class NullingReceiver(Unfolded, Receiver):
    """Alternates between a gradient step on the data and a power step on the jammer."""

    def __init__(self, constellation: str | Constellation, layers: int = 20) -> None:
        super().__init__(Constellation(constellation), layers)

    def start(self, y: Received, pilots: Pilots) -> NullingState:
        """Lines 2 and 3."""
        y, scale, null = prepare(y.contiguous(), users=pilots.shape[1])
        f = Objective(y, pilots)
        return NullingState(f, scale, *f.start(), null, None)

    def step(self, state: NullingState, w: Any, layer: int) -> NullingState:
        """The body of the loop in line 4."""
        f, scale, s, h, p, _ = state
        gradient = f.gradient(s, h, p)  # line 5, (22)
        s, memory = self.descend(state, gradient, w, layer)  # line 6 on, in the subclass
        h = f.fit_channel(s)  # E = Y − H S
        return NullingState(f, scale, s, h, f.power_step(s, h, p), memory)  # (28)

    def read(self, state: NullingState) -> Detection:
        _, scale, s, h, p, memory = state
        return Detection(*self.decide(s, memory), s, project_out(h, p) * scale, p)

    def descend(
        self, state: NullingState, gradient: Symbols, w: Any, layer: int
    ) -> tuple[Symbols, Any]:
        """Return the next S_D and `memory`."""
        return self.update(layer, state.symbols, gradient, state.memory, state.null.shape[1])

    def update(
        self, layer: int, symbols: Symbols, gradient: Symbols, memory: Any, antennas: int
    ) -> tuple[Symbols, Any]:
        raise NotImplementedError

    def decide(self, symbols: Symbols, memory: Any) -> tuple[Tensor, Tensor | None]:
        raise NotImplementedError

    def detect(self, y: Received, pilots: Pilots) -> Detection:  # type: ignore[override]
        if type(self).iterate is NullingReceiver.iterate:
            return super().detect(y, pilots)
        f, scale, _, _, null, _ = self.start(y, pilots)
        return self.iterate(f.y, pilots, null, scale)

    def iterate(self, y: Received, pilots: Pilots, null: Direction, scale: Tensor) -> Detection:
        """Run all layers from a start of your own.

        Args:
            y: (N, B, K), normalised so that channel entries have about unit variance.
            pilots: (1, U, T) or (N, U, T).
            null: (N, B, 1), the first direction p to null.
            scale: (N, 1, 1), what y was divided by. The channel estimate is multiplied by it.
        """
        f = Objective(y, pilots)
        return self.unfold(NullingState(f, scale, *f.start(), null, None), y)
