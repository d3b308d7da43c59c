"""A finished evaluation in words: for the terminal, as Markdown, and as plain data."""

import math
import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from maed_unfold.evaluation.claims import VERDICTS, Claim, Finding
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.estimates import Estimate, rate
from maed_unfold.evaluation.plan import Case, StopRule
from maed_unfold.evaluation.scores import COUNTS

Table = list[list[str]]
Cells = dict[tuple[str, str], Estimate]
"""By the case's label and the receiver's key."""
_REPORTS = ("jammed", "overloaded")


class Summary:
    """Each curve's SNR at the target error rates, its gap to the reference, and the verdicts."""

    def __init__(
        self, counts: Counts, claims: Sequence[Claim] = (), reference: str | None = None
    ) -> None:
        self.counts, self.plan, self.reference = counts, counts.plan, reference
        self.claims = [(claim, claim.findings(counts, reference)) for claim in claims]
        self.rate_name = COUNTS[self.plan.trial.main_count]
        self.snrs = {t: self._cells(t, partial(counts.snr, target=t)) for t in self.plan.targets}
        self.gaps = {
            target: {
                (label, name): snr - snrs[label, reference]
                for (label, name), snr in snrs.items()
                if name != reference and (label, reference) in snrs
            }
            for target, snrs in self.snrs.items()
            if reference
        }

    def text(self) -> str:
        parts = []
        if len(self.plan.cases) == 1:
            (case,) = self.plan.cases
            title = f"{self.rate_name}; {case.label} (<: no errors; blank: not simulated)"
            parts.append(f"{title}\n{aligned(self._rate_table(case))}")
        parts += [f"{title}\n{aligned(table)}" for title, table in self._tables()]
        parts += [textwrap.fill(note, 100) for note in self._notes()]
        for says, limits, measured, place, verdict in self._claims_table()[1:]:
            word, *counts = verdict.split(" ", 1)
            heading = " ".join([word.upper(), *counts])
            lines = [f"{heading}: {says}", f"{limits}; measured {measured} ({place})"]
            parts.append(
                "\n    ".join(textwrap.fill(x, 96, subsequent_indent="    ") for x in lines)
            )
        return "\n\n".join(parts)

    def markdown(self) -> str:
        parts = [markdown_table(self._claims_table())] if self.claims else []
        for title, table in self._tables():
            parts += [f"{title}:", markdown_table(table)]
        return "\n\n".join([*parts, *map(_escaped, self._notes())]) + "\n"

    def record(self) -> dict[str, Any]:
        def listed(tables: dict[float, Cells]) -> list[dict[str, Any]]:
            return [
                {"case": case, "receiver": self.plan.label(name), **_plain(cell), "target": target}
                for target, cells in tables.items()
                for (case, name), cell in cells.items()
            ]

        claims = [
            {
                "says": claim.says,
                "verdict": found[0].verdict,
                "findings": [
                    {"place": f.place, "verdict": f.verdict, **_plain(f.estimate)} for f in found
                ],
            }
            for claim, found in self.claims
        ]
        return {
            "target": self.plan.targets[0],
            "snr_db_at_target": listed(self.snrs),
            "reference": self.reference,
            "gap_db_at_target": listed(self.gaps),
            "claims": claims,
        }

    def _cells(self, target: float, estimate: Callable[[Case, str], Estimate]) -> Cells:
        return {
            (case.label, name): estimate(case, name)
            for case in self.plan.cases
            for name in case.curves
            if self.counts.aims_at(case, name, target)
        }

    def _notes(self) -> Iterator[str]:
        """Name the first receiver's hardest case on a grid, and define the measures."""
        first = next(iter(self.plan.entries))
        snrs = self.snrs[self.plan.targets[0]].items()
        needs = {
            label: snr.low if math.isnan(snr.value) else snr.value
            for (label, name), snr in snrs
            if name == first
        }
        if self.plan.trial.is_grid and len(needs) > 1 and max(needs.values()) > -math.inf:
            hardest = "; ".join(key for key, snr in needs.items() if snr == max(needs.values()))
            yield f"The hardest for {self.plan.label(first)}: {hardest}."
        yield "The SNR is that of {snr}. The jammer's strength is {jammer}.".format(
            **self.plan.trial.link.definitions
        )

    def _tables(self) -> Iterator[tuple[str, Table]]:
        for target, snrs in self.snrs.items():
            at = f"at a {self.rate_name} of {_limit(target)}, with 95 % intervals"
            if snrs:
                yield f"SNR in dB {at}", self._table(snrs)
            if gaps := self.gaps.get(target):
                reference = self.plan.label(str(self.reference))
                yield f"dB behind {reference} on the same blocks, {at}", self._table(gaps)
        if self.plan.trial.is_grid:
            yield from self._reports()
            yield from self._comparisons()

    def _reports(self) -> Iterator[tuple[str, Table]]:
        """List what a receiver said of the slots, at the fixed SNRs and where a search ended."""
        for name in self.plan.entries:
            table = [["Case", "SNR dB", "Slots", self.rate_name, *map(str.capitalize, _REPORTS)]]
            for case in (case for case in self.plan.cases if name in case.curves):
                points, planned = self.counts.at(case, name), case.curves[name]
                shown: set[float | None] = {
                    snr for snr, rule in planned.points.items() if rule != StopRule.CURVE
                }
                shown |= {self.counts.nearest(case, name)} if planned.targets else set()
                for snr, point in points.items():
                    if snr in shown and point.keys() >= {*_REPORTS}:
                        main = point[case.trial.main_count]
                        said = (f"{point[report].errors:g}" for report in _REPORTS)
                        failed = spell(rate(main), "rate")
                        table.append([case.label, f"{snr:g}", str(main.blocks), failed, *said])
            if len(table) > 1:
                yield f"Slots that {self.plan.label(name)} reports as jammed or overloaded", table
                return

    def _comparisons(self) -> Iterator[tuple[str, Table]]:
        """Spell out the claims whose measure no other table holds."""
        for claim, found in self.claims:
            is_gap = claim.measure == "gap" and claim.against != self.reference
            is_rate = claim.measure == "rate" and claim.count not in (None, *_REPORTS)
            rows = [[f.place, spell(f.estimate, claim.measure), f.verdict] for f in found]
            rows = [row for row in rows if row[1] != "unresolved"]
            if len(rows) > 1 and (is_gap or is_rate or claim.measure in ("extra_gap", "llr_gain")):
                yield claim.says, [["Where", self._test(claim), "Verdict"], *sorted(rows)]

    def _table(self, cells: Cells) -> Table:
        names = [name for name in self.plan.entries if any(name == key for _, key in cells)]
        table = [["Case", *map(self.plan.label, names)]]
        for label in dict.fromkeys(label for label, _ in cells):
            row = (cells.get((label, name)) for name in names)
            table.append([label, *(spell(cell, "snr") if cell else "" for cell in row)])
        return table

    def _rate_table(self, case: Case) -> Table:
        curves = [self.counts.curve(case, name) for name in case.curves]
        table = [["SNR dB", *map(self.plan.label, case.curves)]]
        for snr in sorted({snr for curve in curves for snr in curve}):
            rates = (_short_rate(rate(curve[snr])) if snr in curve else "" for curve in curves)
            table.append([f"{snr:g}", *rates])
        return table

    def _claims_table(self) -> Table:
        table = [["Claim", "Test", "Measured, at worst", "Where", "Verdict"]]
        for claim, found in self.claims:
            worst = found[0]
            measured = spell(worst.estimate, claim.measure)
            table.append([claim.says, self._test(claim), measured, worst.place, _verdict(found)])
        return table

    def _test(self, claim: Claim) -> str:
        counted = COUNTS[claim.count] if claim.count else self.rate_name
        name = {
            "snr": "SNR in dB",
            "gap": "gap in dB",
            "extra_gap": "growth of the gap in dB",
            "rate": counted,
            "ratio": f"{counted} ratio",
            "rises": "rises",
            "llr_gain": "share of cross-entropy saved",
        }[claim.measure]
        low, high = _limit(claim.at_least), _limit(claim.at_most)
        if math.isinf(claim.at_least) or math.isinf(claim.at_most):
            return f"{name} ≤ {high}" if math.isinf(claim.at_least) else f"{name} ≥ {low}"
        return f"{low} ≤ {name} ≤ {high}"


