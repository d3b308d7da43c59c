"""Results for a paper: the seeds of a training as one curve, a LaTeX table and pgfplots data."""

import math
import re
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from maed_unfold.errors import InputError
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.plan import Case
from maed_unfold.evaluation.scores import COUNTS
from maed_unfold.files.atomic import make_writable_folder, write_text

_SEED = re.compile(r"#\d+$")
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\~{}", "^": r"\^{}", "×": r"$\times$", "−": "$-$"}
_SPECIAL |= {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"${sign}$" for sign in "<>|"}
_SPECIAL |= {"ρ": r"$\rho$", "π": r"$\pi$"}


class Spread(NamedTuple):
    """An error rate. Its ends are the 95 % interval, or of several seeds the best and the worst."""

    snr_db: float
    rate: float
    low: float
    high: float


def with_seeds_apart(receivers: Mapping[str, Any]) -> dict[str, Any]:
    """Give each receiver of a list a key of its own: `name#0`, `name#1` and so on."""
    apart = {}
    for name, given in receivers.items():
        if not isinstance(given, list | tuple):
            apart[name] = given
        elif not given:
            raise InputError(f"The list of receivers '{name}' is empty.")
        else:
            apart |= {f"{name}#{index}": receiver for index, receiver in enumerate(given)}
    return apart


def trainings(counts: Counts) -> dict[str, list[str]]:
    """Return the receivers' keys by their label, with the seeds of one training together."""
    groups: dict[str, list[str]] = {}
    for key in counts.plan.entries:
        label = _SEED.sub("", key) if _SEED.search(key) else counts.plan.label(key)
        groups.setdefault(label, []).append(key)
    return groups


def spread(counts: Counts, case: Case, keys: Sequence[str]) -> list[Spread]:
    """Return the mean curve of some receivers, at the SNRs at which all were simulated."""
    curves = [counts.curve(case, key) for key in keys]
    points = []
    for snr in sorted(set.intersection(*map(set, curves))):
        rates = [curve[snr].rate for curve in curves]
        ends = (min(rates), max(rates)) if len(keys) > 1 else curves[0][snr].interval()
        points.append(Spread(snr, statistics.fmean(rates), *ends))
    return points


def save_curves(counts: Counts, folder: Path) -> None:
    """Write a table for `\\addplot table` for each case, numbered from 1, and each receiver."""
    make_writable_folder(folder)
    for number, case in enumerate(counts.plan.cases, 1):
        names: set[str] = set()
        for label, keys in trainings(counts).items():
            name = re.sub(r"[^a-z0-9]+", "-", label.lower()).strip("-")[:80]
            name = f"{name}-{len(names)}" if name in names else name
            names.add(name)
            rows = [" ".join(f"{x:.6g}" for x in point) for point in spread(counts, case, keys)]
            if rows:
                lines = [f"# {case.label}: {label}", " ".join(Spread._fields), *rows]
                write_text(folder / f"{number}-{name}.dat", "\n".join(lines) + "\n")


def latex_table(counts: Counts) -> str:
    plan, groups = counts.plan, trainings(counts)
    rows = [
        [_escaped(case.label)]
        + [_cell([counts.snr(case, key) for key in keys]) for keys in groups.values()]
        for case in plan.cases
    ]
    header, *body = (" & ".join(row) + r" \\" for row in [["", *map(_escaped, groups)], *rows])
    lines = [
        f"% SNR in dB at a {COUNTS[plan.trial.main_count]} of {plan.targets[0]:g}, with half its "
        "95 % interval, or over several seeds with their standard deviation. Needs booktabs.",
        rf"\begin{{tabular}}{{l{'r' * len(groups)}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"),
    ]
    return "\n".join(lines) + "\n"


def _cell(snrs: list[Estimate]) -> str:
    values, low, high = [snr.value for snr in snrs], snrs[0].low, snrs[0].high
    if len(snrs) > 1:
        known = all(map(math.isfinite, values))
        return (
            rf"${statistics.fmean(values):.2f} \pm {statistics.stdev(values):.2f}$"
            if known
            else "--"
        )
    if math.isfinite(values[0]) and math.isfinite(high - low):
        return rf"${values[0]:.2f} \pm {(high - low) / 2:.2f}$"
    bounds = [f"{sign} {end:.1f}" for sign, end in ((">", low), ("<", high)) if math.isfinite(end)]
    return f"${', '.join(bounds)}$" if bounds else "--"


def _escaped(text: str) -> str:
    return "".join(_SPECIAL.get(sign, sign) for sign in text)
