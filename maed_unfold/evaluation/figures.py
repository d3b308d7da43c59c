"""Error-rate curves, in one panel or several, that also read in greyscale."""

import itertools
import math
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from maed_unfold.evaluation.plan import Case, Plan, describe
from maed_unfold.evaluation.results import Results
from maed_unfold.files.atomic import atomic_path

# Okabe and Ito's colours. The markers alone tell the receivers apart.
_STYLES = {
    "SO-MAED": ("#D55E00", "o"),
    "W-MAED": ("#0072B2", "D"),
    "MAED": ("#E69F00", "s"),
    "geniePOS": ("#009E73", "^"),
    "POS": ("#56B4E9", "<"),
    "LMMSE": ("#CC79A7", "X"),
    "JL-LMMSE": ("#777777", "+"),
    "JL-SIMO": ("#000000", "x"),
    "known-data": ("#444444", "*"),
}
_SPARE_COLOURS = ("#882255", "#332288", "#999933", "#44AA99", "#AA4499")
_SPARE_MARKERS = ("P", "h", ">", "p", "d", "1")
_DASHES = ((), (5, 2), (1, 1.5), (5, 1.5, 1, 1.5), (2.5, 2.5), (9, 2), (4, 1.2, 1, 1.2, 1, 1.2))
_USER_GROUPS = {"impersonated": ("impersonated user", (5, 2)), "others": ("other users", (1, 1.5))}
_ARROW: Any = {
    "marker": [(0, -2), (0, -8), (-1.5, -6), (0, -8), (1.5, -6), (0, -8)],
    "markersize": 16,
    "fillstyle": "none",
    "linestyle": "",
}
_RC: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.0,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.usetex": False,
}


@dataclass(frozen=True)
class Panel:
    cases: list[Case]
    title: str | None = None

    @property
    def shared(self) -> dict[str, Any]:
        """The labelled settings on which all its cases agree."""
        first, *rest = self.cases
        return {k: v for k, v in first.shown.items() if all(c.shown.get(k) == v for c in rest)}


def save_figure(figure: Figure, folder: Path) -> None:
    with mpl.rc_context(_RC):
        for name in ("ber.png", "ber.pdf"):
            with atomic_path(folder / name) as partial:
                figure.savefig(partial, dpi=200)


@mpl.rc_context(_RC)
def draw(results: Results, panels: list[Panel], title: str, floors: list[float]) -> Figure:
    """Draw the panels. SNRs in `floors` that lie past all curves go on a shortened axis."""
    columns = _count_columns(len(panels))
    rows = math.ceil(len(panels) / columns)
    width, height = (4.6, 3.3) if len(panels) == 1 else (3.3, 2.6)
    figure = Figure((width * columns, height * rows + 0.8), layout="constrained")
    grid = figure.subplots(rows, columns, sharey=True, squeeze=False)
    painter = _Painter(results, panels, floors)
    for index, axes in enumerate(grid.flat):
        if index >= len(panels):
            axes.remove()
            continue
        panel = panels[index]
        heading = panel.title or describe(panel.shared)
        if 1 < len(panels) <= 26:
            heading = f"({chr(ord('a') + index)}) {heading}"
        axes.set_title(textwrap.fill(heading, round(14 * width)), parse_math=False)
        painter.paint(axes, panel)
    for axes in grid[:, 0]:
        is_coded = results.plan.code_rate is not None
        axes.set_ylabel("codeword error rate" if is_coded else "uncoded bit error rate")
    grid[0, 0].set_ylim(*painter.rate_limits())

    figure.suptitle(textwrap.fill(title, round(13 * width * columns)), parse_math=False, size=9)
    entries = painter.legend()
    longest = max(map(len, entries), default=0) * 0.065 + 0.65
    legend = figure.legend(
        entries.values(),
        [""] * len(entries),
        loc="outside lower center",
        ncols=max(1, min(len(entries), int(width * columns / longest))),
        handlelength=3,
    )
    # Set afterwards, since matplotlib reads meaning into a label's underscores and dollars.
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
    # Laid out once here, and not again for each file.
    ConstrainedLayoutEngine().execute(figure)
    figure.set_layout_engine(None)
    return figure


def receiver_styles(plan: Plan) -> dict[str, tuple[str, str]]:
    """Return each receiver's colour and marker. A built-in one has the same in every figure."""
    spare = zip(itertools.cycle(_SPARE_COLOURS), itertools.cycle(_SPARE_MARKERS))
    free = dict(_STYLES)
    kinds = {name: contender.receiver.label for name, contender in plan.contenders.items()}
    return {name: free.pop(kind) if kind in free else next(spare) for name, kind in kinds.items()}


