"""What an evaluation simulates: cases, receivers, SNRs, and when to stop."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation.tally import Tally
from maed_unfold.link.simulator import Link
from maed_unfold.receivers.base import Receiver

# Eight blocks of the default size: enough for a CPU, and little to waste when a point stops.
_BATCH_SAMPLES = 8 * 128 * 160
_LARGEST_BATCH = 128

_ALWAYS_SHOWN = ("jammer", "jammer.energy_db", "jammer.power_db")
_SPELLING = {
    "jammer": "{} jammer",
    "jammer.energy_db": "ρE = {} dB",
    "jammer.power_db": "ρP = {} dB",
    "jammer.antennas": "I = {}",
    "link.antennas": "B = {}",
    "link.users": "U = {}",
    "link.pilot_slots": "T = {}",
    "link.data_slots": "D = {}",
    "pilots": "{} pilots",
    "channel": "{} channel",
}
_SPECIAL_SPELLING = {
    ("jammer", "none"): "no jammer",
    ("jammer", "data_dependent"): "data-dependent jammer",
    ("pilots", "hadamard"): "Hadamard pilots",
    ("jammer.pauses", True): "pausing",
    ("jammer.pauses", False): "not pausing",
}


class Duty(IntEnum):
    """How much a point must be simulated."""

    CURVE = 0  # until it has enough errors, and not at all once its curve has ended
    FLOOR = 1  # until it has enough errors
    CAP = 2  # up to the cap


@dataclass(frozen=True)
class Budget:
    """When a point, and a curve, has been simulated enough. conf/budget/ explains the fields."""

    errors: int
    error_blocks: int
    relative_error: float
    max_bits: int
    resolution: float
    max_blocks: int | None = None
    batch_blocks: int | None = None

    def is_met(self, tally: Tally) -> bool:
        return (
            tally.errors >= self.errors
            and tally.error_blocks >= self.error_blocks
            and tally.standard_error <= self.relative_error * tally.rate
        )

    def ends_curve(self, tally: Tally, link: Link) -> bool:
        # A cap above the budget's own resolves lower rates.
        finer = min(1, self.max_bits / (self.cap(link) * bits_per_block(link)))
        return tally.rate < self.resolution * finer

    def cap(self, link: Link) -> int:
        """Return the most blocks that a point may take."""
        return self.max_blocks or max(2, math.ceil(self.max_bits / bits_per_block(link)))

    def batch(self, link: Link) -> int:
        """Return how many blocks are drawn at a time, from one seed."""
        fitting = _BATCH_SAMPLES // (link.antennas * link.slots)
        return self.batch_blocks or min(max(fitting, 1), _LARGEST_BATCH)


@dataclass(frozen=True)
class Contender:
    """A receiver in a comparison."""

    label: str
    receiver: Receiver
    source: dict[str, Any]  # its config, and which weights it has


@dataclass
class Case:
    """A link, and the points to simulate on it."""

    settings: dict[str, Any]  # by dotted key; a group's own key holds the option's name
    link: Link
    duties: dict[str, dict[float, Duty]] = field(default_factory=dict)  # by receiver and SNR
    calibrated: set[str] = field(default_factory=set)  # receivers whose LLRs are scored
    shown: dict[str, Any] = field(default_factory=dict)  # the settings that its label names
    label: str = ""

    @property
    def snrs(self) -> list[float]:
        return sorted({snr for duties in self.duties.values() for snr in duties})


@dataclass(frozen=True)
class Plan:
    """Everything that decides the counts."""

    cases: list[Case]
    contenders: dict[str, Contender]
    budget: Budget
    seed: int
    code_rate: float | None = None

    @property
    def main_count(self) -> str:
        """The count that curves show, and end by."""
        return "bit" if self.code_rate is None else "codeword"

    @property
    def target(self) -> float:
        """The error rate at which SNRs are compared: the paper's, or the one that 5G aims at."""
        return 1e-3 if self.code_rate is None else 0.1

    def select(self, where: Any) -> list[Case]:
        """Return the cases with these settings. A list allows any of its values."""
        if not isinstance(where, dict):
            raise InputError(f"Select cases with a mapping such as {{jammer: pilot}}, not {where}.")
        self.check_keys(where)
        return [
            case
            for case in self.cases
            if all(case.settings.get(key) in as_list(value) for key, value in where.items())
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
                "snr_db": {
                    name: {
                        duty.name.lower(): [snr for snr in sorted(duties) if duties[snr] == duty]
                        for duty in sorted(set(duties.values()))
                    }
                    for name, duties in case.duties.items()
                },
            }
            for case in self.cases
        }
        return {
            "seed": self.seed,
            "budget": vars(self.budget),
            "code_rate": self.code_rate,
            "receivers": {name: contender.source for name, contender in self.contenders.items()},
            "cases": cases,
        }


def label_cases(cases: list[Case]) -> None:
    """Let each label name the jammer, what varies in the link, and what else tells cases apart."""
    keys = dict.fromkeys([*_SPELLING, *(key for case in cases for key in case.settings)])
    for key in keys:
        if key in _SPELLING:
            usual = "1" if key == "jammer.antennas" else str(cases[0].settings.get(key))
            values = {str(case.settings[key]) for case in cases if key in case.settings}
            is_shown = key in _ALWAYS_SHOWN or values != {usual}
        else:
            labels = {case.label for case in cases}
            is_shown = len({(c.label, str(c.settings.get(key))) for c in cases}) > len(labels)
        for case in cases:
            if is_shown and case.settings.get(key) is not None:
                case.shown[key] = case.settings[key]
                case.label = describe(case.shown)


def describe(settings: dict[str, Any]) -> str:
    """Spell settings for a person, as in `pilot jammer, ρP = 0 dB, I = 2`."""
    words = []
    for key, value in settings.items():
        special = _SPECIAL_SPELLING.get((key, value)) if isinstance(value, str | bool) else None
        text = f"{value:g}" if isinstance(value, float) else value
        words.append(special or _SPELLING.get(key, f"{key} = {{}}").format(text))
    return ", ".join(words)


def bits_per_block(link: Link) -> int:
    return link.users * link.data_slots * link.constellation.bits_per_symbol


def as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
