"""An NR carrier: its size, and the timing of its symbols (TS 38.211 §5.3.1 and §5.4)."""

import functools
import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

import torch

from maed_unfold.errors import InputError, check_count, check_number
from maed_unfold.fingerprints import forget_defaults
from maed_unfold.phy.grid import Grid
from maed_unfold.phy.waveform import Waveform

# The standard's prefixes are whole samples of an FFT of this size, and of its multiples.
_SMALLEST_FFT = 128


@dataclass(frozen=True)
class Carrier:
    """What all users of a slot share."""

    spacing_khz: int
    resource_blocks: int
    first_block: int = 0
    """The common resource block at which the carrier starts."""
    symbols: int = 14
    """In a slot: 14, or 12 with the extended prefix."""
    dc: tuple[int, ...] = ()
    """The subcarriers on which a radio leaks its carrier. A receiver does not use them."""

    def __post_init__(self) -> None:
        forget_defaults(self, "dc")

    @property
    def subcarriers(self) -> int:
        return 12 * self.resource_blocks

    @property
    def slots_per_frame(self) -> int:
        return 10 * self.spacing_khz // 15

    def fft_size(self, rate_hz: float | None) -> int | None:
        """Return the FFT's size at a sample rate, if the prefixes are whole samples there."""
        exact = (rate_hz or 0) / (1e3 * self.spacing_khz)
        size = _SMALLEST_FFT * round(exact / _SMALLEST_FFT)
        return (
            size if size >= self.subcarriers and math.isclose(size, exact, rel_tol=1e-6) else None
        )

    def timing(self, slot_number: int) -> tuple[list[Fraction], list[Fraction]]:
        """Return each symbol's prefix, and where its window starts in the subframe, in windows."""
        slots = self.spacing_khz // 15
        prefixes, starts = _subframe(slots, self.symbols)
        first = slot_number % slots * self.symbols
        return prefixes[first : first + self.symbols], starts[first : first + self.symbols]

    def waveform(
        self, grid: Grid, slot_number: int, fft_size: int | None = None, carrier_hz: float = 0.0
    ) -> Waveform:
        """Return how one slot's `grid` becomes samples. See `PUSCHTransmitter.waveform`."""
        if fft_size is None:
            # As in TS 38.104's channels, the subcarriers fill at most 85 % of the FFT.
            fft_size = max(_SMALLEST_FFT, 2 ** math.ceil(math.log2(self.subcarriers / 0.85)))
        if check_count("fft_size", fft_size) % _SMALLEST_FFT:
            raise InputError(
                f"With an FFT of {fft_size} ({fft_size * self.spacing_khz / 1e3:g} MHz), NR's "
                "prefixes are not whole samples. Resample to a multiple of "
                f"{_SMALLEST_FFT * self.spacing_khz / 1e3:g} MHz."
            )
        prefixes, starts = self.timing(slot_number)
        # The carrier's phase restarts with each window. Fractions keep millions of turns exact.
        turns = Fraction(check_number("carrier_hz", carrier_hz, 0, 1e12)) / (
            1000 * self.spacing_khz
        )
        phases = [-2 * math.pi * float(turns * start % 1) for start in starts]
        return Waveform(
            grid,
            fft_size,
            [int(prefix * fft_size) for prefix in prefixes],
            phases=torch.tensor(phases, dtype=torch.float64),
        )


@functools.cache
def _subframe(slots: int, symbols: int) -> tuple[list[Fraction], list[Fraction]]:
    count = symbols * slots
    prefixes = [Fraction(1, 4)] * count
    if symbols == 14:
        # The first symbol of each half millisecond takes up the 16 / 30.72 MHz left over.
        prefixes = [
            Fraction(144 + 16 * slots * (t % (count // 2) == 0), 2048) for t in range(count)
        ]
    return prefixes, [end - 1 for end in accumulate(prefix + 1 for prefix in prefixes)]
