"""Panels of the SNR that each receiver needs, against a setting of the cases."""

import itertools
import math
from typing import Any

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.figures.rows import axis_name, position
from maed_unfold.evaluation.figures.styles import receiver_styles
from maed_unfold.evaluation.labels import describe
from maed_unfold.evaluation.layout import FilledPanel

_NEVER_HEIGHT = 0.15
_DASHES: Any = ("-", ":", "--", "-.")
_AXES = dict.fromkeys(("jammer.energy_db", "jammer.power_db"), "the jammer's energy (dB)")


def paint_lines(axes: Axes, counts: Counts, panel: FilledPanel) -> set[str]:
    """Draw a line for each receiver under each kind of jammer, and return the receivers."""
    lines: dict[tuple[str, str], dict[float, float]] = {}
    for case, name in itertools.product(panel.cases, panel.receivers):
        if counts.at(case, name) and not (snr := counts.snr(case, name)).is_unknown:
            line = lines.setdefault((name, case.settings.get("jammer", "")), {})
            line[case.settings[str(panel.along)]] = position(snr)
    reached = [y for line in lines.values() for y in line.values() if math.isfinite(y)] or [0.0]
    span = max(max(reached) - min(reached), 1)
    edge, top = max(reached) + 0.08 * span, max(reached) + (0.08 + _NEVER_HEIGHT) * span
    kinds = dict(zip(dict.fromkeys(kind for _, kind in lines), itertools.cycle(_DASHES)))
    styles = receiver_styles(counts.plan)
    for index, ((name, kind), line) in enumerate(lines.items()):
        never = edge + (top - edge) * (index + 1) / (len(lines) + 1)
        heights = [line[x] if math.isfinite(line[x]) else never for x in sorted(line)]
        axes.plot(sorted(line), heights, linestyle=kinds[kind], **styles[name])
    if not all(math.isfinite(y) for line in lines.values() for y in line.values()):
        axes.axhspan(edge, top, color="0.93", linewidth=0, zorder=0)
        axes.set_yticks([y for y in axes.get_yticks() if y <= edge])
        axes.set_yticks([(edge + top) / 2], ["not\nreached"], minor=True)
        axes.set_ylim(min(reached) - 0.05 * span, top)
    if len(kinds) > 1:
        samples = [Line2D([], [], color="0.3", linestyle=style) for style in kinds.values()]
        axes.legend(samples, [describe({"jammer": kind}) for kind in kinds], loc="best")
    axes.set_xlabel(_AXES.get(str(panel.along), str(panel.along)))
    axes.set_ylabel(axis_name(counts, panel, None).replace(") ", ")\n"))
    axes.grid(color="0.88", linewidth=0.4)
    return {name for name, _ in lines}
