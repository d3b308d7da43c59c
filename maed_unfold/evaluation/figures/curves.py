"""Panels of error rates against the SNR."""

import itertools
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, NullLocator

from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.estimates import Curve
from maed_unfold.evaluation.figures.styles import receiver_styles, shade
from maed_unfold.evaluation.labels import describe
from maed_unfold.evaluation.layout import FilledPanel
from maed_unfold.evaluation.paper import spread, trainings
from maed_unfold.evaluation.plan import Case, StopRule

_DASHES = ((), (5, 2), (1, 1.5), (5, 1.5, 1, 1.5), (2.5, 2.5), (9, 2), (4, 1.2, 1, 1.2, 1, 1.2))
_USER_GROUPS = {"impersonated": ("impersonated user", (5, 2)), "others": ("other users", (1, 1.5))}
_ARROW: Any = {
    "marker": [(0, -2), (0, -8), (-1.5, -6), (0, -8), (1.5, -6), (0, -8)],
    "markersize": 16,
    "fillstyle": "none",
    "linestyle": "",
}
_RATE_NAMES = {
    "bit": "uncoded bit error rate",
    "codeword": "codeword error rate",
    "transport_block": "share of transport blocks that fail",
}


class CurvePainter:
    """Keeps styles and axes the same across panels, and remembers what the legend must explain."""

    def __init__(self, counts: Counts, panels: list[FilledPanel]) -> None:
        self.counts, self.styles = counts, receiver_styles(counts.plan)
        curves = [(c, n) for p in panels for c in p.cases for n in p.receivers if n in c.curves]
        snrs = {snr for case, name in curves for snr in self._shown(case, name)} or {0.0}
        rules = [rule for case, name in curves for rule in case.curves[name].points.items()]
        ordinary = {snr for snr, rule in rules if rule == StopRule.CURVE}
        # SNRs past all curves, where floors are sought, go on a shortened axis.
        floors = {snr for snr in snrs if ordinary and snr > max(ordinary)}
        self.first, self.last = min(snrs), max(snrs - floors or snrs)
        self.floors = sorted(snr for snr in snrs if snr > self.last)
        self.step = max(self.last - self.first, 1) / 7
        self.receivers: set[str] = set()
        self.dashes: dict[str, tuple[float, ...]] = {}
        self.rates: list[float] = []
        self.has_bounds = False
        self.groups = {label: keys for label, keys in trainings(counts).items() if len(keys) > 1}
        self.seeds = {key: label for label, keys in self.groups.items() for key in keys}

    def paint(self, axes: Axes, panel: FilledPanel) -> None:
        plan = self.counts.plan
        axes.set(ylim=(0.1, 1), yscale="log")  # `finish` sets the limits, for all panels
        for case in panel.cases:
            variant = describe({k: v for k, v in case.shown.items() if k not in panel.shared})
            for name in (name for name in panel.receivers if name in case.curves):
                # Only a blind receiver can mistake a jammer for a user.
                is_blind = not getattr(plan.entries[name].receiver, "needs", ())
                if name in self.seeds:
                    self._seeds(axes, case, name, variant)
                elif is_blind and len(panel.cases) == 1 and self.counts.curve(case, name, "others"):
                    for count, (words, dashes) in _USER_GROUPS.items():
                        self.dashes[words] = dashes
                        self._curve(axes, case, name, count, words)
                else:
                    self._curve(axes, case, name, None, variant)
        ticks = MaxNLocator(7, steps=[1, 2, 4, 5, 10]).tick_values(self.first, self.last + 1e-6)
        snrs = [snr for snr in ticks if self.first <= snr <= self.last] or [self.first]
        snrs += self.floors
        labels = [f"{snr:g}".replace("-", "−") for snr in snrs]
        axes.set_xticks([self._place(snr) for snr in snrs], labels)
        if self.floors:
            shade(axes, self.last + self.step / 2, self._place(math.inf))
        end = self._place(self.floors[-1]) + self.step / 4 if self.floors else self.last
        margin = self.step / (2 if plan.trial.is_grid else 4)
        axes.set(xlim=(self.first - margin, end + margin))
        axes.set_xlabel(plan.trial.link.snr_axis)
        axes.yaxis.set_minor_locator(NullLocator())
        axes.grid(color="0.88", linewidth=0.4)
        axes.axhline(plan.targets[0], color="0.55", linewidth=0.5, zorder=1)

    def finish(self, first_column: list[Axes]) -> None:
        plan = self.counts.plan
        rates = [*self.rates, plan.targets[0]]
        for axes in first_column:
            axes.set_ylabel(_RATE_NAMES[plan.trial.main_count])
            if plan.trial.main_count == "transport_block":
                axes.yaxis.set_major_formatter(lambda rate, _: f"{100 * rate:g} %")
            axes.set_ylim(min(rates) / 3, min(3 * max(rates), 1.3))

    def legend(self) -> dict[str, Line2D]:
        entries = {words: Line2D([], [], color="k", dashes=d) for words, d in self.dashes.items()}
        if self.has_bounds:
            entries["no errors: upper bound"] = Line2D([], [], c="k", ls="", marker="$↓$", ms=7)
        return entries

    def _shown(self, case: Case, name: str, count: str | None = None) -> Curve:
        """Leave out the brief probes of a search, which only add noise unless all failed."""
        curve, fixed = self.counts.curve(case, name, count), case.curves[name].points
        if not case.curves[name].targets:
            return curve
        enough = self.counts.plan.budget.cap(case.trial, case.curves[name].effort) / 2
        return {
            snr: tally
            for snr, tally in curve.items()
            if tally.blocks >= enough or tally.rate == 1 or (snr in fixed and tally.errors)
        }

    def _curve(self, axes: Axes, case: Case, name: str, count: str | None, words: str) -> None:
        curve, style = self._shown(case, name, count), self._style(name, words)
        # Bounds, floors and total losses coincide, so each receiver's stand a little to the side.
        shift = ([*self.styles].index(name) - (len(self.styles) - 1) / 2) * self.step / 6
        is_lost = all(tally.rate == 1 for tally in curve.values())
        places = {snr: self._place(snr) + shift * (snr > self.last or is_lost) for snr in curve}
        # A line joins neighbours only: it claims nothing about points that were skipped.
        seen = {snr for snr, tally in curve.items() if tally.errors}
        planned = sorted({*curve, *(() if case.curves[name].targets else case.curves[name].points)})
        for (is_seen, _), run in itertools.groupby(planned, lambda s: (s in seen, s > self.last)):
            if is_seen:
                snrs = list(run)
                at, rates = [places[snr] for snr in snrs], [curve[snr].rate for snr in snrs]
                lows, highs = np.array([curve[snr].interval() for snr in snrs]).T
                axes.plot(at, rates, **style)
                axes.vlines(at, lows, highs, color=style["color"], linewidth=0.6, alpha=0.45)
                self.rates += rates
        if clean := [snr for snr in curve if snr not in seen]:
            at, bounds = [places[snr] for snr in clean], [curve[s].interval()[1] for s in clean]
            axes.plot(at, bounds, **self.styles[name], linestyle="")
            axes.plot(at, bounds, color=style["color"], **_ARROW)
            self.rates += bounds
            self.has_bounds = True

    def label(self, name: str) -> str:
        if name not in self.seeds:
            return self.counts.plan.label(name)
        return f"{self.seeds[name]}, mean and range of {len(self.groups[self.seeds[name]])} seeds"

    def _seeds(self, axes: Axes, case: Case, name: str, words: str) -> None:
        """Draw the mean of a training's seeds, in a band from the best to the worst."""
        keys = self.groups[self.seeds[name]]
        points = [point for point in spread(self.counts, case, keys) if point.rate]
        if name != keys[0] or not points:
            return
        snrs, rates, lows, highs = zip(*points, strict=True)
        at, style = [self._place(snr) for snr in snrs], self._style(name, words)
        axes.plot(at, rates, **style)
        axes.fill_between(at, lows, highs, color=style["color"], alpha=0.2, linewidth=0)
        self.rates += rates

    def _style(self, name: str, words: str) -> dict[str, Any]:
        """Return a curve's style, and enter it in the legend."""
        style = dict(self.styles[name])
        self.receivers.add(name)
        if words:
            unused = _DASHES[len(self.dashes) % len(_DASHES)]
            style["dashes"] = self.dashes.setdefault(words, unused)
        return style

    def _place(self, snr: float) -> float:
        """Return where an SNR lies on the axis: floors follow the curves at even steps."""
        if snr <= self.last:
            return snr
        return self.last + self.step * (1 + sum(floor < snr for floor in self.floors))
