"""Detects flat blocks again without the users who are not heard.

A receiver that looks for an absent user fits something else in its place: a jammer, which is then
hidden, or a part of another user, who is then lost.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

from maed_unfold.receivers.detection import Detection
from maed_unfold.recordings.blocks.fit import BlockFit
from maed_unfold.recordings.reporting.users import Verdict

# A source under this multiple of the mean user's energy may be the missing user, drifting fast.
_LEAST_JAMMER = 4.0
_USER_AXES = {"bits": 1, "llrs": 1, "symbols": 1, "channel": 2}


class Judged(NamedTuple):
    found: Detection
    fit: BlockFit
    power: Tensor  # (N, U), of each user at an antenna


def absent_users(verdict: Tensor) -> Tensor:
    """Mark (U,) who fits in none of some blocks (N, U), and is not heard in one at least."""
    return (verdict != Verdict.FITS).all(0) & (verdict == Verdict.UNHEARD).any(0)


def without_absent_users(
    first: Judged,
    pilots: Tensor,
    absent: Tensor,
    detect: Callable[[Tensor, Tensor], Judged],
) -> Judged:
    """Return `first`, but for the blocks that are better explained by the heard users alone.

    Args:
        first: What was found with all users. Those who are left out keep its bits.
        pilots: (U, T) or (N, U, T).
        absent: (U,), users who count as not heard wherever they do not fit.
        detect: Takes the indices (n,) of some blocks, and their pilots (n, U', T).
    """
    verdict, users = first.fit.verdict, pilots.shape[-2]
    there = (verdict == Verdict.FITS) | (verdict == Verdict.NULLED)
    heard = there | (~absent & (verdict != Verdict.UNHEARD))
    counts, pilots = heard.sum(1), pilots.expand(len(verdict), -1, -1)
    for count in counts[(counts > 0) & (counts < users)].unique().tolist():
        rows = (counts == count).nonzero()[:, 0]
        who = heard[rows].nonzero()[:, 1].view(-1, count)
        second = detect(rows, pilots[rows[:, None], who])
        before, after = (
            (each == Verdict.FITS).sum(1) for each in (verdict[rows], second.fit.verdict)
        )
        hidden = _jamming(second.found) > _jamming(first.found)[rows].clamp(min=_LEAST_JAMMER)
        better = (after > before) | ((after == before) & hidden)
        first = _merged(first, second, better, rows[better], who[better])
    return first


def _jamming(found: Detection) -> Tensor:
    """Return (N,) the jammer's energy over the mean user's, or failing that its rank."""
    assert found.jammer_rank is not None
    return found.jammer_rank if found.jammer_strength is None else found.jammer_strength.sum(1)


def _merged(first: Judged, second: Judged, kept: Tensor, rows: Tensor, who: Tensor) -> Judged:
    """Put the blocks of `second` that are `kept` at `rows` (n,), and its users at `who` (n, U')."""

    def put(old: Tensor, new: Tensor, user_axis: int | None = None) -> Tensor:
        old, new = old.clone(), new[kept]
        if user_axis is not None:
            old.movedim(user_axis, 1)[rows[:, None], who] = new.movedim(user_axis, 1)
        else:
            # With fewer users, a receiver may return more of the jammer's directions.
            old[rows] = pad(new, (0, old.shape[-1] - new.shape[-1])) if old.ndim > 1 else new
        return old

    found = {
        name: put(old, getattr(second.found, name), _USER_AXES.get(name))
        for name, old in vars(first.found).items()
        if isinstance(old, Tensor)
    }
    if "jammer_rank" in found:
        found["jammer_rank"].clamp_(max=found["jammer"].shape[-1])
    left_out = replace(
        first.fit, verdict=first.fit.verdict.index_fill(0, rows, int(Verdict.UNHEARD))
    )
    fit = {name: put(old, getattr(second.fit, name), 1) for name, old in vars(left_out).items()}
    power = put(first.power.index_fill(0, rows, 0), second.power, 1)
    return Judged(replace(first.found, **found), BlockFit(**fit), power)
