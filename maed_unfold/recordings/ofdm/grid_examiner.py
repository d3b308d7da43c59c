"""Detects and judges one piece of OFDM frames."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.phy.grid import Grid
from maed_unfold.receivers.grid_base import GridDetection, GridReceiver
from maed_unfold.receivers.linalg import power
from maed_unfold.recordings.examiner import Examiner, Judgement, score_bits
from maed_unfold.recordings.ofdm.received import Received
from maed_unfold.recordings.reporting.interferer import Extras, kind_of
from maed_unfold.recordings.reporting.jammer import is_faint, jammer_level, without_leakage
from maed_unfold.recordings.reporting.users import (
    GOOD_ERROR,
    HOPELESS_ERROR,
    SURE_BER,
    Verdict,
    beyond_noise,
    cell_error,
    first_that_holds,
)
from maed_unfold.recordings.task import FrameBatch


@dataclass(frozen=True)
class GridExaminer(Examiner):
    """A batch's `frame` is its `Grid`."""

    receiver: GridReceiver
    extras: Extras = field(default_factory=Extras)

    def judge(self, batch: FrameBatch, clipped: Tensor, shown: Tensor) -> Judgement:
        grid, y = batch.frame.to(self.device), batch.received.grids(self.device)
        found = with_interference(self.receiver, self.extras)(y, grid)
        seen, sums = observe(batch.received, y, found, grid, self.extras)
        each = vars(found) | seen | judge(found, grid)
        if self.extras and not getattr(self.receiver, "keep_channel", False):
            each |= {"channel": None, "interference": None}
        sums |= score_bits(each, batch.bits, grid.bit_mask, lambda b: grid.modulate(b) * grid.data)
        symbols = {}
        if found.symbols is not None:
            symbols["after"] = torch.where(grid.data, found.symbols[shown], torch.nan).flatten(2)
        return Judgement(each, sums, symbols)


def with_interference(receiver: Any, extras: Extras) -> Any:
    """Return a receiver whose results hold the interference, if the extras need that."""
    if not extras:
        return receiver
    if not hasattr(receiver, "keep_channel"):
        raise InputError(f"{receiver.label} does not estimate a jammer, as array and cleaned need.")
    receiver = copy.copy(receiver)
    receiver.keep_channel = True
    return receiver


def observe(
    received: Received, y: Tensor, found: GridDetection, grid: Grid, extras: Extras
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Return each frame's figures that hold for any grid, and the sums on the jammer."""
    each, sums, plain = {}, {}, received.uncancelled(y)
    common = received.results().get("common_offset_hz")
    if found.frequency_offset_hz is not None and common is not None:
        each["frequency_offset_hz"] = found.frequency_offset_hz + common[:, None].to(y.device)
    if not (found.jammer_power is None or found.stream_power is None or found.jammed is None):
        active = torch.ones_like(found.stream_power) if found.active is None else found.active
        user = (found.stream_power * active).sum(1) / active.sum(1).clamp(min=1)
        jamming = found.jammer_power * found.jammed[:, None, None] + _cancelled(plain, y)
        jamming, each["carrier_leakage"] = without_leakage(jamming)
        level, hit = jammer_level(jamming, user)
        weakest = found.stream_power.masked_fill(active == 0, torch.inf).amin(1)
        jammed = (found.jammed | (level > 0)) & ~is_faint(level, weakest / user)
        each |= {"reference_power": user, "jammer_strength": level, "jammed": jammed}
        each |= {"jammer_power": jamming, **_interferers(jamming, jammed, grid)}
        sums["hits"] = hit[jammed].sum(0)
    if extras.cleaned and found.interference is not None:
        each["cleaned"] = y - found.interference
    if extras.array is not None and found.interference is not None:
        directions = extras.directions_deg((found.interference + plain - y).nan_to_num())
        each["jammer_direction_deg"] = directions.where(each["jammed"].cpu(), torch.nan)
    return each, sums


def _cancelled(plain: Tensor, y: Tensor) -> Tensor | float:
    """The canceller removes all of a tone, so that the receiver has nothing to report."""
    if plain is y:
        return 0.0
    before, after = power(plain).mean(1), power(y).mean(1)
    halved = before.mean(1, keepdim=True) > 2 * after.mean(1, keepdim=True)
    return torch.where(halved, before - after, 0).clamp(min=0)


def _interferers(jamming: Tensor, jammed: Tensor, grid: Grid) -> dict[str, Tensor]:
    """Return each frame's kind of interferer, and the band with 90 % of its energy."""
    rows, columns = (grid.occupied.any(axis).nonzero()[:, 0].cpu() for axis in (1, 0))
    kinds, bands = torch.zeros(len(jammed), dtype=torch.int8), torch.zeros(len(jammed), 2)
    for frame in jammed.nonzero()[:, 0].tolist():
        seen = jamming[frame].cpu().double()[rows][:, columns].nan_to_num(0, 0, 0)
        if seen.any():
            kinds[frame], below = kind_of(seen.numpy()), seen.sum(0).cumsum(0) / seen.sum()
            edges = columns[torch.searchsorted(below, below.new_tensor([0.05, 0.95]))]
            bands[frame] = grid.frequencies_hz[edges] + grid.spacing_hz * torch.tensor([-0.5, 0.5])
    return {"interferer": kinds, "jammer_band_hz": bands}


def judge(found: GridDetection, grid: Grid) -> dict[str, Tensor]:
    """Return each stream's verdict, EVM and SINR, (N, U)."""
    elements = grid.data.sum((1, 2)).clamp(min=1)

    def mean(values: Tensor) -> Tensor:
        return torch.where(grid.data, values, 0).sum((2, 3)) / elements

    wrong = (-found.llrs.abs()).sigmoid() * grid.bit_mask
    noisy = wrong.sum((2, 3, 4)) > SURE_BER * grid.bit_mask.sum((1, 2, 3))
    unknown = torch.full(noisy.shape, torch.nan, device=noisy.device)
    error = unknown
    if found.symbols is not None:
        streams = zip(grid.constellations, found.symbols.unbind(1), strict=True)
        error = mean(torch.stack([power(x - each.nearest(x)) for each, x in streams], 1))
    noise = unknown if found.variance is None else mean(found.variance.clamp(max=1))

    cell = error.new_tensor([cell_error(each) for each in grid.constellations])
    hopeless = error > HOPELESS_ERROR * cell
    distorted = error > torch.maximum(noise * beyond_noise(elements), GOOD_ERROR * cell)
    verdict = first_that_holds(
        (torch.zeros_like(noisy) if found.active is None else ~found.active, Verdict.UNHEARD),
        (distorted & hopeless, Verdict.LOST),
        (distorted, Verdict.DISTORTED),
        (noisy | hopeless, Verdict.NOISY),
    )
    sinr_db = -10 * torch.fmax(error, noise).log10() if found.sinr_db is None else found.sinr_db
    return {"verdict": verdict, "stream_evm": error.sqrt(), "sinr_db": sinr_db.clone()}
