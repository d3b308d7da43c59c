"""Brings a capture to a waveform's sample rate and centre frequency."""

import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import soxr
import torch

from maed_unfold.errors import InputError
from maed_unfold.files.captures import Capture, Gap
from maed_unfold.recordings.synchronisation.search import dc_offset
from maed_unfold.recordings.task import PIECE_SAMPLES

_WIDEST_RATIO = 1000


def converted(
    capture: Capture,
    rates_hz: tuple[float, float],
    shift_hz: float,
    resources: ExitStack,
    scratch: Path | None,
) -> Capture:
    """Return a copy in a temporary file, with the frequency `shift_hz` at its centre.

    Args:
        capture: What was received.
        rates_hz: Its sample rate, and that of the copy.
        shift_hz: From its own centre.
        resources: Keeps the file.
        scratch: The file's folder.
    """
    ratio, antennas = rates_hz[1] / rates_hz[0], capture.antennas
    if not 1 / _WIDEST_RATIO < ratio < 8 or abs(shift_hz) >= rates_hz[0] / 2:
        raise InputError(
            f"A capture at {rates_hz[0] / 1e6:g} MS/s cannot hold frames of {rates_hz[1] / 1e6:g} "
            f"MS/s that lie {shift_hz / 1e6:g} MHz off its centre. Check the rate's unit."
        )
    file = resources.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
    ends = [0]
    step = max(1, PIECE_SAMPLES // antennas)
    try:
        for first, end in capture.segments:
            stream = soxr.ResampleStream(*rates_hz, 2 * antennas, "float32", "VHQ")
            for start in range(first, end, step):
                stop = min(start + step, end)
                piece = np.nan_to_num(capture.read(start, stop), nan=0, posinf=0, neginf=0)
                if shift_hz:  # the radio's own DC would become a tone among the subcarriers
                    piece = piece - dc_offset(torch.from_numpy(piece)).numpy()[:, None]
                    turns = shift_hz / rates_hz[0] * np.arange(start, stop) % 1
                    piece = piece * np.exp(-2j * np.pi * turns).astype(np.complex64)
                parts = np.ascontiguousarray(piece.T).view(np.float32)
                file.write(
                    (parts if ratio == 1 else stream.resample_chunk(parts, stop == end)).data
                )
            ends.append(file.tell() // (8 * antennas))
        file.flush()
    except OSError as error:
        raise InputError(f"Cannot write the resampled capture: {error.strerror}.") from error

    def fetch(start: int, stop: int) -> np.ndarray:
        file.seek(8 * antennas * start)
        return np.fromfile(file, np.complex64, antennas * (stop - start)).reshape(-1, antennas).T

    missing = (gap.missing and round(gap.missing * ratio) for gap in capture.gaps)
    gaps = tuple(map(Gap, ends[1:], missing))
    return replace(
        capture,
        length=ends[-1],
        fetch=fetch,
        sample_rate_hz=rates_hz[1],
        full_scale=None,
        gaps=gaps,
    )


def clock_error(starts: np.ndarray, period: float) -> float:
    """Return by what share slots lie further apart than `period` samples, or 0 if by chance."""
    slots = np.cumsum([0, *np.round(np.diff(starts) / period)])
    if len(set(slots)) < 6:
        return 0.0
    (slope, _), covariance = np.polyfit(slots, starts - period * slots, 1, cov=True)
    # A start is known to a sample at best, and under a twentieth of one in a slot does no harm.
    deviation = max(covariance[0, 0] ** 0.5, 0.3 / (slots.std() * len(slots) ** 0.5))
    return slope / period if max(5 * deviation, 0.05) < abs(slope) < 5e-4 * period else 0.0
