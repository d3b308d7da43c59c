"""Jammers that send frames of the users' own waveform."""

import math
from typing import Any

import torch
from torch import Tensor

from maed_unfold.channels.paths import phasor
from maed_unfold.errors import InputError, check_count
from maed_unfold.link.grid_jammers.base import GridJammer, Target
from maed_unfold.phy.constellation import Constellation
from maed_unfold.phy.grid import Grid
from maed_unfold.randomness import Rng


class NeighbourJammer(GridJammer):
    """Users of another cell, one for each of `antennas`, with QPSK pilots and data of their own."""

    def __init__(self, *, constellation: str = "16qam", **common: Any) -> None:
        super().__init__(**common)
        self.constellation = Constellation(constellation)

    def activity(self, target: Target, rng: Rng) -> Tensor:
        return target.grid.occupied

    def elements(self, target: Target, active: Tensor, rng: Rng) -> Tensor:
        data = _points(self.constellation, active, rng)
        pilots = _points(Constellation("qpsk"), active, rng)
        return torch.where(target.grid.data.any(0), data, pilots) * active

    def samples(
        self, target: Target, active: Tensor, elements: Tensor, margin: int, rng: Rng
    ) -> Tensor:
        """Return its frames back to back, since that cell does not pause for this one."""
        waveform = target.waveform
        lead = margin + waveform.fft_size
        more = math.ceil(lead / waveform.length)
        frames = [self.elements(target, active, rng) for _ in range(2 * more)]
        frames.insert(more, elements)
        signal = waveform.modulate(torch.stack(frames, 2)).flatten(2)
        start = more * waveform.length
        signal = signal[..., start - lead : start + waveform.length + margin]
        return self.shifted(signal, waveform, rng)


class SpoofingJammer(GridJammer):
    """Sends the pilots of stream `victim` with other data. More antennas take the next ones."""

    knows = "pilots"

    def __init__(self, *, victim: int = 0, **common: Any) -> None:
        super().__init__(**common)
        self.victim = check_count("victim", victim, 0)

    def posing_as(self) -> range:
        return range(self.victim, self.victim + self.antennas)

    def check(self, grid: Grid) -> None:
        if self.victim + self.antennas > grid.streams:
            raise InputError(
                f"A jammer with {self.antennas} antenna(s) cannot spoof from stream {self.victim} "
                f"on: the grid has only {grid.streams}, counted from 0."
            )

    def activity(self, target: Target, rng: Rng) -> Tensor:
        return target.symbols[:, self.victim : self.victim + self.antennas] != 0

    def elements(self, target: Target, active: Tensor, rng: Rng) -> Tensor:
        decoy = target.grid.modulate(rng.bits(target.frames, *target.grid.bit_mask.shape))
        return decoy[:, self.victim : self.victim + self.antennas]


class BlindSpoofingJammer(SpoofingJammer):
    """A spoofer that knows its victim's port, and not the identity that scrambles the pilots.

    Under another identity each pilot is another QPSK point (TS 38.211 §6.4.1.1.1), so the
    spoofer's are the victim's times independent quarter turns.
    """

    knows = "layout"

    def elements(self, target: Target, active: Tensor, rng: Rng) -> Tensor:
        sent = super().elements(target, active, rng)
        data = target.grid.data[self.victim : self.victim + self.antennas]
        return torch.where(data, sent, sent * phasor(rng.integers(4, *sent.shape) / 4))


def _points(constellation: Constellation, like: Tensor, rng: Rng) -> Tensor:
    return constellation.modulate(rng.bits(*like.shape, constellation.bits_per_symbol), rng.dtype)
