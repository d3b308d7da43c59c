"""Warns of 5G blocks that failed, and looks for a mistake in their grants that would explain it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from maed_unfold.nr.grant import Grant, as_sionna_sends
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.phy.waveform import Waveform
from maed_unfold.recordings.ofdm.received import FrameSource
from maed_unfold.recordings.ofdm.schedule import SlotSchedule
from maed_unfold.recordings.reporting.guesses import Guess, best_guess
from maed_unfold.recordings.reporting.report import Report, counted, named
from maed_unfold.recordings.reporting.users import Users, Verdict
from maed_unfold.recordings.task import Run

_MOSTLY = 0.5
_FRAMES_TRIED = 16
_CODING = "the MCS and its table, the RNTI, the scrambling identity and the redundancy version"
_OTHER_FRAME = (
    "the pilots cannot tell one 10 ms frame from another, and the capture starts late or has a gap"
)


@dataclass(frozen=True)
class SlotMistakes:
    _frames: FrameSource
    _schedule: SlotSchedule
    _indices: np.ndarray
    _waveforms: Sequence[Waveform | None]
    _receiver_of: Callable[[tuple[Grant, ...]], PUSCHReceiver]
    _run: Run

    def warn(self, report: Report, users: Users, clean: np.ndarray) -> None:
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
            hints = [hint for hint in self._frames.hints if "carrier_hz" not in hint]
            return " ".join([f"Slot {row}: {mistimed}", *hints])
        (grants, number), received = (
            self._schedule[self._indices[row]],
            self._frames.read([row], self._waveforms[row]),
        )
        y, period = received.grids(self._run.device), grants[0].carrier.slots_per_frame

        def passes(y: Tensor, grants: tuple[Grant, ...], number: int) -> Callable[[], float]:
            receiver = self._receiver_of(grants)
            return lambda: float(receiver(y, slot_number=number).crc.float().mean())

        if self._schedule.stamp(0).time_ns >= 0:  # a station's log leaves no room for these
            return None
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
