"""What `detect` returns."""

import csv
import hashlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from maed_unfold.errors import unknown
from maed_unfold.files.atomic import atomic_path, make_writable_folder
from maed_unfold.files.run_record import RunRecord
from maed_unfold.files.writers import ONE_ARRAY_FORMATS, SUFFIXES, ArraySpool
from maed_unfold.recordings.reporting import exports
from maed_unfold.recordings.reporting.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FORMATS = [name for name in SUFFIXES if name not in ONE_ARRAY_FORMATS]
_OF_NO_FRAME = ("rnti", "format_version")


class Findings:
    """What `detect` found in a recording. Printing it gives the report.

    Each result is an attribute, a tensor with one entry for each block, frame or slot: `bits`,
    `llrs`, `sinr_db`, `starts`, `crc` and the others in `names`. Large ones are loaded only when
    asked for, and `read` loads a part. Only `detect` makes one.

    Args:
        heading: The report's first line.
        report: Its other parts.
        spool: The results.
        receiver: The attribute of that name.

    Attributes:
        names: The results that this recording and receiver gave.
        summary: The report's figures, as plain data.
        warnings: A sentence for each reason to distrust the results.
        pictures: The names that `plot` takes.
        receiver: The receiver's label and a fingerprint of its weights.
    """

    def __init__(
        self, heading: str, report: Report, spool: ArraySpool, receiver: dict[str, Any]
    ) -> None:
        self._heading, self._report, self._spool = heading, report, spool
        self.receiver: dict[str, Any] = receiver
        stored = [name for name in spool.names if name != "format_version"]
        self.names: list[str] = [*stored, *report.views]
        self.summary: dict[str, Any] = report.summary
        self.warnings: list[str] = report.warnings
        self.pictures: list[str] = sorted(report.pictures)

    def __len__(self) -> int:
        return int(self.summary[f"{self._report.unit}s"])

    def __getattr__(self, name: str) -> Tensor:
        names = vars(self).get("names", [])
        if name not in names:
            raise AttributeError(f"These findings have no '{name}'. They have {', '.join(names)}.")
        view = self._report.views.get(name)
        return vars(self).setdefault(name, view() if view else self.read(name))

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.names]

    def __repr__(self) -> str:
        return "\n".join([self.text, *(f"warning: {warning}" for warning in self.warnings)])

    @property
    def text(self) -> str:
        """The report without its warnings."""
        return "\n".join([self._heading, *self._report.lines])

    def read(self, name: str, start: int = 0, stop: int | None = None) -> Tensor:
        """Load one result for some frames only.

        Args:
            name: One of the arrays that `save` writes.
            start: The first frame.
            stop: The frame after the last; by default, the end.
        """
        if name not in self._spool.names:
            raise unknown("result", name, self._spool.names)
        start, stop, _ = slice(start, stop).indices(len(self))
        values = self._spool.read(name, start, max(start, stop))
        if name not in _OF_NO_FRAME and len(values) == len(self):  # what was set comes whole
            values = values[start:stop]
        return torch.from_numpy(values)

    def plot(self, name: str | None = None) -> "Figure":
        """Draw a picture.

        Args:
            name: One of `pictures`; by default, the first.
        """
        name = self.pictures[0] if name is None else name
        if name not in self.pictures:
            raise unknown("picture", name, self.pictures)
        return self._report.pictures[name]()

    def save(
        self,
        folder: str | os.PathLike[str],
        format: str = "npz",
        *,
        settings: dict[str, Any] | None = None,
    ) -> list[str]:
        """Write the arrays, the report and the pictures, as the command does. Return their names.

        Args:
            folder: Where they go. One that holds a run with other `settings` is refused.
            format: Of the arrays: `npz`, `mat`, `mat73` or `h5`.
            settings: Plain data that says how the results were made. By default, the receiver
                and a fingerprint of the report, so that another recording's results are kept.
        """
        arrays, folder = _arrays_name(format), Path(folder).expanduser()
        pictures, tables = self._report.pictures, self._report.tables
        names = [arrays, *(f"{n}.csv" for n in tables), *(f"{n}.png" for n in sorted(pictures))]
        names += self._report.files
        make_writable_folder(folder)
        if settings is None:
            digest = hashlib.sha256(repr(self.summary).encode()).hexdigest()[:16]
            settings = {"report": digest, "receiver": self.receiver, "format": format}
        record = RunRecord(folder, "detection", settings, names)
        self._spool.write(folder / arrays, format)
        for name, rows in tables.items():
            with atomic_path(folder / f"{name}.csv") as path, path.open("w", newline="") as file:
                csv.writer(file).writerows(rows())
        for name, write in self._report.files.items():
            with atomic_path(folder / name) as path:
                write(path)
        record.write(receiver=self.receiver, summary=self.summary, warnings=self.warnings)
        for name, draw in pictures.items():
            with atomic_path(folder / f"{name}.png") as path:
                draw().savefig(path)
        return [*names, record.path.name]


def _arrays_name(file_format: str) -> str:
    if file_format not in _FORMATS:
        raise unknown("format", file_format, _FORMATS)
    return f"detection{SUFFIXES[file_format]}"


def output_names(file_format: str) -> list[str]:
    """Name all files that `Findings.save` may write, so that a folder can be claimed early."""
    pictures = ("constellation", "jammer", "health", "frames")
    others = ("transport_blocks.csv", exports.PACKETS, exports.ANNOTATIONS)
    return [_arrays_name(file_format), *others, *(f"{n}.png" for n in pictures)]
