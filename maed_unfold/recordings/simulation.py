"""`simulate`: writes a simulated recording with its ground truth, as `detect` reads it."""

import copy
import functools
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.devices import choose_device, torch_settings
from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.files.array import MAX_STREAMED_VALUES
from maed_unfold.files.frames import write_frame
from maed_unfold.files.output_folder import claimed
from maed_unfold.files.run_record import RunRecord, as_plain
from maed_unfold.files.writers import ONE_ARRAY_FORMATS, SUFFIXES, ArrayWriter
from maed_unfold.fingerprints import describe_object
from maed_unfold.link.grid_link import GridLink
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.link.simulator import Link
from maed_unfold.nr.grants_file import Grants, write_grants
from maed_unfold.progress import progress_bar
from maed_unfold.randomness import Rng, derive_seed
from maed_unfold.recordings.ofdm.frame_files import frame_file
from maed_unfold.recordings.ofdm.schedule import Place, SlotSchedule, users_of
from maed_unfold.recordings.simulated_stations import STATIONS
from maed_unfold.recordings.source import FilePath
from maed_unfold.recordings.task import as_arrays

# Each piece has a seed of its own, so another size would give other blocks.
_PIECE_SAMPLES = 2**21
_FLAT_TRUTH = ("bits", "symbols", "channel", "jammer_channel", "jammer_signal", "noise_variance")
_CARRIER_HZ = 3.5e9

Piece = tuple[int, Tensor, dict[str, Tensor]]
"""How many frames it holds, what was received, and the ground truth."""


@dataclass(frozen=True)
class Simulation:
    """The files that `simulate` wrote.

    Attributes:
        recording: What was received.
        frame: The frame file or the grants file. None for flat blocks.
        truth: What was sent. For flat blocks it may be the recording's own file.
    """

    recording: Path
    frame: Path | None
    truth: Path


