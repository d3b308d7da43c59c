"""The JSON file that says which run filled a folder, so that no other overwrites it."""

import json
import math
from collections.abc import Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold.errors import InputError
from maed_unfold.files.atomic import write_text
from maed_unfold.files.writers import VERSION
from maed_unfold.moved import with_new_paths
from maed_unfold.provenance import versions

_HEADER = ("format", "format_version", "versions", "config", "files")
_EARLIER_WORK = (
    "[!.]*.ckpt",
    "results.*",
    "detection.*",
    "simulation.*",
    "benchmark.json",
    "envelope.json",
    "jammer.json",
)


def as_plain(value: Any) -> Any:
    """Return dicts, lists and scalars that strict JSON can hold: an infinity becomes text."""
    if is_dataclass(value):
        value = vars(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {str(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def flatten(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each leaf."""
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def differences(old: dict[str, Any], new: dict[str, Any], ignore_new: bool = False) -> list[str]:
    """Describe each key in which two plain configs differ.

    With `ignore_new`, top-level keys that `old` lacks do not count: a later release added them.
    """
    new = {key: value for key, value in new.items() if key in old or not ignore_new}
    before, after = (dict(flatten(with_new_paths(config))) for config in (old, new))
    changed = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    return [f"{key} was {before.get(key)}, is {after.get(key)}" for key in changed]


def earlier_work(folder: Path) -> list[str]:
    """Name the files in `folder` that show that some command has run there."""
    return [path.name for pattern in _EARLIER_WORK for path in sorted(folder.glob(pattern))]


class RunRecord:
    """Claims `folder` for the files `outputs`. Only the same config may write them again."""

    def __init__(self, folder: Path, kind: str, config: dict[str, Any], outputs: list[str]) -> None:
        self.path, self.kind = folder / f"{kind}.json", kind
        self.config = config
        stored = self._stored()
        # A run that ended before it wrote anything leaves its record, and nothing to lose.
        names = [*outputs, *stored.get("files", []), *earlier_work(folder)]
        held = [name for name in names if name != self.path.name and (folder / name).exists()]
        results = {key: value for key, value in stored.items() if key not in _HEADER}
        held += [self.path.name] * bool(results and not outputs)
        changes = differences(stored["config"], config, ignore_new=True)[:3] if stored else []
        if held and (changes or not stored):
            raise InputError(
                f"{folder} holds {held[0]} from another run"
                + (f" ({'; '.join(changes)})" if changes else "")
                + ". Choose another folder, or delete the old one."
            )
        self.outputs = outputs
        self.write(**(results if held else {}))

    def write(self, **results: Any) -> None:
        header = {"format": f"maed-unfold-{self.kind}", "format_version": VERSION}
        content = {**header, "versions": versions(), "config": self.config, "files": self.outputs}
        write_text(self.path, json.dumps(content | results, indent=2, allow_nan=False) + "\n")

    def _stored(self) -> dict[str, Any]:
        if not self.path.exists():
            return {}
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["format_version"] <= VERSION and isinstance(stored["config"], dict):
                return {**stored, "files": [str(name) for name in stored["files"]]}
        except (OSError, ValueError, KeyError, TypeError):
            pass
        raise InputError(
            f"{self.path} is from another program or a later release. Choose another folder."
        )
