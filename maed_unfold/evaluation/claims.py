"""Claims that an experiment declares, and the verdicts that its results give them."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation import estimates
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.plan import Case, Plan, as_list
from maed_unfold.evaluation.results import Results
from maed_unfold.evaluation.scores import COUNTS, LOSSES, UNSCALED_LOSS

MEASURES = ("gap", "rate", "ratio", "rises", "llr_gain")
VERDICTS = ("fails", "undecided", "holds")
_CALIBRATED_BERS = (1e-4, 1e-2)


class Finding(NamedTuple):
    """A claim's measure at one of the places that it speaks of."""

    place: str
    estimate: Estimate
    verdict: str


@dataclass(frozen=True)
class Claim:
    """That a `measure` of the receiver `of` lies within limits, in every case `where` selects."""

    says: str
    measure: str
    of: str
    where: dict[str, Any] = field(default_factory=dict)
    against: dict[str, Any] | None = None  # the receiver and settings that the reference changes
    count: str | None = None
    snr_db: list[float] = field(default_factory=list)
    at_least: float = -math.inf
    at_most: float = math.inf

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise unknown("measure", self.measure, MEASURES)
        if self.count not in (None, *COUNTS):
            raise unknown("count", self.count, COUNTS)
        needs = {
            "at_least or at_most": math.isinf(self.at_least) and math.isinf(self.at_most),
            "against": self.measure in ("gap", "ratio") and not self.against,
            "snr_db": self.measure in ("rate", "ratio") and not self.snr_db,
        }
        for key, is_missing in needs.items():
            if is_missing:
                raise InputError(f"The claim '{self.says}' needs {key}.")

    def judge(self, estimate: Estimate) -> str:
        """It holds if the whole interval is within the limits, and fails if none of it is."""
        if self.at_least <= estimate.low and estimate.high <= self.at_most:
            return "holds"
        outside = estimate.high < self.at_least or estimate.low > self.at_most
        return "fails" if outside else "undecided"

    def findings(self, results: Results) -> list[Finding]:
        """Measure the claim everywhere, and put the finding that speaks most against it first."""
        found = [
            Finding(place, estimate, self.judge(estimate))
            for case in results.plan.select(self.where)
            for place, estimate in self._measure(results, case)
        ]

        def slack(finding: Finding) -> tuple[int, float]:
            estimate = finding.estimate
            below = estimate.low - self.at_least if self.at_least > -math.inf else math.inf
            above = self.at_most - estimate.high if self.at_most < math.inf else math.inf
            return VERDICTS.index(finding.verdict), min(below, above)

        return sorted(found, key=slack)

    def references(self, plan: Plan, case: Case) -> Iterator[tuple[Case, str]]:
        """Yield each case and receiver to compare with: as near to `case` as `against` allows."""
        changes = {"receiver": self.of, **(self.against or {})}
        for values in itertools.product(*map(as_list, changes.values())):
            wanted = dict(zip(changes, values, strict=True))
            name, candidates = wanted.pop("receiver"), plan.select(wanted)
            if not candidates:
                raise InputError(f"The claim '{self.says}' is against {wanted}, which no case has.")
            nearest = min(candidates, key=lambda other: _distance(case, other))
            if nearest is not case or name != self.of:
                yield nearest, name

    def _measure(self, results: Results, case: Case) -> Iterator[tuple[str, Estimate]]:
        plan, curve = results.plan, results.curve(case, self.of, self.count)
        if self.measure == "rises":
            yield case.label, estimates.count_rises(curve)
        elif self.measure == "llr_gain":
            yield from self._llr_gains(results, case)
        elif self.measure == "rate":
            for snr in self.snr_db:
                estimate = estimates.rate(curve[snr]) if snr in curve else Estimate()
                yield _at(case.label, snr), estimate
        else:
            for other, name in self.references(plan, case):
                reference = results.curve(other, name, self.count)
                place = case.label if other is case else f"{case.label} against {other.label}"
                if (
                    len(as_list((self.against or {}).get("receiver"))) > 1
                    and name in plan.contenders
                ):
                    place += f", {plan.contenders[name].label}"
                if self.measure == "gap":
                    ours, theirs = (estimates.snr_at(c, plan.target) for c in (curve, reference))
                    yield place, ours - theirs
                for snr in self.snr_db if self.measure == "ratio" else ():
                    both = snr in curve and snr in reference
                    estimate = estimates.ratio(curve[snr], reference[snr]) if both else Estimate()
                    yield _at(place, snr), estimate

    def _llr_gains(self, results: Results, case: Case) -> list[tuple[str, Estimate]]:
        low, high = _CALIBRATED_BERS
        gains = [
            (
                _at(case.label, snr),
                estimates.best_saving(point[UNSCALED_LOSS], [point[loss] for loss in LOSSES]),
            )
            for snr, point in results.at(case, self.of).items()
            if UNSCALED_LOSS in point and low <= point["bit"].rate <= high
        ]
        return gains or [(case.label, Estimate())]


def _distance(first: Case, second: Case) -> int:
    return sum(second.settings.get(key) != value for key, value in first.settings.items())


def _at(place: str, snr: float) -> str:
    return f"{place}, SNR {snr:g} dB"
