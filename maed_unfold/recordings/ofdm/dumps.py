"""What base stations record of their uplink, as a source of slots: srsRAN's and Aerial's."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from maed_unfold.errors import InputError
from maed_unfold.files.failures import reading
from maed_unfold.limits import MAX_ANTENNAS
from maed_unfold.nr import aerial
from maed_unfold.nr.grants_file import Grants
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.ofdm.received import FrameSource, Received
from maed_unfold.recordings.reporting.report import Report, counted
from maed_unfold.recordings.source import Source
from maed_unfold.recordings.task import Evidence

_SAMPLE_BYTES = 8


class Dump(FrameSource):
    """The slots that both the log and the dump hold. `indices` are their places in the log."""

    indices: np.ndarray
    absence = "The dump lacks"

    def __init__(self, source: Source, grants: Grants) -> None:
        options = ("variable", "antenna_axis", "slot_axis", "offset", "iq_axis", "channels")
        source.refuse("a station's dump", *options, "sample_type", *Source.OF_SAMPLES)
        if source.in_memory or isinstance(source.recording, list | tuple):
            raise InputError("These grants are from a station's log, so give the path of its dump.")
        self.path, self.notices = Path(str(source.recording)).expanduser(), list[str]()
        if not self.path.is_file():
            raise InputError(f"There is no file {self.path}.")
        self.shape = grants.symbols, grants.subcarriers

    def _take(self, indices: list[int], antennas: float) -> None:
        if not indices:
            raise InputError(f"{self.path} holds none of the slots of these grants.")
        if antennas % 1 or not 1 <= antennas <= MAX_ANTENNAS:
            raise InputError(f"The slots of {self.path} are no whole grids of {self.shape}.")
        self.indices, self.count, self.antennas = np.array(indices), len(indices), int(antennas)

    def describe(self, report: Report, evidence: Evidence) -> None:
        report.warnings += self.notices


class SrsranDump(Dump):
    """A file of complex64 without a header. Only the log says where a slot lies in it."""

    def __init__(self, source: Source, grants: Grants) -> None:
        super().__init__(source, grants)
        with reading(self.path), self.path.open("rb") as file:
            start, size = file.read(8), self.path.stat().st_size // _SAMPLE_BYTES
        if start.startswith((b"PK\x03\x04", b"\x93NUMPY", b"PAR1", b"\x89HDF", b"MATLAB")):
            raise InputError(f"{self.path} is no dump of srsRAN, whose log these grants are.")
        placed = {i: stamp for i, stamp in enumerate(grants.stamps) if stamp.offset >= 0}
        if not placed:
            raise InputError(
                "The log has no RX_SYMBOL line, so its slots cannot be found in the dump. Run "
                "srsRAN with `phy_rx_symbols_filename`."
            )
        # A station that starts again overwrites its dump, and may append to its log.
        restarts = [i for i, stamp in placed.items() if stamp.offset == 0]
        if len(restarts) > 1 or (restarts and restarts[0] > min(placed)):
            placed = {i: stamp for i, stamp in placed.items() if i >= restarts[-1]}
            self.notices.append("The log is of several runs. The dump is taken for the last one's.")
        self._length = Counter(each.length for each in placed.values()).most_common(1)[0][0]
        placed = {i: stamp for i, stamp in placed.items() if stamp.length == self._length}
        whole = {i: each.offset for i, each in placed.items() if each.offset + each.length <= size}
        if len(whole) < len(placed):
            cut = counted(len(placed) - len(whole), "slot")
            self.notices.append(f"{self.path} is cut off, before the end of the log's last {cut}.")
        self._offsets = list(whole.values())
        self._take(list(whole), self._length / np.prod(self.shape))

    def read(self, frames: list[int], waveform: Waveform | None = None) -> Received:
        slots = np.zeros((len(frames), self._length), "<c8")
        with reading(self.path), self.path.open("rb") as file:
            for slot, frame in zip(slots, frames, strict=True):
                file.seek(self._offsets[frame] * _SAMPLE_BYTES)
                file.readinto(slot.view(np.uint8).data)
        return Received(torch.from_numpy(slots).view(len(frames), -1, *self.shape))


class AerialDump(Dump):
    """The `fh` table. A row belongs to the grants with its time and its cell."""

    def __init__(self, source: Source, grants: Grants) -> None:
        super().__init__(source, grants)
        with aerial.reading_table(self.path) as parquet:
            file = parquet.ParquetFile(self.path, buffer_size=2**20, pre_buffer=False)
            self._file = source.resources.enter_context(file)
            if "fhData" not in file.schema_arrow.names:
                raise InputError(f"{self.path} has no column fhData, so it is no fh table.")
            columns = aerial.whole_columns(file, ["TsTaiNs"], ["CellId", "nRxAnt"])
        by_time = defaultdict(list)
        for row, time_ns in enumerate(columns["TsTaiNs"]):
            by_time[time_ns].append(row)
        cells, rows = columns.get("CellId"), {}
        for index, stamp in enumerate(grants.stamps):
            own = [r for r in by_time[stamp.time_ns] if not cells or stamp.cell in (-1, cells[r])]
            if len(own) == 1:  # of two alike, either might be another's
                rows[index] = own[0]
        self._rows, metadata = list(rows.values()), file.metadata
        groups = range(metadata.num_row_groups)
        self._starts = np.cumsum([0, *(metadata.row_group(each).num_rows for each in groups)])
        self._next: int | None = None
        self._batches: Iterator[Any] = iter(())
        antennas = len(self._samples(self._rows[0])) / np.prod(self.shape) if rows else 0
        stated = columns["nRxAnt"][self._rows[0]] if rows and "nRxAnt" in columns else None
        self._take(list(rows), min(stated or antennas, antennas) if antennas % 1 == 0 else antennas)

    def read(self, frames: list[int], waveform: Waveform | None = None) -> Received:
        slots = np.full((len(frames), self.antennas * np.prod(self.shape)), np.nan, np.complex64)
        for slot, frame in zip(slots, frames, strict=True):
            if len(samples := self._samples(self._rows[frame])) >= len(slot):
                slot[:] = samples[: len(slot)]
        return Received(torch.from_numpy(slots).view(len(frames), -1, *self.shape))

    def _samples(self, row: int) -> np.ndarray:
        """Read on through the row's group, since one group may be larger than the memory."""
        group = int(np.searchsorted(self._starts, row, "right")) - 1
        with aerial.reading_table(self.path):
            if self._next is None or not self._starts[group] < self._next <= row:
                self._batches = self._file.iter_batches(1, [group], ["fhData"], use_threads=False)
                self._next = int(self._starts[group])
            for _ in range(row - self._next):
                next(self._batches)
            self._next, column = row + 1, next(self._batches).column(0)
            parts = column.flatten() if hasattr(column, "flatten") else column
            parts = parts.to_numpy(zero_copy_only=False)
        if parts.dtype.kind != "f" and parts.dtype not in (np.int16, np.uint16):
            raise InputError(
                f"In {self.path}, fhData must hold Int16 or floats, not {parts.dtype}."
            )
        parts = parts if parts.dtype.kind == "f" else parts.view(np.float16)
        return parts[: len(parts) // 2 * 2].astype(np.float32).view(np.complex64)


DUMPS = {"srsran": SrsranDump, "aerial": AerialDump}
