"""The paper's objective, and its gradient and power step in forms that are fast and stable.

Numbers in brackets are equations of Marti, Kölle and Studer, "Mitigating Smart Jammers in
Multi-User MIMO". Each docstring gives the plain formula. None of P, E and S† S is ever formed.
"""

from torch import Tensor

from maed_unfold.kernels import nulling
from maed_unfold.kernels.inverse import hermitian_inverse
from maed_unfold.receivers.linalg import adjoint
from maed_unfold.receivers.maed.start import Direction
from maed_unfold.receivers.shapes import Channel, Pilots, Received, Symbols


class Objective:
    """f = ‖P Y (I − S† S)‖² (20), with S = [S_T, S_D] and P = I − p pᴴ."""

    def __init__(self, y: Received, pilots: Pilots) -> None:
        pilot_slots = pilots.shape[-1]
        self.y, self.pilots = y, pilots.contiguous()
        self.y_data = y[..., pilot_slots:]
        self.pilot_gram = pilots @ pilots.mH
        self.pilot_correlation = y[..., :pilot_slots] @ pilots.mH

    def select(self, blocks: Tensor) -> "Objective":
        return Objective(self.y[blocks], self.pilots.expand(len(self.y), -1, -1)[blocks])

    def start(self) -> tuple[Symbols, Channel]:
        """S_D = 0, and H = Y S† for it."""
        zeros = self.y.new_zeros(len(self.y), self.pilots.shape[1], self.y_data.shape[-1])
        return zeros, self.pilot_correlation @ hermitian_inverse(self.pilot_gram)

    def fit_channel(self, s: Symbols) -> Channel:
        """H = Y S†, so that E = Y (I − S† S) = Y − H S."""
        conjugate = adjoint(s)
        gram = self.pilot_gram.baddbmm(s, conjugate)
        return self.pilot_correlation.baddbmm(self.y_data, conjugate).bmm(hermitian_inverse(gram))

    def gradient(self, s: Symbols, h: Channel, p: Direction) -> Symbols:
        """∇f = −Hᴴ P E (22) in the data slots, as (P H)ᴴ (P H) S_D − (P H)ᴴ Y_D."""
        nulled, matched = nulling.null(h, p)
        return matched.bmm(nulled).bmm(s).baddbmm_(matched, self.y_data, alpha=-1)

    def power_step(self, s: Symbols, h: Channel, p: Direction) -> Direction:
        """E Eᴴ p / ‖E Eᴴ p‖ (28)."""
        return nulling.residual_power_step(self.y, p, h, self.pilots, s)
