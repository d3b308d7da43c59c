"""Raw samples as a source of frames: searches them, cuts the frames out, and shows where."""

import math
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.files.captures import Capture
from maed_unfold.phy.waveform import Waveform
from maed_unfold.progress import progress_bar
from maed_unfold.recordings.added_jammer import AddedJammer
from maed_unfold.recordings.conversion import clock_error, converted
from maed_unfold.recordings.frames import cut_frames, demodulate_frames
from maed_unfold.recordings.ofdm import timing
from maed_unfold.recordings.ofdm.received import FrameSource, Received
from maed_unfold.recordings.reporting import antennas, exports, plots
from maed_unfold.recordings.reporting.report import Report, counted, runs
from maed_unfold.recordings.sent_bits import SentBits
from maed_unfold.recordings.synchronisation import find_frames
from maed_unfold.recordings.task import PIECE_SAMPLES, Evidence, Run, as_arrays

_FFT_ORDER = (
    "The description leaves its middle subcarriers empty and uses the outer ones, as in the FFT's "
    "order. They must rise, with DC in the middle: apply fftshift to the pilots and the data mask."
)
_COLUMNS = 700
_BINS = 128
_FFTS_IN_A_COLUMN = 16


@dataclass(frozen=True)
class FrameSamples(Received):
    """n frames as samples (n, B, length), with what the search found of each."""

    waveform: Waveform
    starts: Tensor
    offsets_hz: Tensor
    scores: Tensor
    dc: Tensor

    def grids(self, device: torch.device, cancel: bool = True) -> Tensor:
        samples = (self.values - self.dc[..., None]).to(device)
        return demodulate_frames(samples, self.waveform, self.offsets_hz.to(device), cancel=cancel)

    def uncancelled(self, y: Tensor) -> Tensor:
        return self.grids(y.device, cancel=False)

    def results(self) -> dict[str, Tensor]:
        return {"starts": self.starts, "common_offset_hz": self.offsets_hz, "scores": self.scores}


