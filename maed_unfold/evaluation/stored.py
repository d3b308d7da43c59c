"""results.json and results.csv: writing them, and going on from them."""

import csv
import io
import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maed_unfold.errors import InputError, check_version
from maed_unfold.evaluation.budget import Budget
from maed_unfold.evaluation.counts import Counts, Point, Points
from maed_unfold.evaluation.plan import Plan
from maed_unfold.evaluation.scores import LOSSES, UNSCALED_LOSS
from maed_unfold.evaluation.tally import GROUPS, Tally
from maed_unfold.files.run_record import differences, earlier_work
from maed_unfold.moved import with_new_paths

FORMAT = "maed-unfold-results"
VERSION = 3
_MAX_BYTES = 2**30
_ADVICE = "Choose another folder."
_PLAN_PARTS = ("budget", "cases", "receivers")

encode = json.JSONEncoder(allow_nan=False).encode


@dataclass(frozen=True)
class Stored:
    """The content of a results.json, in the terms of the newest version."""

    header: dict[str, Any]
    plan: dict[str, Any]
    points: Points


def read_results(path: Path) -> Stored:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is past the limit of {_MAX_BYTES} bytes. {_ADVICE}")
        header = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is truncated, or not JSON. {_ADVICE}") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} was written by another program. {_ADVICE}")
    check_version(path, header.get("format_version"), VERSION)
    try:
        if header["format_version"] == 1:
            _migrate_version_1(header)
        points: Points = {}
        for row in header["points"]:
            points.setdefault((row["case"], row["id"]), {})[row["snr_db"]] = _read_point(row)
        known = header.get("fingerprints", {})  # from version 3 on
        header["fingerprints"] = {part: dict(digests) for part, digests in known.items()}
        header["seconds"] = {key: float(header["seconds"][key]) for key in ("receivers", "total")}
        header |= {key: dict(header[key]) for key in ("config", "plan", "versions", "timing")}
        header["plan"] = with_new_paths(header["plan"])
        header["plan"] |= {key: dict(header["plan"][key]) for key in _PLAN_PARTS}
    except (KeyError, TypeError, ValueError, AttributeError, ZeroDivisionError) as error:
        raise InputError(f"{path} is damaged. {_ADVICE}") from error
    return Stored(header, header["plan"], points)


def _migrate_version_1(header: dict[str, Any]) -> None:
    """It had only flat links and Sionna's decoder, and did not store what a lost user costs."""
    plan = header["plan"]
    plan["decoder"] = None if plan["code_rate"] is None else "sionna"
    header["timing"] = {}
    for row in header["points"]:
        users = plan["cases"][row["case"]]["settings"]["link.users"]
        lost_user = row["tallies"]["bit"]["trials_per_block"] / users / 2
        bursts = {"bit": lost_user, "impersonated": lost_user, "others": lost_user, "codeword": 1}
        for count, tally in row["tallies"].items():
            tally["burst"] = bursts.get(count)


def _read_point(row: dict[str, Any]) -> Point:
    point = {count: Tally(**fields) for count, fields in row["tallies"].items()}
    sound = all(len(t.groups) == GROUPS and t.errors >= 0 < t.trials for t in point.values())
    if not sound or point["bit"].errors != row["bit_errors"]:
        raise ValueError("the tallies contradict the point")
    return point


