"""Why a search found no frame, or frames that do not fit their description."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from maed_unfold.files.captures import Capture, open_capture
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.frames import read_padded, shift_frequency
from maed_unfold.recordings.prediction import whiten
from maed_unfold.recordings.synchronisation.search import Match, Search
from maed_unfold.recordings.synchronisation.templates import MAX_OFFSET, Templates, whitening_order

EXCERPT_FRAMES = 8  # holds a whole frame even at four times the sample rate
RATE_RATIOS = (0.5, 2.0, 4.0)
SHIFTS = (-4, -3, -2, -1, 1, 2, 3, 4)  # subcarrier spacings
NEIGHBOURS = 24  # lags on each side, over which a peak must stand
SIGNIFICANT = 4.0  # standard deviations of a correlation: chance gives this once in 10⁷


def likely_cause(capture: Capture, search: Search) -> str:
    """Try the usual mistakes on the capture's loudest part, and name one that explains it."""
    waveform = search.templates.waveforms[0]
    size = waveform.fft_size
    samples = _loudest(capture, search.templates.frame_length)
    samples = samples - samples.mean(1, keepdim=True)
    if not samples.any():
        return "Its samples are all zero, constant or not finite."
    samples = samples / torch.view_as_real(samples).abs().max()
    period = _symbol_period(samples, waveform)
    trials = [
        (_best_score(search, each), cause) for each, cause in _mistakes(samples, waveform, period)
    ]
    score, cause = max(trials)
    if score:
        return cause
    if capture.length < waveform.length:
        return f"It has {capture.length} samples, and one frame takes {waveform.length}."
    if period == size:
        return (
            f"It holds OFDM symbols with an FFT size of {size}, but not these pilots. Check the "
            "waveform's pilots, prefixes and order of subcarriers, and for NR the slot numbers."
        )
    if period:
        return (
            f"Its signal repeats after {period} samples, where the waveform's cyclic prefix would "
            f"after {size}. The waveform or the sample rate is probably wrong."
        )
    return (
        "It shows neither these pilots nor a cyclic prefix. The users may be silent or too weak, "
        "their pilots too few (under about 24 subcarriers), a jammer may have as many antennas as "
        "the receiver, or the sample type may be wrong."
    )


