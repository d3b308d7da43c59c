"""A finished evaluation in words: for the terminal, as Markdown, and as plain data."""

import math
import re
import textwrap
from typing import Any

from maed_unfold.evaluation.claims import VERDICTS, Claim, Finding
from maed_unfold.evaluation.estimates import Estimate, rate, snr_at
from maed_unfold.evaluation.plan import Case
from maed_unfold.evaluation.results import Results

Table = list[list[str]]


class Summary:
    """Each curve's SNR at the target error rate, and each claim's findings."""

    def __init__(self, results: Results, claims: list[Claim]) -> None:
        self.results, self.plan = results, results.plan
        self.claims = [(claim, claim.findings(results)) for claim in claims]
        self.snrs = {
            (case.label, name): snr_at(results.curve(case, name), self.plan.target)
            for case in self.plan.cases
            for name in case.duties
        }
        self.rate_name = "BER" if self.plan.code_rate is None else "codeword error rate"
        self.snr_title = f"SNR in dB at a {self.rate_name} of {_limit(self.plan.target)}"

    def text(self) -> str:
        parts = []
        if len(self.plan.cases) == 1:
            (case,) = self.plan.cases
            title = f"{self.rate_name}; {case.label} (<: no errors; blank: not simulated)"
            parts.append(f"{title}\n{aligned(self._rate_table(case))}")
        parts.append(f"{self.snr_title}, with 95 % intervals\n{aligned(self._snr_table())}")
        for says, limits, measured, place, verdict in self._claims_table()[1:]:
            word, *counts = verdict.split(" ", 1)
            heading = " ".join([word.upper(), *counts])
            lines = [f"{heading}: {says}", f"{limits}; measured {measured} ({place})"]
            parts.append(
                "\n    ".join(textwrap.fill(x, 96, subsequent_indent="    ") for x in lines)
            )
        return "\n\n".join(parts)

    def markdown(self) -> str:
        parts = [_markdown(self._claims_table())] if self.claims else []
        parts += [f"{self.snr_title}, with 95 % intervals:", _markdown(self._snr_table())]
        return "\n\n".join(parts) + "\n"

    def record(self) -> dict[str, Any]:
        snrs = [
            {"case": case, "receiver": self.plan.contenders[name].label, **_plain(estimate)}
            for (case, name), estimate in self.snrs.items()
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
        return {"target": self.plan.target, "snr_db_at_target": snrs, "claims": claims}

    def _rate_table(self, case: Case) -> Table:
        curves = [self.results.curve(case, name) for name in case.duties]
        table = [["SNR dB", *(self.plan.contenders[name].label for name in case.duties)]]
        for snr in case.snrs:
            rates = [rate(curve[snr]) if snr in curve else None for curve in curves]
            if any(rates):
                table.append([f"{snr:g}", *(_short_rate(r) if r else "" for r in rates)])
        return table

    def _snr_table(self) -> Table:
        contenders = self.plan.contenders
        table = [["Case", *(contender.label for contender in contenders.values())]]
        for case in self.plan.cases:
            cells = (self.snrs.get((case.label, name)) for name in contenders)
            table.append([case.label, *(_spell(cell, "snr") if cell else "" for cell in cells)])
        return table

    def _claims_table(self) -> Table:
        table = [["Claim", "Test", "Measured, at worst", "Where", "Verdict"]]
        for claim, found in self.claims:
            worst = found[0]
            measured = _spell(worst.estimate, claim.measure)
            table.append([claim.says, self._test(claim), measured, worst.place, _verdict(found)])
        return table

    def _test(self, claim: Claim) -> str:
        counted = self.rate_name if claim.count is None else _COUNT_NAMES[claim.count]
        name = {
            "gap": "gap in dB",
            "rate": counted,
            "ratio": f"{counted} ratio",
            "rises": "rises",
            "llr_gain": "share of cross-entropy saved",
        }[claim.measure]
        low, high = _limit(claim.at_least), _limit(claim.at_most)
        if math.isinf(claim.at_least) or math.isinf(claim.at_most):
            return f"{name} ≤ {high}" if math.isinf(claim.at_least) else f"{name} ≥ {low}"
        return f"{low} ≤ {name} ≤ {high}"


_COUNT_NAMES = {
    "bit": "BER",
    "codeword": "codeword error rate",
    "impersonated": "impersonated user's BER",
    "others": "other users' BER",
    "rank": "share of blocks with a wrong rank",
    "unsaturated": "share of blocks not flagged",
}


def _verdict(found: list[Finding]) -> str:
    verdicts = [finding.verdict for finding in found]
    if len(set(verdicts)) == 1:
        return verdicts[0]
    counts = [f"{verdicts.count(v)} {v.removesuffix('s')}" for v in VERDICTS if v in verdicts]
    return f"{verdicts[0]} ({', '.join(counts)})"


def _spell(estimate: Estimate, measure: str) -> str:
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


def _markdown(table: Table) -> str:
    rows = [[re.sub(r"([\\|*`$\[]|<(?! ))", r"\\\1", cell) for cell in row] for row in table]
    rows.insert(1, ["---"] * len(table[0]))
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
