"""The third stage: a test of each refined start, whose false-alarm law is known.

In each subband of each burst, Wilks' Λ = det(Y (I − P_S) Yᴴ) / det(Y Yᴴ) is the likelihood ratio
for pilots through any channel, in Gaussian interference of any covariance. With r rows, m streams
and K bins of interference alone, −ln Λ is a sum of independent exponential variables with the rates
K − i − j − 1, for i < r and j < m. The jammer's power and direction do not enter.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.synchronisation.templates import Burst, Templates

FALSE_FRAMES_PER_SAMPLE = 1e-8
LOADING = 1e-9  # of each row's power: keeps Λ finite without noise


def least_score(templates: Templates) -> float:
    """Return the score that bounds the false frames, by the union bound over all that is tried.

    Each start is tested at most twice.
    """
    trials = 2 * len(templates.waveforms) * len(templates.offsets)
    return math.log10(trials / FALSE_FRAMES_PER_SAMPLE)


class PilotTest:
    """Scores the starts of one waveform by −log10 of a bound on the chance of so good a match.

    Its subbands span its own pilots, and not those of all waveforms, so that they fill them.
    """

    def __init__(self, waveform: Waveform, antennas: int, device: torch.device | str) -> None:
        self.templates = templates = Templates([waveform], antennas)
        (bursts,) = templates.bursts
        self.starts = torch.tensor([burst.start for burst in bursts], device=device)
        bases = torch.stack([templates.basis(burst, templates.length) for burst in bursts], 1)
        crowding = _crowding(bases[0], templates)
        # The share of noise that matches by chance, against that for pilots that fill the subband.
        usual = templates.rows / bases.shape[-1]
        chance = usual * crowding.mean(-1, keepdim=True)
        telling = chance <= chance[(bases[0] != 0).any(-1)].min().clamp_min((1 + usual) / 2.2)
        crowding = crowding * (1 - usual) / (1 - chance).clamp_min(0.1)
        bases = bases * telling
        self.bases = bases.to(device)

        present = (bases != 0).any(-1).any(0)  # (bursts, subbands, streams)
        stream = torch.arange(templates.streams)
        rates = bases.shape[-1] - 1 - torch.arange(templates.rows)[:, None] - stream
        copies = torch.arange(templates.rows) // len(templates.antennas)
        rates = rates / crowding[..., copies].mT
        counts = present[:, :, None].expand_as(rates)
        rates, counts = rates[counts], counts[counts]
        # A tone, or a sweep that repeats with the symbols, has only one independent value on each
        # subcarrier, and meets repeated pilots in the same way each time.
        periodic = max(templates.width - 1, 1) / _repeats(bursts, templates.length)
        rates = torch.cat([rates.flatten().double(), torch.tensor([periodic])])
        counts = torch.cat([counts.flatten(), present.any(2).any(0).sum()[None]])
        # Chernoff: P(X > x) ≤ exp(−t x) Π (1 − t / rate)⁻¹, for any t below the least rate.
        slopes = rates.min() * torch.linspace(-6, 8, 128, dtype=torch.float64).sigmoid()
        self.cumulants = -(counts * (-slopes[:, None] / rates).log1p()).sum(1).to(device)
        self.slopes = slopes.to(device)

    def __call__(self, samples: Tensor, start: int, offset: float) -> float:
        """Score a start in samples (B, count), at an offset in subcarrier spacings."""
        templates = self.templates
        # Each antenna's delayed copies then lie on both sides of the start.
        middle = templates.delays[-1] // 2
        snapshots = templates.snapshots(pad(samples, (middle, templates.length + middle + 1)))
        windows = snapshots.unfold(1, templates.length, 1).transpose(0, 1)
        rows = templates.split(windows[start + self.starts]).to(torch.complex128)
        gram = rows @ rows.mH
        gram.diagonal(dim1=-2, dim2=-1).mul_(1 + LOADING).add_(1e-100)
        nearest = (torch.tensor(templates.offsets) - offset).abs().argmin()
        bases = self.bases[int(nearest)].to(rows.dtype)
        rest = rows - rows @ bases.mH @ bases
        unexplained = rest @ rest.mH
        unexplained.diagonal(dim1=-2, dim2=-1).add_(
            LOADING * gram.diagonal(dim1=-2, dim2=-1) + 1e-100
        )
        statistic = (gram.slogdet()[1] - unexplained.slogdet()[1]).sum()
        return float((statistic * self.slopes - self.cumulants).max().clamp_min(0)) / math.log(10)


def _crowding(bases: Tensor, templates: Templates) -> Tensor:
    """Return by how much (..., delays) the delayed copies of an antenna raise the pilots' match.

    The copies of a bin share its noise. Pilots that fill their subband average that out, and those
    in a corner of it meet the same few values in each copy. The factors are the eigenvalues of the
    pilots' power (..., K) among the copies, and one at the least.
    """
    bins = bases.shape[-1]
    cycles = (
        torch.arange(bins)[:, None].double() * torch.tensor(templates.delays) / templates.length
    )
    copies = torch.linalg.qr(torch.exp(2j * math.pi * cycles)).Q
    shares = bins * bases.abs().square().double()
    return torch.linalg.eigvalsh(copies.mH * shares[..., None, :] @ copies).flip(-1).clamp_min(1)


def _repeats(bursts: list[Burst], length: int) -> float:
    """Return how many bursts carry the same pilots, at most."""
    first = torch.stack(
        [pad(each.samples[0], (0, length - each.samples.shape[1])) for each in bursts]
    )
    first = first / first.norm(dim=1, keepdim=True)
    return float((first @ first.mH).abs().square().sum(1).max())
