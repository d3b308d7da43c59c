"""`detect`: from a recording of any kind to bits and a report."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack, closing
from itertools import chain
from pathlib import Path
from typing import Any

import torch

from maed_unfold.devices import choose_device, torch_settings
from maed_unfold.distributed import check_processes
from maed_unfold.fingerprints import weights_digest
from maed_unfold.progress import notice, progress_bar
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.added_jammer import AddedJammer
from maed_unfold.recordings.findings import Findings
from maed_unfold.recordings.journal import Journal
from maed_unfold.recordings.kinds import Description, plan
from maed_unfold.recordings.ofdm.frame_files import Constellations
from maed_unfold.recordings.reporting.interferer import Extras
from maed_unfold.recordings.reporting.report import counted
from maed_unfold.recordings.source import FilePath, Source, Values
from maed_unfold.recordings.task import Evidence, Run, Task
from maed_unfold.recordings.workers import mapped


def detect(
    recording: Values | Sequence[FilePath],
    frame: Description,
    *,
    receiver: Receiver | GridReceiver | FilePath | None = None,
    constellation: Constellations | None = None,
    bits: Values | None = None,
    jam: AddedJammer | str | None = None,
    offset: int = 0,
    variable: str | None = None,
    bits_variable: str | None = None,
    antennas: int | None = None,
    antenna_axis: int | None = None,
    slot_axis: int | None = None,
    iq_axis: int | None = None,
    sample_type: str | None = None,
    channels: int | None = None,
    sample_rate_hz: float | None = None,
    centre_offset_hz: float | None = None,
    array: float | Values | Sequence[Any] | None = None,
    cleaned: bool = False,
    device: str | torch.device = "auto",
    processes: int = 1,
    progress: bool = True,
    warn: bool = True,
    scratch: FilePath | None = None,
    resume: FilePath | None = None,
) -> Findings:
    """Run a blind receiver on a recording, and judge every user and antenna.

    The recording is read a piece at a time. But for `resume`, nothing is written until `save`.

    Args:
        recording: An array, a file, or one file for each antenna as a list or a pattern.
        frame: What the users send, which also says what the recording holds.

            - Flat blocks (..., B, K), or a stream of them: a `BlockFormat`, a `Link`, or for an
              array of blocks just the pilots (U, T).
            - Grids (..., B, T, F): a `Grid`.
            - Raw samples (B, count), or their grids: a `Waveform`, or the path of a frame file.
            - 5G slots, as grids or raw samples: `nr.Grants`, or the path of a grants file, which
              may be srsRAN's log or Aerial's `fapi` table if the recording is their dump. A
              `PUSCHReceiver` or a list of Sionna's `PUSCHConfig` gives all slots the same
              grants, and grids the same slot number too.
        receiver: A blind receiver, or what `load` takes. By default the shipped W-MAED for flat
            blocks, and G-MAED for all others.
        constellation: For bare pilots or a frame file: a name, or in a frame one for each user.
        bits: What was sent, as an array or a file, for the bit error rate. By default those of
            a frame file that has them.
        jam: A jammer to add to raw samples: an `AddedJammer`, or `noise`, `sweep` or `tone`.
        offset: The sample at which a stream's first flat block starts.
        variable: The recording's name in a file where several variables fit.
        bits_variable: Likewise for `bits`.
        antennas: Their number, where several axes could be the antennas.
        antenna_axis: Their axis, where the sizes do not settle it.
        slot_axis: Likewise for the slots of flat blocks.
        iq_axis: The axis of a real array along which I and Q alternate.
        sample_type: That of a raw file whose name does not say it, such as `sc16`.
        channels: How many antennas are interleaved in one raw file.
        sample_rate_hz: That of raw samples, in place of what their file says. They are resampled
            if the frames have another.
        centre_offset_hz: How far the frames' carrier lies above the frequency that the radio was
            tuned to. By default, what the file and the grants say of the two.
        array: For the interferer's direction: the spacing of antennas in a line, or each one's
            place along it, or (ahead, along) in a plane. All are in wavelengths.
        cleaned: Whether to keep the grids with the interferer removed, as the result `cleaned`.
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        processes: How many share the detection. With several, a script must call this under
            `if __name__ == "__main__":`.
        progress: Whether to show progress bars.
        warn: Whether to log each of `Findings.warnings`, which by default prints it.
        scratch: A folder for the unnamed temporary files that hold large results. By default,
            the system's.
        resume: A file that keeps the results so far. After an interruption, the same call goes
            on from it. It grows as large as the results, and is yours to delete.
    """
    folder = None if scratch is None else Path(scratch).expanduser()
    run = Run(choose_device(device), check_processes(processes), progress, folder)
    with ExitStack() as resources, torch_settings(None), torch.no_grad():
        source = Source(
            recording,
            resources,
            bits=bits,
            bits_variable=bits_variable,
            variable=variable,
            antennas=antennas,
            antenna_axis=antenna_axis,
            slot_axis=slot_axis,
            offset=offset,
            sample_type=sample_type,
            channels=channels,
            iq_axis=iq_axis,
            sample_rate_hz=sample_rate_hz,
            centre_offset_hz=centre_offset_hz,
        )
        task = plan(source, frame, receiver, constellation, jam, run, Extras(array, bool(cleaned)))
        evidence = Evidence(folder)
        _work_through(task, evidence, run, None if resume is None else Path(resume).expanduser())
        report = task.report(evidence)

    for warning in report.warnings if warn else ():
        logging.getLogger("maed_unfold").warning("warning: %s", warning)
    used = task.receiver
    facts = {"label": used.label, "weights": weights_digest(used)}
    return Findings(f"{used.label}, {task.heading}", report, evidence.spool, facts)


def _work_through(task: Task, evidence: Evidence, run: Run, resume: Path | None) -> None:
    """Take the first pieces from the journal as long as it has them, and examine the others."""
    show = run.progress and task.count > 0
    with (
        closing(Journal(resume, task.examine)) as journal,
        progress_bar(show=show, total=task.count, unit=task.unit, desc="Detecting") as bar,
    ):
        pieces = task.pieces()
        for piece in pieces:
            if (parts := journal.recall(piece)) is None:
                pieces = chain([piece], pieces)
                break
            evidence.add(piece.stop, task.complete(piece, parts))
            bar.update(piece.stop - bar.n)
        if evidence.frames and run.progress:
            notice(f"Going on after {counted(evidence.frames, task.unit)}, from {resume}.")
        processes = min(run.processes, max(task.count - evidence.frames, 1))
        with closing(mapped(task.examine, pieces, processes)) as examined:
            for piece, parts in examined:
                parts = task.complete(piece, parts)
                journal.note(piece, parts)
                evidence.add(piece.stop, parts)
                bar.update(piece.stop - bar.n)