class _Painter:
    """Keeps styles and axes the same across panels, and remembers what the legend must explain."""

    def __init__(self, results: Results, panels: list[Panel], floors: list[float]) -> None:
        self.results, self.styles = results, receiver_styles(results.plan)
        labels = {case.label for panel in panels for case in panel.cases}
        snrs = {snr for label, _, snr in results.points if label in labels} or {0.0}
        self.first, self.last = min(snrs), max(snrs - set(floors) or snrs)
        self.floors = sorted(snr for snr in snrs if snr > self.last)
        self.step = max(self.last - self.first, 1) / 7
        self.receivers: set[str] = set()
        self.dashes: dict[str, tuple[float, ...]] = {}
        self.rates: list[float] = []
        self.has_bounds = False

    def paint(self, axes: Axes, panel: Panel) -> None:
        for case in panel.cases:
            variant = describe({k: v for k, v in case.shown.items() if k not in panel.shared})
            for name in case.duties:
                # Only a blind receiver can mistake a jammer for a user.
                is_blind = not self.results.plan.contenders[name].receiver.needs
                if is_blind and len(panel.cases) == 1 and self.results.curve(case, name, "others"):
                    for count, (words, dashes) in _USER_GROUPS.items():
                        self.dashes[words] = dashes
                        self._curve(axes, case, name, count, words)
                else:
                    self._curve(axes, case, name, None, variant)
        ticks = MaxNLocator(7, steps=[1, 2, 4, 5, 10]).tick_values(self.first, self.last + 1e-6)
        snrs = [snr for snr in ticks if self.first <= snr <= self.last] or [self.first]
        snrs += self.floors
        axes.set_xticks([self._place(snr) for snr in snrs], [f"{snr:g}" for snr in snrs])
        if self.floors:
            axes.axvspan(self.last + self.step / 2, self._place(math.inf), color="0.94", zorder=0)
        end = self._place(self.floors[-1]) + self.step / 4 if self.floors else self.last
        axes.set(xlim=(self.first - self.step / 4, end + self.step / 4), xlabel="SNR (dB)")
        axes.set_yscale("log")
        axes.yaxis.set_minor_locator(NullLocator())
        axes.grid(color="0.85", linewidth=0.4)
        axes.axhline(self.results.plan.target, color="0.55", linewidth=0.5, zorder=1)

    def rate_limits(self) -> tuple[float, float]:
        return min([*self.rates, self.results.plan.target]) / 3, 1.3

    def legend(self) -> dict[str, Line2D]:
        entries = {
            contender.label: Line2D([], [], **self._style(name))
            for name, contender in self.results.plan.contenders.items()
            if name in self.receivers
        }
        entries |= {words: Line2D([], [], color="k", dashes=d) for words, d in self.dashes.items()}
        if self.has_bounds:
            entries["no errors: upper bound"] = Line2D([], [], c="k", ls="", marker="$↓$", ms=7)
        return entries

    def _curve(self, axes: Axes, case: Case, name: str, count: str | None, words: str) -> None:
        curve, style = self.results.curve(case, name, count), self._style(name)
        self.receivers.add(name)
        if words:
            unused = _DASHES[len(self.dashes) % len(_DASHES)]
            style["dashes"] = self.dashes.setdefault(words, unused)
        # A line joins neighbours only: it claims nothing about points that were skipped.
        seen = {snr for snr, tally in curve.items() if tally.errors}
        planned = sorted(case.duties[name])
        for (is_seen, _), run in itertools.groupby(planned, lambda s: (s in seen, s > self.last)):
            if is_seen:
                snrs = list(run)
                places, rates = [self._place(s) for s in snrs], [curve[s].rate for s in snrs]
                lows, highs = np.array([curve[snr].interval() for snr in snrs]).T
                axes.plot(places, rates, **style)
                axes.vlines(places, lows, highs, color=style["color"], linewidth=0.6)
                self.rates += rates
        clean = [snr for snr in curve if snr not in seen]
        if clean:
            # Bounds coincide, so each receiver's stand a little to the side.
            shift = ([*self.styles].index(name) - (len(self.styles) - 1) / 2) * self.step / 6
            places = [self._place(snr) + shift * (snr > self.last) for snr in clean]
            bounds = [curve[snr].interval()[1] for snr in clean]
            axes.plot(places, bounds, **self._style(name), linestyle="")
            axes.plot(places, bounds, color=style["color"], **_ARROW)
            self.rates += bounds
            self.has_bounds = True

    def _style(self, name: str) -> dict[str, Any]:
        colour, marker = self.styles[name]
        return {"color": colour, "marker": marker, "markerfacecolor": "none"}

    def _place(self, snr: float) -> float:
        """Return where an SNR lies on the axis: floors follow the curves at even steps."""
        if snr <= self.last:
            return snr
        return self.last + self.step * (1 + sum(floor < snr for floor in self.floors))


def _count_columns(panels: int) -> int:
    if panels <= 4:
        return 2 if panels == 4 else panels
    return 4 if panels % 3 and (panels % 4 == 0 or panels > 9) else 3
