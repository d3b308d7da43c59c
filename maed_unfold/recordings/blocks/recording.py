"""A recording of flat blocks: checks that its parts belong together, and reports on it."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, unknown
from maed_unfold.files.axes import Stack
from maed_unfold.files.recordings import Recording, find_pilots, to_complex
from maed_unfold.limits import MAX_ANTENNAS, MAX_SLOTS, MAX_USERS, check_sizes
from maed_unfold.link.pilots import count_pilot_slots, public_pilots
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.inputs import check_blocks
from maed_unfold.recordings.blocks.absence import absent_users
from maed_unfold.recordings.blocks.calibration import calibrate
from maed_unfold.recordings.blocks.drift import drift_degrees
from maed_unfold.recordings.blocks.examiner import BlockExaminer, detect_and_judge
from maed_unfold.recordings.blocks.format import BlockFormat
from maed_unfold.recordings.blocks.mistakes import (
    Mistake,
    likely_mistake,
    miscut_blocks,
    without_restarts,
)
from maed_unfold.recordings.ofdm.received import Received
from maed_unfold.recordings.reporting import plots
from maed_unfold.recordings.reporting.antennas import Antennas
from maed_unfold.recordings.reporting.comparison import add_ber
from maed_unfold.recordings.reporting.jammer import add_block_jammer
from maed_unfold.recordings.reporting.report import Report, counted, decibels, figure, named
from maed_unfold.recordings.reporting.users import Users, Verdict
from maed_unfold.recordings.sent_bits import find_sent_bits, read_rows
from maed_unfold.recordings.source import Source, describe
from maed_unfold.recordings.task import Evidence, FrameBatch, Piece, Run, Task, spread

_ADVICE = "Check the pilots, the offset, the constellation, the sizes and the carrier frequency."
_KNOWN_DESIGNS = ("hadamard", "dft")
_CALIBRATION_SAMPLES = 2**18
_TRIAL_BLOCKS = 8
_PROBE_SAMPLES = 2**14
_FEWEST_PROBED = 3
_LOUD_DB = 15  # over the weakest user who fits


class BlockTask(Task):
    unit = "block"
    receiver: Receiver

    def __init__(self, source: Source, form: BlockFormat, receiver: Receiver, run: Run) -> None:
        self.receiver, self._run = receiver, run
        users = check_count("users", form.users, 1, MAX_USERS)
        data_slots = check_count("data_slots", form.data_slots, 1, MAX_SLOTS)
        if source.antennas is not None:
            check_count("antennas", source.antennas, 1, MAX_ANTENNAS)
        if form.pilot_slots is not None:
            check_count("pilot_slots", form.pilot_slots, 1, MAX_SLOTS)
        self._pilots = _find_pilots(source, form)
        self._pilot_rows: np.ndarray | None = None
        self._name = describe(source.recording, "the given array")
        self._pilot_slots = self.pilots(0, 1).shape[-1]
        self._recording = recording = _open(source, users, self._pilot_slots + data_slots)
        self.count = recording.blocks
        check_sizes(recording.antennas, users, self._pilot_slots, data_slots)
        if isinstance(self._pilots, Stack) and len(self._pilots) != self.count:
            self._pilot_rows = self._rows_in(self._pilots)
            if self._pilot_rows is None:
                raise InputError(
                    f"{describe(form.pilots, 'The array')} holds pilots for {len(self._pilots)} "
                    f"blocks, but the recording holds {self.count}. Check the sizes and the offset."
                )
        check_blocks(recording.read(0, 1), self.pilots(0, 1))
        shape = (users, data_slots, receiver.constellation.bits_per_symbol)
        self._bits = find_sent_bits(source, shape)
        if self._bits is not None:
            self._bits = replace(self._bits, rows=self._rows_in(self._bits.stack))
            self._bits.check_count(self.count, self.unit)

        self._block_samples = recording.antennas * recording.slots
        chosen = spread(
            self.count, int(np.clip(_CALIBRATION_SAMPLES // self._block_samples, 2, 32))
        )
        some = torch.cat([recording.read(block, block + 1) for block in chosen.tolist()])
        self._calibration = calibrate(some, users, self._pilot_slots)
        absent = self._absent_users()
        self.examine = BlockExaminer(run.device, self.count, receiver, self._calibration, absent)
        self.heading = (
            f"{receiver.constellation.name}: {counted(self.count, 'block')} of "
            f"{recording.antennas} antennas, {counted(users, 'user')}, {self._pilot_slots} pilot "
            f"and {data_slots} data slots"
        )

    def pilots(self, start: int, stop: int) -> Tensor:
        """Return (U, T), or (stop − start, U, T) where each block has its own."""
        if isinstance(self._pilots, Tensor):
            return self._pilots
        return to_complex(read_rows(self._pilots, self._pilot_rows, start, stop))

    def _rows_in(self, sent: Stack) -> np.ndarray | None:
        """Return each block's place among all that were `sent`, if gaps took some away."""
        numbers = self._recording.numbers
        return None if numbers is None or len(sent) <= max(numbers[-1], self.count) else numbers

    def _absent_users(self) -> Tensor:
        """Judge a few blocks ahead, so that no result depends on how the pieces are cut."""
        chosen = spread(self.count, _TRIAL_BLOCKS).tolist()
        y = torch.cat([self._recording.read(block, block + 1) for block in chosen])
        pilots = torch.cat([self.pilots(block, block + 1).expand(1, -1, -1) for block in chosen])
        y, pilots = self._calibration.apply(y.to(self._run.device)), pilots.to(self._run.device)
        _, found, fit = detect_and_judge(without_restarts(self.receiver), y, pilots)
        return absent_users(fit.verdict[found.valid]).cpu()

    def pieces(self) -> Iterator[Piece]:
        for start, stop in self._run.spans(self.count, self._block_samples):
            bits = self._bits.read(start, stop) if self._bits else None
            y, pilots = Received(self._recording.read(start, stop)), self.pilots(start, stop)
            yield Piece(stop, [FrameBatch(list(range(start, stop)), y, pilots, bits)])

    def report(self, evidence: Evidence) -> Report:
        report, valid, recording = Report(self.unit), evidence["valid"], self._recording
        if recording.leftover:
            report.lines.append(
                f"The last {recording.leftover} samples of {self._name} fill no block, and are "
                "left out."
            )
        report.warnings += recording.notices
        report.add_validity(valid)
        noise = self._calibration.noise
        antennas = Antennas.of(evidence.sums, None if noise is None else noise.numpy())
        if valid.any():
            antennas.describe(report)
            self._add_calibration(report, antennas)
        verdict, constellation = evidence["verdict"], self.receiver.constellation
        users = Users(
            [constellation.name] * verdict.shape[1],
            np.broadcast_to(valid[:, None], verdict.shape),
            verdict,
            *(evidence[name] for name in ("sinr_db", "stream_evm", "stream_power")),
        )
        drift = drift_degrees(evidence.sums, recording.slots)
        mistake = self._likely_mistake(users, np.isfinite(drift))
        if mistake and mistake.miscut:
            lost = miscut_blocks(evidence["plausible"] | ~valid) & valid
            verdict[lost], drift[:] = Verdict.LOST, np.nan
            evidence.spool.overwrite("verdict", verdict)
            evidence.spool.overwrite("plausible", evidence["plausible"] & ~lost)
        add_block_jammer(report, evidence, self._pilot_slots)
        evm = np.median(evidence["evm"][valid]) if valid.any() else None
        report.summary["implausible_blocks"] = int(users.implausible.any(1).sum())
        report.summary["median_evm"] = figure(evm)
        if evm is not None:
            report.lines.append(f"EVM after mitigation: {evm:.1%} (median)")

        ber = add_ber(report, evidence, users.flagged)
        users.describe(report, drift_degrees=drift, ber=ber)
        users.warn(report, _ADVICE)
        users.warn_of_amplitudes(report, evidence.sums)
        _warn_of_drift(report, users, drift)
        _warn_of_loudness(report, users)
        report.warnings += [mistake.sentence] if mistake else []

        panels = {
            "Before: jammer ignored": (evidence.shown("before"), constellation),
            "After: jammer suppressed": (evidence.shown("after"), constellation),
        }
        report.pictures["constellation"] = partial(plots.constellations, panels)
        report.pictures["health"] = partial(plots.health, users, antennas)
        return report

    def _likely_mistake(self, users: Users, drifting: np.ndarray) -> Mistake | None:
        """Detect a few blocks again under other assumptions, unless a drift explains them."""
        unexplained = users.have(Verdict.NOISY, Verdict.DISTORTED, Verdict.LOST)
        implausible = np.flatnonzero(unexplained[:, users.flagged & ~drifting].any(1))
        if not len(implausible):
            return None
        size = int(np.clip(_PROBE_SAMPLES // self._block_samples, _FEWEST_PROBED, 8))
        # Blocks that fit as they are would outvote the mistake, so few come before the first.
        earliest = min(int(implausible[0]), self.count - _FEWEST_PROBED)
        start = max(0, earliest, min(int(implausible[len(implausible) // 2]), self.count - size))
        stop, device = min(start + size, self.count), self._run.device
        y = self._calibration.apply(self._recording.read(start, stop).to(device))
        offset = self._recording.offset if self._recording.is_stream else None
        pilots, vary = self.pilots(start, stop).to(device), isinstance(self._pilots, Stack)
        return likely_mistake(self.receiver, y, pilots, offset, vary, self._run.progress)

    def _add_calibration(self, report: Report, antennas: Antennas) -> None:
        dc, deviation = self._calibration.dc, self._calibration.deviation
        level = (
            None if dc is None else decibels(np.mean(abs(dc.numpy()) ** 2) / antennas.power.mean())
        )
        report.summary |= {"dc_offset_db": figure(level), "noise_equalised": deviation is not None}
        if level is not None:
            report.lines.append(f"Removed a DC offset, of {level:.0f} dB against the signal.")
        if deviation is not None:
            apart = 2 * decibels(float(deviation.max() / deviation.min()))
            report.lines.append(
                f"Equalised the antennas' gain: their noise differs by up to {apart:.0f} dB."
            )
        if self._calibration.unsteady_dc:
            report.warnings.append(
                "The blocks hold a constant that changes from one to the next: a DC offset that "
                "wanders, or a jammer's bare carrier. It counts as a jammer, and can cost a user "
                "whose pilots are constant. If it is DC, remove it from each block."
            )


def _warn_of_drift(report: Report, users: Users, degrees: np.ndarray) -> None:
    if (drifting := users.flagged & np.isfinite(degrees)).any():
        report.warnings.append(
            f"The phase of {named('user', drifting)} drifts, by about "
            f"{np.median(np.abs(degrees[drifting])):.0f} degrees a block. Flat blocks need a "
            "constant channel: correct the carrier frequency offset, or use shorter blocks."
        )


def _warn_of_loudness(report: Report, users: Users) -> None:
    if users.flagged.all():
        return
    above = users.power_db - users.power_db[~users.flagged].min()
    if (loud := users.flagged & (above > _LOUD_DB)).any():
        report.warnings.append(
            f"The power of {named('user', loud)} is {above[loud].max():.0f} dB over another "
            "user's. A flat receiver expects users of similar power, and can take a part of such "
            "a user for a jammer. Lower that user's power."
        )


def _open(source: Source, users: int, slots: int) -> Recording:
    antenna_axis, slot_axis = source.antenna_axis, source.slot_axis
    shape = source.shape
    if len(shape) > 2 and shape[-1] == slots and antenna_axis is None and slot_axis is None:
        antenna_axis, slot_axis = -2, -1  # as a receiver takes it
    return Recording(
        source.open_recording(),
        antennas=source.antennas,
        users=users,
        slots=slots,
        variable=source.variable,
        antenna_axis=antenna_axis,
        slot_axis=slot_axis,
        offset=source.offset,
        iq_axis=source.iq_axis,
    )


def _find_pilots(source: Source, form: BlockFormat) -> Tensor | Stack:
    if isinstance(form.pilots, str):
        if (design := form.pilots.lower()) in _KNOWN_DESIGNS:
            slots = count_pilot_slots(design, form.users, form.pilot_slots)
            return public_pilots(design, form.users, slots)
        if design == "random":
            raise InputError("Random pilots cannot be known from their name. Give pilots=FILE.")
        if not Path(design).suffix:
            raise unknown("pilots", form.pilots, [*_KNOWN_DESIGNS, "FILE"])
    file = source.open("pilots", form.pilots)
    stack = find_pilots(file, form.pilots_variable, form.users, form.pilot_slots)
    return to_complex(stack.whole()[0]) if len(stack) == 1 else stack
