"""Says when, where and how strongly a recording was jammed."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from maed_unfold.phy.grid import Grid
from maed_unfold.recordings.reporting import plots
from maed_unfold.recordings.reporting.interferer import KINDS
from maed_unfold.recordings.reporting.report import Report, counted, decibels, figure, runs
from maed_unfold.recordings.task import Evidence, spans

_COLUMNS = 700
_ROWS = 300
_FLAWS = "I/Q imbalance, phase noise or compression."
_FLAW_DB = -10  # over the mean user; they all stay below this
_DATED_NS = 10**17  # a time before 1973 counts from the recording's start
_LINE = 10  # times the subcarriers around it
_CLEAR_LINE = 4  # likewise, with the users in both
# An element is hit from a tenth of a user's power on, but within these shares of the jammer's own.
_HIT, _HIT_SHARES = 0.1, (0.01, 0.1)


def add_block_jammer(report: Report, evidence: Evidence, pilot_slots: int) -> None:
    """Report on flat blocks, where the jammer's energy is relative to the mean user's."""
    jammed = evidence["jammer_rank"] > 0
    strength = evidence.get("jammer_strength")
    strength = np.zeros(len(jammed)) if strength is None else strength.sum(1)
    _add_level(report, jammed, strength, "the mean user's energy")
    _add_overload(
        report,
        evidence.get("saturated"),
        "saturated",
        "all jammer directions are in use, so more of the jammer may be left",
    )
    activity = _activity(evidence, jammed.astype(np.float32))
    rows = plots.Axis("Slot (pilots below the line)", -0.5, activity.shape[1] - 0.5)
    report.pictures["jammer"] = partial(
        plots.jammer, report.unit, jammed, strength, activity, rows, pilot_slots - 0.5
    )


def is_faint(level: Tensor, weakest: Tensor) -> Tensor:
    """Mark interference that the radios' flaws would explain, and that drowns out no user.

    Args:
        level: (N,), its power over the mean user's.
        weakest: (N,), the weakest user's, likewise.
    """
    return level < weakest.clamp(max=10 ** (_FLAW_DB / 10))


def leaks_carrier(y: Tensor) -> bool:
    """Tell whether most grids (N, B, T, F) have a steady line on their DC subcarrier."""
    dc = y.shape[3] // 2
    levels = y[..., dc - 2 : dc + 3].abs().double().square().mean(1)
    line = levels[..., 2].median(1).values > _CLEAR_LINE * levels[..., [0, 1, 3, 4]].mean((1, 2))
    return bool(line.float().mean() > 0.5)


def without_leakage(jamming: Tensor) -> tuple[Tensor, Tensor]:
    """Take a steady line on the DC subcarrier out of powers (N, T, F), and mark (N,) its frames."""
    dc = jamming.shape[2] // 2
    beside = jamming[..., max(dc - 2, 0) : dc + 3].median(2).values
    leaks = jamming[..., dc].median(1).values > _LINE * beside.mean(1)
    jamming = jamming.clone()
    jamming[..., dc] = beside.where(leaks[:, None], jamming[..., dc])
    return jamming, leaks


def jammer_level(jammer_power: Tensor, stream_power: Tensor) -> tuple[Tensor, Tensor]:
    """Return the jammer's power (N,) over a user's in the elements that it hits, and those.

    Args:
        jammer_power: (N, T, F).
        stream_power: (N,), the mean user's.
    """
    ratio = (jammer_power / stream_power[:, None, None]).nan_to_num(0, 0).double()
    typical = ratio.square().sum((1, 2), keepdim=True) / ratio.sum((1, 2), keepdim=True)
    hit = ratio > (_HIT_SHARES[1] * typical).clamp(max=_HIT).maximum(_HIT_SHARES[0] * typical)
    level = (ratio * hit).sum((1, 2)) / hit.sum((1, 2)).clamp(min=1)
    return level.to(torch.float32), hit


def add_grid_jammer(report: Report, evidence: Evidence, grid: Grid) -> None:
    """Report on grids, where the jammer's power counts in the elements that it hits."""
    if "jammed" not in evidence:
        report.lines.append("Jammed: this receiver does not say")
        report.summary[f"jammed_{report.unit}s"] = None
        return
    jammed, strength = evidence["jammed"], evidence.get("jammer_strength")
    strength = np.zeros(len(jammed)) if strength is None else strength
    _add_level(report, jammed, strength, "the mean user's power where it hits")
    if (leaks := evidence.get("carrier_leakage")) is not None and leaks.any():
        report.lines.append(
            f"  A line on the DC subcarrier in {report.which(leaks)} is taken for a radio's "
            "carrier leakage."
        )
    if (faint := ~jammed & (strength > 0)).any():
        report.lines.append(
            f"  Faint interference in {report.which(faint)}, at "
            f"{decibels(np.median(strength[faint])):.0f} dB, is taken for the radios' own flaws: "
            f"{_FLAWS}"
        )
    _add_overload(
        report, evidence.get("overloaded"), "overloaded", "the jammer leaves too few dimensions"
    )
    if "jammer_strength" not in evidence:
        return
    if jammed.any():
        _add_extent(report, evidence.sums["hits"] / jammed.sum(), grid)
        _add_identity(report, evidence, jammed)
    user = evidence["reference_power"]
    activity = _activity(evidence, np.divide(jammed, user, out=np.zeros_like(user), where=user > 0))
    edges = (grid.frequencies_hz[[0, -1]].numpy() + np.array([-0.5, 0.5]) * grid.spacing_hz) / 1e6
    rows = plots.Axis("Frequency from the carrier (MHz)", *edges)
    report.pictures["jammer"] = partial(plots.jammer, report.unit, jammed, strength, activity, rows)


