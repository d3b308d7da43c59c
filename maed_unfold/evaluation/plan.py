"""What an evaluation simulates: receivers, links, SNRs, and what is drawn of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from torch import nn

from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation.budget import Budget
from maed_unfold.evaluation.trials import Trial


@dataclass(frozen=True)
class Entry:
    """A receiver in a comparison, where its name alone does not say enough.

    Args:
        receiver: The receiver.
        label: Its name in tables and plots. None takes its key.
        feedback: Whether a grid receiver on a PUSCH link hears from the decoder.
        source: Plain data that identify it in stored results. None takes its attributes and a
            fingerprint of its weights.
        effort: A factor on the budget's cap, as for a slow baseline.
    """

    receiver: nn.Module
    label: str | None = None
    feedback: bool = True
    source: dict[str, Any] | None = None
    effort: float = 1


@dataclass(frozen=True)
class Sweep:
    """A link, and the points to simulate on it. Sweeps of the same link add up to one case.

    Args:
        link: A `Link`, `GridLink` or `PUSCHLink`.
        snr_db: The curve's SNRs. With neither these nor `targets`, a flat link takes a range for
            its constellation, and a grid link searches for its usual target.
        floor_snr_db: SNRs that are simulated even after the curve has ended.
        cap_snr_db: SNRs that are simulated up to the cap, however many errors come.
        targets: Error rates whose SNR is searched for.
        step_db: How far apart the two SNRs are on which a search ends.
        effort: A factor on the budget's cap.
        receivers: The keys of the receivers that run. None is all of them.
        label: The case's name, in which `{key}` stands for a setting. None spells the settings
            that tell it from the others.
        settings: What claims and panels select the case by, as in `{"jammer": "pilot"}`. None
            takes the link's attributes.
    """

    link: Any
    snr_db: float | Iterable[float] | None = None
    floor_snr_db: float | Iterable[float] = ()
    cap_snr_db: float | Iterable[float] = ()
    targets: float | Iterable[float] | None = None
    step_db: float = 1
    effort: float = 1
    receivers: Sequence[str] | None = None
    label: str | None = None
    settings: dict[str, Any] | None = None


@dataclass(frozen=True)
class Panel:
    """A part of the figure.

    Args:
        where: Selects its cases by their settings. A list allows any of its values.
        each: Settings for each of whose values there is a panel of its own.
        title: Its heading. None spells the settings that its cases share.
        show: `curves`; or, with a row for each case, the `snr` at the target, the `gap` to the
            reference, or the share of `error_blocks` at the highest SNR.
        receivers: The keys of the receivers that it shows. None is all of them.
        along: A setting, such as `jammer.energy_db`, against which `snr` is drawn as lines.
    """

    where: Mapping[str, Any] = field(default_factory=dict)
    each: str | Sequence[str] = ()
    title: str | None = None
    show: str = "curves"
    receivers: Sequence[str] | None = None
    along: str | None = None


class StopRule(IntEnum):
    """How far a point is simulated."""

    CURVE = 0  # until it has enough errors, and not at all once its curve has ended
    FLOOR = 1  # until it has enough errors
    CAP = 2  # up to the cap


@dataclass
class CurvePlan:
    """What is simulated of one receiver in one case."""

    points: dict[float, StopRule] = field(default_factory=dict)
    targets: list[float] = field(default_factory=list)
    step_db: float = 1
    effort: float = 1

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {
            rule.name.lower(): [snr for snr in sorted(self.points) if self.points[snr] == rule]
            for rule in sorted(set(self.points.values()))
        }
        if self.targets:
            record |= {"targets": self.targets, "step_db": self.step_db}
        return record | ({"effort": self.effort} if self.effort != 1 else {})


@dataclass(eq=False)
class Case:
    """A link, and the curves to simulate on it."""

    settings: dict[str, Any]  # by dotted key; a group's own key holds the option's name
    trial: Trial
    curves: dict[str, CurvePlan] = field(default_factory=dict)  # by receiver
    calibrated: set[str] = field(default_factory=set)  # receivers whose LLRs are scored
    shown: dict[str, Any] = field(default_factory=dict)  # the settings that tell it apart
    label: str = ""

    @property
    def snrs(self) -> list[float]:
        """The SNRs that are fixed beforehand."""
        return sorted({snr for curve in self.curves.values() for snr in curve.points})


@dataclass
class Plan:
    """Everything that decides the counts."""

    cases: list[Case]
    entries: dict[str, Entry]
    budget: Budget
    seed: int
    decoder: str | None = None  # of a coded flat link
    fingerprints: dict[str, dict[str, str]] = field(default_factory=dict)  # of each of its parts

    @property
    def trial(self) -> Trial:
        """One that stands for all, as the cases' links are of one kind."""
        return self.cases[0].trial

    @property
    def targets(self) -> list[float]:
        """The error rates at which SNRs are compared, highest first."""
        curves = (curve for case in self.cases for curve in case.curves.values())
        searched = {target for curve in curves for target in curve.targets}
        return sorted(searched, reverse=True) or [self.trial.target]

    def label(self, name: str) -> str:
        return self.entries[name].label or name

    def select(self, where: Any) -> list[Case]:
        """Return the cases with these settings. A list allows any of its values."""
        if not isinstance(where, Mapping):
            raise InputError(f"Select cases with a mapping such as {{jammer: pilot}}, not {where}.")
        self.check_keys(where.keys() - {"label"})
        return [
            case
            for case in self.cases
            if all(
                (case.label if key == "label" else case.settings.get(key)) in as_list(value)
                for key, value in where.items()
            )
        ]

    def check_keys(self, keys: Iterable[str]) -> None:
        known = {key for case in self.cases for key in case.settings}
        for key in keys:
            if key not in known:
                raise unknown("setting", key, known)

    def record(self) -> dict[str, Any]:
        """Return the plan as plain data. Runs with equal records give equal counts."""
        cases = {
            case.label: {
                "settings": case.settings,
                "calibrated": sorted(case.calibrated),
                "snr_db": {name: curve.record() for name, curve in case.curves.items()},
            }
            for case in self.cases
        }
        # On a flat link these either do nothing, or show in the cases' SNRs.
        idle = () if self.trial.is_grid else ("slots", "snr_points", "cases")
        return {
            "seed": self.seed,
            "budget": {key: value for key, value in vars(self.budget).items() if key not in idle},
            "code_rate": self.trial.code_rate,
            "decoder": self.decoder,
            "receivers": {name: entry.source for name, entry in self.entries.items()},
            "cases": cases,
        }


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
