"""Where a recording's OFDM frames come from: stored grids here, and raw samples in captures.py."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maed_unfold.files.recordings import find_grids, to_complex
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.reporting.report import Report
from maed_unfold.recordings.sent_bits import SentBits
from maed_unfold.recordings.source import Source
from maed_unfold.recordings.task import Evidence


@dataclass(frozen=True)
class Received:
    """n frames as they were stored, here as grids (n, B, T, F) or flat blocks (n, B, K)."""

    values: Tensor

    def grids(self, device: torch.device) -> Tensor:
        """Return (n, B, T, F)."""
        return self.values.to(device)

    def uncancelled(self, y: Tensor) -> Tensor:
        """Return the grids y as they would be if nothing had been cancelled on the way."""
        return y

    def results(self) -> dict[str, Tensor]:
        """Return what is known of each frame before it is detected."""
        return {}


class FrameSource(ABC):
    count: int
    antennas: int
    origin: str = ""
    """The end of the report's heading."""
    absence: str = "The search missed"
    """The start of a sentence on slots that have grants, and are not among the frames."""
    hints: Sequence[str] = ()
    """What the description lacks or gets wrong in a way that may explain a failure."""

    @abstractmethod
    def read(self, frames: list[int], waveform: Waveform | None = None) -> Received:
        """Read some frames, which share the timing of `waveform`."""

    def align(self, bits: SentBits) -> SentBits | None:
        """Return the sent bits in the order of these frames, or None if that is unknown."""
        bits.check_count(self.count, "frame")
        return bits

    def rearranged(self, y: Tensor) -> dict[str, Tensor]:
        """Undo each mistake that the making of grids y may hold, and say how."""
        return {}

    def times_ns(self) -> np.ndarray | None:
        """Return when each frame begins, if the recording says."""
        return None

    def margins(self) -> tuple[int, int]:
        """Return the samples before the first frame's start, and those from the last one's on."""
        return 0, 0

    def mistimed(self, frame: int, waveform: Waveform | None = None) -> str | None:
        """Name a fault in the timing of a frame's samples, if it has one."""
        return None

    def drifting(self, frame: int, symbols: Tensor) -> str | None:
        """Say so if the sample clock drifts, given a frame's estimated symbols (U, T, F)."""
        return None

    def describe(self, report: Report, evidence: Evidence) -> None:  # noqa: B027
        """Add what concerns the recording as a whole."""


class StoredGrids(FrameSource):
    def __init__(self, source: Source, symbols: int, subcarriers: int) -> None:
        source.refuse("grids", "offset", "slot_axis", "iq_axis", *Source.OF_SAMPLES)
        self._stack = find_grids(
            source.open_recording(),
            symbols,
            subcarriers,
            variable=source.variable,
            antennas=source.antennas,
            antenna_axis=source.antenna_axis,
        )
        self.count, self.antennas = len(self._stack), self._stack.item_shape[0]

    def read(self, frames: list[int], waveform: Waveform | None = None) -> Received:
        runs = np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1)
        parts = [self._stack.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return Received(to_complex(np.concatenate(parts)))

    def rearranged(self, y: Tensor) -> dict[str, Tensor]:
        mirrored = y.flip(-1).roll(1 - y.shape[-1] % 2, -1)
        return {
            "I and Q are swapped back in the grids": y.conj(),
            "I and Q are swapped back before the FFT": mirrored.conj(),
            "the subcarriers are put in rising order (fftshift)": torch.fft.fftshift(y, -1),
            "the order of the subcarriers is reversed": y.flip(-1),
        }
