"""A jammer that is added to a capture, to show what a real one would do."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.files.captures import Capture, open_capture
from maed_unfold.files.paths import is_file_source
from maed_unfold.link.grid_jammers.base import Target
from maed_unfold.link.learned import LearnedGridJammer, load_jammer
from maed_unfold.phy.waveform import Waveform
from maed_unfold.randomness import Rng
from maed_unfold.recordings.frames import read_padded
from maed_unfold.recordings.synchronisation.causes import likely_cause
from maed_unfold.recordings.synchronisation.finding import as_waveforms
from maed_unfold.recordings.synchronisation.search import Search

KINDS = ("noise", "sweep", "tone")
MEASURED_FRAMES = 16
MEASURED_SAMPLES = 2**20  # of a recorded jammer
NOISE_BLOCK = 2**13  # each has its own seed, so that any range can be read alone

Signal = Callable[[int, int], Tensor]
"""Returns the samples (channels, stop − start) of an endless signal of unit power."""


@dataclass(frozen=True)
class AddedJammer:
    """A jammer that is on throughout a capture, and knows nothing of its symbols' timing.

    Args:
        kind: "noise" (white and Gaussian), "sweep" (across the sampled band, once in one to eight
            FFT lengths), "tone", or a recording as a file or an array, which is looped. The
            jammer.json of an attack on this grid sends its frames back to back. One with
            as many antennas as the capture is added as it is, and one with a single antenna
            goes through the taps.
        power_db: Its power at an antenna, over that of the mean user in the frames' data symbols.
        taps: The Rayleigh taps of its channel, one sample apart.
        decay_db: By how much each tap is weaker than the one before.
        seed: Fixes its waveform and its channel.
    """

    kind: Any = "noise"
    power_db: float = 20.0
    taps: int = 4
    decay_db: float = 3.0
    seed: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.kind, str) and self.kind.isalpha() and self.kind not in KINDS:
            raise unknown("jammer", self.kind, [*KINDS, "a recording's path"])
        object.__setattr__(self, "power_db", check_number("power_db", self.power_db, -100, 100))
        object.__setattr__(self, "decay_db", check_number("decay_db", self.decay_db, 0, 100))
        check_count("taps", self.taps, 1, 1024)
        check_count("seed", self.seed, 0)

    def describe(self) -> str:
        """Return one sentence for a report."""
        power = f"{self.power_db:g} dB over the mean user"
        if self._simulated:
            return (
                f"A simulated {self.kind} jammer was added to the capture, {power}, through "
                f"{self.taps} Rayleigh taps that fall by {self.decay_db:g} dB each "
                f"(seed {self.seed})."
            )
        source = f" from {self.kind}" if is_file_source(self.kind) else ""
        return f"A recorded jammer{source} was added to the capture, {power} (seed {self.seed})."

    @contextmanager
    def added_to(
        self, capture: Capture, waveforms: Waveform | Sequence[Waveform]
    ) -> Iterator[Capture]:
        """Give the capture with this jammer in it, within a `with` block.

        Args:
            capture: What was received. It stays unchanged.
            waveforms: Its frames' descriptions, by which the users' power is measured.
        """
        waveforms = as_waveforms(waveforms)
        rng = Rng(self.seed)
        with ExitStack() as stack:
            if self._simulated:
                signal = _simulated(self.kind, waveforms[0], rng.fork("waveform"))
            elif is_file_source(self.kind) and str(self.kind).endswith(".json"):
                learned = open_capture(_learned(self.kind, waveforms[0], rng), antenna_axis=0)
                signal = _looped(learned, capture)
            else:
                signal = _looped(stack.enter_context(open_capture(self.kind)), capture)
            amplitude = math.sqrt(user_power(capture, waveforms) * 10 ** (self.power_db / 10))
            channel = rng.fork("channel").complex_normal(capture.antennas, self.taps)
            channel *= 10 ** (-self.decay_db / 20 * torch.arange(self.taps))
            channel *= math.sqrt(capture.antennas) / channel.norm()

            def fetch(start: int, stop: int) -> np.ndarray:
                sent = signal(start, stop + self.taps - 1)
                if len(sent) == 1:
                    sent = channel.flip(1) @ sent[0].unfold(0, stop - start, 1)
                return capture.read(start, stop) + amplitude * sent[:, : stop - start].numpy()

            # The sum never passed a converter, so it has no full scale.
            yield replace(capture, fetch=fetch, full_scale=None)

    @property
    def _simulated(self) -> bool:
        return isinstance(self.kind, str) and self.kind in KINDS


def user_power(capture: Capture, waveforms: Sequence[Waveform]) -> float:
    """Return the power of a sample in the first frames' data symbols, for each stream in them."""
    search = Search(waveforms, capture.antennas)
    frames = (match for within in capture.segments for match in search.frames(capture, within))
    energy, count = 0.0, 0
    for match in islice(frames, MEASURED_FRAMES):
        waveform = waveforms[match.waveform]
        samples = (
            read_padded(capture, match.start, match.start + waveform.length) - match.dc[:, None]
        )
        senders = waveform.grid.data.any(2).sum(0).tolist()
        for start, streams in zip(waveform.window_starts, senders, strict=True):
            window = samples[:, start : start + waveform.fft_size].to(torch.complex128)
            within = 0 <= match.start + start <= capture.length - waveform.fft_size
            if streams and within and window.isfinite().all():
                energy += float(window.abs().square().mean())
                count += streams
    if not count:
        raise InputError(
            f"A jammer's power is set against the users', but no frame was found in "
            f"{capture.name}. {likely_cause(capture, search)}"
        )
    return energy / count


