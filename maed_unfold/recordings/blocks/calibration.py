"""Learns a DC offset and each antenna's noise from flat blocks, since both pass for a jammer."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maed_unfold.recordings.blocks.spectrum import ROUNDING, Spectrum

_ITERATIONS = 6
_USUAL_INTERFERERS = 4
_NEGLIGIBLE_NOISE_RATIO = 1.25


@dataclass(frozen=True)
class Calibration:
    """What to undo on B antennas. A flaw that the blocks do not prove is None, and left alone."""

    live: Tensor  # (B,) bool, false where an antenna's samples never change
    dc: Tensor | None = None  # (B,)
    deviation: Tensor | None = None  # (B,), of each antenna's noise, over the median antenna's
    noise: Tensor | None = None  # (B,), each antenna's noise variance
    unsteady_dc: bool = False  # blocks hold a constant that is no common DC offset

    def apply(self, y: Tensor) -> Tensor:
        """Return blocks (N, live antennas, K) with no DC and with equal noise."""
        if self.dc is not None:
            y = y - self.dc.to(y)[:, None]
        if self.deviation is not None:
            y = y / self.deviation.to(y.device, y.real.dtype)[:, None]
        return y if self.live.all() else y[:, self.live.to(y.device)]

    def undo(self, columns: Tensor) -> Tensor:
        """Take channels (N, live antennas, U) back to the recording's antennas and units."""
        whole = columns.new_zeros(len(columns), len(self.live), columns.shape[2])
        whole[:, self.live.to(whole.device)] = columns
        if self.deviation is None:
            return whole
        return whole * self.deviation.to(whole.device, whole.real.dtype)[:, None]


def calibrate(y: Tensor, users: int, pilot_slots: int) -> Calibration:
    """Calibrate from some blocks (N, B, K) of a recording. It needs no pilot and no decision."""
    y = y[y.isfinite().all(2).all(1)].to(torch.complex128)
    changes = (y != y[..., :1]).any(2)
    y, live = y[changes.any(1)], changes.any(0)
    if live.sum() <= users or y.shape[2] < users + 4:
        return Calibration(torch.ones_like(live))
    y = y[:, live]
    centred = y - y.mean(2, keepdim=True)

    deviation = _noise_deviation(centred, users)
    weights = 1 if deviation is None else 1 / deviation[:, None]
    spectrum = _spectrum(centred * weights)
    rank = spectrum.sources(users)
    means = (y * weights)[..., pilot_slots:].mean(2, keepdim=True)
    dc, unsteady = _dc_offset(means, y.shape[2] - pilot_slots, spectrum, rank)

    def everywhere(values: Tensor, dead: float) -> Tensor:
        return values.new_full(live.shape, dead).masked_scatter(live, values)

    noise = spectrum.noise(rank).median() * torch.ones(y.shape[1], 1) / weights**2
    return Calibration(
        live,
        dc=None if dc is None else everywhere((dc / weights)[:, 0], 0),
        deviation=None if deviation is None else everywhere(deviation, 1),
        noise=everywhere(noise[:, 0], 0),
        unsteady_dc=unsteady,
    )


def _spectrum(centred: Tensor) -> Spectrum:
    return Spectrum.of(centred, centred.shape[2] - 1)


def _noise_deviation(y: Tensor, users: int) -> Tensor | None:
    """Fit `cov(y) = low rank + diag(noise)` by factor analysis, with one noise for all blocks."""
    blocks, antennas, slots = y.shape
    plain = _spectrum(y)
    rank = plain.sources(users)
    if (plain.noise(rank) * slots < 10 * ROUNDING * plain.energies.mean(1)).any():
        return None

    # What the other antennas cannot predict of an antenna bounds its noise from above. From
    # there, a noisy antenna is never mistaken for a source.
    variance = y.abs().square().mean((0, 2))
    spectrum = _spectrum(y * variance.rsqrt()[:, None])
    most = min(users + _USUAL_INTERFERERS, spectrum.countable(users))
    precision = spectrum.precision(torch.full((blocks,), most))
    variance = variance / precision.diagonal(dim1=1, dim2=2).real.median(0).values
    for _ in range(_ITERATIONS):
        whitened = y * variance.rsqrt()[:, None]
        spectrum = _spectrum(whitened)
        rank = spectrum.sources(users)
        null_space = spectrum.null_space(rank)
        left = (null_space @ whitened).abs().square().mean(2) / spectrum.noise(rank)[:, None]
        share = null_space.diagonal(dim1=1, dim2=2).real
        variance = variance * (left.sum(0) / share.sum(0)).nan_to_num(1.0).clamp(0.1, 10)

    # Past Ledermann's bound, unequal noise could explain any one covariance, a jammer's too.
    usual = int(rank.median())
    # A noisy antenna lies in the null space of every block, so each antenna's share is divided out.
    scale = (share.mean(0) + 1e-9).rsqrt()
    channels_change = torch.linalg.eigvalsh(scale[:, None] * null_space.mean(0) * scale)[0] > 0.25
    if (antennas - usual) ** 2 <= antennas + usual and not channels_change:
        return None
    variance = variance / variance.median()
    fitted = _spectrum(y * variance.rsqrt()[:, None]).log_determinant(rank) + variance.log().sum()
    log_likelihood_ratio = slots * (plain.log_determinant(rank) - fitted).sum()
    matters = variance.max() > _NEGLIGIBLE_NOISE_RATIO * variance.min()
    return variance.sqrt() if matters and log_likelihood_ratio > _by_chance(antennas) else None


def _dc_offset(
    means: Tensor, slots: int, spectrum: Spectrum, rank: Tensor
) -> tuple[Tensor | None, bool]:
    """Return the offset (B, 1) common to the blocks' `means` (N, B, 1), and whether more is left.

    A plain mean would hold what is left of a strong jammer's own mean. So each block counts by its
    inverse covariance: d = (Σ R⁻¹)⁻¹ Σ R⁻¹ m. Only what lies outside the sources' directions is
    taken as proof, since a payload may well have a mean.
    """
    precision = spectrum.precision(rank)
    dc = torch.linalg.solve(precision.sum(0), (precision @ means).sum(0))
    null_space, noise = spectrum.null_space(rank), spectrum.noise(rank)

    def outside(values: Tensor) -> float:
        return float(((null_space @ values).abs().square().sum((1, 2)) * slots / noise).sum())

    before, after = outside(means), outside(means - dc)
    unsteady = after > _by_chance(int((spectrum.rows - rank).sum())) * (1 + rank.max() / slots)
    proven = before - after > _by_chance(spectrum.rows) and not (unsteady and after > before / 2)
    return dc if proven else None, bool(unsteady)


def _by_chance(parameters: int) -> float:
    """Bound the log-likelihood that fitting so many parameters to noise gains: 1 each, at most."""
    return 3.0 * parameters + 20