def stored_run(folder: Path, plan: Plan) -> Stored | None:
    """Return what `folder` holds of this plan, and refuse one that holds any other work.

    A run with a smaller budget is a part of this one, and so is not finished.
    """
    path = folder / "results.json"
    own = ("results.json", "results.csv") if path.exists() else ()
    if foreign := [name for name in earlier_work(folder) if name not in own]:
        raise InputError(
            f"{folder} holds {foreign[0]} of another run. "
            f"Choose another folder, such as {folder / 'evaluation'}."
        )
    if not own:
        return None
    stored, record = read_results(path), _as_stored(plan.record())
    if stored.plan["budget"] != record["budget"] and _is_outgrown(stored, plan):
        stored.plan["budget"], stored.header["finished"] = record["budget"], False
    # A run goes on with the decoder that began it.
    old, new = ({**whole, "decoder": None} for whole in (stored.plan, record))
    before, after = ({**whole, "cases": list(whole["cases"])} for whole in (old, new))
    others = [c for part in plan.fingerprints for c in _changes(stored, part, plan, part)]
    if changes := differences(before, after) or differences(old, new) or others:
        raise InputError(
            f"{folder} holds results of other settings ({'; '.join(changes[:2])[:200]}). {_ADVICE}"
        )
    return stored


def _changes(stored: Stored, old_part: str, plan: Plan, part: str) -> list[str]:
    """Name what differs in a receiver or link, beyond the settings that results spell out."""
    old, new = stored.header["fingerprints"].get(old_part, {}), plan.fingerprints[part]
    return [f"the {part} has another {key}" for key in old if old[key] != new.get(key)]


def _is_outgrown(stored: Stored, plan: Plan) -> bool:
    known = {key: stored.plan["budget"].get(key, usual) for key, usual in vars(plan.budget).items()}
    return all(plan.budget.covers(Budget(**known), case.trial) for case in plan.cases)


def take_points(counts: Counts, folder: Path) -> int:
    """Add the points in `folder` that are of the same blocks, link and receiver. Count them."""
    stored, plan, taken = read_results(folder / "results.json"), counts.plan, 0

    def draws(record: dict[str, Any]) -> dict[str, Any]:
        keys = {key: record.get(key) for key in ("seed", "code_rate", "decoder")}
        return keys | {"batch_blocks": record["budget"].get("batch_blocks")}

    if changes := differences(draws(stored.plan), draws(plan.record())):
        raise InputError(f"{folder} holds counts of other blocks ({changes[0]}).")
    for (label, key), points in stored.points.items():
        settings, source = stored.plan["cases"][label]["settings"], stored.plan["receivers"][key]
        for case in (case for case in plan.cases if _as_stored(case.settings) == settings):
            for name, curve in case.curves.items():
                if _as_stored(plan.entries[name].source) != source:
                    continue
                if _changes(stored, f"receiver {key}", plan, f"receiver {name}") or _changes(
                    stored, f"link of {label}", plan, f"link of {case.label}"
                ):
                    continue
                held, needs_llrs = counts.curve(case, name), name in case.calibrated
                for snr, point in points.items():
                    is_wanted = curve.targets or snr in curve.points
                    is_more = snr not in held or point["bit"].blocks > held[snr].blocks
                    if is_wanted and is_more and (UNSCALED_LOSS in point or not needs_llrs):
                        kept = {k: v for k, v in point.items() if needs_llrs or k not in LOSSES}
                        counts.put(case, name, snr, kept)
                        taken += 1
    return taken


def json_text(header: dict[str, Any], points: Iterable[str]) -> str:
    """Lay out a results.json, with a line for each item of a list. `points` are encoded."""

    def lines(items: Iterable[str]) -> str:
        return "[" + ",".join(f"\n  {item}" for item in items) + "\n ]"

    fields = {
        key: lines(map(encode, value)) if isinstance(value, list) else encode(value)
        for key, value in {"format": FORMAT, "format_version": VERSION, **header}.items()
    }
    body = ",\n".join(f' "{k}": {text}' for k, text in (fields | {"points": lines(points)}).items())
    return f"{{\n{body}\n}}\n"


def csv_text(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    columns = dict.fromkeys(column for row in rows for column in row)
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({column: _cell(value) for column, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    # A spreadsheet would run such a name as a formula.
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]", value) and value != "-inf"
    return f"'{value}" if is_formula else value


def _as_stored(value: Any) -> Any:
    return json.loads(encode(value))