def misfit(capture: Capture, templates: Templates, match: Match) -> str | None:
    """Say so if a frame's pilots match, but its later prefixes are not where they should be."""
    waveform, size = templates.waveforms[match.waveform], templates.fft_size
    order = whitening_order(waveform, len(templates.antennas))
    first = match.start - templates.delays[-1] // 2
    samples = read_padded(capture, first - order, first + waveform.length + templates.delays[-1])
    samples = shift_frequency(samples - match.dc[:, None], -match.offset / size)
    if not samples.isfinite().all():
        return None
    # The filter that best recovers one stream's pilots also rids its data of the jammer.
    snapshots = templates.snapshots(whiten(samples[templates.antennas].to(torch.complex128), order))
    burst = templates.bursts[match.waveform][0]
    received = snapshots[:, burst.start : burst.start + burst.samples.shape[1]]
    stream = burst.samples[0].to(received.dtype) @ torch.linalg.pinv(received, 1e-6) @ snapshots
    products = stream[size:] * stream[:-size].conj()
    in_prefix = torch.zeros(len(products), dtype=torch.bool)
    for window, prefix in zip(waveform.window_starts, waveform.cyclic_prefix, strict=True):
        in_prefix[window - prefix : window] = True
    later = slice(len(products) // 2, None)
    inside, outside = products[later][in_prefix[later]], products[later][~in_prefix[later]]
    if not len(inside) or outside.sum().abs() <= SIGNIFICANT * outside.norm():
        return None
    if inside.mean().abs() > 1.5 * outside.mean().abs():
        return None
    return (
        f"The pilots match at sample {match.start}, but the frame's later cyclic prefixes are "
        "not where the waveform has them. Its prefix lengths or the sample rate are probably "
        "wrong, unless a jammer replays the pilots."
    )


def _mistakes(
    samples: Tensor, waveform: Waveform, period: int | None
) -> Iterator[tuple[Tensor, str]]:
    """Yield the samples with one mistake undone, and its description."""
    size, rate = waveform.fft_size, waveform.sample_rate_hz
    yield (
        samples.conj().resolve_conj(),
        "I and Q are swapped, or the spectrum is mirrored: the pilots match the complex "
        "conjugate of the samples.",
    )
    centre = _off_centre(samples, waveform)
    for shift in {*SHIFTS, centre - 1, centre, centre + 1} - {0}:
        yield (
            shift_frequency(samples, -shift / size),
            f"The pilots match about {shift * waveform.grid.spacing_hz / 1e3:+g} kHz off the "
            f"centre, and the search covers ±{MAX_OFFSET:g} subcarrier spacings. Give "
            f"centre_offset_hz={shift * waveform.grid.spacing_hz:.0f} if the radio was tuned so, "
            "or else check that the pilots have DC at index F // 2.",
        )
    for ratio in {*RATE_RATIOS, (period or size) / size} - {1.0}:
        yield (
            _resampled(samples, max(1, round(samples.shape[1] / ratio))),
            f"The sample rate is wrong: the pilots match if the capture was taken at about "
            f"{ratio * rate / 1e6:.4g} MS/s, not the waveform's {rate / 1e6:.4g} MS/s. Give its "
            f"exact sample_rate_hz, or scale fft_size and cyclic_prefix by {ratio:.4g}.",
        )


def _off_centre(samples: Tensor, waveform: Waveform) -> int:
    """Return the shift, in subcarriers, that puts the most power on the waveform's own."""
    size, grid = waveform.fft_size, waveform.grid
    pieces = pad(samples, (0, -samples.shape[1] % size)).view(-1, size)
    spectrum = torch.fft.fft(pieces).abs().square().sum(0).add(1e-30).log()
    used = pad(grid.occupied.any(0).cpu().float(), (0, size - grid.subcarriers))
    used = torch.fft.fft(used.roll(-(grid.subcarriers // 2)))
    best = int(torch.fft.ifft(torch.fft.fft(spectrum) * used.conj()).real.argmax())
    return (best + size // 2) % size - size // 2


def _best_score(search: Search, samples: Tensor) -> float:
    excerpt = open_capture(samples, antenna_axis=0)
    return max((match.score for match in search.frames(excerpt, (0, excerpt.length))), default=0.0)


def _loudest(capture: Capture, frame_length: int) -> Tensor:
    """Return the samples around the loudest stretch of one frame's length."""
    most, where = -1.0, 0
    for start, piece in capture.pieces(
        frame_length * max(1, 2**20 // capture.antennas // frame_length)
    ):
        power = (
            torch.view_as_real(torch.from_numpy(piece)).nan_to_num_(0, 0, 0).abs_().sum(0).sum(1)
        )
        loudness, index = (
            pad(power, (0, -len(power) % frame_length)).view(-1, frame_length).sum(1).max(0)
        )
        if loudness > most:
            most, where = float(loudness), start + int(index) * frame_length
    length = min(EXCERPT_FRAMES * frame_length, capture.length)
    start = max(0, min(where - length // 2, capture.length - length))
    return read_padded(capture, start, start + length).nan_to_num(0, 0, 0)


def _symbol_period(samples: Tensor, waveform: Waveform) -> int | None:
    """Return the lag at which the samples repeat most, as a cyclic prefix makes them."""
    count, order = samples.shape[1], whitening_order(waveform, len(samples))
    last = min(8 * waveform.fft_size, count // 2)
    if last <= 4 * NEIGHBOURS:
        return None
    # Whitening is for users under a jammer. Without one it only lifts the noise.
    for signal, first in ((samples, NEIGHBOURS), (whiten(samples, order), NEIGHBOURS + 2 * order)):
        spectrum = torch.fft.fft(signal, 2 * count).abs().square().sum(0)
        correlation = torch.fft.ifft(spectrum)[: last + NEIGHBOURS + 1].abs()
        around = correlation.unfold(0, 2 * NEIGHBOURS + 1, 1).median(1).values
        chance = torch.maximum(around, correlation.median()) / math.sqrt(math.log(2))  # Rayleigh
        peaks = correlation[NEIGHBOURS:-NEIGHBOURS]
        peaks = peaks * (peaks > SIGNIFICANT * chance)
        peaks[: first - NEIGHBOURS] = 0
        if peaks.any():
            return NEIGHBOURS + int(peaks.argmax())
    return None


def _resampled(samples: Tensor, count: int) -> Tensor:
    spectrum = torch.fft.fftshift(torch.fft.fft(samples), 1)
    below = count // 2 - samples.shape[1] // 2
    spectrum = pad(spectrum, (below, count - samples.shape[1] - below))
    return torch.fft.ifft(torch.fft.ifftshift(spectrum, 1))
