"""Tries the usual mistakes on a few flat blocks that do not fit, to name the one that was made."""

import copy
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import binary_opening
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.link.pilots import count_pilot_slots, public_pilots
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.restoring import load
from maed_unfold.receivers.w_maed.receiver import WMAED
from maed_unfold.recordings.blocks.examiner import detect_and_judge
from maed_unfold.recordings.reporting.guesses import Guess, best_guess
from maed_unfold.recordings.reporting.report import counted
from maed_unfold.recordings.reporting.users import Verdict

_FARTHEST_SHIFT = 8
_CONSTELLATIONS = ("qpsk", "16qam", "64qam")
# A block that is cut at the wrong sample can fit by chance, but not so many in a row.
_TRUSTED_RUN = 8


class Mistake(NamedTuple):
    sentence: str
    miscut: bool  # whether it is that the blocks start at another sample


def likely_mistake(
    receiver: Receiver,
    y: Tensor,
    pilots: Tensor,
    offset: int | None,
    pilots_vary: bool,
    progress: bool,
) -> Mistake | None:
    """Return what makes consecutive blocks y (N, B, K) fit, if anything does.

    `offset` is where a stream was cut, and None for blocks that came as a stack.
    """
    blocks, _, slots = y.shape
    shifts: set[str] = set()

    def fit(y: Tensor, pilots: Tensor, receiver: Receiver = receiver) -> Callable[[], float]:
        receiver = without_restarts(receiver)
        return lambda: float(
            (detect_and_judge(receiver, y, pilots)[2].verdict == Verdict.FITS).float().mean()
        )

    def shifted(shift: int) -> Guess:
        samples = y.transpose(0, 1).flatten(1).roll(-shift, 1)
        cut = samples.unflatten(1, (blocks, slots)).transpose(0, 1)
        # The block at one end has lost samples to the other end.
        whole = slice(None) if blocks == 1 else slice(0, -1) if shift > 0 else slice(1, None)
        where = f"{counted(abs(shift), 'sample')} {'later' if shift > 0 else 'earlier'}"
        remedy = "Cut them again."
        if offset is not None:
            remedy = f"Try offset={offset + shift + slots * (offset + shift < 0)}."
        sentence = (
            f"The blocks fit if they start {where}. {remedy} Until then, the samples of a "
            "neighbouring block may also pass for a jammer."
        )
        shifts.add(sentence)
        return Guess(sentence, fit(cut[whole], pilots[whole] if pilots_vary else pilots))

    def guesses() -> Iterator[Guess]:
        for design, other in _designs(pilots):
            yield Guess(f"The blocks fit with pilots={design}.", fit(y, other))
        if pilots.imag.any():
            swapped = "The blocks fit if I and Q are swapped back, or the pilots conjugated."
            yield Guess(swapped, fit(y.conj(), pilots))
        yield from map(shifted, (1, -1))
        for name in _CONSTELLATIONS:
            if name != receiver.constellation.name:
                other_receiver = load(f"w-maed-{name}").to(y.device)
                sentence = f"The blocks fit with constellation={name}."
                yield Guess(sentence, fit(y, pilots, other_receiver))
        for distance in range(2, min(_FARTHEST_SHIFT, slots // 2) + 1):
            yield from map(shifted, (distance, -distance))

    best = best_guess(fit(y, pilots)(), guesses(), progress)
    return None if best is None else Mistake(best, best in shifts)


def miscut_blocks(plausible: np.ndarray) -> np.ndarray:
    """Mark (N,) the blocks that a wrong start spoils, once a trial has shown that there is one.

    Such a block has many wrong solutions that are about equally good, so rounding decides which a
    receiver ends in, and which users then seem to fit or to be absent. Only a long run of
    `plausible` blocks is spared: the stream may have lost samples after it.
    """
    return ~binary_opening(plausible, np.ones(_TRUSTED_RUN, bool))


def without_restarts(receiver: Receiver) -> Receiver:
    """Return a receiver for trials: W-MAED would spend all its restarts on each that fails."""
    if isinstance(receiver, WMAED):
        receiver = copy.copy(receiver)
        receiver.restarts = 0
    return receiver


def _designs(pilots: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Yield the named designs of the pilots' size that differ from them."""
    users, slots = pilots.shape[-2:]
    for design in ("hadamard", "dft"):
        try:
            count_pilot_slots(design, users, slots)
        except InputError:
            continue
        other = public_pilots(design, users, slots, pilots.dtype, pilots.device)
        if not torch.allclose(other, pilots, atol=1e-4):
            yield design, other
