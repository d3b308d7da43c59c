"""What `detect` needs of each kind of recording, and what it gathers on the way through one."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maed_unfold.files.writers import ArraySpool
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.reporting.report import Report

if TYPE_CHECKING:
    from maed_unfold.recordings.ofdm.received import Received

PIECE_SAMPLES = 2**20
_KEPT_BYTES = 2**22  # of each result, before it moves to a file
_PIECES_PER_PROCESS = 4  # so that one which starts late still gets its share


@dataclass(frozen=True)
class Run:
    """Where and how a recording is worked through."""

    device: torch.device
    processes: int
    progress: bool
    scratch: Path | None = None

    def spans(self, count: int, frame_samples: int, weight: int = 1) -> Iterator[tuple[int, int]]:
        """As `spans`. On a CPU, a sample counts `weight` times, for a receiver's own memory."""
        return spans(
            count, frame_samples * (weight if self.device.type == "cpu" else 1), self.processes
        )


class FrameBatch(NamedTuple):
    """n frames that one call of the receiver takes."""

    rows: list[int]  # in the recording, rising
    received: "Received"
    frame: Any  # their description: pilots, a grid, or grants
    bits: Tensor | None = None  # what was sent


class Piece(NamedTuple):
    """The frames from the last piece's `stop` up to this one's. Those in no batch are empty."""

    stop: int
    batches: list[FrameBatch]
    waiting: Sequence[
        FrameBatch
    ] = ()  # they depend on earlier frames, and are left to `Task.complete`


class Examined(NamedTuple):
    """What one batch gave."""

    rows: list[int]
    arrays: dict[str, np.ndarray]  # (n, ...), the results that are stored
    sums: dict[str, np.ndarray]  # statistics that add up over the batches
    shown: dict[str, np.ndarray]  # (U, m), some symbols for the pictures; NaN where there are none
    carried: Any = None  # what later frames need of these: tensors and plain data


@dataclass
class Evidence:
    """All pieces so far. Large results wait in unnamed temporary files, in `scratch`."""

    scratch: Path | None = None
    frames: int = 0
    sums: dict[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.spool = ArraySpool(self.scratch, memory_bytes=_KEPT_BYTES)
        self._shown: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, stop: int, parts: Sequence[Examined]) -> None:
        """Take the batches of the next piece. An empty frame is valid, and its results are 0."""
        arrays: dict[str, np.ndarray] = {}
        for part in sorted(parts, key=lambda part: part.rows[0]):
            for name, values in part.arrays.items():
                if name not in arrays:
                    shape = (stop - self.frames, *values.shape[1:])
                    arrays[name] = np.full(shape, name == "valid", values.dtype)
                arrays[name][np.array(part.rows) - self.frames] = values
            for name, value in part.sums.items():
                self.sums[name] = self.sums.get(name, 0) + value
            for name, symbols in part.shown.items():
                self._shown[name].append(symbols)
        self.spool.append(arrays)
        self.frames = stop

    def __contains__(self, name: str) -> bool:
        return name in self.spool.names

    def __getitem__(self, name: str) -> np.ndarray:
        return self.spool.read(name)

    def get(self, name: str) -> np.ndarray | None:
        return self.spool.read(name) if name in self else None

    def shown(self, name: str) -> np.ndarray:
        return np.concatenate(self._shown[name] or [np.zeros((0, 0), np.complex64)], 1)


class Task(ABC):
    """One recording of one kind: how to cut it up, examine each piece, and report on the whole."""

    unit: ClassVar[str] = "frame"
    receiver: Receiver | GridReceiver
    count: int
    """How many units the recording holds."""
    heading: str
    """One line on its sizes."""
    examine: Callable[[Piece], list[Examined]]
    """An `Examiner`."""

    @abstractmethod
    def pieces(self) -> Iterator[Piece]:
        """Read the recording in order, a bounded piece at a time."""

    def complete(self, piece: Piece, parts: list[Examined]) -> list[Examined]:
        """Add those `waiting` batches of a piece that `parts` lacks. Pieces come in order."""
        return parts

    @abstractmethod
    def report(self, evidence: Evidence) -> Report:
        """Put what all pieces gave into words and pictures."""


def spans(count: int, frame_samples: int, processes: int = 1) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of pieces that are small enough, and enough for all processes."""
    fewest = 1 if processes == 1 else _PIECES_PER_PROCESS * processes
    size = max(1, min(PIECE_SAMPLES // frame_samples, -(-count // fewest)))
    for start in range(0, count, size):
        yield start, min(start + size, count)


def spread(count: int, most: int) -> np.ndarray:
    """Choose up to `most` of `count` indices, evenly from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def as_arrays(tensors: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the tensors among the values as NumPy arrays."""
    return {name: v.numpy(force=True) for name, v in tensors.items() if isinstance(v, Tensor)}
