"""Tells what kind of interferer a frame has, and from which direction it comes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError

KINDS = ("none", "tone", "sweep", "pulsed", "wideband", "another cell")
"""By the number that is stored."""

# A tone between two subcarriers puts at least 81 % of its energy on them.
_TONE_SHARE = 0.75
# In nats: what the time tells of the frequency, over parts of the band. Noise gives under 0.15.
_SWEEPING, _PARTS = 0.45, 8
_PULSED_SHARE = 0.6
# The power of Gaussian noise varies by 1 times its mean squared, and that of QAM by under 0.4.
_MODULATED = 0.6
_AZIMUTHS_DEG = 0.25


def kind_of(power: np.ndarray) -> int:
    """Classify an interferer's power (T, F) on the elements that were looked at."""
    shares, (symbols, subcarriers) = power / power.sum(), power.shape
    by_time, by_frequency = shares.sum(1), shares.sum(0)
    if np.sort(by_frequency)[-max(2, subcarriers // 48) :].sum() > _TONE_SHARE:
        return KINDS.index("tone")
    parts = min(_PARTS, max(1, subcarriers // 6))
    coarse = np.add.reduceat(shares, np.arange(parts) * subcarriers // parts, 1) + 1e-12
    if (coarse * np.log(coarse / np.outer(coarse.sum(1), coarse.sum(0)))).sum() > _SWEEPING:
        return KINDS.index("sweep")
    if 1 / (by_time**2).sum() < _PULSED_SHARE * symbols:
        return KINDS.index("pulsed")
    hit = shares[np.ix_(by_time > 0.2 / symbols, by_frequency > 0.2 / subcarriers)]
    unit = hit / (hit.mean(0) + 1e-30)
    spread = unit.var(0, ddof=1).mean() if len(hit) > 3 else math.inf
    return KINDS.index("another cell" if spread < _MODULATED else "wideband")


@dataclass(frozen=True)
class Extras:
    """What `detect` works out only on request, as it needs the interferer's own samples."""

    array: Any = None
    cleaned: bool = False

    def __bool__(self) -> bool:
        return self.array is not None or self.cleaned

    def positions(self, antennas: int) -> Tensor:
        """Return (B, 2), in wavelengths: ahead of the array, and along it."""
        try:
            given = torch.as_tensor(np.asarray(self.array, float))
        except (TypeError, ValueError):
            given = torch.tensor(math.nan)
        if given.ndim == 0:
            given = given * torch.arange(antennas)
        if given.ndim == 1:
            given = torch.stack([0 * given, given], 1)
        if given.shape != (antennas, 2) or not (given.isfinite().all() and given.std(0).sum() > 0):
            raise InputError(
                f"array must be the spacing of antennas in a line, or the {antennas} antennas' "
                "places as one or two coordinates each, all in wavelengths."
            )
        return given

    def directions_deg(self, interference: Tensor) -> Tensor:
        """Return the azimuths (N,) of the strongest beams through samples (N, B, T, F)."""
        positions = self.positions(interference.shape[1])
        widest = 180 if positions[:, 0].std() > 0 else 90  # a line cannot tell front from back
        azimuths = torch.arange(-widest, widest, _AZIMUTHS_DEG, dtype=torch.float64)
        towards = torch.stack([azimuths.deg2rad().cos(), azimuths.deg2rad().sin()])
        beams = torch.exp(2j * math.pi * (positions @ towards))
        samples = interference.flatten(2).to("cpu", beams.dtype)
        gains = (beams.conj() * (samples @ samples.mH @ beams)).real.sum(1)
        return azimuths[gains.argmax(1)].float()
