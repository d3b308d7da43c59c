"""The interface of a jammer of OFDM grids: which elements it hits, and with what.

N counts frames, I the jammer's antennas, T symbols and F subcarriers.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from maed_unfold.channels.paths import delayed
from maed_unfold.errors import InputError, check_number
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.link.jamming import BaseJammer
from maed_unfold.phy.grid import Grid
from maed_unfold.phy.waveform import Waveform
from maed_unfold.randomness import Rng


@dataclass(frozen=True)
class Target:
    """The frames under attack. Only an all-knowing jammer reads what the users send."""

    waveform: Waveform
    symbols: Tensor
    """(N, U, T, F), the users' pilots and data."""
    channels: tuple[Tensor, Tensor] | None = None
    """The users' (N, B, U, T, F) and its own (N, B, I, T, F), for a jammer that knows them."""

    @property
    def grid(self) -> Grid:
        return self.waveform.grid

    @property
    def frames(self) -> int:
        return len(self.symbols)


class GridJammer(BaseJammer):
    """Sends Gaussian noise on all elements. A subclass overrides `activity`, or what it sends.

    Args:
        power_db: Its power at each antenna of the station in the elements that it hits, over the
            weakest user's. Its own antennas share it equally. −inf switches it off.
        antennas: I. Each has a channel and a signal of its own.
        asynchronous: Whether it ignores the users' symbol timing and prefix, as real jammers do.
        reactive: Whether it keeps silent between frames. Only a capture shows the difference.
        peak_db: The most power in an element, over its mean power in the frame. The link clips
            the rest.
    """

    def __init__(
        self,
        *,
        power_db: float = 30.0,
        antennas: int = 1,
        asynchronous: bool = False,
        reactive: bool = False,
        peak_db: float | None = None,
    ) -> None:
        self.power_db = check_number("power_db", power_db, high=MAX_DECIBELS)
        self._set_limits(antennas, self.power_db, peak_db)
        for name, value in (("asynchronous", asynchronous), ("reactive", reactive)):
            if value not in (True, False):
                raise InputError(f"{name} must be true or false, not {value!r}.")
        self.asynchronous, self.reactive = bool(asynchronous), bool(reactive)

    def check(self, grid: Grid) -> None:
        """Raise `InputError` if the jammer cannot attack this grid."""

    def check_link(self, link: Any) -> None:
        own = type(self)
        sends_elements = (
            own.samples is GridJammer.samples and own.elements is not GridJammer.elements
        )
        if self.peak_db is not None and self.asynchronous and not sends_elements:
            raise InputError(
                "peak_db limits a jammer's elements, and this asynchronous one sends samples "
                "instead. Leave out peak_db, or align the jammer."
            )
        self.check(link.grid)

    def as_settings(self) -> dict[str, Any]:
        is_barrage = type(self) is GridJammer and self.antennas
        return super().as_settings() | ({"jammer": "barrage"} if is_barrage else {})

    def amplitudes(self, active: Tensor, elements: Tensor) -> Tensor:
        """Return how strongly it sends on each element (N, I, T, F), as a genie is told."""
        return active

    def activity(self, target: Target, rng: Rng) -> Tensor:
        """Return a mask that broadcasts to (N, I, T, F), true where the jammer sends."""
        return torch.ones((), dtype=torch.bool, device=rng.device)

    def elements(self, target: Target, active: Tensor, rng: Rng) -> Tensor:
        """Return what it sends when aligned, (N, I, T, F), of unit mean power where `active`."""
        return rng.complex_normal(*active.shape) * active

    def samples(
        self, target: Target, active: Tensor, elements: Tensor, margin: int, rng: Rng
    ) -> Tensor:
        """Return what it sends when asynchronous, (N, I, margin + a frame's length + margin).

        That is continuous noise, or for a subclass with `elements` of its own, their OFDM symbols,
        late by more than a prefix. An aligned jammer sends the margins between a capture's frames.
        """
        if type(self).elements is GridJammer.elements:
            return _filtered_noise(target.waveform, active, margin, rng)
        around = (margin + target.waveform.fft_size, margin)
        return self.shifted(pad(target.waveform.modulate(elements), around), target.waveform, rng)

    def shifted(self, signal: Tensor, waveform: Waveform, rng: Rng) -> Tensor:
        """If asynchronous, delay OFDM samples past the prefix. The first `fft_size` are dropped."""
        if self.asynchronous:
            prefix = max(waveform.cyclic_prefix)
            late = prefix + (waveform.fft_size - prefix) * rng.uniform(*signal.shape[:2])
            signal = delayed(signal, late)
        return signal[..., waveform.fft_size :]

    def transmit(
        self, target: Target, active: Tensor, elements: Tensor, margin: int, rng: Rng
    ) -> Tensor:
        """Return its `samples`, or if it is aligned, those with its `elements` in the frame."""
        signal = self.samples(target, active, elements, margin, rng)
        shape = (*active.shape[:2], target.waveform.length + 2 * margin)
        found = tuple(signal.shape) if isinstance(signal, Tensor) else type(signal).__name__
        if found != shape:
            raise InputError(f"{type(self).__name__}.samples must return {shape}, not {found}.")
        signal = signal.to(rng.device, rng.dtype)
        if self.asynchronous and self.is_users("samples"):
            on_grid = target.waveform.demodulate(
                signal[..., margin : margin + target.waveform.length]
            )
            # What is not in step with the symbols leaks, in part to beyond the grid.
            signal = signal * self.correction(on_grid, duty_of(active), slack_db=1)
        before, during, after = signal.split([margin, target.waveform.length, margin], -1)
        if not self.asynchronous:
            during = target.waveform.modulate(elements)
        if self.reactive:
            return pad(during, (margin, margin))
        return torch.cat([before, during, after], -1)


class NoJammer(GridJammer):
    def __init__(self) -> None:
        super().__init__(power_db=-math.inf)


def duty_of(active: Tensor) -> Tensor:
    """Return the share (N,) of the elements (N, I, T, F) that a jammer hits."""
    return active.flatten(1).float().mean(1)


def _filtered_noise(waveform: Waveform, active: Tensor, margin: int, rng: Rng) -> Tensor:
    """Return one continuous noise, filtered during each symbol to its `active` subcarriers.

    In the margins it keeps to the subcarriers that are always active.
    """
    length = waveform.length + 2 * margin
    size = next_fast_len(length, real=True)
    spectrum = rng.complex_normal(*active.shape[:2], size)
    bins = torch.fft.fftfreq(size, 1 / waveform.fft_size, device=rng.device).round().long()
    subcarriers = waveform.grid.subcarriers
    # Bins beyond the grid point to one more subcarrier, which is never active.
    nearest = ((bins + subcarriers // 2) % waveform.fft_size).clamp_max(subcarriers)
    always = active.all(2, keepdim=True)
    masks = pad(torch.cat([always, active, always], 2), (0, 1)).unbind(2)
    ends = [margin, *(margin + s + waveform.fft_size for s in waveform.window_starts), length]
    pieces, noise = [], spectrum
    for index, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        if not index or active.is_meta or not torch.equal(masks[index], masks[index - 1]):
            noise = torch.fft.ifft(spectrum * masks[index][..., nearest], norm="ortho")
        pieces.append(noise[..., start:end])
    return torch.cat(pieces, -1)
