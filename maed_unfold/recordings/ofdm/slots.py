"""A recording of 5G slots, whether stored as grids or found in raw samples."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from maed_unfold.nr.decoder import SoftBuffer
from maed_unfold.nr.mcs import MODULATIONS
from maed_unfold.phy.constellation import grid_constellation
from maed_unfold.phy.waveform import Waveform
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.ofdm import transport_blocks as blocks
from maed_unfold.recordings.ofdm.grids import add_antennas, add_nothing
from maed_unfold.recordings.ofdm.received import FrameSource
from maed_unfold.recordings.ofdm.schedule import SlotSchedule
from maed_unfold.recordings.ofdm.slot_examiner import SlotExaminer, Slots
from maed_unfold.recordings.ofdm.slot_mistakes import SlotMistakes
from maed_unfold.recordings.reporting import plots
from maed_unfold.recordings.reporting.interferer import Extras
from maed_unfold.recordings.reporting.jammer import add_grid_jammer
from maed_unfold.recordings.reporting.report import Report, counted, runs
from maed_unfold.recordings.reporting.users import Users
from maed_unfold.recordings.task import Evidence, Examined, FrameBatch, Piece, Run, Task

_WEIGHT = 4  # larger pieces take more memory, and smaller ones more time


class SlotTask(Task):
    unit = "slot"

    def __init__(
        self,
        frames: FrameSource,
        schedule: SlotSchedule,
        indices: np.ndarray,
        waveforms: Sequence[Waveform | None],
        detector: GridReceiver,
        options: dict[str, Any],
        run: Run,
        extras: Extras,
    ) -> None:
        """`indices` and `waveforms` give each frame's place in the schedule, and its timing."""
        self._frames, self._schedule, self._indices = frames, schedule, indices
        self._waveforms, self._run = waveforms, run
        self.receiver, self.count = detector, len(indices)
        self._users = schedule.first_grants()
        self._repeats = schedule.repeats(indices.tolist())
        self._combined = {row for row, _ in self._repeats.values()}
        self._buffers: dict[str, Any] = {}  # by the place of the transmission that waits for it
        sizes = schedule.most_bytes(), schedule.most_control()
        self.examine = self._examiner = SlotExaminer(
            run.device, self.count, detector, options, self._users, *sizes, extras
        )
        self._carrier = carrier = next(iter(self._users.values())).carrier
        self.heading = (
            f"5G uplink: {counted(frames.antennas, 'antenna')}, "
            f"{counted(len(self._users), 'user')}, {counted(self.count, 'slot')} of "
            f"{carrier.resource_blocks} resource blocks at {carrier.spacing_khz} kHz{frames.origin}"
        )

    def pieces(self) -> Iterator[Piece]:
        busy = [row for row, index in enumerate(self._indices) if self._schedule[index][0]]
        size = self._frames.antennas * self._carrier.symbols * self._carrier.subcarriers
        for first, last in self._run.spans(len(busy), size, _WEIGHT):
            groups: dict[Any, list[int]] = {}
            for row in (row for row in busy[first:last] if row not in self._combined):
                grants, number = self._schedule[self._indices[row]]
                # Prefixes and phases repeat every millisecond.
                timing = self._waveforms[row] and number % (self._carrier.spacing_khz // 15)
                groups.setdefault((grants, timing), []).append(row)
            waiting = [self._read([row]) for row in busy[first:last] if row in self._combined]
            stop = busy[last] if last < len(busy) else self.count
            yield Piece(stop, [self._read(rows) for rows in groups.values()], waiting)

    def complete(self, piece: Piece, parts: list[Examined]) -> list[Examined]:
        """Decode the retransmissions in order, each with what was heard of its block before."""
        done, parts = {part.rows[0] for part in parts}, list(parts)
        for part in parts:
            self._buffers |= part.carried or {}
        for batch in piece.waiting:
            row, users = batch.rows[0], range(len(batch.frame.grants))
            held = [self._buffers.pop(str((row, user)), None) for user in users]
            if row not in done:
                frame = batch.frame._replace(previous=[each and SoftBuffer(*each) for each in held])
                parts.append(self._examiner.examine(batch._replace(frame=frame)))
                self._buffers |= parts[-1].carried
        return parts

    def _read(self, rows: list[int]) -> FrameBatch:
        slots = [self._schedule[index] for index in self._indices[rows]]
        grants, received = slots[0][0], self._frames.read(rows, self._waveforms[rows[0]])
        passed_on = [
            (slot, user, str(self._repeats[row, user]))
            for slot, row in enumerate(rows)
            for user in range(len(grants))
            if (row, user) in self._repeats
        ]
        return FrameBatch(rows, received, Slots(grants, [number for _, number in slots], passed_on))

    def report(self, evidence: Evidence) -> Report:
        report, rntis = Report(self.unit), np.array([rnti for rnti, _ in self._users])
        report.warnings += self._schedule.notices
        evidence.spool.set("rnti", rntis)
        evidence.spool.set("slot_index", self._indices)
        if not self.count:
            self._frames.describe(report, evidence)
            add_nothing(report, evidence, crc=np.zeros((0, len(rntis)), bool))
            return report
        times_ns = self._frames.times_ns()
        blocks.store_schedule(evidence, self._schedule, self._indices, self._repeats, times_ns)
        valid, scheduled = evidence["valid"], evidence["scheduled"]
        self._frames.describe(report, evidence)
        if self._carrier.dc:
            erased = runs(self._carrier.dc)
            report.lines.append(f"Subcarrier {erased} is left out, for a radio's carrier leakage.")
        report.add_validity(valid)
        self._add_missing(report)
        antennas = add_antennas(report, evidence)
        first_busy = next(self._schedule[i][0] for i in self._indices if self._schedule[i][0])
        add_grid_jammer(report, evidence, self._examiner.receiver_of(first_busy).grid())
        constellations = [MODULATIONS[grant.bits_per_symbol] for grant in self._users.values()]
        users = Users(
            constellations,
            scheduled & valid[:, None],
            evidence["verdict"],
            evidence["sinr_db"],
            evidence["stream_evm"],
            evidence.get("stream_power"),
        )
        blocks.describe(report, evidence, users)
        SlotMistakes(
            self._frames,
            self._schedule,
            self._indices,
            self._waveforms,
            self._examiner.receiver_of,
            self._run,
        ).warn(report, users, evidence["clean"])
        report.pictures["health"] = partial(plots.health, users, antennas)

        if (symbols := evidence.shown("after")).size:
            panels = {
                f"User {user} (RNTI {rntis[user]})": (symbols[user], grid_constellation(name))
                for user, name in enumerate(constellations)
            }
            report.pictures["constellation"] = partial(plots.constellations, panels)
        return report

    def _add_missing(self, report: Report) -> None:
        first, last = self._indices.min(), self._indices.max()
        if self._waveforms[0] is not None:  # the capture may hold slots on either side
            length, (before, after) = self._waveforms[0].length, self._frames.margins()
            first, last = (
                max(0, first - int(before / length + 0.01)),
                last + int(after / length - 0.99),
            )
            last = min(last, len(self._schedule.slots) - 1) if self._schedule.ends else last
        elif self._schedule.stamp(0).time_ns >= 0:  # a log may go on after its dump
            first, last = 0, len(self._schedule.slots) - 1
        between = set(range(first, last + 1)) - set(self._indices.tolist())
        missing = sum(bool(self._schedule[index][0]) for index in between)
        report.summary["missing_slots"] = missing
        if missing:
            report.warnings.append(
                f"{self._frames.absence} {counted(missing, 'slot')} with grants. `slot_index` "
                "shows which are there."
            )
