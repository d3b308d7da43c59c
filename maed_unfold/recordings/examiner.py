"""What examining a piece means for every kind of recording. Each kind adds how it judges."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maed_unfold.recordings.reporting import antennas
from maed_unfold.recordings.reporting.comparison import correlate
from maed_unfold.recordings.reporting.users import Verdict, amplitude_use
from maed_unfold.recordings.task import Examined, FrameBatch, Piece, as_arrays, spread

_SHOWN_FRAMES = 32
_SHOWN_SYMBOLS = 4096


class Judgement(NamedTuple):
    """What a receiver made of a batch of n frames."""

    each: dict[str, Any]  # (n, ...), with `valid`; what is no tensor is dropped
    sums: dict[str, Tensor]
    symbols: dict[str, Tensor]  # (shown frames, U, E), NaN where there are none
    carried: Any = None  # as in `Examined`


@dataclass(frozen=True)
class Examiner(ABC):
    """Runs the receiver on a piece. It holds no open file, so other processes can take it."""

    device: torch.device
    count: int  # of frames in the recording

    @abstractmethod
    def judge(self, batch: FrameBatch, clipped: Tensor, shown: Tensor) -> Judgement:
        """Detect a batch. `clipped` marks its stored samples, and `shown` (n,) its drawn frames."""

    def __call__(self, piece: Piece) -> list[Examined]:
        return [self.examine(batch) for batch in piece.batches]

    def examine(self, batch: FrameBatch) -> Examined:
        stored = batch.received.values.to(self.device)
        finite = stored.flatten(1).sum(1).isfinite()
        by_antenna = stored[finite].transpose(0, 1)
        sums, marks = antennas.measure(by_antenna.flatten(1))
        clipped = torch.zeros_like(stored, dtype=torch.bool)
        clipped[finite] = marks.view(by_antenna.shape).transpose(0, 1)
        shown = torch.from_numpy(np.isin(batch.rows, spread(self.count, _SHOWN_FRAMES)))
        with quietly():
            judged = self.judge(batch, clipped, shown.to(self.device) & finite)
        each = as_arrays(judged.each)
        if not (valid := each["valid"]).all():
            each = {name: np.where(valid, v.T, np.zeros_like(v.T)).T for name, v in each.items()}
        each |= as_arrays(batch.received.results())
        symbols = {name: self._thinned(v) for name, v in judged.symbols.items() if len(v)}
        return Examined(batch.rows, each, as_arrays(sums | judged.sums), symbols, judged.carried)

    def drawn(self, count: int) -> Tensor:
        """Choose those among a frame's `count` symbols that fit into one picture."""
        return torch.from_numpy(spread(count, _SHOWN_SYMBOLS // min(self.count, _SHOWN_FRAMES)))

    def _thinned(self, symbols: Tensor) -> np.ndarray:
        kept = symbols[..., self.drawn(symbols.shape[2])].transpose(0, 1).flatten(1)
        return kept.to(torch.complex64).numpy(force=True)


def score_bits(
    each: dict[str, Any], sent: Tensor | None, mask: Tensor, modulate: Callable[[Tensor], Tensor]
) -> dict[str, Tensor]:
    """Add `plausible` and `bit_errors` to the results of uncoded frames, and return their sums.

    Args:
        each: With `bits` (n, U, ..., Q), `verdict` and `valid`.
        sent: Shaped like the bits, if they are known.
        mask: (U, ..., Q), true for the bits that are sent.
        modulate: Turns bits into the data symbols (n, U, ...).
    """
    bits, valid = each["bits"], each["valid"]
    fits = (each["verdict"] == Verdict.FITS) & valid[:, None]
    each["plausible"] = fits.all(1)
    sums = amplitude_use(bits.flatten(2, -2), fits[..., None, None] & mask.flatten(1, -2))
    if sent is not None:
        sent = sent.to(bits.device)
        each["bit_errors"] = ((bits != sent) & mask).flatten(2).sum(2)
        sums["bits"] = valid.sum() * mask.flatten(1).sum(1)
        sums |= correlate(*(modulate(labels)[valid].flatten(2) for labels in (bits, sent)))
    return sums


@contextmanager
def quietly() -> Iterator[None]:
    """A receiver counts frames with NaN from the start of its batch, so the report names them."""
    with warnings.catch_warnings(), torch.no_grad():
        warnings.filterwarnings("ignore", "NaN or Inf")
        yield
