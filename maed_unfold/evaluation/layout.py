"""Which cases and receivers each panel of a figure shows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation.plan import Case, Panel, Plan, as_list

KINDS = ("curves", "snr", "gap", "error_blocks")
MAX_PANELS = 48


@dataclass(frozen=True)
class FilledPanel:
    cases: list[Case]
    receivers: list[str]
    show: str = "curves"
    title: str | None = None
    along: str | None = None

    @property
    def shared(self) -> dict[str, Any]:
        """The labelled settings on which all its cases agree."""
        first, *rest = self.cases
        return {k: v for k, v in first.shown.items() if all(c.shown.get(k) == v for c in rest)}


def lay_out(plan: Plan, panels: Sequence[Panel] | None, reference: str | None) -> list[FilledPanel]:
    """By default each case has a panel of curves, or all searches share one with a row each."""
    names = list(plan.entries)
    is_searched = all(curve.targets for case in plan.cases for curve in case.curves.values())
    if panels is not None:
        filled = [one for panel in panels for one in _fill(panel, plan, reference)]
    elif is_searched and len(plan.cases) > 1:
        filled = [FilledPanel(plan.cases, names, "snr")]
    else:
        filled = [FilledPanel([case], names) for case in plan.cases]
    if not 1 <= len(filled) <= MAX_PANELS:
        raise InputError(f"A figure takes 1 to {MAX_PANELS} panels. Choose them with panels.")
    return filled


def _fill(panel: Panel, plan: Plan, reference: str | None) -> list[FilledPanel]:
    if panel.show not in KINDS:
        raise unknown("kind of panel", panel.show, KINDS)
    if panel.show == "gap" and reference is None:
        raise InputError("A panel of gaps needs a reference receiver.")
    keys = as_list(panel.each)
    plan.check_keys([*keys, *filter(None, [panel.along])])
    if panel.along and panel.show != "snr":
        raise InputError("Only a panel that shows snr can be drawn along a setting.")
    groups: dict[str, list[Case]] = {}
    for case in plan.select(panel.where):
        groups.setdefault(str([case.settings.get(key) for key in keys]), []).append(case)
    if not groups:
        raise InputError(f"The panel of {dict(panel.where)} selects no case.")
    names = [n for n in plan.entries if panel.receivers is None or n in as_list(panel.receivers)]
    return [
        FilledPanel(cases, names, panel.show, panel.title, panel.along) for cases in groups.values()
    ]
