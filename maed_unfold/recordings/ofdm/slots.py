"""A recording of 5G slots, whether stored as grids or found in raw samples."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.nr.grant import Grant, as_sionna_sends
from maed_unfold.phy.constellation import Constellation
from maed_unfold.phy.waveform import Waveform
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.ofdm.frame_files import NAME_BY_BITS
from maed_unfold.recordings.ofdm.grids import add_antennas, add_nothing
from maed_unfold.recordings.ofdm.received import FrameSource
from maed_unfold.recordings.ofdm.schedule import Schedule, users_of
from maed_unfold.recordings.ofdm.slot_examiner import SlotExaminer
from maed_unfold.recordings.reporting import plots
from maed_unfold.recordings.reporting.guesses import Guess, best_guess
from maed_unfold.recordings.reporting.jammer import add_grid_jammer
from maed_unfold.recordings.reporting.report import Report, counted, figure, named
from maed_unfold.recordings.reporting.users import Users, Verdict, user_columns
from maed_unfold.recordings.task import Batch, Evidence, Piece, Run, Task

_WEIGHT = 4  # larger pieces take more memory, and smaller ones more time
_MOSTLY = 0.5
_FRAMES_TRIED = 16
_CODING = "the MCS and its table, the RNTI, the scrambling identity and the redundancy version"
_OTHER_FRAME = (
    "the pilots cannot tell one 10 ms frame from another, and the capture starts late or has a gap"
)


class SlotTask(Task):
    unit = "slot"

    def __init__(
        self,
        frames: FrameSource,
        schedule: Schedule,
        indices: np.ndarray,
        waveforms: Sequence[Waveform | None],
        detector: GridReceiver,
        options: dict[str, Any],
        run: Run,
    ) -> None:
        """`indices` and `waveforms` give each frame's place in the schedule, and its timing."""
        self._frames, self._schedule, self._indices = frames, schedule, indices
        self._waveforms, self._run = waveforms, run
        self.receiver, self.count = detector, len(indices)
        self._users = schedule.first_grants()
        self.examine = self._examiner = SlotExaminer(
            run.device, self.count, detector, options, self._users, schedule.most_bytes()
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
            for row in busy[first:last]:
                grants, number = self._schedule[self._indices[row]]
                # Prefixes and phases repeat every millisecond.
                timing = self._waveforms[row] and number % (self._carrier.spacing_khz // 15)
                groups.setdefault((grants, timing), []).append(row)
            stop = busy[last] if last < len(busy) else self.count
            yield Piece(stop, [self._read(rows) for rows in groups.values()])

    def _read(self, rows: list[int]) -> Batch:
        slots = [self._schedule[index] for index in self._indices[rows]]
        received = self._frames.read(rows, self._waveforms[rows[0]])
        return Batch(rows, received, (slots[0][0], [number for _, number in slots]))

    def _add_schedule(self, evidence: Evidence) -> None:
        """Store what the grants say of each slot."""
        columns = {user: column for column, user in enumerate(self._users)}
        sizes, numbers = np.zeros((self.count, len(columns)), int), np.zeros(self.count, int)
        for row, index in enumerate(self._indices):
            grants, numbers[row] = self._schedule[index]
            sizes[row, [columns[user] for user in users_of(grants)]] = [g.size // 8 for g in grants]
        for name, values in (("block_bytes", sizes), ("scheduled", sizes > 0)):
            evidence.spool.set(name, values)
        evidence.spool.set("slot_number", numbers)

    def report(self, evidence: Evidence) -> Report:
        report, rntis = Report(self.unit), np.array([rnti for rnti, _ in self._users])
        self._frames.describe(report, evidence)
        evidence.spool.set("rnti", rntis)
        evidence.spool.set("slot_index", self._indices)
        if not self.count:
            add_nothing(report, evidence, crc=np.zeros((0, len(rntis)), bool))
            return report
        self._add_schedule(evidence)
        valid, crc, scheduled = evidence["valid"], evidence["crc"], evidence["scheduled"]
        report.add_validity(valid)
        self._add_missing(report)
        antennas = add_antennas(report, evidence)
        first_busy = next(self._schedule[i][0] for i in self._indices if self._schedule[i][0])
        add_grid_jammer(report, evidence, self._examiner.receiver_of(first_busy).grid())
        constellations = [NAME_BY_BITS[grant.bits_per_symbol] for grant in self._users.values()]
        users = Users(
            constellations,
            scheduled & valid[:, None],
            evidence["verdict"],
            evidence["sinr_db"],
            evidence["stream_evm"],
            evidence.get("stream_power"),
        )
        size = int((evidence["block_bytes"] * crc).sum())
        report.summary |= {"transport_blocks": int(scheduled.sum()), "passed": int(crc.sum())}
        report.summary["bytes_passed"] = size
        report.lines.append(
            f"Transport blocks: {crc.sum()} of {scheduled.sum()} passed their CRC ({size} bytes)"
        )
        _add_users(report, evidence, users, rntis)
        self._warn(report, users, evidence["clean"])
        report.pictures["health"] = partial(plots.health, users, antennas)

        if (symbols := evidence.shown("after")).size:
            panels = {
                f"User {user} (RNTI {rntis[user]})": (symbols[user], Constellation(name))
                for user, name in enumerate(constellations)
            }
            report.pictures["constellation"] = partial(plots.constellations, panels)
        report.tables["transport_blocks"] = partial(_rows, evidence)
        report.views["bits"] = partial(_bits, evidence)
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
        between = set(range(first, last + 1)) - set(self._indices.tolist())
        missing = sum(bool(self._schedule[index][0]) for index in between)
        report.summary["missing_slots"] = missing
        if missing:
            report.warnings.append(
                f"The search missed {counted(missing, 'slot')} with grants. `slot_index` shows "
                "which are there."
            )

    def _warn(self, report: Report, users: Users, clean: np.ndarray) -> None:
        failed, unheard = users.implausible, users.have(Verdict.UNHEARD)
        if unheard.any():
            report.warnings.append(
                f"Nothing is heard of {named('user', unheard.any(0))} in "
                f"{report.which(unheard.any(1))}: silent, below the noise, or on other pilots."
            )
        if failed.any():
            report.warnings.append(
                f"{counted(failed.sum(), 'transport block')} of {named('user', failed.any(0))} "
                f"failed the CRC, in {report.which(failed.any(1))}. Those bytes are only guesses."
            )
        mostly = failed.sum(0) > _MOSTLY * users.judged.sum(0)
        # A recording that falls out of step with its grants fails from there to its end.
        busy = np.flatnonzero(users.judged.any(1))
        passing = np.flatnonzero((users.judged & ~failed).any(1))
        tail = busy[busy > passing.max(initial=-1)]
        mistake = None
        if len(passing) and len(tail) > 1:
            mistake = self._likely_mistake(int(tail[0]), after_passing=True)
        if not mistake and mostly.any():
            rows = np.flatnonzero(failed[:, mostly].any(1))
            mistake = self._likely_mistake(int(rows[len(rows) // 2]), after_passing=False)
        if mistake:
            report.warnings.append(mistake)
        elif (misread := failed & clean).any():
            report.warnings.append(
                f"In {report.which(misread.any(1))}, {named('user', misread.any(0))} sent "
                "clean symbols that still fail, so the grant misdescribes their bits. "
                f"Check {_CODING}, "
                "and whether control information (UCI) shares those slots."
            )
        elif mostly.any():
            report.warnings.append(
                f"If the SINR of {named('user', mostly)} should do for the MCS, check {_CODING}. "
                "If it is unexpectedly low, check the allocation and the DMRS."
            )
        if mostly.any() and not mistake:
            report.warnings += self._frames.hints

    def _likely_mistake(self, row: int, after_passing: bool) -> str | None:
        """Decode a failed slot again under each of the usual mistakes."""
        if mistimed := self._frames.mistimed(row, self._waveforms[row]):
            return f"Slot {row}: {mistimed}"
        _, received, (grants, (number,)), _ = self._read([row])
        y, period = received.grids(self._run.device), self._carrier.slots_per_frame

        def passes(y: Tensor, grants: tuple[Grant, ...], number: int) -> Callable[[], float]:
            receiver = self._examiner.receiver_of(grants)
            return lambda: float(receiver(y, slot_number=number).crc.float().mean())

        as_given = passes(y, grants, number)()

        def guesses() -> Iterator[Guess]:
            if (as_sionna := tuple(map(as_sionna_sends, grants))) != grants:
                sentence = "The blocks pass with `dmrs_reference: sionna` in the grants."
                yield Guess(sentence, passes(y, as_sionna, number))
            if as_given:  # a user who passes shows that the slot itself is read rightly
                return
            for remedy, other in ({} if after_passing else self._frames.rearranged(y)).items():
                yield Guess(f"The blocks pass if {remedy}.", passes(other, grants, number))
            index, stored = int(self._indices[row]), self._waveforms[row] is None
            # A search has already told the slot's number from its pilots, but not its 10 ms frame.
            steps = range(1, period) if stored else range(period, _FRAMES_TRIED * period, period)
            for step in steps if after_passing or not stored else ():
                later, its_number = self._schedule[index + step]
                beyond = self._schedule.ends and index + step >= len(self._schedule.slots)
                if later and not beyond and (later, its_number) != (grants, number):
                    cause = "the dump is missing as many" if stored else _OTHER_FRAME
                    yield Guess(
                        f"Slot {row} passes with the grants that come {counted(step, 'slot')} "
                        f"later, so the recording is out of step from there: {cause}.",
                        passes(y, later, its_number),
                    )
            for other_number in range(period) if stored and not after_passing else ():
                if other_number != number:
                    yield Guess(
                        f"Slot {row} passes if its slot number is {other_number}, not {number}. "
                        "The pilots depend on it: correct `slot_number` in the grants.",
                        passes(y, grants, other_number),
                    )

        return best_guess(as_given, guesses(), self._run.progress)


def _add_users(report: Report, evidence: Evidence, users: Users, rntis: np.ndarray) -> None:
    figures = {
        "sinr_db": users.median(users.sinr_db),
        "power_db": users.power_db,
        "frequency_offset_hz": users.median(evidence.get("frequency_offset_hz")),
    }
    passed, blocks = evidence["crc"].sum(0), evidence["scheduled"].sum(0)
    report.summary["users"] = [
        {"rnti": int(rnti), "transport_blocks": int(blocks[user]), "passed": int(passed[user])}
        | {key: figure(values[user]) for key, values in figures.items()}
        for user, rnti in enumerate(rntis)
    ]
    columns = {"user": list(map(str, range(len(rntis)))), "RNTI": list(map(str, rntis))}
    shares = [f"{count} of {total}" for count, total in zip(passed, blocks, strict=True)]
    report.add_table(columns | user_columns(figures) | {"passed": shares})


def _rows(evidence: Evidence) -> Iterator[Sequence[Any]]:
    yield "slot", "slot_number", "user", "rnti", "crc", "sinr_db", "bytes", "hex"
    names = ("slot_index", "slot_number", "rnti", "crc", "sinr_db", "block_bytes")
    indices, numbers, rntis, crc, sinr_db, sizes = (evidence[name] for name in names)
    for row, user in zip(*np.nonzero(evidence["scheduled"]), strict=True):
        block = evidence.spool.read("transport_blocks", row, row + 1)[0, user, : sizes[row, user]]
        check = "pass" if crc[row, user] else "fail"
        place = indices[row], numbers[row], user, rntis[user]
        yield *place, check, f"{sinr_db[row, user]:.2f}", len(block), block.tobytes().hex()


def _bits(evidence: Evidence) -> list[Tensor]:
    """Return each user's transport blocks (N, its largest size), as `PUSCHReceiver` does."""
    blocks, sizes = evidence["transport_blocks"], evidence["block_bytes"].max(0)
    unpacked = (np.unpackbits(blocks[:, user, :size], 1) for user, size in enumerate(sizes))
    return [torch.from_numpy(bits.view(np.int8)) for bits in unpacked]
