"""Sorts a frame's pilots into those that show a channel's delays and those that do not."""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed.state import Samples


def pilot_rows(x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the symbols in which a stream has half of its most pilots, and those with fewer."""
    counts = (x != 0).sum((0, 3))
    rich = ((counts > 0) & (2 * counts >= counts.amax(1, keepdim=True))).any(0)
    return rich.nonzero()[:, 0], (counts.any(0) & ~rich).nonzero()[:, 0]


def on_pilots(samples: Samples, rows: Tensor) -> Samples:
    """Return some symbols of the segments, in which only the elements with a pilot count.

    A cover code may span two adjacent symbols, so where streams share elements, a pair has one
    time. Adjacent symbols differ mostly by phase noise, and a slope through them alone would be
    far off later, so that leaves only the constant.
    """
    pilots = samples.pilots[:, :, rows]
    used = samples.used[:, :, rows] * (pilots != 0).any(1, keepdim=True)
    own, times, basis = (pilots != 0).any(0), samples.times[rows], samples.time_basis[rows]
    paired = rows.diff() == 1
    merged = paired.any() & ~(paired[1:] & paired[:-1]).any() & (own.sum(0) > 1).any()
    near = ((rows[:, None] - rows).abs() <= merged).to(times.dtype)
    times, basis = near @ times / near.sum(1), near @ basis / near.sum(1, keepdim=True)
    own = own.any(2)
    apart = (own[:, :, None] & own[:, None] & (rows[:, None] > rows + 1)).any()
    return replace(
        samples,
        y=samples.y[:, :, rows] * used,
        used=used,
        pilots=pilots,
        data=samples.data[:, :, rows],
        sent=samples.sent.amax(2, keepdim=True).expand_as(pilots) * 1,
        times=times,
        time_basis=basis * (apart | (torch.arange(basis.shape[1], device=rows.device) == 0)),
    )
