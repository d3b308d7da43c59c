"""Jammers: when they send, and what. The link sets how strongly it arrives."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.link.jamming import BaseJammer, make
from maed_unfold.phy.constellation import Constellation
from maed_unfold.randomness import Rng

SILENT_SLOTS = 10


@dataclass(frozen=True)
class Frame:
    """What the users send in N blocks. Only an all-knowing jammer reads more than its sizes."""

    constellation: Constellation
    public_pilots: Tensor  # (U, T)
    pilots: Tensor  # (N, U, T)
    symbols: Tensor  # (N, U, D)
    channels: tuple[Tensor, Tensor] | None = None  # H and J, for a jammer that knows them

    @property
    def blocks(self) -> int:
        return self.symbols.shape[0]

    @property
    def pilot_slots(self) -> int:
        return self.pilots.shape[-1]

    @property
    def slots(self) -> int:
        return self.pilot_slots + self.symbols.shape[-1]


class Jammer(BaseJammer):
    """A jammer that sends in all slots. A subclass overrides `activity` or `transmit`.

    Args:
        energy_db: Its energy over the whole block, relative to the mean user's and summed over
            its antennas. -inf switches it off. Give either this or `power_db`.
        power_db: Likewise its power while it sends.
        antennas: I, its antennas, each with a channel and a signal of its own.
        symbols: "gaussian", or "constellation" for the users' own.
        peak_db: The most power in a slot, over its mean power in the block. The link clips
            the rest.
    """

    def __init__(
        self,
        *,
        energy_db: float | None = None,
        power_db: float | None = None,
        antennas: int = 1,
        symbols: str = "gaussian",
        peak_db: float | None = None,
    ) -> None:
        if (energy_db is None) == (power_db is None):
            raise InputError("Give a jammer exactly one of energy_db and power_db.")
        if symbols not in ("gaussian", "constellation"):
            raise unknown("jammer symbols", symbols, ("gaussian", "constellation"))
        self.energy_db = _check_strength("energy_db", energy_db)
        self.power_db = _check_strength("power_db", power_db)
        self._set_limits(antennas, self.power_db if energy_db is None else self.energy_db, peak_db)
        self.symbols = symbols

    def activity(self, frame: Frame, rng: Rng) -> Tensor:
        """Return a mask that broadcasts to (N, I, K), true where the jammer sends."""
        return torch.ones(frame.slots, dtype=torch.bool, device=rng.device)

    def transmit(self, frame: Frame, rng: Rng) -> tuple[Tensor, Tensor | float]:
        """Return W (N, I, K), of unit mean power on each antenna while active, and the duty."""
        signal = self.draw_symbols(frame, frame.slots, rng)
        active = self.activity(frame, rng).expand(signal.shape)
        return signal * active, active.to(rng.dtype.to_real()).mean((1, 2))

    def transmit_in_silence(self, frame: Frame, rng: Rng) -> Tensor:
        """Return what it sends (N, I, 10) while the users pause to let POS measure it."""
        return frame.symbols.new_zeros(frame.blocks, self.antennas, SILENT_SLOTS)

    def check(self, users: int) -> None:
        """Raise `InputError` if the jammer cannot attack this many users."""

    def check_link(self, link: Any) -> None:
        self.check(link.users)

    def draw_symbols(self, frame: Frame, slots: int, rng: Rng) -> Tensor:
        """Draw (N, I, slots) symbols of unit mean energy."""
        if self.symbols == "gaussian":
            return rng.complex_normal(frame.blocks, self.antennas, slots)
        return _draw_points(frame.constellation, rng, frame.blocks, self.antennas, slots)


class NoJammer(Jammer):
    def __init__(self) -> None:
        super().__init__(power_db=-math.inf)


class BarrageJammer(Jammer):
    """Sends in all slots, and in POS's silent slots too unless it `pauses`."""

    def __init__(self, *, pauses: bool = False, **common: Any) -> None:
        super().__init__(**common)
        self.pauses = pauses

    def transmit_in_silence(self, frame: Frame, rng: Rng) -> Tensor:
        if self.pauses:
            return super().transmit_in_silence(frame, rng)
        return self.draw_symbols(frame, SILENT_SLOTS, rng)


class PilotJammer(Jammer):
    def activity(self, frame: Frame, rng: Rng) -> Tensor:
        return torch.arange(frame.slots, device=rng.device) < frame.pilot_slots


class DataJammer(Jammer):
    def activity(self, frame: Frame, rng: Rng) -> Tensor:
        return torch.arange(frame.slots, device=rng.device) >= frame.pilot_slots


