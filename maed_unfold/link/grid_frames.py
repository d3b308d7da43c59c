"""Simulated frames as the station's antennas and converters deliver them, with their ground truth.

N counts frames, B antennas, U streams, I the jammer's antennas, T symbols, F subcarriers and
Q bits.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from maed_unfold.channels.paths import phasor
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.link.base import Batch
from maed_unfold.link.grid_scene import Scene
from maed_unfold.link.levels import per_frame_numbers
from maed_unfold.phy.grid import Grid


@dataclass(frozen=True)
class Frames(Batch):
    """N simulated frames. A blind receiver gets `y` and `grid`; the rest is ground truth.

    The properties are those of `GridGenie`, and are worked out when they are first read.
    """

    y: Tensor
    """(N, B, T, F)."""
    grid: Grid
    """Their description, on the device of `y`."""
    bits: Tensor
    """(N, U, T, F, Q), zero outside the data."""
    symbols: Tensor
    """(N, U, T, F), with the pilots."""
    active: Tensor
    """(N, U), false for a silent user, whose bits and symbols were never sent."""
    frequency_offset_hz: Tensor
    """(N, U)."""
    noise_variance: Tensor
    """(N, B)."""
    scene: Scene = field(repr=False)
    """What the simulator keeps for `at_snr` and the properties."""

    @property
    def sent(self) -> Tensor:
        return self.grid.bit_mask & self.active[..., None, None, None]

    def at_snr(self, snr_db: float | Tensor) -> Self:
        """Return these frames as `GridLink.draw` gives them at another SNR, at little cost.

        Args:
            snr_db: One number, or one for each frame.
        """
        return replace(self, **received(self.scene, snr_db))

    @cached_property
    def channel(self) -> Tensor:
        """(N, B, U, T, F), with the users' powers and all that the radios add as a gain."""
        return self._through_antennas(self.scene.channel)

    @cached_property
    def jammer_channel(self) -> Tensor | None:
        channel = self.scene.jammer_channel
        return None if channel is None else self._through_antennas(channel)

    @property
    def distortion(self) -> Tensor | None:
        return self.scene.distortion

    @cached_property
    def aligned(self) -> Tensor:
        if self.scene.arriving is self.scene.aligned:
            return self.y
        return _digitised(self.scene, self._analogue)

    @cached_property
    def receiver_noise(self) -> Tensor | None:
        if self._converter_gain is None:
            return None
        return (self.aligned - self._converter_gain * self._analogue).abs().square().mean(-1)

    @cached_property
    def _analogue(self) -> Tensor:
        return with_noise(self.scene, self.scene.aligned, self.scene.noise, self.noise_variance)

    @cached_property
    def _converter_gain(self) -> Tensor | None:
        """(N, B, T, 1): the part of phase noise and clipping that acts as a gain (Bussgang's)."""
        if not _is_digitised(self.scene):
            return None
        power = self._analogue.abs().square().sum(-1, keepdim=True)
        match = (self.aligned * self._analogue.conj()).sum(-1, keepdim=True)
        return match / power.clamp_min(torch.finfo(power.dtype).tiny)

    def _through_antennas(self, channel: Tensor) -> Tensor:
        radios = self.scene.radios
        if radios.flaws.has("antenna_gain_db", "dead_antennas"):
            channel = channel * (radios.gain * radios.alive)[..., None, None, None]
        if self._converter_gain is None:
            return channel
        return channel * self._converter_gain[:, :, None]


def received(scene: Scene, snr_db: float | Tensor) -> dict[str, Any]:
    """Return the fields of `Frames` that depend on the SNR."""
    snr_db = per_frame_numbers(
        "snr_db", snr_db, len(scene.symbols), -MAX_DECIBELS, math.inf, scene.rng
    )
    variance = 10 ** (-snr_db / 10) * scene.radios.noise * scene.radios.gain.square()
    y = _digitised(scene, with_noise(scene, scene.arriving, scene.noise, variance))
    if (leakage_db := scene.radios.flaws.carrier_leakage_db) is not None:
        line = 10 ** (leakage_db / 20) * phasor(
            scene.rng.fork("leakage").uniform(*y.shape[:2], 1, 1)
        )
        y = y + line * (torch.arange(y.shape[3], device=y.device) == y.shape[3] // 2)
    return {"y": y, "noise_variance": variance}


def with_noise(scene: Scene, signal: Tensor, noise: Tensor, variance: Tensor) -> Tensor:
    """Give a signal (N, B, ...) the antennas' gains, and add their noise of `variance` (N, B)."""
    radios, shape = scene.radios, (*variance.shape, *[1] * (signal.ndim - 2))
    if radios.flaws.has("antenna_gain_db", "dead_antennas"):
        signal = signal * (radios.gain * radios.alive).view(shape)
    return torch.addcmul(signal, noise, variance.sqrt().view(shape).to(noise.dtype))


def _is_digitised(scene: Scene) -> bool:
    return scene.radios.flaws.has("phase_noise_deg", "converter_bits", "clipping_db")


def _digitised(scene: Scene, y: Tensor) -> Tensor:
    """Pass a grid through the oscillators and converters, which act on its samples."""
    if not _is_digitised(scene):
        return y
    waveform, rng = scene.waveform, scene.rng.fork("phase noise")
    samples = scene.radios.digitise(waveform.modulate(y), waveform.fft_size, slice(None), rng)
    return waveform.demodulate(samples)
