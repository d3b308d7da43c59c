"""`find_frames`, and what it returns."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.files.captures import Capture
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.canceller import usual_prefix
from maed_unfold.recordings.reporting.report import counted, runs
from maed_unfold.recordings.synchronisation.causes import likely_cause, misfit
from maed_unfold.recordings.synchronisation.scan import PROPOSAL
from maed_unfold.recordings.synchronisation.search import Match, Search

# A slot in step with a sure one, at most `_NEAR` slots away, needs this score.
_SLOTTED_SCORE, _NEAR = 4.0, 20
_CLEAR = 1.5  # times the scan's threshold, which noise alone does not reach


@dataclass(frozen=True)
class FoundFrames:
    """The whole frames of a capture, in order.

    Attributes:
        starts: (N,), each frame's first sample, prefix included.
        offsets_hz: (N,), the frequency offset that its users have in common.
        scores: (N,), −log10 of a bound on the chance that interference matches its pilots so well.
        waveforms: (N,), the index of the waveform that matched.
        dc: (N, B), each antenna's DC offset around the frame, or zeros.
        warnings: Sentences for the user. If there is no frame, the first names the likely cause.
    """

    starts: Tensor
    offsets_hz: Tensor
    scores: Tensor
    waveforms: Tensor
    dc: Tensor
    warnings: list[str]


def find_frames(
    capture: Capture,
    waveforms: Waveform | Sequence[Waveform],
    *,
    slotted: bool = False,
    progress: Callable[[int], object] | None = None,
    device: torch.device | str = "cpu",
) -> FoundFrames:
    """Find every frame of a capture, in one pass and in bounded memory.

    Args:
        capture: What was received.
        waveforms: The frame's description, or several that share an FFT size and a spacing.
        slotted: Whether the frames lie whole frame lengths apart, as 5G slots do.
        progress: Called with the number of samples that were searched since its last call.
        device: Where to compute.
    """
    waveforms = as_waveforms(waveforms)
    search = Search(waveforms, capture.antennas, device)
    frames: list[Match] = []
    starts, cut_off = [], []
    for low, high in capture.segments:
        matches = list(search.frames(capture, (low, high), progress))
        for match in _with_neighbours(search, matches, low, high) if slotted else matches:
            waveform = waveforms[match.waveform]
            # A frame that fills its capture can seem to jut out by the error of its start.
            start = max(low, min(match.start, high - waveform.length))
            slack = max(2, usual_prefix(waveform) // 2)
            if abs(start - match.start) <= slack and start + waveform.length <= high:
                frames.append(match)
                starts.append(start)
            else:
                cut_off.append(_cut_off(capture, match.start, waveform.length, low, high))

    warnings = cut_off[:3]
    if len(cut_off) > 3:
        warnings.append(f"{len(cut_off) - 3} more frames are cut off.")
    if frames and (warning := misfit(capture, search.templates, frames[0])):
        warnings.append(warning)
    if search.shorter:
        warnings.append(
            f"Left out {counted(len(search.shorter), 'packet')} with these pilots but shorter than "
            f"a frame, at sample {runs(np.array(sorted(search.shorter)))}."
        )
    if frames and (doubtful := _doubtful(search, frames)):
        warnings.append(
            f"{counted(len(doubtful), 'more frame')} may begin at sample "
            f"{runs(np.array(doubtful))}. The pilots stand out there, but not surely enough."
        )
    rate, stated = waveforms[0].sample_rate_hz, capture.sample_rate_hz
    if stated and not math.isclose(stated, rate, rel_tol=1e-4):
        mismatch = (
            f"{capture.name} states a sample rate of {stated / 1e6:g} MS/s, but the waveform's "
            f"fft_size and spacing make {rate / 1e6:g} MS/s."
        )
        if frames:
            warnings.append(f"{mismatch} Frequencies and times follow the waveform's.")
        else:
            warnings.append(f"No frame was found. {mismatch} Correct those, or resample.")
    elif not frames and not cut_off:
        warnings.append(f"No frame was found in {capture.name}. {likely_cause(capture, search)}")

    dc = [match.dc for match in frames]
    spacing = waveforms[0].grid.spacing_hz
    return FoundFrames(
        starts=torch.tensor(starts, dtype=torch.long),
        offsets_hz=torch.tensor([match.offset * spacing for match in frames]),
        scores=torch.tensor([match.score for match in frames]),
        waveforms=torch.tensor([match.waveform for match in frames], dtype=torch.long),
        dc=torch.stack(dc) if dc else torch.zeros(0, capture.antennas, dtype=torch.complex64),
        warnings=warnings,
    )


def _with_neighbours(search: Search, sure: list[Match], low: int, high: int) -> list[Match]:
    """Add the weaker matches that lie where a sure one, or a run of others, says that a slot does.

    Such a place is one trial and not millions, so a lower score is as unlikely by chance.
    """
    length, slack = search.templates.frame_length, search.templates.prefix
    weak = [
        m
        for m in search.refused.values()
        if m.score > _SLOTTED_SCORE and low - slack < m.start < high
    ]
    both = sorted(sure + weak, key=lambda each: each.start)
    starts, scores = (
        np.array([getattr(each, name) for each in both]) for name in ("start", "score")
    )
    kept: list[Match] = []
    for match in both:
        near = slice(*np.searchsorted(starts, match.start + _NEAR * length * np.array([-1, 1])))
        slots, rest = np.divmod(starts[near] - match.start + slack, length)
        in_step = scores[near][(rest <= 2 * slack) & (slots != 0)]
        backed = in_step.max(initial=0) > search.least_score or (
            (in_step - _SLOTTED_SCORE / 2).sum() + match.score > 2 * search.least_score
        )
        if match.score > search.least_score or backed:
            rival = kept.pop() if kept and match.start - kept[-1].start < length / 2 else match
            kept.append(max(match, rival, key=lambda each: each.score))
    return kept


def _doubtful(search: Search, frames: list[Match]) -> list[int]:
    """Return the free places that the scan rated at least half as high as a usual frame."""
    least = max(np.median([frame.height for frame in frames]) / 2, _CLEAR * PROPOSAL)
    taken = [frame.start for frame in frames]
    apart, found = 0.9 * min(each.length for each in search.templates.waveforms), []
    for match in sorted(search.refused.values(), key=lambda each: -each.height):
        start, height = match.start, match.height
        place = bisect.bisect(taken, start)
        if height > least and all(
            abs(start - t) > apart for t in taken[max(place - 1, 0) : place + 1]
        ):
            taken.insert(place, start)
            found.append(start)
    return sorted(found)


def as_waveforms(given: Waveform | Sequence[Waveform]) -> list[Waveform]:
    """Return a list of waveforms that one search can look for."""
    waveforms = list(given) if isinstance(given, Sequence) else [given]
    if not waveforms or not all(isinstance(each, Waveform) for each in waveforms):
        raise InputError("To find frames, give a Waveform or a list of them.")
    if len({(each.fft_size, each.grid.spacing_hz) for each in waveforms}) > 1:
        raise InputError("The waveforms of one capture must share an FFT size and a spacing.")
    return waveforms


def _cut_off(capture: Capture, start: int, length: int, low: int, high: int) -> str:
    if start + length - high > low - start:
        where = "the end of the capture" if high == capture.length else f"a gap at sample {high}"
        missing = f"last {start + length - high}"
    else:
        where = "the start of the capture" if low == 0 else f"a gap at sample {low}"
        missing = f"first {low - start}"
    return (
        f"The frame at sample {start} is cut off by {where}, and was left out: its {missing} "
        f"of {length} samples are missing."
    )
