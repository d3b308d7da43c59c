"""`simulate`: writes a simulated recording and its ground truth."""

from dataclasses import dataclass
from typing import Any

from maed_unfold.cli.builders import build_link
from maed_unfold.cli.config import OneLinkConfig
from maed_unfold.cli.grid_builders import build_grid_link, refuse_flat_keys
from maed_unfold.cli.runtime import command_line, note_unused, output_folder
from maed_unfold.errors import InputError, check_count
from maed_unfold.link.simulator import Link
from maed_unfold.recordings.simulation import Simulation, simulate
from maed_unfold.snrs import snr_points

_OF_CAPTURES = ("carrier_offset", "dc_offset_db")
_PASSED_ON = ("seed", "format", "samples", "gap", *_OF_CAPTURES, "device", "progress")


@dataclass(frozen=True, kw_only=True)
class Config(OneLinkConfig):
    blocks: int
    snr_db: Any
    format: str
    samples: bool | None
    gap: int | None
    carrier_offset: float
    dc_offset_db: float


def run(config: Config) -> None:
    count, snr_db = check_count("blocks", config.blocks), _one_snr(config.snr_db)
    if config.grid is None:
        link: Any = build_link(config, "evaluation")
    else:
        refuse_flat_keys()
        link = build_grid_link(config.grid, "evaluation")
    folder = output_folder(config, "simulate")
    options = {key: getattr(config, key) for key in _PASSED_ON}
    written = simulate(link, folder, count, snr_db, settings=config.settings(), **options)
    for key in () if written.recording.stem == "capture" else _OF_CAPTURES:
        note_unused(key, "it is for raw samples")
    names = sorted({path.name for path in vars(written).values() if path is not None})
    print(f"Wrote {', '.join(names)} to {folder}. To detect the recording:")
    print(command_line("detect", f"input={written.recording}", *_detect_keys(link, written)))


def _one_snr(value: object) -> float:
    if str(value).lower() == "inf":
        return float("inf")
    points = snr_points(value)
    if len(points) > 1:
        raise InputError("simulate takes one snr_db. For a file at each of several, add -m.")
    return points[0]


def _detect_keys(link: Any, written: Simulation) -> list[str]:
    if written.frame is not None and written.frame.suffix != ".npz":
        return [f"nr={written.frame}"]
    if not isinstance(link, Link):
        return [f"waveform={written.frame}", f"bits={written.truth}"]
    sizes = ("antennas", "users", "pilot_slots", "data_slots")
    return [
        *(["antenna_axis=1", "slot_axis=2"] if written.recording.suffix == ".npy" else []),
        f"constellation={link.constellation.name}",
        *(f"link.{size}={getattr(link, size)}" for size in sizes),
        f"pilots={written.truth if link.pilots == 'random' else link.pilots}",
        f"bits={written.truth}",
    ]