def _add_level(report: Report, jammed: np.ndarray, strength: np.ndarray, reference: str) -> None:
    known = decibels(strength[jammed & (strength > 0)])
    low, median, high = np.quantile(known, [0, 0.5, 1]) if len(known) else [None] * 3
    report.summary[f"jammed_{report.unit}s"] = int(jammed.sum())
    report.summary["jammer_db"] = {
        "min": figure(low),
        "median": figure(median),
        "max": figure(high),
    }
    line = f"Jammed: {jammed.sum()} of {len(jammed)} {report.unit}s"
    if 0 < jammed.sum() < len(jammed):
        line += f" (index {runs(np.flatnonzero(jammed))})"
    if median is not None:
        line += f", at {median:.1f} dB over {reference}"
        line += f" (median; {low:.1f} to {high:.1f} dB)" * (len(known) > 1)
    report.lines.append(line)
    if median is not None and median < _FLAW_DB:
        report.lines.append(
            f"  That is so weak that it may be the radios' own flaws and no jammer: {_FLAWS}"
        )


def _add_overload(report: Report, full: np.ndarray | None, name: str, meaning: str) -> None:
    report.summary[f"{name}_{report.unit}s"] = 0 if full is None else int(full.sum())
    if full is not None and full.any():
        report.warnings.append(f"In {full.sum()} of {len(full)} {report.unit}s {meaning}.")


def _add_extent(report: Report, hits: np.ndarray, grid: Grid) -> None:
    """`hits` (T, F) is the share of the jammed frames in which each element was hit."""
    if not hits.any():
        return
    sent = grid.data | (grid.pilots != 0).reshape(-1, *grid.data.shape).any(0)
    used = sent.any(1).any(0).numpy(force=True) | hits.any(0)
    by_symbol, by_subcarrier, share = hits.mean(1), hits.mean(0), hits[:, used].mean()
    symbols = by_symbol > by_symbol.max() / 3
    band = grid.frequencies_hz.numpy()[by_subcarrier > by_subcarrier.max() / 3][[0, -1]]
    report.summary["jammer_extent"] = {
        "share": float(share),
        "symbols": np.flatnonzero(symbols).tolist(),
        "band_hz": band.tolist(),
    }
    when = "all symbols" if symbols.all() else f"symbols {runs(np.flatnonzero(symbols))}"
    report.lines.append(
        f"  It hits {share:.{int(share < 0.02)}%} of their elements, in {when}, "
        f"from {band[0] / 1e6:+.3f} to {band[1] / 1e6:+.3f} MHz"
    )


def _add_identity(report: Report, evidence: Evidence, jammed: np.ndarray) -> None:
    """Say what the interferer is, when it was there, and where it comes from."""
    counts = np.bincount(evidence["interferer"][jammed], minlength=len(KINDS))
    kinds = {
        KINDS[k]: int(counts[k]) for k in np.argsort(-counts, kind="stable") if k and counts[k]
    }
    report.summary["interferer"] = kinds
    if kinds:
        listed = (f"{kind} ({counted(count, report.unit)})" for kind, count in kinds.items())
        report.lines.append(f"  It looks like: {', '.join(listed)}")
    if (times := evidence.get("time_ns")) is not None and times[0] > _DATED_NS:
        first, last = (
            np.datetime64(int(time), "ns").astype("M8[us]") for time in times[jammed][[0, -1]]
        )
        report.lines.append(f"  By the recording's clock, from {first} to {last}")
    if (directions := evidence.get("jammer_direction_deg")) is not None:
        centre = np.angle(np.exp(1j * np.deg2rad(directions[jammed])).sum(), deg=True)
        around = (directions[jammed] - centre + 180) % 360 - 180
        low, median, high = centre + np.quantile(around, [0.1, 0.5, 0.9])
        report.summary["jammer_direction_deg"] = float(median)
        report.lines.append(
            f"  It comes from {median:+z.0f}° off the array's broadside "
            f"({low:+z.0f}° to {high:+z.0f}° in four of five {report.unit}s)"
        )


def _activity(evidence: Evidence, weights: np.ndarray) -> np.ndarray:
    """Shrink `weights` (N,) times the jammer's power (N, [T,] rows) to the peaks of a picture."""
    if "jammer_power" not in evidence:
        return np.zeros((1, 1))
    first = evidence.spool.read("jammer_power", 0, 1)
    rows, each = first.shape[-1], first.size // first.shape[-1]
    total = evidence.frames * each
    activity = np.zeros((min(total, _COLUMNS), rows), np.float32)
    for start, stop in spans(evidence.frames, first.size):
        power = evidence.spool.read("jammer_power", start, stop).reshape(stop - start, each, rows)
        columns = np.arange(start * each, stop * each) * len(activity) // total
        np.maximum.at(
            activity, columns, (power * weights[start:stop, None, None]).reshape(-1, rows)
        )
    if rows <= _ROWS or first.ndim == 2:
        return activity
    return np.maximum.reduceat(activity, np.arange(_ROWS) * rows // _ROWS, axis=1)
