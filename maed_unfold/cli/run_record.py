"""The JSON file that says which run of `detect`, `simulate` or `benchmark` filled a folder."""

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from maed_unfold.cli.config import differences, plain
from maed_unfold.cli.runtime import RUNTIME_KEYS, earlier_work
from maed_unfold.errors import InputError
from maed_unfold.files.atomic import write_text
from maed_unfold.files.writers import VERSION
from maed_unfold.provenance import versions

_HEADER = ("format", "format_version", "versions", "config", "files")


class RunRecord:
    """Claims `folder` for the files `outputs`. Only the same config may write them again."""

    def __init__(self, folder: Path, kind: str, config: DictConfig, outputs: list[str]) -> None:
        self.path, self.kind = folder / f"{kind}.json", kind
        self.config = {k: v for k, v in plain(config).items() if k not in RUNTIME_KEYS}
        stored = self._stored()
        # A run that ended before it wrote anything leaves its record, and nothing to lose.
        names = [*outputs, *stored.get("files", []), *earlier_work(folder)]
        held = [name for name in names if name != self.path.name and (folder / name).exists()]
        results = {key: value for key, value in stored.items() if key not in _HEADER}
        held += [self.path.name] * bool(results and not outputs)
        if held and stored.get("config") != self.config:
            changes = differences(stored["config"], self.config)[:3] if stored else []
            raise InputError(
                f"{folder} holds {held[0]} from another run"
                + (f" ({'; '.join(changes)})" if changes else "")
                + ". Choose another out=DIR, or delete the old one."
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
            f"{self.path} is from another program or a later release. Choose another out=DIR."
        )