def _verdict(found: list[Finding]) -> str:
    verdicts = [finding.verdict for finding in found]
    if len(set(verdicts)) == 1:
        return verdicts[0]
    counts = [f"{verdicts.count(v)} {v.removesuffix('s')}" for v in VERDICTS if v in verdicts]
    return f"{verdicts[0]} ({', '.join(counts)})"


def spell(estimate: Estimate, measure: str) -> str:
    """Write `1.20 ± 0.05`, `2.1e-3 (1.8e-3 to 2.5e-3)`, or whatever bounds there are."""
    number = {
        "rate": _rate,
        "ratio": "{:.3g}".format,
        "rises": "{:g}".format,
        "llr_gain": "{:.3f}".format,
    }.get(measure, "{:.2f}".format)
    value, low, high = estimate.value, estimate.low, estimate.high
    has_low, has_high = low > (0 if measure in ("rate", "ratio") else -math.inf), high < math.inf
    if estimate.replicates is not None:
        return f"{number(value)} ± {number(high - value)}"
    if low == high:
        return number(value)
    if measure == "rises" and high < math.inf:
        return f"{number(low)} to {number(high)}"
    if has_low and has_high:
        bounds = f"{number(low)} to {number(high)}"
    elif has_low or has_high:
        bounds = f"> {number(low)}" if has_low else f"< {number(high)}"
    else:
        bounds = "unresolved"
    return bounds if math.isnan(value) else f"{number(value)} ({bounds})"


def _short_rate(estimate: Estimate) -> str:
    return f"<{estimate.high:.1e}" if math.isnan(estimate.value) else f"{estimate.value:.2e}"


def _rate(value: float) -> str:
    return f"{value:#.2g}" if value >= 0.01 else f"{value:.1e}".replace("e-0", "e-")


def _limit(value: float) -> str:
    return _rate(value).replace(".0e", "e") if 0 < value < 0.01 else f"{value:g}"


def _plain(estimate: Estimate) -> dict[str, float | None]:
    fields = {"value": estimate.value, "low": estimate.low, "high": estimate.high}
    return {key: value if math.isfinite(value) else None for key, value in fields.items()}


def aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in table)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _escaped(text: str) -> str:
    return re.sub(r"([\\|*`$\[]|<(?! ))", r"\\\1", text)


def markdown_table(table: Table) -> str:
    rows = [list(map(_escaped, row)) for row in table]
    rows.insert(1, ["---"] * len(table[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