def simulate(
    link: Link | GridLink,
    folder: FilePath,
    count: int = 20,
    snr_db: float = 15,
    *,
    seed: int = 0,
    format: str = "npz",
    samples: bool | None = None,
    gap: int | None = None,
    carrier_offset: float = 0.05,
    dc_offset_db: float = -20,
    device: str | torch.device = "auto",
    progress: bool = True,
    settings: dict[str, Any] | None = None,
) -> Simulation:
    """Write a simulated recording, its description and its ground truth, in bounded memory.

    Args:
        link: A `Link`, a `GridLink` or a `PUSCHLink`. Of a pool of channels, it takes the part
            that is set aside for evaluation.
        folder: Where the files go. One that holds a run with other `settings` is refused.
        count: The blocks, frames or slots.
        snr_db: As the link defines it. inf leaves the noise out.
        seed: Fixes everything that is drawn.
        format: Of the recording: `npz`, `mat`, `mat73`, `h5`, `npy` or `sigmf`. For 5G slots
            also `srsran` or `aerial`, as those stations' dumps with their grants.
        samples: Whether OFDM is written as raw samples, or else as grids. By default it is, except
            for 5G slots.
        gap: As for `GridLink.capture`. 5G slots have none.
        carrier_offset: As for `GridLink.capture`.
        dc_offset_db: As for `GridLink.capture`.
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        progress: Whether to show a progress bar.
        settings: Plain data that says how the recording was made, for `simulation.json`.
    """
    if format not in (*SUFFIXES, *STATIONS):
        raise unknown("format", format, (*SUFFIXES, *STATIONS))
    if not isinstance(link, Link | GridLink):
        raise InputError(f"link must be a Link or a GridLink, not {type(link).__name__}.")
    link = copy.copy(link)
    link.channel = link.channel.part("evaluation")  # type: ignore[assignment]
    flat, coded = isinstance(link, Link), isinstance(link, PUSCHLink)
    if samples is None:
        samples = not flat and (not coded or format == "sigmf")
    _check_options(flat, coded, samples, format, gap)
    size = link.slots if isinstance(link, Link) else link.waveform.length
    count = check_count("count", count, 1, MAX_STREAMED_VALUES // (link.antennas * size))
    listed = link.grants.slots if isinstance(link, PUSCHLink) and link.grants else None
    if listed is not None and count > listed:
        raise InputError(
            f"The grants describe {listed} slots, and {count} are to be simulated. Ask for "
            "fewer, or add `repeat: true`."
        )
    draws = _Draws(
        count,
        check_number("snr_db", snr_db),
        check_count("seed", seed, 0),
        choose_device(device),
        {"gap": gap, "carrier_offset": carrier_offset, "dc_offset_db": dc_offset_db},
        samples,
    )

    folder = Path(folder).expanduser()
    stem = "capture" if samples else "blocks" if flat else "slots" if coded else "grids"
    station = STATIONS.get(format)
    recording = folder / (station.names[0] if station else f"{stem}{SUFFIXES[format]}")
    truth = recording if flat and format not in ONE_ARRAY_FORMATS else folder / "truth.npz"
    frame = folder / (station.names[1] if station else "grants.yaml" if coded else "frame.npz")
    names = {recording.name, truth.name, recording.name.replace("sigmf-meta", "sigmf-data")}
    if settings is None:
        options = {"kind": stem, "count": count, "snr_db": snr_db, "seed": seed, **draws.radio}
        settings = as_plain(options) | describe_object("link", link)

    with claimed(folder), ExitStack() as stack, torch_settings(None):
        RunRecord(folder, "simulation", settings, sorted(names if flat else {*names, frame.name}))
        of_recording: Any
        if station and isinstance(link, PUSCHLink):
            of_recording = station(folder, SlotSchedule.of_file(_grants_of(link, False)), count)
        else:
            of_recording = ArrayWriter(recording, format, None if samples else count)
        of_truth = stack.enter_context(of_recording)
        if truth != recording:
            of_truth = stack.enter_context(ArrayWriter(truth, "npz", count))
        if isinstance(link, Link):
            pieces = draws.blocks(link, of_truth)
        elif isinstance(link, PUSCHLink):
            grants = _grants_of(link, samples)
            pieces, rate_hz = draws.slots(link, grants), grants.waveform().sample_rate_hz
            if not station:
                write_grants(frame, grants)
        else:
            pieces, rate_hz = draws.frames(link), link.waveform.sample_rate_hz
            write_frame(frame, frame_file(link.waveform))
        if samples:
            of_recording.set("sample_rate_hz", np.array(rate_hz))
        unit = "block" if flat else "slot" if coded else "frame"
        bar = stack.enter_context(progress_bar(show=progress, total=count, unit=unit))
        for frames, received, sent in pieces:
            fields = as_arrays({"samples": received.T} if samples else {"y": received})
            if of_truth is not of_recording:
                of_recording.append(fields)
            of_truth.append(as_arrays(sent) | (fields if of_truth is of_recording else {}))
            bar.update(frames)
    return Simulation(recording, None if flat else frame, truth)


def _check_options(flat: bool, coded: bool, samples: bool, format: str, gap: int | None) -> None:
    if format in STATIONS and (samples or not coded):
        raise InputError(f"format={format} holds the grids of 5G slots, as from grid=reference.")
    if flat and samples:
        raise InputError("Flat blocks have no waveform. samples is for OFDM links.")
    if not flat and not samples and format == "sigmf":
        raise InputError("SigMF holds samples, not grids. Choose another format.")
    if gap is not None and (coded or not samples):
        raise InputError("gap is for the raw samples of uncoded frames. Leave it out.")


def _grants_of(link: PUSCHLink, samples: bool) -> Grants:
    if link.grants is not None:
        if link.grants.station != "none":  # its offsets and times are those of another recording
            top = {key: value for key, value in link.grants.settings.items() if key != "station"}
            own = ("slot_number", "grants")
            slots = [{key: slot[key] for key in own if key in slot} for slot in top["slots"]]
            return Grants(top | {"slots": slots})
        return link.grants
    radio = {"carrier_hz": _CARRIER_HZ, "sample_rate_hz": link.waveform.sample_rate_hz}
    reference = link.dmrs_reference
    return Grants.from_configs(link.configs, dmrs_reference=reference, **(radio if samples else {}))


@dataclass(frozen=True)
class _Draws:
    """Yields each kind of recording, piece by piece."""

    count: int
    snr_db: float
    seed: int
    device: torch.device
    radio: dict[str, Any]  # the options of a capture
    samples: bool

    def blocks(self, link: Link, truth: ArrayWriter) -> Iterator[Piece]:
        for count, seed in self._pieces(link.antennas * link.slots):
            drawn = link.draw(count, self.snr_db, seed=seed, device=self.device)
            sent = {name: getattr(drawn, name) for name in ("pilots", *_FLAT_TRUTH)}
            if link.pilots != "random":
                truth.set("pilots", sent.pop("pilots").numpy(force=True))
            yield count, drawn.y, sent

    def frames(self, link: GridLink) -> Iterator[Piece]:
        position, length = 0, link.waveform.length
        # A capture holds each path's echo on the way.
        gap = length if self.radio["gap"] is None else check_count("gap", self.radio["gap"], 0)
        for count, seed in self._pieces((link.antennas + 32) * (length + gap)):
            received, frames, sent = self._draw(link, count, seed)
            if self.samples:
                sent["starts"], position = sent["starts"] + position, position + received.shape[1]
            names = ("bits", "active", "frequency_offset_hz", "noise_variance")
            yield count, received, sent | {name: getattr(frames, name) for name in names}

    def slots(self, link: PUSCHLink, grants: Grants) -> Iterator[Piece]:
        """Go slot by slot, since each has its own pilots and may have its own users."""
        schedule, position = SlotSchedule.of_file(grants), 0
        schedule.check_count(self.count)
        columns, most_bytes = list(schedule.first_grants()), schedule.most_bytes()
        parts: dict[str, Any] = {key: getattr(link, key) for key in ("channel", "jammer", "flaws")}
        link_of = functools.lru_cache(8)(lambda users: PUSCHLink(users, link.antennas, **parts))
        repeats, waiting = schedule.repeats(range(self.count)), dict[Place, Tensor]()
        for index in range(self.count):
            (users, number), waveform = schedule[index], grants.waveform(index)
            seed = derive_seed(self.seed, "simulate", index)
            blocks = np.zeros((1, len(columns), most_bytes), np.uint8)
            if users:
                own = copy.copy(link_of(users))
                own.waveform = waveform
                rng = Rng(derive_seed("transport blocks", seed))
                new = enumerate([rng.bits(1, grant.size) for grant in users])
                bits = [waiting.pop((index, user), each) for user, each in new]
                waiting |= {
                    repeats[index, k]: b for k, b in enumerate(bits) if (index, k) in repeats
                }
                options = {"slot_number": number, "transport_blocks": bits}
                received, frames, _ = self._draw(own, 1, seed, **options)
                for user, block in zip(users_of(users), frames.transport_blocks, strict=True):
                    packed = np.packbits(block.numpy(force=True))
                    blocks[0, columns.index(user), : len(packed)] = packed
            else:
                grid = (1, link.antennas, grants.symbols, grants.subcarriers)
                shape = (link.antennas, waveform.length) if self.samples else grid
                received = 10 ** (-self.snr_db / 20) * Rng(seed).complex_normal(*shape)
            sent = {"transport_blocks": torch.from_numpy(blocks)}
            sent["slot_number"] = torch.tensor([number])
            if self.samples:
                sent["starts"], position = torch.tensor([position]), position + waveform.length
            yield 1, received, sent

    def _draw(
        self, link: GridLink, count: int, seed: int, **options: Any
    ) -> tuple[Tensor, Any, dict[str, Tensor]]:
        if not self.samples:
            frames = link.draw(count, self.snr_db, seed, device=self.device, **options)
            return frames.y, frames, {}
        options |= self.radio | ({"gap": 0} if isinstance(link, PUSCHLink) else {})
        # Each piece is a capture of its own, and a radio's DC offset outlasts them all.
        options["dc_seed"] = self.seed
        made = link.capture(count, self.snr_db, seed, device=self.device, **options)
        sent = {"starts": made.starts, "common_offset_hz": made.carrier_offset_hz}
        return made.samples, made.frames, sent

    def _pieces(self, frame_samples: int) -> Iterator[tuple[int, int]]:
        """Yield each piece's number of frames, and its seed."""
        size = max(1, _PIECE_SAMPLES // frame_samples)
        for start in range(0, self.count, size):
            yield min(size, self.count - start), derive_seed(self.seed, "simulate", start)
