"""The second stage: a proposed frame's start to a sample, and its offset from all its pilots."""

import cmath
import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from maed_unfold.recordings.frames import shift_frequency
from maed_unfold.recordings.prediction import whiten
from maed_unfold.recordings.synchronisation.templates import Burst, Templates, whitening_order

FIRST_PATH = 0.125  # of the strongest path's power: 4 dB above that path's sidelobes
CLEAR = 10.0  # standard deviations of the delay profile's noise, whose tail is long
PATHS = 4  # of each stream, that the offset is estimated from
PARTS_PER_SYMBOL = 8  # an offset hardly turns the phase within one part


class Refiner:
    """Refines the frames of one waveform, from samples that are whitened in space and time."""

    def __init__(self, templates: Templates, index: int, device: torch.device | str) -> None:
        waveform, self.templates = templates.waveforms[index], templates
        self.bursts: list[Burst] = templates.bursts[index]
        self.order = whitening_order(waveform, len(templates.antennas))
        # The scan points at the middle of the paths, give or take its resolution.
        self.reach = max(templates.prefix, math.ceil(templates.fft_size / templates.width))
        # Pilots that repeat, or lie on a comb, also match up to one FFT length from their place.
        self.radius = templates.fft_size + self.reach
        self.before = self.order + self.radius
        self.after = waveform.length + self.radius
        # Late in a prefix the last symbol's echoes are over, and the next one does not yet ring.
        windows = zip(waveform.window_starts, waveform.cyclic_prefix, strict=True)
        places = [start - k for start, own in windows for k in range(own // 8 + 1, own // 3 + 1)]
        self.in_prefix = torch.tensor(places, dtype=torch.long, device=device)

        pilots = waveform.grid.pilots.detach().reshape(waveform.grid.data.shape)
        self.pilots = waveform.modulate(pilots.to(device, torch.complex64))
        self.part = max(1, templates.fft_size // PARTS_PER_SYMBOL)
        parts = pad(self.pilots, (0, -waveform.length % self.part)).unflatten(1, (-1, self.part))
        (self.sending,) = (parts != 0).any(2).any(0).nonzero(as_tuple=True)
        self.parts = parts[:, self.sending].conj().resolve_conj()

    def whitened(self, samples: Tensor) -> Tensor:
        """Whiten samples (B, before + after) around a proposed start, and drop the first `order`.

        A jammer that is on only briefly, or only beside the frame, stays strong behind the
        frame's filter. So no stretch is left louder than the frame's mean.
        """
        white = whiten(samples, self.order, slice(self.radius, -self.radius))
        power = torch.view_as_real(white).square().sum(0).sum(1)[None]
        half = self.reach // 2
        local = avg_pool1d(power, 2 * half + 1, 1, half, count_include_pad=False)
        return white * local.clamp_min(len(white)).rsqrt()

    def __call__(self, white: Tensor, offset: float) -> tuple[int, int, float]:
        """Return where the first and the strongest path start, and the offset in spacings.

        Args:
            white: From `whitened`. The proposed start is its sample `radius`.
            offset: The one that the scan proposed.
        """
        white = shift_frequency(white, -offset / self.templates.fft_size)
        profile = self._delay_profile(white)
        # An alias holds only the part of a burst that overlaps the pilots, so it is weaker.
        middle = int(profile.sum(0).unfold(0, self.reach, 1).sum(1).argmax()) + self.reach // 2
        low, noise = max(0, middle - self.reach), float(-profile.sum(0).quantile(0.16))
        white, profile = white[:, low:], profile[:, low : middle + self.reach + 1]
        total = profile.sum(0)
        offset += self._offset(white, profile)
        return low + _first_path(total, noise), low + int(total.argmax()), offset

    def by_prefixes(self, frame: Tensor, offset: float) -> float:
        """Return the pilots' `offset`, unless the prefixes of the frame (B, length) refute it.

        Without noise, whitening lifts the users' Doppler spread to their own level, and blurs the
        pilots' estimate over its main lobe. The prefixes' has a variance of (1 / ρ² − 1) / 2n.
        """
        size, count = self.templates.fft_size, len(self.in_prefix)
        early, late = (frame[:, self.in_prefix + lag].flatten() for lag in (0, size))
        product = complex(torch.vdot(early, late))
        if not product:
            return offset
        correlation = min(1, abs(product) / float(early.norm() * late.norm()))
        deviation = math.sqrt((correlation**-2 - 1) / (2 * count))
        angle = cmath.phase(product * cmath.exp(-2j * math.pi * offset))
        refuted = 3 * deviation < abs(angle) < 2 * math.pi * size / frame.shape[1]
        return offset + angle / (2 * math.pi) if refuted else offset

    def _delay_profile(self, white: Tensor) -> Tensor:
        """Return each stream's power (U, delays) above the noise, from −radius to radius."""
        profile = torch.zeros(len(self.pilots), 2 * self.radius + 1, device=white.device)
        for burst in self.bursts:
            start, stop = burst.start, burst.start + burst.samples.shape[1]
            size = 2 ** math.ceil(math.log2(stop - start + 2 * self.radius))
            received = torch.fft.fft(white[:, start : stop + 2 * self.radius], size)
            sent = torch.fft.fft(self.pilots[:, start:stop], size).conj()
            for power, stream in zip(profile, sent, strict=True):
                taps = torch.fft.ifft(received * stream)[:, : len(power)]
                power += torch.view_as_real(taps).square().sum(0).sum(1)
        return profile - profile.median(1, keepdim=True).values

    def _offset(self, white: Tensor, profile: Tensor) -> float:
        """Return the ν that maximises Σ_paths power · ‖Σ_n e[n + τ] s*[n] exp(−j 2π ν n / N)‖²."""
        size = self.templates.fft_size
        power, delays = profile.clamp_min(0).topk(min(PATHS, profile.shape[1]))
        windows = pad(white, (0, self.part)).unfold(1, self.part, 1)
        sums = [
            (windows[:, delay[:, None] + self.sending * self.part] * parts).sum(-1)
            * weight.sqrt()[:, None]
            for parts, delay, weight in zip(self.parts, delays, power, strict=True)
        ]
        paths = torch.stack(sums).flatten(0, 2)
        # Sixteen points to the narrowest lobe, then a parabola through the best three.
        points = 16 * 2 ** math.ceil(math.log2(white.shape[1] / self.part))
        spread = paths.new_zeros(len(paths), points // 8)
        spread[:, self.sending] = paths
        lags = torch.fft.ifft(torch.view_as_real(torch.fft.fft(spread)).square().sum(0).sum(1))
        spectrum = torch.fft.hfft(lags[: points // 16], points)
        spacing = size / (self.part * points)
        most = math.ceil(1 / len(self.templates.offsets) / spacing)
        near = spectrum[torch.arange(-most - 1, most + 2)]
        best = int(near[1:-1].argmax())
        left, middle, right = near[best : best + 3].tolist()
        curvature = left + right - 2 * middle
        vertex = (left - right) / (2 * curvature) if curvature < 0 else 0.0
        return (best - most + max(-1.0, min(1.0, vertex))) * spacing


def _first_path(profile: Tensor, noise: float) -> int:
    """Return the first peak that is clear of the noise, and not far below the highest."""
    falling = profile >= pad(profile[1:], (0, 1), value=-math.inf)
    highest = float(profile.max())
    least = min(highest, max(FIRST_PATH * highest, CLEAR * noise))
    return int((falling & (profile >= least)).int().argmax())
