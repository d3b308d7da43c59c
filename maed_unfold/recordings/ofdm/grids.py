"""A recording of uncoded OFDM frames, whether stored as grids or found in raw samples."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.phy.grid import Grid
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.examiner import quietly
from maed_unfold.recordings.ofdm.grid_examiner import GridExaminer, judge
from maed_unfold.recordings.ofdm.received import FrameSource
from maed_unfold.recordings.reporting import plots
from maed_unfold.recordings.reporting.antennas import Antennas
from maed_unfold.recordings.reporting.comparison import add_ber
from maed_unfold.recordings.reporting.guesses import Guess, best_guess
from maed_unfold.recordings.reporting.interferer import Extras
from maed_unfold.recordings.reporting.jammer import add_grid_jammer
from maed_unfold.recordings.reporting.report import Report, counted, medians
from maed_unfold.recordings.reporting.users import Users, Verdict
from maed_unfold.recordings.sent_bits import SentBits
from maed_unfold.recordings.task import Evidence, FrameBatch, Piece, Run, Task

_WEIGHT = 16  # on frames with a preamble, G-MAED takes up to 3 kB for each sample
_CONSTELLATIONS = ("qpsk", "16qam", "64qam", "256qam")


class GridTask(Task):
    receiver: GridReceiver

    def __init__(
        self,
        frames: FrameSource,
        grid: Grid,
        bits: SentBits | None,
        receiver: GridReceiver,
        run: Run,
        extras: Extras,
    ) -> None:
        self._frames, self._grid, self._bits = frames, grid, bits and frames.align(bits)
        self.receiver, self._run, self.count = receiver, run, frames.count
        if (described := grid.pilots.shape[:-3].numel()) not in (1, self.count):
            raise InputError(
                f"The grid has pilots for {described} frames, but the recording holds {self.count}."
            )
        self.examine = GridExaminer(run.device, self.count, receiver, extras)
        names = "/".join(dict.fromkeys(each.name for each in grid.constellations))
        self.heading = (
            f"{names}: {counted(frames.antennas, 'antenna')}, {counted(grid.streams, 'user')}, "
            f"{counted(self.count, 'frame')} of {grid.symbols} symbols by {grid.subcarriers} "
            f"subcarriers{frames.origin}"
        )

    def pieces(self) -> Iterator[Piece]:
        # A stream's results take about as much room as four antennas' samples.
        size = max(self._frames.antennas, 4 * self._grid.streams) * self._grid.data[0].numel()
        for start, stop in self._run.spans(self.count, size, _WEIGHT):
            rows, grid = list(range(start, stop)), self._grid.select(slice(start, stop))
            bits = self._bits.read(start, stop) if self._bits else None
            yield Piece(stop, [FrameBatch(rows, self._frames.read(rows), grid, bits)])

    def report(self, evidence: Evidence) -> Report:
        report, grid = Report(self.unit), self._grid
        self._frames.describe(report, evidence)
        if not self.count:
            shape = (0, *grid.bit_mask.shape)
            add_nothing(report, evidence, bits=np.zeros(shape, np.int8), llrs=np.zeros(shape, "f"))
            return report
        valid, verdict = evidence["valid"], evidence["verdict"]
        report.add_validity(valid)
        if (times := self._frames.times_ns()) is not None:
            evidence.spool.set("time_ns", times)
        antennas = add_antennas(report, evidence)
        if (together := int(grid.data.sum(0).max())) > self._frames.antennas:
            report.warnings.append(
                f"{together} users send at once, and the recording has only "
                f"{counted(self._frames.antennas, 'antenna')}. If it should have more, give a file "
                "for each, or the number of channels that a raw file interleaves."
            )
        add_grid_jammer(report, evidence, grid)
        users = Users(
            [each.name for each in grid.constellations],
            valid[:, None] & grid.data.any(2).any(1).numpy(force=True),
            verdict,
            evidence["sinr_db"],
            evidence["stream_evm"],
            evidence.get("stream_power"),
        )
        report.summary["implausible_frames"] = int(users.implausible.any(1).sum())
        ber = add_ber(report, evidence, users.flagged)
        offsets = users.median(evidence.get("frequency_offset_hz"))
        users.describe(report, frequency_offset_hz=offsets, ber=ber)
        users.warn(report, "Check the pilots, the data mask and the constellation.")
        users.warn_of_amplitudes(report, evidence.sums)
        if len(implausible := np.flatnonzero(users.implausible[:, users.flagged].any(1))):
            frame = int(implausible[len(implausible) // 2])
            mistake = self._frames.mistimed(frame) or self._likely_mistake(frame)
            report.warnings += [mistake] if mistake else self._frames.hints
        if "symbols" in evidence and valid.any():
            frame = int(valid.argmax())
            estimates = torch.from_numpy(evidence.spool.read("symbols", frame, frame + 1)[0].copy())
            report.warnings += filter(None, [self._frames.drifting(frame, estimates)])
        report.pictures["health"] = partial(plots.health, users, antennas)

        if (symbols := evidence.shown("after")).size:
            panels = {
                f"User {user}, SINR {sinr_db:.1f} dB": (symbols[user], grid.constellations[user])
                for user, sinr_db in enumerate(users.median(users.sinr_db))
            }
            report.pictures["constellation"] = partial(plots.constellations, panels)
        return report

    def _likely_mistake(self, frame: int) -> str | None:
        """Detect an implausible frame again under each of the usual mistakes."""
        grid = self._grid.select(slice(frame, frame + 1)).to(self._run.device)
        y = self._frames.read([frame]).grids(self._run.device)

        def fit(y: Tensor, grid: Grid = grid) -> Callable[[], float]:
            def share() -> float:
                with quietly():
                    verdict = judge(self.receiver(y, grid), grid)["verdict"]
                return float((verdict == Verdict.FITS).float().mean())

            return share

        def guesses() -> Iterator[Guess]:
            for name in _CONSTELLATIONS:
                if {name} != {each.name for each in grid.constellations}:
                    other = Grid(
                        grid.pilots, grid.data, name, grid.spacing_hz, times_s=grid.times_s
                    )
                    yield Guess(f"The frames fit with constellation={name}.", fit(y, other))
            for remedy, other_y in self._frames.rearranged(y).items():
                yield Guess(f"The frames fit if {remedy}.", fit(other_y))

        return best_guess(fit(y)(), guesses(), self._run.progress)


def add_antennas(report: Report, evidence: Evidence) -> Antennas:
    """Report on the antennas. Their warnings come first, as they may explain the users'."""
    noise, valid = evidence.get("noise_variance"), evidence["valid"][:, None]
    antennas = Antennas.of(evidence.sums, None if noise is None else medians(noise, valid))
    if valid.any():
        antennas.describe(report)
    return antennas


def add_nothing(report: Report, evidence: Evidence, **empty: np.ndarray) -> None:
    """Give a capture without frames its main results, with no entries."""
    report.add_validity(np.zeros(0, bool))
    for name, value in (empty | {"starts": np.zeros(0, int), "valid": np.zeros(0, bool)}).items():
        evidence.spool.set(name, value)
