"""Panels with a row for each case, and in it a mark for each receiver."""

import math

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from maed_unfold.evaluation import estimates
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.figures.styles import receiver_styles, shade
from maed_unfold.evaluation.layout import FilledPanel
from maed_unfold.evaluation.plan import Case
from maed_unfold.evaluation.scores import COUNTS

_ROW_SHARE = 0.72  # of a row's height, over which its marks are spread
_MARGIN = 0.05
_SHOWN_DB = 1.5  # the axis holds intervals that reach this far, and cuts wider ones
_NEVER_WIDTH = 0.14


def paint_rows(axes: Axes, counts: Counts, panel: FilledPanel, reference: str | None) -> set[str]:
    """Draw the panel, and return the receivers in it."""
    styles = receiver_styles(counts.plan)
    marks = {
        (row, name): _estimate(counts, case, name, panel.show, str(reference))
        for row, case in enumerate(panel.cases)
        for name in panel.receivers
        if counts.at(case, name) and (panel.show, name) != ("gap", reference)
    }
    marks = {key: mark for key, mark in marks.items() if not mark.is_unknown}
    names = [name for name in panel.receivers if any(name == other for _, other in marks)]
    never = {key for key, mark in marks.items() if math.isnan(mark.value) and mark.high == math.inf}
    placed = [position(mark) for key, mark in marks.items() if key not in never]
    for mark in marks.values():
        if panel.show == "error_blocks":
            placed.append(mark.high)
        else:
            placed += [end for end in (mark.low, mark.high) if abs(end - mark.value) < _SHOWN_DB]
    placed = [x for x in placed if math.isfinite(x)] + [0.0] * (panel.show != "snr" or not placed)
    span = max(max(placed) - min(placed), 0.01 if panel.show == "error_blocks" else 1)
    left, edge = min(placed) - _MARGIN * span, min(placed) + (1 + _MARGIN) * span
    right = edge + _NEVER_WIDTH * span * bool(never)

    for (row, name), mark in marks.items():
        y = row + _ROW_SHARE * ((names.index(name) + 0.5) / len(names) - 0.5)
        if (row, name) in never:
            axes.plot(edge + (right - edge) * (0.5 + y - row), y, **styles[name])
        else:
            bar = max(mark.low, left), min(mark.high, edge)
            axes.plot(bar, (y, y), color=styles[name]["color"], linewidth=0.8)
            axes.plot(position(mark), y, **styles[name])

    ticks = [x for x in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(left, edge) if x <= edge]
    axes.set_xticks(ticks)
    if panel.show == "error_blocks":
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=None, symbol=" %"))
    if never:
        shade(axes, edge, right)
        axes.set_xticks([(edge + right) / 2], ["not\nreached"], minor=True)
        axes.tick_params("x", which="minor", length=0, pad=4)
    if panel.show == "gap":
        axes.axvline(0, color="0.3", linewidth=0.7, zorder=1)
    for row in range(1, len(panel.cases)):
        axes.axhline(row - 0.5, color="0.8", linewidth=0.4, zorder=1)
    axes.set_yticks(range(len(panel.cases)), [c.label for c in panel.cases], parse_math=False)
    axes.set(xlim=(left, right), ylim=(len(panel.cases) - 0.5, -0.5))
    axes.set_xlabel(axis_name(counts, panel, reference), parse_math=False)
    axes.tick_params("y", length=0)
    axes.grid(axis="x", color="0.88", linewidth=0.4)
    return set(names)


def _estimate(counts: Counts, case: Case, name: str, show: str, reference: str) -> Estimate:
    if show == "error_blocks":
        tally = [*counts.curve(case, name, "error_blocks").values()][-1]
        return Estimate(tally.rate, estimates.rate(tally).low, estimates.rate(tally).high)
    return counts.snr(case, name) if show == "snr" else counts.gap(case, name, reference)


def position(mark: Estimate) -> float:
    """Where there are only bounds, the mark stands between them."""
    return (mark.low + mark.high) / 2 if math.isnan(mark.value) else mark.value


def axis_name(counts: Counts, panel: FilledPanel, reference: str | None) -> str:
    plan = counts.plan
    count, target = plan.trial.main_count, plan.targets[0]
    if panel.show == "error_blocks":
        snrs = (
            snr for case in panel.cases for name in case.curves for snr in counts.at(case, name)
        )
        return f"blocks with a bit error at an SNR of {max(snrs, default=0):g} dB"
    at = f"at a {COUNTS[count]} of {target:g}"
    if count == "transport_block":
        at = f"for {100 * target:g} % failed transport blocks"
    if panel.show == "snr":
        return f"{plan.trial.link.snr_axis} {at}"
    return (
        f"dB behind {plan.label(str(reference)) if reference in plan.entries else reference} {at}"
    )
