"""A recording's report, and the wording that its sections share."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Mask = np.ndarray | np.bool_
"""A boolean vector. To a type checker, the result of `any(axis)` may also be a scalar."""

_LISTED = 10


@dataclass
class Report:
    """Each section adds its figures, its lines of text, and its warnings."""

    unit: str
    summary: dict[str, Any] = field(default_factory=dict)
    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    pictures: dict[str, Callable[[], "Figure"]] = field(default_factory=dict)
    tables: dict[str, Callable[[], Iterable[Sequence[Any]]]] = field(default_factory=dict)
    """The rows of further CSV files, the titles first."""
    files: dict[str, Callable[[Path], None]] = field(default_factory=dict)
    """Each writes a file of another format, by its name."""
    views: dict[str, Callable[[], Any]] = field(default_factory=dict)
    """Results that are worked out from the stored arrays when asked for."""

    def which(self, mask: Mask) -> str:
        """Say, for instance, `2 of 10 blocks (index 5, 9)`."""
        if mask.all():
            return f"all {mask.size} {self.unit}s" if mask.size > 1 else f"the {self.unit}"
        return f"{mask.sum()} of {mask.size} {self.unit}s (index {runs(np.flatnonzero(mask))})"

    def add_validity(self, valid: np.ndarray) -> None:
        self.summary |= {f"{self.unit}s": len(valid), f"invalid_{self.unit}s": int((~valid).sum())}
        if not valid.all():
            self.warnings.append(
                f"NaN or Inf in {self.which(~valid)}. Their results are zeros, `valid` is false "
                "there, and they count in no figure."
            )

    def add_table(self, columns: Mapping[str, Sequence[str]]) -> None:
        """Add the columns that have any entry."""
        kept = [[title, *cells] for title, cells in columns.items() if any(cells)]
        padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in kept]
        self.lines += ["  " + "  ".join(row) for row in zip(*padded, strict=True)]


def runs(indices: Iterable[int]) -> str:
    """Spell rising indices, such as `0 to 3, 7`."""
    values = np.fromiter(indices, int)
    groups = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
    words = [
        f"{group[0]} to {group[-1]}" if len(group) > 2 else ", ".join(map(str, group))
        for group in groups[:_LISTED]
    ]
    return ", ".join(words) + (", ..." if len(groups) > _LISTED else "")


def named(noun: str, mask: Mask) -> str:
    """Say `user 3` or `users 1, 4 to 6`."""
    return f"{noun}{'s' * int(mask.sum() > 1)} {runs(np.flatnonzero(mask))}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def decibels(ratio: Any) -> Any:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(ratio)


def medians(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return each column's median of `values` (N, U) where `counts`; NaN if nothing does."""
    counts = np.broadcast_to(counts, values.shape)
    kept = (column[mask] for column, mask in zip(values.T, counts.T, strict=True))
    return np.array([np.median(column) if len(column) else np.nan for column in kept])


def figure(value: Any) -> float | None:
    """Return a number that JSON can hold."""
    return float(value) if value is not None and math.isfinite(value) else None


def cell(value: float | None, form: str, unit: str = "") -> str:
    return "" if figure(value) is None else f"{value:{form}}{unit}"
