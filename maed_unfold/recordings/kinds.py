"""Works out from a frame's description which kind of recording it is, and who receives it."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.link.simulator import Link
from maed_unfold.nr.grants_file import Grants, read_grants
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.phy.constellation import Constellation
from maed_unfold.phy.grid import Grid
from maed_unfold.phy.waveform import Waveform
from maed_unfold.receivers.base import Receiver, uncompiled
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.receivers.restoring import load
from maed_unfold.recordings.added_jammer import AddedJammer
from maed_unfold.recordings.blocks.format import BlockFormat
from maed_unfold.recordings.blocks.recording import BlockTask
from maed_unfold.recordings.ofdm.captures import SearchedCapture
from maed_unfold.recordings.ofdm.dumps import DUMPS
from maed_unfold.recordings.ofdm.frame_files import read_waveform
from maed_unfold.recordings.ofdm.grids import GridTask
from maed_unfold.recordings.ofdm.received import FrameSource, StoredGrids
from maed_unfold.recordings.ofdm.schedule import SlotSchedule
from maed_unfold.recordings.ofdm.slots import SlotTask
from maed_unfold.recordings.reporting.interferer import Extras
from maed_unfold.recordings.reporting.jammer import leaks_carrier
from maed_unfold.recordings.sent_bits import find_sent_bits
from maed_unfold.recordings.source import FilePath, Source
from maed_unfold.recordings.task import Run, Task

Description = (
    (BlockFormat | Link | Tensor | np.ndarray | Grid | Waveform | Grants | PUSCHReceiver)
    | Sequence[Any]
    | FilePath
)
Kind = TypeVar("Kind", Receiver, GridReceiver)

USUAL_CONSTELLATION = "16qam"
_NO_CARRIER = (
    "The grants give no `carrier_hz`. A real radio turns each symbol by a phase that depends on "
    "the carrier frequency, and its slots fail without it."
)
_SIONNAS_SAMPLES = (
    "If these are Sionna's own time-domain samples, they have one prefix length for all symbols, "
    "unlike the standard's. Demodulate them with Sionna's OFDMDemodulator, and pass the grids."
)
_GRANTS_SUFFIXES = (".yaml", ".yml", ".json", ".log", ".parquet")
_SLOTS_FOR_LEAKAGE = 8


def plan(
    source: Source,
    frame: Description,
    receiver: Any,
    constellation: Any,
    jam: Any,
    run: Run,
    extras: Extras,
) -> Task:
    """Check that the arguments of `detect` belong together, and open the recording."""
    receiver = load(receiver) if isinstance(receiver, str | os.PathLike) else uncompiled(receiver)
    jam = jam if jam is None or isinstance(jam, AddedJammer) else AddedJammer(jam)
    if isinstance(frame, Tensor | np.ndarray):
        constellation = constellation or getattr(receiver, "constellation", USUAL_CONSTELLATION)
        frame = _format_of_pilots(source, frame, constellation)
    elif (
        isinstance(frame, str | os.PathLike) and Path(frame).suffix.lower() not in _GRANTS_SUFFIXES
    ):
        frame, sent = read_waveform(frame, constellation)
        source.bits = sent if source.bits is None else source.bits
    elif constellation is not None:
        raise InputError("The frame's description gives the constellation. Leave out the other.")

    if isinstance(frame, BlockFormat | Link):
        _refuse_jam(jam, "flat blocks")
        source.refuse("flat blocks", *Source.OF_SAMPLES)
        if extras:
            raise InputError("array and cleaned are for OFDM frames, and these are flat blocks.")
        return _blocks(source, frame, receiver, run)
    if isinstance(frame, Grid | Waveform):
        detector = _blind(receiver or load("g-maed"), GridReceiver, "OFDM frames", run)
        grid = frame if isinstance(frame, Grid) else frame.grid
        bits = find_sent_bits(source, tuple(grid.bit_mask.shape))
        if isinstance(frame, Grid) and 0 < len(source.shape) < 3:
            raise InputError(
                "A Grid describes grids (..., antennas, symbols, subcarriers). For raw samples, "
                "pass Waveform(grid, fft_size, cyclic_prefix)."
            )
        if isinstance(frame, Grid) or source.holds_grids(grid.symbols, grid.subcarriers):
            _refuse_jam(jam, "grids")
            frames: FrameSource = StoredGrids(source, grid.symbols, grid.subcarriers)
        else:
            frames = SearchedCapture(
                source.open_capture(),
                [frame],
                jam,
                source.resources,
                run,
                source.centre_offset_hz or 0,
            )
        return GridTask(frames, grid, bits, detector, run, extras)
    if isinstance(frame, str | os.PathLike):
        frame = read_grants(frame)
    if isinstance(frame, Grants | PUSCHReceiver | list | tuple) or hasattr(frame, "dmrs"):
        return _slots(source, frame, receiver, jam, run, extras)
    raise InputError(
        f"frame must be a BlockFormat, a Grid, a Waveform, 5G grants or the path of a frame or "
        f"grants file, not {type(frame).__name__}."
    )


def _blocks(source: Source, frame: BlockFormat | Link, receiver: Any, run: Run) -> BlockTask:
    if isinstance(frame, Link):
        source.antennas = source.antennas or frame.antennas
        sizes = {name: getattr(frame, name) for name in ("users", "data_slots", "pilot_slots")}
        frame = BlockFormat(frame.constellation, pilots=frame.pilots, **sizes)
    name = Constellation(frame.constellation).name
    receiver = _blind(receiver or load(f"w-maed-{name}"), Receiver, "flat blocks", run)
    if receiver.constellation.name != name:
        raise InputError(
            f"The receiver is for {receiver.constellation.name}, and the blocks hold {name}."
        )
    return BlockTask(source, frame, receiver, run)


def _slots(
    source: Source, frame: Any, receiver: Any, jam: Any, run: Run, extras: Extras
) -> SlotTask:
    source.refuse("5G slots, whose CRCs say which blocks are right", "bits", "bits_variable")
    options = {}
    if not isinstance(frame, Grants):
        given = frame if isinstance(frame, PUSCHReceiver) else PUSCHReceiver(frame, receiver)
        options = {"feedback": given.feedback, "iterations": given.iterations}
        frame, receiver = given.grants, receiver or given.receiver
    detector = _blind(receiver or load("g-maed"), GridReceiver, "5G slots", run)
    sizes = frame if isinstance(frame, Grants) else frame[0].carrier
    dump = DUMPS.get(frame.station) if isinstance(frame, Grants) else None
    stored = bool(dump) or source.holds_grids(sizes.symbols, sizes.subcarriers)
    if isinstance(frame, Grants):
        schedule = SlotSchedule.of_file(frame)
    else:
        schedule = SlotSchedule.of_configs(frame, consecutive=not stored)
    if not stored:
        found = _searched_slots(source, frame, schedule, jam, run)
        return SlotTask(*found, detector, options, run, extras)

    _refuse_jam(jam, "grids")
    grids: Any = (
        dump(source, frame) if dump else StoredGrids(source, sizes.symbols, sizes.subcarriers)
    )
    indices = grids.indices if dump else np.arange(grids.count)
    schedule.check_count(int(indices[-1]) + 1)
    if not (busy := [row for row, index in enumerate(indices) if schedule[index][0]]):
        raise InputError("None of the slots that the dump holds has a grant.")
    if not schedule[indices[busy[0]]][0][0].carrier.dc and leaks_carrier(
        grids.read(busy[:_SLOTS_FOR_LEAKAGE]).values
    ):
        schedule = schedule.erasing(sizes.subcarriers // 2)
    return SlotTask(grids, schedule, indices, [None] * grids.count, detector, options, run, extras)


def _searched_slots(
    source: Source, frame: Any, schedule: SlotSchedule, jam: Any, run: Run
) -> tuple[SearchedCapture, SlotSchedule, np.ndarray, list[Waveform]]:
    """Find slots in raw samples. Return them with their places in the schedule and their timing."""
    capture, patterns = source.open_capture(), schedule.pilot_patterns()
    rate_hz = source.sample_rate_hz or getattr(frame, "sample_rate_hz", None)
    capture.sample_rate_hz = rate_hz or capture.sample_rate_hz
    carrier_hz, shift_hz = getattr(frame, "carrier_hz", None), source.centre_offset_hz
    if shift_hz is None and carrier_hz and capture.carrier_hz and capture.sample_rate_hz:
        shift_hz = carrier_hz - capture.carrier_hz
        shift_hz *= abs(shift_hz) < capture.sample_rate_hz / 2  # else a mixer came in between
    tuned_hz = capture.carrier_hz and capture.carrier_hz + (shift_hz or 0)
    waveforms = [schedule.waveform(each[0], capture.sample_rate_hz, tuned_hz) for each in patterns]
    period = waveforms[0].sample_rate_hz * 15 / waveforms[0].grid.spacing_hz
    searched = SearchedCapture(
        capture, waveforms, jam, source.resources, run, shift_hz or 0, period
    )
    matched = searched.found.waveforms.tolist()
    times = searched.capture.elapsed(searched.found.starts.numpy()) / period
    indices = schedule.place(times, [patterns[each][0] for each in matched])
    by_index = {
        index: own for own, group in zip(waveforms, patterns, strict=True) for index in group
    }
    if str(getattr(frame, "settings", {}).get("dmrs_reference")).lower() == "sionna":
        searched.hints.append(_SIONNAS_SAMPLES)
    if not (capture.carrier_hz or carrier_hz):
        searched.hints.append(_NO_CARRIER)
    return searched, schedule, indices, [by_index[i % len(schedule.slots)] for i in indices]


def _format_of_pilots(source: Source, pilots: Any, constellation: Any) -> BlockFormat:
    shape = source.shape
    if len(shape) < 2 or pilots.ndim < 2 or shape[-1] <= pilots.shape[-1]:
        raise InputError(
            "Pilots (U, T) alone describe only an array of blocks (..., B, K) with K > T. For "
            "anything else, pass BlockFormat(constellation, users=, data_slots=, pilots=)."
        )
    users, slots = pilots.shape[-2:]
    return BlockFormat(
        constellation, users=users, data_slots=shape[-1] - slots, pilots=pilots, pilot_slots=slots
    )


def _blind(receiver: Any, kind: type[Kind], recording: str, run: Run) -> Kind:
    """Return the receiver ready to run. The caller's own keeps its device and its mode."""
    usual = "w_maed" if kind is Receiver else "g_maed"
    if getattr(receiver, "on_grids", None) != kind.on_grids:
        label = getattr(receiver, "label", type(receiver).__name__)
        raise InputError(f"{label} does not detect {recording}. Choose another, such as {usual}.")
    if receiver.needs:
        raise InputError(
            f"{receiver.label} must be told the {receiver.needs[0].replace('_', ' ')}, which a "
            f"recording does not hold. Choose a blind receiver, such as {usual}."
        )
    moves = any(weight.device != run.device for weight in receiver.state_dict().values())
    return copy.deepcopy(receiver).to(run.device).eval() if moves or receiver.training else receiver


def _refuse_jam(jam: AddedJammer | None, recording: str) -> None:
    if jam is not None:
        raise InputError(f"jam adds a jammer to raw samples, and this recording holds {recording}.")
