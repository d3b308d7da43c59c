"""The finished points of an evaluation, and their files: results.json and results.csv."""

import csv
import io
import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from maed_unfold.errors import InputError, check_version
from maed_unfold.evaluation.estimates import Curve
from maed_unfold.evaluation.monte_carlo import Point, Points
from maed_unfold.evaluation.plan import Case, Plan
from maed_unfold.evaluation.scores import COUNTS
from maed_unfold.evaluation.tally import GROUPS, Tally
from maed_unfold.files.atomic import write_text
from maed_unfold.provenance import versions

FORMAT = "maed-unfold-results"
VERSION = 1
_MAX_BYTES = 2**30
_encode = json.JSONEncoder(allow_nan=False).encode


class Results:
    """A plan, the config that it came from, and the points that are finished."""

    def __init__(self, plan: Plan, config: dict[str, Any], points: Points | None = None) -> None:
        self.plan, self.config, self.points = plan, config, points or {}
        self.seconds = {"receivers": 0.0, "total": 0.0}
        self.versions = versions()
        # Every finished point causes a save, so what cannot change is encoded once.
        self._plan_text = _encode(plan.record())
        self._encoded: dict[tuple[str, str, float], tuple[dict[str, Any], str]] = {}

    def at(self, case: Case, name: str) -> dict[float, Point]:
        """Return a receiver's finished points in one case, by SNR."""
        keys = ((case.label, name, snr) for snr in sorted(case.duties.get(name, ())))
        return {key[2]: self.points[key] for key in keys if key in self.points}

    def curve(self, case: Case, name: str, count: str | None = None) -> Curve:
        count = count or self.plan.main_count
        return {snr: point[count] for snr, point in self.at(case, name).items() if count in point}

    def save(self, folder: Path, findings: dict[str, Any] | None = None) -> None:
        """Write both files. `findings` are the conclusions of a finished run."""
        points = [
            self._encode_point(case, name, snr, point)
            for case in self.plan.cases
            for name in case.duties
            for snr, point in self.at(case, name).items()
        ]
        header = {
            "format": FORMAT,
            "format_version": VERSION,
            "finished": findings is not None,
            "seed": self.plan.seed,
            "versions": self.versions,
            "seconds": self.seconds,
            "config": self.config,
            **(findings or {}),
        }
        fields = {
            key: _lines(map(_encode, value)) if isinstance(value, list) else _encode(value)
            for key, value in header.items()
        }
        fields |= {"plan": self._plan_text, "points": _lines(text for _, text in points)}
        body = ",\n".join(f' "{key}": {text}' for key, text in fields.items())
        write_text(folder / "results.json", f"{{\n{body}\n}}\n")
        write_text(folder / "results.csv", _as_csv([cells for cells, _ in points]))

    def _encode_point(
        self, case: Case, name: str, snr: float, point: Point
    ) -> tuple[dict[str, Any], str]:
        """Return a point's cells in the CSV file, and its line in the JSON file."""
        key = (case.label, name, snr)
        if key not in self._encoded:
            bits = point["bit"]
            row = {
                "receiver": self.plan.contenders[name].label,
                "jammer": case.settings.get("jammer"),
                "snr_db": snr,
                "blocks": bits.blocks,
                **_columns(bits, "bits", "bit_errors", "ber"),
                "error_blocks": bits.error_blocks,
                "case": case.label,
                **case.shown,
            }
            for count in COUNTS[1:]:
                if count in point:
                    names = (f"{count}_trials", f"{count}_errors", f"{count}_rate")
                    row |= _columns(point[count], *names)
            tallies = {count: vars(tally) for count, tally in point.items()}
            cells = {column: _cell(value) for column, value in row.items()}
            self._encoded[key] = cells, _encode({**row, "id": name, "tallies": tallies})
        return self._encoded[key]


def read_results(path: Path) -> tuple[dict[str, Any], Points]:
    """Return the content of a results.json, and its points."""
    advice = "Choose another out=DIR."
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"{path} is past the limit of {_MAX_BYTES} bytes. {advice}")
        stored = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is truncated, or not JSON. {advice}") from error
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} was written by another program. {advice}")
    check_version(path, stored.get("format_version"), VERSION)
    try:
        points = {(p["case"], p["id"], p["snr_db"]): _read_point(p) for p in stored["points"]}
        stored["seconds"] = {key: float(stored["seconds"][key]) for key in ("receivers", "total")}
        stored |= {key: dict(stored[key]) for key in ("config", "plan", "versions")}
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path} is damaged. {advice}") from error
    return stored, points


def _read_point(stored: dict[str, Any]) -> Point:
    point = {count: Tally(**fields) for count, fields in stored["tallies"].items()}
    sound = all(len(t.groups) == GROUPS and t.errors >= 0 < t.trials for t in point.values())
    if not sound or point["bit"].errors != stored["bit_errors"]:
        raise ValueError("the tallies contradict the point")
    return point


def _columns(tally: Tally, trials: str, errors: str, rate: str) -> dict[str, Any]:
    low, high = tally.interval()
    return {
        trials: tally.trials,
        errors: tally.errors,
        rate: tally.rate,
        f"{rate}_low": low,
        f"{rate}_high": high,
    }


def _lines(items: Iterable[str]) -> str:
    """Join encoded items into a JSON list, one on each line."""
    return "[" + ",".join(f"\n  {item}" for item in items) + "\n ]"


def _as_csv(rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    columns = dict.fromkeys(column for row in rows for column in row)
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    # A spreadsheet would run such a name as a formula.
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]", value) and value != "-inf"
    return f"'{value}" if is_formula else str(value)
