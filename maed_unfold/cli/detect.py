"""`detect`: runs a blind receiver on a recording."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from maed_unfold.cli.builders import build
from maed_unfold.cli.config import CommonConfig, Group, LinkConfig
from maed_unfold.cli.receivers import build_entry
from maed_unfold.cli.runtime import note_unused, output_folder, typed_overrides
from maed_unfold.errors import InputError
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.files.run_record import RunRecord
from maed_unfold.nr.grants_file import read_grants
from maed_unfold.progress import notice
from maed_unfold.recordings.added_jammer import AddedJammer
from maed_unfold.recordings.blocks.format import BlockFormat
from maed_unfold.recordings.detection import detect
from maed_unfold.recordings.findings import output_names
from maed_unfold.recordings.kinds import USUAL_CONSTELLATION

_JOURNAL = "unfinished.journal"
_FLAT_KEYS = ("link.users", "link.pilot_slots", "link.data_slots", "pilots", "pilots_variable")
_PASSED_ON = (
    *("bits", "bits_variable", "variable", "antenna_axis", "slot_axis", "iq_axis", "offset"),
    *("sample_type", "channels", "device", "processes", "progress"),
    *("sample_rate_hz", "centre_offset_hz", "array", "cleaned"),
)


@dataclass(frozen=True, kw_only=True)
class Config(CommonConfig):
    input: Any
    waveform: str | None
    nr: str | None
    link: LinkConfig
    pilots: str
    pilots_variable: str | None
    offset: int
    bits: str | None
    bits_variable: str | None
    variable: str | None
    antenna_axis: int | None
    slot_axis: int | None
    iq_axis: int | None
    sample_type: str | None
    channels: int | None
    sample_rate_hz: float | None
    centre_offset_hz: float | None
    array: Any
    cleaned: bool
    ckpt: str | None
    format: str
    processes: int
    constellation: Group | None = None
    receiver: Group | None = None
    jam: Group | None = None


def run(config: Config) -> None:
    outputs, flat = output_names(config.format), config.waveform is None and config.nr is None
    constellation = config.constellation["name"] if config.constellation else None
    receiver, source = _receiver(config, constellation, flat)
    if flat:
        sizes = {key: value for key, value in vars(config.link).items() if key != "antennas"}
        sizes |= {"pilots": config.pilots, "pilots_variable": config.pilots_variable}
        frame: Any = BlockFormat(source["constellation"], **sizes)
    elif config.waveform is not None and config.nr is not None:
        raise InputError("Give waveform= or nr=, not both: each describes the frames in full.")
    else:
        frame = config.waveform or config.nr
        for key in _FLAT_KEYS:
            note_unused(key, f"it is for flat blocks, and {frame} describes these frames")
    if config.jam is None:
        note_unused("seed", "only jam= draws anything at random")
    if config.bits is None and config.waveform is None:
        note_unused("bits_variable", "no bits=FILE is given")
    if flat and not Path(config.pilots).suffix:
        note_unused("pilots_variable", "the pilots come from no file")

    folder = output_folder(config, "detect")
    RunRecord(folder, "detection", config.settings(), outputs)
    found = detect(
        config.input,
        read_grants(frame) if config.nr else frame,
        receiver=receiver,
        constellation=None if flat else constellation,
        jam=_jammer(config.jam, config.seed) if config.jam else None,
        antennas=config.link.antennas,
        warn=False,
        scratch=folder,
        resume=folder / _JOURNAL,
        **{key: getattr(config, key) for key in _PASSED_ON},
    )
    found.receiver |= source
    written = found.save(folder, config.format, settings=config.settings())
    (folder / _JOURNAL).unlink(missing_ok=True)
    print(found.text, f"Wrote {', '.join(written)} to {folder}", sep="\n", flush=True)
    for warning in found.warnings[0 if len(found) else 1 :]:
        print(f"warning: {warning}", file=sys.stderr)
    if not len(found):
        raise InputError(found.warnings[0])


def _jammer(jam: Group, seed: int) -> AddedJammer:
    settings = {"kind" if key == "path" else key: value for key, value in jam.items()}
    jammer: AddedJammer = build("jam", settings, AddedJammer, seed=seed)
    return jammer


def _receiver(config: Config, constellation: str | None, flat: bool) -> tuple[Any, dict[str, Any]]:
    """Take `ckpt`, or else the shipped weights of `receiver`, with any settings that were typed."""
    given, typed = config.receiver or {}, typed_overrides()
    settings = {key: value for key, value in given.items() if f"receiver.{key}" in typed}
    name = HydraConfig.get().runtime.choices["receiver"]
    if config.ckpt is not None:
        checkpoint = read_checkpoint(config.ckpt)
        if name not in (None, checkpoint.receiver):
            raise InputError(f"{config.ckpt} holds {checkpoint.receiver}, not receiver={name}.")
        constellation, settings["ckpt"] = constellation or checkpoint.constellation, config.ckpt
    wanted = (constellation or USUAL_CONSTELLATION) if flat else None
    entry = build_entry(name or ("w_maed" if flat else "g_maed"), settings, wanted)
    if str(entry.label).endswith("(untrained)"):
        notice(f"{entry.receiver.label} runs untrained, as no weights fit these settings.")
    return entry.receiver, (entry.source or {}) | {"constellation": wanted}