class SearchedCapture(FrameSource):
    """The frames of a capture that match any of `waveforms`.

    Args:
        capture: With the sample rate that it is believed to have.
        waveforms: The frames' descriptions.
        jam: A jammer to add.
        resources: Keeps temporary files.
        run: Where to work.
        shift_hz: How far the frames lie off the capture's centre.
        period: The samples from one slot to the next, if the frames are 5G slots.
    """

    def __init__(
        self,
        capture: Capture,
        waveforms: Sequence[Waveform],
        jam: AddedJammer | None,
        resources: ExitStack,
        run: Run,
        shift_hz: float = 0,
        period: float | None = None,
    ) -> None:
        self._notices, self._jam, self.waveforms = list(capture.notices), jam, waveforms
        self._resources, self._run, self._slotted = resources, run, period is not None
        used = waveforms[0].grid.occupied.any(0)
        middle = len(used) // 2
        hollow = used[:2].any() and used[-1] and not used[middle - 1 : middle + 2].any()
        self.hints: list[str] = [_FFT_ORDER] * bool(hollow)
        self.stored, self.rate_hz, self.antennas = (
            capture,
            waveforms[0].sample_rate_hz,
            capture.antennas,
        )

        rate_hz, self._changes = capture.sample_rate_hz or self.rate_hz, list[str]()
        if shift_hz or not math.isclose(rate_hz, self.rate_hz, rel_tol=1e-6):
            self._changes.append(
                f"Converted from {rate_hz / 1e6:.8g} to {self.rate_hz / 1e6:.8g} MS/s"
                + f", and shifted by {-shift_hz / 1e3:+g} kHz" * bool(shift_hz)
            )
        self._search(rate_hz, shift_hz)
        if self._changes and not self.count and self.rate_hz / 8 < rate_hz:
            self._search_as_stored()  # what a file says of itself may be wrong
        elif (
            period
            and not capture.gaps
            and (error := clock_error(self.found.starts.numpy(), period))
        ):
            self._changes.append(f"Corrected a sample clock that is {1e6 * error:+.1f} ppm off")
            self._search(rate_hz * (1 + error), shift_hz)
        self.origin = f", in {capture.length} samples at {self._stored_hz / 1e6:g} MS/s"

    def _search(self, rate_hz: float, shift_hz: float) -> None:
        capture, run, self._stored_hz, self._shift_hz = self.stored, self._run, rate_hz, shift_hz
        if shift_hz or not math.isclose(rate_hz, self.rate_hz, rel_tol=1e-6):
            rates = rate_hz, self.rate_hz
            capture = converted(capture, rates, shift_hz, self._resources, run.scratch)
        if self._jam is not None:
            capture = self._resources.enter_context(self._jam.added_to(capture, self.waveforms))
        bar: dict[str, Any] = {"total": capture.length, "unit": "S", "unit_scale": True}
        with progress_bar(show=run.progress, desc="Searching", **bar) as searching:
            options: Any = {"progress": searching.update, "device": run.device}
            self.found = find_frames(capture, self.waveforms, slotted=self._slotted, **options)
        self.capture, self.count = capture, len(self.found.starts)
        self.starts = (self.found.starts.double() * rate_hz / self.rate_hz).round().long()

    def _search_as_stored(self) -> None:
        first = dict(vars(self))
        self._search(self.rate_hz, 0)
        if self.count:
            self._changes = []
        else:
            vars(self).update(first)

    def times_ns(self) -> np.ndarray:
        elapsed = self.stored.elapsed(self.starts.numpy()) / self._stored_hz
        return (self.stored.start_ns or 0) + np.round(1e9 * elapsed).astype(np.int64)

    def read(self, frames: list[int], waveform: Waveform | None = None) -> FrameSamples:
        found, waveform = self.found, waveform or self.waveforms[0]
        starts, dc = found.starts[frames], found.dc[frames]
        # The DC goes later, since clipping shows only in the samples as they were stored.
        samples = cut_frames(self.capture, waveform, starts, torch.zeros_like(dc))
        return FrameSamples(
            samples,
            waveform,
            self.starts[frames],
            found.offsets_hz[frames],
            found.scores[frames],
            dc,
        )

    def margins(self) -> tuple[int, int]:
        return int(self.found.starts[0]), self.capture.length - int(self.found.starts[-1])

    def mistimed(self, frame: int, waveform: Waveform | None = None) -> str | None:
        read = self.read([frame], waveform)
        samples = read.values[0, :, -read.waveform.length :] - read.dc[0, :, None]
        return timing.out_of_step(samples / samples.abs().max(), read.waveform)

    def drifting(self, frame: int, symbols: Tensor) -> str | None:
        read, grid = self.read([frame]), self.waveforms[0].grid
        y = read.grids(torch.device("cpu"))[0]
        sent = torch.where(grid.data.cpu(), symbols, grid.pilots.cpu().reshape(symbols.shape))
        return timing.clock_drift(y / y.abs().max(), sent.to(y.dtype), read.waveform)

    def align(self, bits: SentBits) -> SentBits | None:
        starts, sent = self.starts.numpy(), len(bits.stack)
        if not self.count or (bits.starts is None and sent in (1, self.count)):
            return bits
        if bits.starts is not None:
            rows = np.searchsorted(bits.starts + self.waveforms[0].length / 2, starts)
            if (
                rows.max() < sent
                and (bits.starts[rows] - starts < self.waveforms[0].length / 2).all()
            ):
                if (missed := sent - len(set(rows))) > 0:
                    self._notices.append(
                        f"{missed} of the {sent} frames sent were not found, and the BER leaves "
                        "them out."
                    )
                return replace(bits, rows=rows)
        self._notices.append(
            f"There is no BER: {bits.name} holds the bits of {counted(sent, 'frame')}, which do "
            f"not pair up with the {self.count} found. A variable `starts` beside them, with each "
            "frame's first sample, would pair them."
        )
        return None

    def describe(self, report: Report, evidence: Evidence) -> None:
        starts, offsets = self.found.starts.numpy(), self.found.offsets_hz.numpy()
        report.warnings += [*self.found.warnings, *self._notices]
        report.summary |= {"samples": self.stored.length, "sample_rate_hz": self._stored_hz}
        report.lines += [f"{change}." for change in self._changes]
        report.summary["added_jammer"] = self._jam and self._jam.describe()
        if self._jam is not None:
            report.lines.append(self._jam.describe())
        if self.count:
            report.lines.append(
                f"Found {counted(self.count, report.unit)}, starting at sample "
                f"{runs(self.starts.numpy())}, with a common frequency offset of "
                f"{np.median(offsets):+z.0f} Hz"
            )
            if self.found.dc.any():
                report.lines.append("Removed a DC offset.")
        else:
            report.lines.append(f"Found no {report.unit}.")
            report.warnings += [hint for hint in self.hints if "carrier_hz" not in hint]
            self._check_antennas(report)

        lengths = np.array([each.length for each in self.waveforms])[self.found.waveforms.numpy()]
        spans = np.stack([starts, starts + lengths], 1) / self.rate_hz * 1e3
        jammed = evidence["jammed"] if "jammed" in evidence else np.zeros(self.count, bool)
        if 0 < jammed.sum() < self.count:
            first, last = spans[jammed][0, 0], spans[jammed][-1, 1]
            report.lines.append(f"The jammed {report.unit}s lie from {first:.3f} to {last:.3f} ms.")
        time = plots.Axis("Time (ms)", 0, self.capture.length / self.rate_hz * 1e3)
        band = plots.Axis(
            "Frequency from the carrier (MHz)", -self.rate_hz / 2e6, self.rate_hz / 2e6
        )
        stretch = self._stored_hz / self.rate_hz
        frames = self.starts.numpy(), np.round(lengths * stretch).astype(int)
        centre_hz = (self.stored.carrier_hz or 0) + self._shift_hz
        notes = self.stored, self._stored_hz, centre_hz, *frames, evidence
        report.files[exports.ANNOTATIONS] = partial(exports.write_annotations, *notes)
        spectrogram = _spectrogram(self.capture)
        report.pictures["frames"] = partial(plots.frames, spectrogram, time, band, spans, jammed)

    def _check_antennas(self, report: Report) -> None:
        """With no frame to judge them by, take the capture's start."""
        samples = torch.from_numpy(self.capture.read(0, PIECE_SAMPLES // self.antennas))
        sums, _ = antennas.measure(samples[:, samples.isfinite().all(0)])
        antennas.Antennas.of(as_arrays(sums), None).describe(report)


def _spectrogram(capture: Capture) -> np.ndarray:
    """Return the power (columns, bins) per antenna. A long capture is read only in excerpts."""
    bins = int(np.clip(2 ** np.floor(np.log2(capture.length) / 2), 1, _BINS))
    columns = min(_COLUMNS, capture.length // bins)
    ffts = min(_FFTS_IN_A_COLUMN, capture.length // (bins * columns))
    taper, power = np.hanning(bins + 2)[1:-1], np.zeros((columns, bins))
    for column in range(columns):
        start = column * capture.length // columns
        samples = capture.read(start, start + ffts * bins).reshape(-1, bins)
        with np.errstate(invalid="ignore"):
            power[column] = (np.abs(np.fft.fft(samples * taper)) ** 2).mean(0)
    return np.fft.fftshift(power, 1) / (taper**2).sum()
