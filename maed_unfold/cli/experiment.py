"""Reads the `experiment` of a config into sweeps, claims and panels."""

import itertools
from collections.abc import Iterator
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

from maed_unfold.cli.attacked import Attacker, AttackKeys
from maed_unfold.cli.cases import GridLinkBuilder, LinkBuilder
from maed_unfold.errors import InputError, misspelt
from maed_unfold.evaluation import Claim, Panel, Sweep
from maed_unfold.evaluation.plan import as_list
from maed_unfold.evaluation.planning import MAX_CASES
from maed_unfold.files.run_record import flatten
from maed_unfold.snrs import snr_points

T = TypeVar("T")
_SNR_KEYS = ("snr_db", "floor_snr_db", "cap_snr_db")


@dataclass(frozen=True)
class Experiment:
    """docs/experiments.md explains the keys."""

    name: str | None = None
    title: str | None = None
    receivers: Any = None
    reference: str | None = None
    snr_db: Any = None
    floor_snr_db: Any = None
    cap_snr_db: Any = None
    targets: Any = None
    step_db: float = 1
    effort: float = 1
    end_below: float = 0
    cases: Any = ({},)
    panels: Any = None
    claims: Any = ()

    def sweeps(
        self,
        links: LinkBuilder | GridLinkBuilder,
        constellation: str,
        added: list[str],
        attacker: Attacker | None = None,
    ) -> Iterator[Sweep]:
        """Multiply out each entry's lists. The receivers that a user `added` run in all cases."""
        for entry in as_list(self.cases):
            entry = _mapping("A case", entry)
            own: dict[str, Any] = {
                key: _snrs(entry.pop(key, getattr(self, key)), constellation) for key in _SNR_KEYS
            }
            own |= {key: entry.pop(key, getattr(self, key)) for key in ("targets", "step_db")}
            own |= {key: entry.pop(key) for key in ("label", "effort") if key in entry}
            if "receivers" in entry:
                own["receivers"] = [*as_list(entry.pop("receivers")), *added]
            attack = read(AttackKeys, "attack", entry.pop("attack")) if "attack" in entry else None
            changes = dict(flatten(entry))
            choices = itertools.product(*map(as_list, changes.values()))
            for values in itertools.islice(choices, MAX_CASES + 1):
                chosen = dict(zip(changes, values, strict=True))
                link, settings = links.build(chosen)
                sweep = Sweep(link, settings=settings, **own)
                if not attack:
                    yield sweep
                elif attacker:
                    yield from attacker.sweeps(sweep, links.build(chosen, "training")[0], attack)
                else:
                    raise InputError("This kind of experiment takes no attack in its cases.")

    def read_claims(self, constellation: str) -> Iterator[Claim]:
        for entry in as_list(self.claims):
            snrs = _snrs(_mapping("claim", entry).get("snr_db"), constellation)
            yield read(Claim, "claim", entry | {"snr_db": snrs or ()})

    def read_panels(self) -> list[Panel] | None:
        listed = None if self.panels is None else as_list(self.panels)
        return listed and [read(Panel, "panel", entry) for entry in listed]


def read(kind: type[T], name: str, value: Any) -> T:
    """Build a dataclass from a mapping, and name a key that is unknown or missing."""
    known = {field.name: field for field in fields(kind)}  # type: ignore[arg-type]
    for key in _mapping(name, value).keys() - known.keys():
        raise misspelt(f"{name}.{key}", [f"{name}.{other}" for other in known])
    for key, field in known.items():
        if key not in value and field.default is field.default_factory is MISSING:
            raise InputError(f"The {name} {value} needs {key}.")
    return kind(**value)


def _snrs(snrs: Any, constellation: str) -> list[float] | None:
    """Read SNRs, which an experiment may give for each constellation."""
    if isinstance(snrs, dict):
        if constellation not in snrs:
            raise InputError(f"The experiment has SNRs for {', '.join(snrs)}, not {constellation}.")
        snrs = snrs[constellation]
    return snrs if snrs in (None, []) else snr_points(snrs)


def _mapping(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must hold 'key: value' pairs, not {value!r}.")
    return dict(value)
