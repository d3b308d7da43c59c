"""Names what is wrong with the timing of one frame's samples."""

import math

import torch
from torch import Tensor

from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.canceller import usual_prefix
from maed_unfold.recordings.reporting.report import named

# A drift of this many samples across a frame turns the outer subcarriers by about 30°.
_HARMFUL_DRIFT = 0.2
# The phases must follow one slope this well, and a prefix must stand out by this many deviations.
_COHERENT, _SIGNIFICANT = 0.7, 5.0


def clock_drift(y: Tensor, sent: Tensor, waveform: Waveform) -> str | None:
    """Say so if the channels' delay drifts between a frame's halves.

    Args:
        y: (B, T, F).
        sent: (U, T, F), the pilots and the estimated data.
        waveform: The frame's.
    """
    half = y.shape[1] // 2
    first, second = (
        torch.einsum("btf,utf->ubf", y[:, rows], sent[:, rows].conj())
        for rows in (slice(half), slice(half, 2 * half))
    )
    turns = (second * first.conj()).sum(1)  # (U, F)
    shifts = torch.linspace(-4, 4, 801)
    cycles = waveform.grid.frequencies_hz.float()[:, None] / waveform.sample_rate_hz * shifts
    match = (turns.to(torch.complex64) @ torch.exp(2j * math.pi * cycles)).abs().sum(0)
    drift = 2 * float(shifts[match.argmax()])
    if abs(drift) < _HARMFUL_DRIFT or match.max() < _COHERENT * turns.abs().sum():
        return None
    rate_hz = waveform.sample_rate_hz * (1 + drift / waveform.length)
    return (
        f"The frame drifts by {drift:+.2f} samples from its start to its end, as with a sample "
        f"clock that is {1e6 * drift / waveform.length:+.0f} ppm off. To have the capture "
        f"resampled, give sample_rate_hz={rate_hz:.0f}."
    )


def out_of_step(samples: Tensor, waveform: Waveform) -> str | None:
    """Say so if the prefixes in a frame's samples (B, length) lie apart, by antenna or by time."""
    size, prefix = waveform.fft_size, usual_prefix(waveform)
    if not prefix or len(waveform.window_starts) < 4:
        return None
    products = samples[:, size:] * samples[:, :-size].conj()
    padded = torch.nn.functional.pad(products, (size + prefix, 2 * size))
    lags, starts = torch.arange(-size // 2, size // 2), torch.tensor(waveform.window_starts)
    sums = padded.cumsum(1)
    ends = (starts[:, None] + lags + size + prefix - 1).clamp(prefix, sums.shape[1] - 1)
    repeats = sums[:, ends] - sums[:, ends - prefix]  # (B, T, lags)
    chance = products.abs().square().mean(1) * prefix

    def place(parts: Tensor, variance: Tensor) -> Tensor:
        """Return the lag at which `parts` (..., lags) peak, or NaN where nothing stands out."""
        height, best = parts.abs().max(-1)
        return lags[best].float().where(height > _SIGNIFICANT * variance.sqrt(), math.nan)

    by_antenna = place(repeats.sum(1), chance * len(starts))
    apart = by_antenna - by_antenna.nanmedian()
    if (late := apart.abs() > prefix / 2).any():
        return (
            f"The samples of {named('antenna', late.numpy())} are out of step with the others, by "
            f"about {apart[late].abs().max():.0f}. Start all channels at the same instant."
        )
    third = len(starts) // 3
    early, later = (
        place(part.sum((0, 1)), chance.sum() * third)
        for part in (repeats[:, :third], repeats[:, -third:])
    )
    if (early - later).abs() > prefix / 2:
        return (
            f"The last symbols come about {(early - later).abs():.0f} samples "
            f"{'early' if later < early else 'late'}: samples were lost or added inside the frame."
        )
    return None