def _simulated(kind: str, waveform: Waveform, rng: Rng) -> Signal:
    if kind == "noise":
        return partial(_noise, rng)
    first, second = rng.uniform(2).tolist()
    period = waveform.fft_size * (1 + 7 * first)
    frequency = (first - 0.5) * waveform.grid.subcarriers / waveform.fft_size

    def signal(start: int, stop: int) -> Tensor:
        time = torch.arange(start, stop, dtype=torch.float64) + second * period
        share = time / period % 1
        cycles = frequency * time if kind == "tone" else period * share * (share - 1) / 2
        return (2j * math.pi * cycles).exp().to(torch.complex64)[None]

    return signal


def _noise(rng: Rng, start: int, stop: int) -> Tensor:
    blocks = range(start // NOISE_BLOCK, (stop - 1) // NOISE_BLOCK + 1)
    noise = torch.cat([rng.fork(str(block)).complex_normal(NOISE_BLOCK) for block in blocks])
    return noise[None, start % NOISE_BLOCK :][:, : stop - start]


def _looped(recording: Capture, capture: Capture) -> Signal:
    if recording.antennas not in (1, capture.antennas):
        raise InputError(
            f"The recorded jammer has {recording.antennas} antennas. Give one, or the capture's "
            f"{capture.antennas}."
        )
    first = torch.from_numpy(recording.read(0, MEASURED_SAMPLES))
    level = float(first.abs().double().square().mean().sqrt())
    if not 0 < level < math.inf:
        raise InputError(f"The recorded jammer {recording.name} is silent or not finite.")

    def signal(start: int, stop: int) -> Tensor:
        if recording.length <= MEASURED_SAMPLES:
            return first[:, torch.arange(start, stop) % recording.length] / level
        parts = []
        while start < stop:
            at = start % recording.length
            parts.append(torch.from_numpy(recording.read(at, at + stop - start)))
            start += parts[-1].shape[1]
        return torch.cat(parts, 1) / level

    return signal


def _learned(path: Any, waveform: Waveform, rng: Rng) -> Tensor:
    """Return the samples (1, length) of some frames of a learned jammer."""
    jammer = load_jammer(path)
    if not isinstance(jammer, LearnedGridJammer) or (jammer.knows, jammer.antennas) != (
        "layout",
        1,
    ):
        raise InputError(
            f"A capture takes only a jammer of grids with one antenna that knows just the layout, "
            f"and {path} is none."
        )
    jammer.check(waveform.grid)
    silence = torch.zeros(MEASURED_FRAMES, *waveform.grid.data.shape, dtype=rng.dtype)
    elements = jammer.elements(Target(waveform, silence), silence == 0, rng.fork("waveform"))
    return waveform.modulate(elements).reshape(1, -1)
