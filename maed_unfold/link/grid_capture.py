"""Strings simulated frames together into the samples that a radio would record.

N counts frames and B antennas.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from maed_unfold.channels.paths import phasor
from maed_unfold.link.grid_frames import Frames, with_noise
from maed_unfold.link.levels import per_frame_numbers, ratios
from maed_unfold.phy.waveform import Waveform
from maed_unfold.randomness import Rng


@dataclass(frozen=True)
class SimulatedCapture:
    """A stream of samples that holds N frames, with its ground truth."""

    samples: Tensor
    """(B, count)."""
    waveform: Waveform
    starts: Tensor
    """(N,), each frame's first sample, prefix included, before any delay of a user or path."""
    carrier_offset_hz: Tensor
    """(N,), which comes on top of each user's own offset."""
    frames: Frames
    """As `GridLink.draw` gives them. The samples hold the same users, radios, channels and data.

    Their noise, phase noise and asynchronous jamming are drawn anew.
    """


def record(
    frames: Frames,
    half: int,
    carrier_offset: float | Tensor,
    dc_offset_db: float,
    dc_seed: int | None,
) -> SimulatedCapture:
    """Send frames in time, each with `half` / 2 to `half` samples before and after it."""
    scene, waveform = frames.scene, frames.scene.waveform
    count, antennas = frames.noise_variance.shape
    length, size = waveform.length, waveform.fft_size
    offset = per_frame_numbers(
        "carrier_offset", carrier_offset, count, -size / 2, size / 2, scene.rng
    )
    dc_power = ratios("dc_offset_db", dc_offset_db, count, scene.rng)
    rng = scene.rng.fork("capture")
    margins = half // 2 + Rng(rng.fork("gaps").seed).integers(half - half // 2 + 1, count, 2)

    samples = scene.samples(half + size)[..., size:-size]
    index = torch.arange(-half, length + half, device=rng.device)
    samples = samples * phasor(offset[..., None] * index / size)
    samples = with_noise(scene, samples, rng.complex_normal(*samples.shape), frames.noise_variance)
    dc = rng if dc_seed is None else Rng(dc_seed, rng.device, rng.dtype)
    samples += dc_power.sqrt()[..., None] * phasor(dc.fork("dc").uniform(antennas, 1))
    samples = scene.radios.digitise(samples, size, slice(half, half + length), rng.fork("phase"))
    pieces = [
        own[:, half - before : half + length + after]
        for own, (before, after) in zip(samples, margins.tolist(), strict=True)
    ]
    starts = (margins.sum(1) + length).cumsum(0) - length - margins[:, 1]
    offset_hz = offset[:, 0] * waveform.grid.spacing_hz
    return SimulatedCapture(torch.cat(pieces, -1), waveform, starts, offset_hz, frames)
