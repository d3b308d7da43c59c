"""Puts panels, a title and one legend together."""

import io
import math
import string
import textwrap
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D

from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.figures.curves import CurvePainter
from maed_unfold.evaluation.figures.lines import paint_lines
from maed_unfold.evaluation.figures.rows import paint_rows
from maed_unfold.evaluation.figures.styles import RC, receiver_styles
from maed_unfold.evaluation.labels import describe
from maed_unfold.evaluation.layout import FilledPanel
from maed_unfold.files.atomic import atomic_path

# In inches.
_LONE_PANEL, _PANEL = (4.6, 3.3), (3.3, 2.6)
_ROWS_WIDTH, _LETTER_WIDTH, _MARK_HEIGHT, _CAPTIONS_HEIGHT = 3.7, 0.062, 0.055, 0.8


class NotebookFigure(Figure):
    """A notebook shows it without pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def save_figure(figure: Figure, folder: Path) -> None:
    with mpl.rc_context(RC):
        for name in ("ber.png", "ber.pdf"):
            with atomic_path(folder / name) as partial:
                figure.savefig(partial, dpi=200)


@mpl.rc_context(RC)
def draw(counts: Counts, panels: list[FilledPanel], title: str, reference: str | None) -> Figure:
    """Draw the panels of curves in a grid. Those of rows go beside a lone one, and else below."""
    curves = [panel for panel in panels if panel.show == "curves"]
    rows = [panel for panel in panels if panel.show != "curves"]
    figure, curve_area, row_area = _areas(curves, rows)
    painter = CurvePainter(counts, curves)
    painted = _paint_curves(curve_area, painter, curves) if curves else []
    names = set(painter.receivers)
    if rows:
        is_shared = all(panel.cases == rows[0].cases and not panel.along for panel in rows)
        row_axes = row_area.subplots(1, len(rows), sharey=is_shared, squeeze=False)[0]
        for axes, panel in zip(row_axes, rows, strict=True):
            if panel.along:
                names |= paint_lines(axes, counts, panel)
            else:
                names |= paint_rows(axes, counts, panel, reference)
        painted += list(row_axes)

    for index, (axes, panel) in enumerate(zip(painted, [*curves, *rows], strict=True)):
        own = panel.cases[0].label if len(panel.cases) == 1 else describe(panel.shared)
        heading = panel.title or (own if panel.show == "curves" else "")
        if 1 < len(panels) <= len(string.ascii_lowercase):
            heading = f"({string.ascii_lowercase[index]}) {heading}"
        axes.set_title(textwrap.fill(heading, 64 if len(panels) == 1 else 53), parse_math=False)
    width = figure.get_figwidth()
    figure.suptitle(textwrap.fill(title, round(13 * width)), parse_math=False, size=9)
    plan, styles = counts.plan, receiver_styles(counts.plan)
    entries = {painter.label(n): Line2D([], [], **styles[n]) for n in plan.entries if n in names}
    _add_legend(figure, entries | painter.legend())
    # Laid out once here, and not again for each file.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def _areas(curves: list[FilledPanel], rows: list[FilledPanel]) -> tuple[Figure, Any, Any]:
    """Return a figure of the right size, and its parts for curves and for rows."""
    columns = _count_columns(len(curves))
    width, height = _LONE_PANEL if len(curves) == 1 and not rows else _PANEL
    above = (width * columns, height * math.ceil(len(curves) / max(columns, 1)))
    listed = [panel for panel in rows if not panel.along]
    letters = max((len(case.label) for panel in listed for case in panel.cases), default=20)
    marks = max((len(p.cases) * max(len(p.receivers), 3) for p in listed), default=40)
    below = (
        _ROWS_WIDTH * len(rows) + _LETTER_WIDTH * letters * bool(rows),
        (_MARK_HEIGHT * marks + 1) * bool(rows),
    )
    is_beside = len(curves) == len(rows) == 1
    size = (max(above[0], below[0]), above[1] + below[1])
    if is_beside:
        size = (above[0] + below[0], max(above[1], below[1]))
    figure = NotebookFigure((size[0], size[1] + _CAPTIONS_HEIGHT), layout="constrained")
    FigureCanvasAgg(figure)
    if not curves or not rows:
        return figure, figure, figure
    if is_beside:
        areas: Any = figure.subfigures(1, 2, width_ratios=[above[0], below[0]])
    else:
        areas = figure.subfigures(2, 1, height_ratios=[above[1], below[1]])
    return figure, areas[0], areas[1]


def _paint_curves(area: Any, painter: CurvePainter, panels: list[FilledPanel]) -> list[Axes]:
    columns = _count_columns(len(panels))
    grid = area.subplots(math.ceil(len(panels) / columns), columns, sharey=True, squeeze=False)
    for axes, panel in zip(grid.flat, panels, strict=False):
        painter.paint(axes, panel)
    for axes in grid.flat[len(panels) :]:
        axes.remove()
    painter.finish(list(grid[:, 0]))
    return list(grid.flat[: len(panels)])


def _add_legend(figure: Figure, entries: dict[str, Line2D]) -> None:
    longest = max(map(len, entries), default=0) * _LETTER_WIDTH + 0.65
    lines = math.ceil(len(entries) / max(1, int(figure.get_figwidth() / longest)))
    legend = figure.legend(
        entries.values(),
        [""] * len(entries),
        loc="outside lower center",
        ncols=max(1, math.ceil(len(entries) / max(lines, 1))),
        handlelength=3,
    )
    # Set afterwards, since matplotlib reads meaning into a label's underscores and dollars.
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


def _count_columns(panels: int) -> int:
    if panels <= 4:
        return 2 if panels == 4 else panels
    return 4 if panels % 4 == 0 or (panels % 3 and panels > 9) else 3
