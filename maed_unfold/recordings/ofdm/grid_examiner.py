"""Detects and judges one piece of OFDM frames."""

from dataclasses import dataclass

import torch
from torch import Tensor

from maed_unfold.phy.grid import Grid
from maed_unfold.receivers.grid_base import GridDetection, GridReceiver
from maed_unfold.receivers.linalg import power
from maed_unfold.recordings.examiner import Examiner, Judgement, score_bits
from maed_unfold.recordings.ofdm.received import Received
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
from maed_unfold.recordings.task import Batch


@dataclass(frozen=True)
class GridExaminer(Examiner):
    """A batch's `frame` is its `Grid`."""

    receiver: GridReceiver

    def judge(self, batch: Batch, clipped: Tensor, shown: Tensor) -> Judgement:
        grid, y = batch.frame.to(self.device), batch.received.grids(self.device)
        found = self.receiver(y, grid)
        seen, sums = observe(batch.received, y, found)
        each = vars(found) | seen | judge(found, grid)
        sums |= score_bits(each, batch.bits, grid.bit_mask, lambda b: grid.modulate(b) * grid.data)
        symbols = {}
        if found.symbols is not None:
            symbols["after"] = torch.where(grid.data, found.symbols[shown], torch.nan).flatten(2)
        return Judgement(each, sums, symbols)


def observe(
    received: Received, y: Tensor, found: GridDetection
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """Return each frame's figures that hold for any grid, and the sums on the jammer."""
    each, sums = {}, {}
    common = received.results().get("common_offset_hz")
    if found.frequency_offset_hz is not None and common is not None:
        each["frequency_offset_hz"] = found.frequency_offset_hz + common[:, None].to(y.device)
    if not (found.jammer_power is None or found.stream_power is None or found.jammed is None):
        active = torch.ones_like(found.stream_power) if found.active is None else found.active
        user = (found.stream_power * active).sum(1) / active.sum(1).clamp(min=1)
        jamming = found.jammer_power * found.jammed[:, None, None] + received.cancelled(y)
        jamming, each["carrier_leakage"] = without_leakage(jamming)
        level, hit = jammer_level(jamming, user)
        weakest = found.stream_power.masked_fill(active == 0, torch.inf).amin(1)
        jammed = (found.jammed | (level > 0)) & ~is_faint(level, weakest / user)
        each |= {"reference_power": user, "jammer_strength": level, "jammed": jammed}
        each["jammer_power"] = jamming
        sums["hits"] = hit[jammed].sum(0)
    return each, sums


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