class SparseJammer(Jammer):
    """Sends in a random share `duty` of the slots, rounded, on all its antennas at once."""

    def __init__(self, *, duty: float = 0.2, **common: Any) -> None:
        super().__init__(**common)
        self.duty = check_number("duty", duty, 1e-6, 1)

    def activity(self, frame: Frame, rng: Rng) -> Tensor:
        order = rng.uniform(frame.blocks, 1, frame.slots).argsort(-1)
        return order < max(1, round(self.duty * frame.slots))


class SwitchingJammer(Jammer):
    """Sends each slot from a random non-empty subset of its antennas, at constant total power."""

    def transmit(self, frame: Frame, rng: Rng) -> tuple[Tensor, float]:
        signal = self.draw_symbols(frame, frame.slots, rng)
        # The subset is the bits of a number from 1 to 2^I − 1, so each one is equally likely.
        subset = 1 + rng.integers(2**self.antennas - 1, frame.blocks, 1, frame.slots)
        shifts = torch.arange(self.antennas, device=rng.device)[:, None]
        active = ((subset >> shifts) & 1).to(rng.dtype.to_real())
        return signal * active * active.mean(1, keepdim=True).rsqrt(), 1.0


class ImpersonatingJammer(Jammer):
    """Sends the public pilot of `user`, then symbols. Further antennas take the next users."""

    knows = "pilots"

    def __init__(self, *, user: int = 0, symbols: str = "constellation", **common: Any) -> None:
        super().__init__(symbols=symbols, **common)
        self.user = check_count("user", user, 0)

    def posing_as(self) -> range:
        return range(self.user, self.user + self.antennas)

    def check(self, users: int) -> None:
        if self.user + self.antennas > users:
            raise InputError(
                f"The jammer would impersonate user {self.user + self.antennas - 1}, "
                f"but the users are numbered 0 to {users - 1}."
            )

    def transmit(self, frame: Frame, rng: Rng) -> tuple[Tensor, float]:
        stolen = frame.public_pilots[self.user : self.user + self.antennas]
        data = self.draw_symbols(frame, frame.slots - frame.pilot_slots, rng)
        return torch.cat([stolen.expand(frame.blocks, -1, -1), data], -1), 1.0


class DataDependentJammer(Jammer):
    """Knows all that the users send, and eclipses itself behind one redrawn row of their data."""

    knows = "data"

    def transmit(self, frame: Frame, rng: Rng) -> tuple[Tensor, float]:
        blocks, users, data_slots = frame.symbols.shape
        redrawn = torch.arange(users, device=rng.device) == rng.integers(users, blocks, 1)
        row = _draw_points(frame.constellation, rng, blocks, 1, data_slots)
        decoy = torch.where(redrawn[..., None], row, frame.symbols)
        in_pilots = self.draw_symbols(frame, frame.pilot_slots, rng)
        in_data = in_pilots @ frame.pilots.mH @ decoy / frame.pilot_slots
        # With T > U, only U of the T dimensions of its pilot-phase signal reach the data phase.
        power = (frame.pilot_slots + data_slots * users / frame.pilot_slots) / frame.slots
        return torch.cat([in_pilots, in_data], -1) / math.sqrt(power), 1.0


KINDS: dict[str, type[Jammer]] = {
    "none": NoJammer,
    "barrage": BarrageJammer,
    "pilot": PilotJammer,
    "data": DataJammer,
    "sparse": SparseJammer,
    "switching": SwitchingJammer,
    "impersonating": ImpersonatingJammer,
    "data_dependent": DataDependentJammer,
}


def make_jammer(kind: str, **settings: Any) -> Jammer:
    """Build a jammer for a `Link`, as in `make_jammer("pilot", energy_db=30)`.

    Args:
        kind: "none", "barrage", "pilot", "data", "sparse", "switching", "impersonating" or
            "data_dependent".
        **settings: Those of `Jammer`. "sparse" also takes `duty`, the share of slots that it
            jams; "impersonating" the `user` whose pilot it sends; and "barrage" whether it
            `pauses` when the users do.
    """
    return make(KINDS, kind, settings)


def _check_strength(name: str, decibels: float | None) -> float | None:
    return None if decibels is None else check_number(name, decibels, high=MAX_DECIBELS)


def _draw_points(constellation: Constellation, rng: Rng, *shape: int) -> Tensor:
    return constellation.modulate(rng.bits(*shape, constellation.bits_per_symbol), rng.dtype)
