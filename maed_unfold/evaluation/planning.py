"""Checks what `evaluate` was given, and makes a plan of it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from torch import nn

from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.evaluation.budget import Budget
from maed_unfold.evaluation.defaults import waterfall_snrs
from maed_unfold.evaluation.estimates import WIDEST_STEP_DB
from maed_unfold.evaluation.harq import HarqTrial
from maed_unfold.evaluation.labels import describe, filled, telling_settings
from maed_unfold.evaluation.plan import Case, CurvePlan, Entry, Plan, StopRule, Sweep, as_list
from maed_unfold.evaluation.trials import PUSCHTrial, Trial
from maed_unfold.fingerprints import describe_object, fingerprint, weights_digest
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.link.base import check_link
from maed_unfold.link.coding import DECODERS
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.receivers.base import uncompiled

T = TypeVar("T")
MAX_CASES = 1000
MAX_SNR_POINTS = 1000


def make_plan(
    receivers: Mapping[str, Any],
    links: Any,
    budget: Budget,
    *,
    snr_db: Any = None,
    end_curves: bool | None = None,
    code_rate: float | None = None,
    seed: int = 0,
) -> Plan:
    entries = {str(key): _entry(key, one) for key, one in receivers.items() if one is not None}
    if not entries:
        raise InputError("There is no receiver to evaluate.")
    if end_curves not in (None, True, False):
        raise InputError(f"end_curves must be true, false or null, not {end_curves!r}.")
    if code_rate is not None:
        code_rate = check_number("code_rate", code_rate, 0.2, 0.95)
    given = None if snr_db is None else _snrs(snr_db)
    if given == []:
        raise InputError("snr_db must hold at least one SNR.")

    cases: list[Case] = []
    for sweep in _held_out(_sweeps(links)):
        case = _case_of(sweep, cases, code_rate)
        wanted = _curve_plan(sweep, case.trial, budget, given, end_curves)
        names = list(receivers) if sweep.receivers is None else as_list(sweep.receivers)
        check_receivers(names, receivers)
        for name in (name for name in entries if name in names):
            case.trial.check(name, entries[name].receiver)
            own = replace(wanted, effort=wanted.effort * entries[name].effort)
            case.curves[name] = _merged(case.curves.get(name, own), own)
    _label(cases)
    kept = {case.label for case in _thinned(cases, budget.cases)}
    for case in cases:
        budget.batch(case.trial)
        if case.label not in kept:
            case.curves.clear()
    if not any(c.points or c.targets for case in cases for c in case.curves.values()):
        raise InputError("There is no point to simulate. Give the cases receivers and snr_db.")
    if len({(type(case.trial), case.trial.is_grid) for case in cases}) > 1:
        raise InputError("The links of one evaluation must be of one kind.")
    decoder = None if code_rate is None else DECODERS[0]
    parts = {f"receiver {key}": fingerprint(entry.receiver) for key, entry in entries.items()}
    parts |= {f"link of {case.label}": case.trial.link.describe() for case in cases}
    return Plan(cases, entries, budget, check_count("seed", seed, 0), decoder, parts)


def check_receivers(names: Iterable[Any], known: Iterable[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown("receiver", name, known)


def _entry(key: str, given: Any) -> Entry:
    entry = given if isinstance(given, Entry) else Entry(given)
    if not isinstance(entry.receiver, nn.Module):
        raise InputError(
            f"'{key}' must be a receiver, such as load('w-maed-16qam'), not {given!r}."
        )
    _check_name("receiver", entry.label or str(key))
    effort = check_number("effort", entry.effort, 1e-6, 1e6)
    entry = replace(entry, receiver=uncompiled(entry.receiver), effort=effort)
    if entry.source is not None:
        return entry
    facts = {"weights": weights_digest(entry.receiver), "feedback": entry.feedback}
    return replace(entry, source=describe_object("receiver", entry.receiver) | facts)


def _check_name(kind: str, name: str) -> None:
    if not name.isprintable():
        raise InputError(f"The {kind} {name!r} needs a name of one line, to fit in a table.")


def _sweeps(links: Any) -> list[Sweep]:
    def sweep(one: Any) -> Sweep:
        return one if isinstance(one, Sweep) else Sweep(one)

    if isinstance(links, Mapping):
        return [replace(sweep(one), label=str(label)) for label, one in links.items()]
    return [sweep(one) for one in as_list(links)]


def _held_out(sweeps: list[Sweep]) -> Iterator[Sweep]:
    """Give each link the part of its channels that training never sees."""
    channels: dict[int, Any] = {}
    links: dict[int, Any] = {}
    for sweep in sweeps:
        link = check_link(sweep.link)
        if id(link.channel) not in channels:
            channels[id(link.channel)] = link.channel.part("evaluation")
        own = links.setdefault(id(link), link.replaced(channel=channels[id(link.channel)]))
        yield replace(sweep, link=own)


def _case_of(sweep: Sweep, cases: list[Case], code_rate: float | None) -> Case:
    """Find the sweep's case among `cases`, or add it to them."""
    kind = Trial
    if isinstance(sweep.link, PUSCHLink):
        kind = HarqTrial if sweep.link.transmissions > 1 else PUSCHTrial
    trial = kind(sweep.link, code_rate)
    settings = trial.settings() if sweep.settings is None else sweep.settings
    settings = settings | sweep.link.jammer.beyond_config()
    for case in cases:
        # Attributes may miss what tells a user's own links apart.
        is_same = sweep.settings is not None or case.trial.link is sweep.link
        if is_same and case.settings == settings:
            case.label = case.label or sweep.label or ""
            return case
    if len(cases) == MAX_CASES:
        raise InputError(f"The experiment is past the limit of {MAX_CASES} cases.")
    cases.append(Case(settings, trial, label=sweep.label or ""))
    return cases[-1]


