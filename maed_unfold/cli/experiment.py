"""Turns the config of an evaluation into its plan, claims and panels."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from omegaconf import DictConfig

from maed_unfold.cli.cases import CaseBuilder
from maed_unfold.cli.config import flatten, misspelt, plain, snr_points
from maed_unfold.cli.contenders import build_contenders, read_entry
from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.evaluation.claims import Claim
from maed_unfold.evaluation.figures import Panel
from maed_unfold.evaluation.plan import Budget, Case, Duty, Plan, as_list, label_cases
from maed_unfold.files.checkpoints import Checkpoint

MAX_CASES = 1000
MAX_PANELS = 48
MAX_BLOCKS = 10**12
MAX_BATCH_SAMPLES = 2**28

_GRIDS = {"snr_db": Duty.CURVE, "floor_snr_db": Duty.FLOOR, "cap_snr_db": Duty.CAP}
_DEFAULTS: dict[str, Any] = {
    "name": None,
    "title": None,
    "receivers": ["maed", "lmmse", "genie_pos", "jl_simo"],
    "snr_db": {"qpsk": "-2:1:20", "16qam": "4:1:26", "64qam": "10:1:32"},
    "floor_snr_db": None,
    "cap_snr_db": None,
    "effort": 1,
    "end_below": 0,
    "cases": [{}],
    "panels": None,
    "claims": [],
}


@dataclass(frozen=True)
class Experiment:
    title: str
    plan: Plan
    claims: list[Claim]
    panels: list[Panel]
    floors: list[float]


def build_experiment(config: DictConfig, given: dict[str, Checkpoint]) -> Experiment:
    """Check and build everything, so that a mistake shows before the simulation starts."""
    declared = _mapping("experiment", plain(config.get("experiment", {})), _DEFAULTS)
    spec, constellation = _DEFAULTS | declared, config.constellation.name
    entries = as_list(spec["receivers"])
    if "receivers" not in declared and not given:
        entries = ["so_maed", *entries]
    known = [read_entry(entry)[0] for entry in entries]
    if config.receivers is not None:
        typed = as_list(plain(config.receivers))
        by_id = dict(zip(known, entries, strict=True))
        entries = [by_id.get(entry, entry) if isinstance(entry, str) else entry for entry in typed]
    contenders = build_contenders(entries, given, constellation, config.channel.get("name"))

    cases = _build_cases(config, spec, list(contenders), known)
    code_rate = config.code_rate
    if code_rate is not None:
        code_rate = check_number("code_rate", code_rate, 0.2, 0.95)
    plan = Plan(cases, contenders, _build_budget(config, spec, cases), config.seed, code_rate)
    claims = [_build_claim(entry, constellation) for entry in as_list(spec["claims"])]
    name = {"qpsk": "QPSK"}.get(constellation, constellation.replace("qam", "-QAM"))
    title = spec["title"] or "{0.antennas} antennas, {0.users} users, {1} channel".format(
        cases[0].link, cases[0].settings.get("channel")
    )
    grid, floors = (_snrs(spec[key], constellation) for key in ("snr_db", "floor_snr_db"))
    return Experiment(
        f"{title}; {name}",
        plan,
        [claim for claim in claims if _admit(claim, plan, [*known, *contenders])],
        _build_panels(spec["panels"], plan),
        [snr for snr in floors if snr not in grid],
    )


def _build_cases(
    config: DictConfig, spec: dict[str, Any], names: list[str], known: list[str]
) -> list[Case]:
    builder, entries = CaseBuilder(config), as_list(spec["cases"])
    for entry in entries:
        entry = _mapping("A case", entry)
        duties = _build_duties(config, {key: entry.pop(key, spec[key]) for key in _GRIDS})
        wanted = as_list(entry.pop("receivers", known))
        _check_receivers(wanted, [*known, *names])
        settings = dict(flatten(entry))
        for values in itertools.product(*map(as_list, settings.values())):
            case = builder.case(dict(zip(settings, values, strict=True)))
            if len(builder.cases) > MAX_CASES:
                raise InputError(f"The experiment is past the limit of {MAX_CASES} cases.")
            # A receiver that the user adds to an experiment runs in all its cases.
            for name in (name for name in names if name in wanted or name not in known):
                old = case.duties.setdefault(name, {})
                old |= {snr: max(duty, old.get(snr, duty)) for snr, duty in duties.items()}
    label_cases(builder.cases)
    kept = {case.label for case in _thinned(builder.cases, config, "cases")}
    for case in builder.cases:
        if case.label not in kept:
            case.duties.clear()
    if not any(case.snrs for case in builder.cases):
        raise InputError("The experiment has no point to simulate. Give it cases and snr_db.")
    return builder.cases


def _build_duties(config: DictConfig, grids: dict[str, Any]) -> dict[float, Duty]:
    snrs = {
        _GRIDS[key]: _thinned(_snrs(grid, config.constellation.name), config, "snr_points")
        for key, grid in grids.items()
    }
    curve, ends = snrs.pop(Duty.CURVE), config.end_curves
    if ends not in (None, True, False):
        raise InputError(f"end_curves must be true, false or null, not {ends!r}.")
    if config.snr_db is not None and curve:
        curve, ends = snr_points(config.snr_db), bool(ends)
    duties = dict.fromkeys(curve, Duty.FLOOR if ends is False else Duty.CURVE)
    return duties | {snr: duty for duty, points in snrs.items() for snr in points}


def _build_budget(config: DictConfig, spec: dict[str, Any], cases: list[Case]) -> Budget:
    budget = config.budget
    effort = check_number("experiment.effort", spec["effort"], 1e-6, 1e6)
    samples = max(case.link.antennas * case.link.slots for case in cases)
    highest = {"max_blocks": MAX_BLOCKS, "batch_blocks": MAX_BATCH_SAMPLES // samples}
    return Budget(
        errors=check_count("budget.errors", budget.errors),
        error_blocks=check_count("budget.error_blocks", budget.error_blocks),
        relative_error=check_number("budget.relative_error", budget.relative_error, 1e-9, 1e9),
        max_bits=max(1, round(effort * check_number("budget.max_bits", budget.max_bits, 1, 1e16))),
        resolution=max(
            check_number("budget.resolution", budget.resolution, 0, 1),
            check_number("experiment.end_below", spec["end_below"], 0, 1),
        ),
        **{k: check_count(k, config[k], 1, v) for k, v in highest.items() if config[k] is not None},
    )


def _build_claim(entry: Any, constellation: str) -> Claim:
    fields = _mapping("claim", entry, [field.name for field in dataclasses.fields(Claim)])
    if missing := [key for key in ("says", "measure", "of") if key not in fields]:
        raise InputError(f"The claim {entry} needs {missing[0]}.")
    if not isinstance(fields.get("against", {}), dict):
        fields["against"] = {"receiver": fields["against"]}
    for key in fields.keys() & {"at_least", "at_most"}:
        fields[key] = check_number(key, fields[key])
    fields["says"] = str(fields["says"])
    fields["snr_db"] = _snrs(fields.get("snr_db"), constellation)
    return Claim(**fields)


def _admit(claim: Claim, plan: Plan, known: list[str]) -> bool:
    """Check a claim against the plan. One about another constellation is left out."""
    _check_receivers([claim.of, *as_list((claim.against or {}).get("receiver", []))], known)
    cases = plan.select(claim.where)
    if not cases and "constellation" in claim.where:
        return False
    if not cases or (claim.against and not [r for c in cases for r in claim.references(plan, c)]):
        raise InputError(f"The claim '{claim.says}' selects no case, or nothing to compare with.")
    if claim.measure == "llr_gain":
        for case in cases:
            case.calibrated.add(claim.of)
    return True


def _build_panels(entries: Any, plan: Plan) -> list[Panel]:
    panels = [Panel([case]) for case in plan.cases] if entries is None else []
    for entry in as_list(entries or []):
        entry = _mapping("panel", entry, ("where", "each", "title"))
        keys = as_list(entry.get("each", []))
        plan.check_keys(keys)
        groups: dict[str, list[Case]] = {}
        for case in plan.select(entry.get("where", {})):
            groups.setdefault(str([case.settings.get(key) for key in keys]), []).append(case)
        if not groups:
            raise InputError(f"The panel {entry} selects no case.")
        panels += [Panel(cases, entry.get("title")) for cases in groups.values()]
    if not 1 <= len(panels) <= MAX_PANELS:
        raise InputError(f"A figure takes 1 to {MAX_PANELS} panels. Choose them with panels:.")
    return panels


def _thinned(items: list[Any], config: DictConfig, key: str) -> list[Any]:
    """Keep as many evenly spread items as the budget's `key` allows."""
    if config.budget[key] is None or not items:
        return items
    stride = math.ceil(len(items) / check_count(f"budget.{key}", config.budget[key]))
    return items[(stride - 1) // 2 :: stride]


def _snrs(grid: Any, constellation: str) -> list[float]:
    """Read SNRs, which an experiment may give for each constellation."""
    if isinstance(grid, dict):
        if constellation not in grid:
            raise InputError(f"The experiment has SNRs for {', '.join(grid)}, not {constellation}.")
        grid = grid[constellation]
    return [] if grid in (None, []) else snr_points(grid)


def _check_receivers(names: list[Any], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown("receiver", name, set(known))


def _mapping(name: str, value: Any, keys: Iterable[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must hold 'key: value' pairs, not {value!r}.")
    for key in value:
        if keys is not None and key not in keys:
            raise misspelt(f"{name}.{key}", [f"{name}.{known}" for known in keys])
    return dict(value)
