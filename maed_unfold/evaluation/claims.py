"""Claims that an experiment declares, and the verdicts that its results give them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from maed_unfold.errors import InputError, check_number, unknown
from maed_unfold.evaluation import estimates
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.plan import Case, Plan, as_list
from maed_unfold.evaluation.planning import check_receivers
from maed_unfold.evaluation.scores import COUNTS, LOSSES, UNSCALED_LOSS

MEASURES = ("snr", "gap", "extra_gap", "rate", "ratio", "rises", "llr_gain")
VERDICTS = ("fails", "undecided", "holds")
# Where LLRs matter: a flat link's waterfall, and a grid link's, which is coded.
_CALIBRATED_RATES = {"bit": (1e-4, 1e-2), "transport_block": (1e-2, 0.5)}
_CALIBRATED_BLOCKS = 16


class Finding(NamedTuple):
    """A claim's measure at one of the places that it speaks of."""

    place: str
    estimate: Estimate
    verdict: str


class Reference(NamedTuple):
    case: Case
    name: str
    target: float | None


@dataclass(frozen=True)
class Claim:
    """That a measure lies within limits, in every case that the claim selects.

    Args:
        says: The claim in words.
        measure: `snr`, `gap`, `extra_gap`, `rate`, `ratio`, `rises` or `llr_gain`.
        of: The key of the receiver that it is about.
        where: Selects cases by their settings. A list allows any of its values.
        against: The key of the receiver to compare with, or a mapping of what changes: the
            `receiver`, the `target` or settings.
        count: What is counted, in place of the link's main count.
        snr_db: Where a `rate` or `ratio` is taken.
        target: The error rate at which SNRs are taken. None is the highest of the evaluation.
        at_least: The lower limit.
        at_most: The upper limit.
    """

    says: str
    measure: str
    of: str
    where: Mapping[str, Any] = field(default_factory=dict)
    against: str | Mapping[str, Any] | None = None
    count: str | None = None
    snr_db: float | Sequence[float] = ()
    target: float | None = None
    at_least: float = -math.inf
    at_most: float = math.inf

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise unknown("measure", self.measure, MEASURES)
        if self.count not in (None, *COUNTS):
            raise unknown("count", self.count, COUNTS)
        if self.count == "error_blocks" and self.measure != "rate":
            raise InputError(f"The claim '{self.says}' can take only the rate of error_blocks.")
        for key in ("at_least", "at_most"):
            object.__setattr__(self, key, check_number(key, getattr(self, key)))
        if self.target is not None:
            object.__setattr__(self, "target", check_number("target", self.target, 1e-9, 0.9))
        needs = {
            "at_least or at_most": math.isinf(self.at_least) and math.isinf(self.at_most),
            "against": self.measure in ("gap", "extra_gap", "ratio") and not self.against,
            "snr_db": self.measure in ("rate", "ratio") and not as_list(self.snr_db),
        }
        for key, is_missing in needs.items():
            if is_missing:
                raise InputError(f"The claim '{self.says}' needs {key}.")

    @property
    def changes(self) -> dict[str, Any]:
        """What the reference has in place of the claim's own receiver, target and settings."""
        against = {} if self.against is None else self.against
        given = against if isinstance(against, Mapping) else {"receiver": against}
        return {"receiver": self.of, "target": self.target, **given}

    def enter(self, plan: Plan, known: Iterable[str], reference: str | None) -> bool:
        """Check the claim, and have the plan count what it needs.

        Return False for one about another constellation, or the own cases of an absent receiver.
        """
        check_receivers([self.of, *as_list(self.changes["receiver"])], known)
        if self.measure == "extra_gap" and reference is None:
            raise InputError(f"The claim '{self.says}' needs a reference receiver.")
        cases = plan.select(self.where)
        if not cases and ("constellation" in self.where or self.of not in plan.entries):
            return False
        if not cases or (self.against and not [r for c in cases for r in self._others(plan, c)]):
            raise InputError(
                f"The claim '{self.says}' selects no case, or nothing to compare with."
            )
        for case in cases if self.measure == "llr_gain" else ():
            case.calibrated.add(self.of)
        return True

    def judge(self, estimate: Estimate) -> str:
        return verdict_of(estimate, self.at_least, self.at_most)

    def findings(self, counts: Counts, reference: str | None = None) -> list[Finding]:
        """Measure the claim everywhere, and put the finding that speaks most against it first."""
        found = [
            Finding(place, estimate, self.judge(estimate))
            for case in counts.plan.select(self.where)
            for place, estimate in self._measure(counts, case, reference)
        ]

        def slack(finding: Finding) -> tuple[int, float]:
            estimate = finding.estimate
            below = estimate.low - self.at_least if self.at_least > -math.inf else math.inf
            above = self.at_most - estimate.high if self.at_most < math.inf else math.inf
            return VERDICTS.index(finding.verdict), min(below, above)

        return sorted(found, key=slack)

    def _others(self, plan: Plan, case: Case) -> Iterator[Reference]:
        """Yield what to compare with: as near to `case` as `against` allows."""
        changes = self.changes
        for values in itertools.product(*map(as_list, changes.values())):
            wanted = dict(zip(changes, values, strict=True))
            name, target = wanted.pop("receiver"), wanted.pop("target")
            candidates = plan.select(wanted)
            if not candidates:
                raise InputError(f"The claim '{self.says}' is against {wanted}, which no case has.")
            nearest = min(candidates, key=lambda other: _distance(case, other))
            if nearest is not case or (name, target) != (self.of, self.target):
                yield Reference(nearest, name, target)

    def _measure(
        self, counts: Counts, case: Case, reference: str | None
    ) -> Iterator[tuple[str, Estimate]]:
        curve = counts.curve(case, self.of, self.count)
        if self.measure == "snr":
            yield case.label, counts.snr(case, self.of, self.target, self.count)
        elif self.measure == "rises":
            yield case.label, estimates.count_rises(curve)
        elif self.measure == "llr_gain":
            yield from self._llr_gains(counts, case)
        elif self.measure == "rate":
            for snr in as_list(self.snr_db):
                estimate = estimates.rate(curve[snr]) if snr in curve else Estimate()
                yield _at(case.label, snr), estimate
        else:
            for other in self._others(counts.plan, case):
                yield from self._compare(counts, case, other, reference)

    def _compare(
        self, counts: Counts, case: Case, other: Reference, reference: str | None
    ) -> Iterator[tuple[str, Estimate]]:
        place = case.label if other.case is case else f"{case.label} against {other.case.label}"
        if len(as_list(self.changes["receiver"])) > 1 and other.name in counts.plan.entries:
            place += f", {counts.plan.label(other.name)}"
        if self.measure == "gap":
            ours = counts.snr(case, self.of, self.target, self.count)
            yield place, ours - counts.snr(*other, self.count)
        elif self.measure == "extra_gap":
            ours = counts.gap(case, self.of, str(reference), self.target)
            yield place, ours - counts.gap(other.case, other.name, str(reference), other.target)
        else:
            first = counts.curve(case, self.of, self.count)
            second = counts.curve(other.case, other.name, self.count)
            for snr in as_list(self.snr_db):
                both = snr in first and snr in second
                estimate = estimates.ratio(first[snr], second[snr]) if both else Estimate()
                yield _at(place, snr), estimate

    def _llr_gains(self, counts: Counts, case: Case) -> list[tuple[str, Estimate]]:
        count = "transport_block" if case.trial.main_count == "transport_block" else "bit"
        low, high = _CALIBRATED_RATES[count]
        # A search's brief probes tell nothing.
        fewest = _CALIBRATED_BLOCKS if case.trial.is_grid else 0
        gains = [
            (
                _at(case.label, snr),
                estimates.best_saving(point[UNSCALED_LOSS], [point[loss] for loss in LOSSES]),
            )
            for snr, point in counts.at(case, self.of).items()
            if UNSCALED_LOSS in point
            and low <= point[count].rate <= high
            and point[count].blocks >= fewest
        ]
        return gains or [(case.label, Estimate())]


def verdict_of(estimate: Estimate, at_least: float, at_most: float) -> str:
    """A claim holds if the whole interval is within its limits, and fails if none of it is."""
    if estimate.low == -math.inf and estimate.high == math.inf:
        return "undecided"
    if at_least <= estimate.low and estimate.high <= at_most:
        return "holds"
    return "fails" if estimate.high < at_least or estimate.low > at_most else "undecided"


def _distance(first: Case, second: Case) -> int:
    return sum(second.settings.get(key) != value for key, value in first.settings.items())


def _at(place: str, snr: float) -> str:
    return f"{place}, SNR {snr:g} dB"