def _curve_plan(
    sweep: Sweep, trial: Trial, budget: Budget, given: list[float] | None, ends: bool | None
) -> CurvePlan:
    own, targets = sweep.snr_db, sweep.targets
    if own is None and targets is None and trial.is_grid:
        targets = trial.target
    elif own is None and targets is None:
        own = waterfall_snrs(trial.link.constellation.name)
    curve, floor, cap = (
        _thinned(_snrs(snrs), budget.snr_points)
        for snrs in (own, sweep.floor_snr_db, sweep.cap_snr_db)
    )
    targets = _numbers("targets", targets, 1e-9, 0.9)[::-1]
    if given is not None and (curve or targets):
        curve, targets, ends = given, [], bool(ends)
    points = dict.fromkeys(curve, StopRule.FLOOR if ends is False else StopRule.CURVE)
    points |= dict.fromkeys(floor, StopRule.FLOOR) | dict.fromkeys(cap, StopRule.CAP)
    step_db = check_number("step_db", sweep.step_db, 0.01, WIDEST_STEP_DB)
    return CurvePlan(points, targets, step_db, check_number("effort", sweep.effort, 1e-6, 1e6))


def _merged(old: CurvePlan, new: CurvePlan) -> CurvePlan:
    points = old.points | {s: max(rule, old.points.get(s, rule)) for s, rule in new.points.items()}
    targets = sorted({*old.targets, *new.targets}, reverse=True)
    step_db = old.step_db if old.targets else new.step_db
    return CurvePlan(points, targets, step_db, max(old.effort, new.effort))


def _label(cases: list[Case]) -> None:
    for case, shown in zip(cases, telling_settings([c.settings for c in cases]), strict=True):
        case.shown, case.label = shown, filled(case.label, case.settings) or describe(shown)
        _check_name("case", case.label)
    labels = [case.label for case in cases]
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise InputError(f"Two cases are called '{repeated[0]}'. Give each a label of its own.")


def _snrs(snr_db: Any) -> list[float]:
    snrs = _numbers("snr_db", snr_db, -MAX_DECIBELS, MAX_DECIBELS)
    if len(snrs) > MAX_SNR_POINTS:
        raise InputError(f"snr_db is past the limit of {MAX_SNR_POINTS} points.")
    return snrs


def _numbers(name: str, given: Any, low: float, high: float) -> list[float]:
    """Read None, a number, or any collection of numbers, into a rising list."""
    given = given.tolist() if hasattr(given, "tolist") else given
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    items = given if is_many else [] if given is None else [given]
    return sorted({check_number(name, item, low, high) for item in items})


def _thinned(items: list[T], most: int | None) -> list[T]:
    """Keep at most this many evenly spread items."""
    if most is None or not items:
        return items
    stride = math.ceil(len(items) / most)
    return items[(stride - 1) // 2 :: stride]
