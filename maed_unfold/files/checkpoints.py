"""The checkpoint format: tensors and plain data only, so that loading one never runs code."""

import io
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_version
from maed_unfold.files.atomic import write_bytes
from maed_unfold.moved import with_new_paths
from maed_unfold.provenance import versions
from maed_unfold.resources import shipped_folder

FORMAT = "maed-unfold-checkpoint"
VERSION = 2
MAX_BYTES = 2**30
MAX_CONFIG_VALUES = 100_000
_MAX_CONFIG_DEPTH = 20

_FIELDS = {
    "receiver": str,
    "constellation": str,
    "layers": int,
    "weights": dict,
    "config": dict,
    "seed": int,
    "revision": int,
}


@dataclass(frozen=True)
class Checkpoint:
    """A trained receiver, with the config and seed that made it."""

    receiver: str  # its name in conf/receiver/
    constellation: str  # empty for a grid receiver, which serves all
    layers: int
    weights: dict[str, Tensor]
    config: dict[str, Any]
    seed: int
    training: dict[str, Any] | None = None  # what a run needs to go on; only last.ckpt has it
    revision: int = 1  # of the receiver's weights, which version 1 of the format did not state

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments that the receiver was trained with. They never include its class."""
        trained = self.config.get("receiver")
        stored = trained if isinstance(trained, dict) else {}
        return {key: value for key, value in stored.items() if key not in ("_target_", "name")}


def shipped_names() -> list[str]:
    return sorted(path.stem for path in shipped_folder("checkpoints").glob("*.ckpt"))


def find_checkpoint(name_or_path: str | os.PathLike[str]) -> Path:
    path = Path(name_or_path).expanduser()
    if path.is_file():
        return path
    if str(name_or_path).lower() in shipped_names():
        return shipped_folder("checkpoints") / f"{str(name_or_path).lower()}.ckpt"
    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a checkpoint, such as {path / 'best.ckpt'}.")
    raise InputError(
        f"No checkpoint '{name_or_path}': it is neither a file nor a shipped name "
        f"({', '.join(shipped_names())})."
    )


def read_checkpoint(name_or_path: str | os.PathLike[str]) -> Checkpoint:
    path = find_checkpoint(name_or_path)
    stored = _read_plain_data(path)
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a maed-unfold checkpoint; another program wrote it.")
    check_version(path, stored.get("format_version"), VERSION)
    stored.setdefault("revision", 1)
    for field, kind in {"format_version": int, **_FIELDS}.items():
        if not isinstance(stored.get(field), kind):
            raise InputError(f"{path} is damaged: its '{field}' is missing or of the wrong type.")
    if not all(isinstance(name, str) and _is_sound(w) for name, w in stored["weights"].items()):
        raise InputError(f"{path} is damaged: its weights are not all finite tensors.")
    if not _is_plain(stored["config"]):
        raise InputError(f"{path} is damaged: its config is not plain data of a sensible size.")
    stored["config"] = with_new_paths(stored["config"])
    configured = stored["config"].get("constellation")
    if isinstance(configured, dict) and stored["constellation"] not in ("", configured.get("name")):
        raise InputError(
            f"{path} is damaged: it holds weights for {stored['constellation']}, "
            f"and its config says {configured.get('name')}."
        )
    return Checkpoint(
        **{field: stored[field] for field in _FIELDS}, training=stored.get("training")
    )


def as_stored(checkpoint: Checkpoint) -> dict[str, Any]:
    weights = {name: value.detach().cpu().clone() for name, value in checkpoint.weights.items()}
    header = {"format": FORMAT, "format_version": VERSION, "versions": versions()}
    return {**header, **vars(checkpoint), "weights": weights}


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    buffer = io.BytesIO()
    torch.save(as_stored(checkpoint), buffer)
    write_bytes(path, buffer.getvalue())


def _is_sound(weight: Any) -> bool:
    if not isinstance(weight, Tensor) or weight.layout != torch.strided or weight.is_meta:
        return False
    # A few stored bytes can declare a huge tensor, by a stride of zero.
    return weight.numel() <= MAX_BYTES // 4 and bool(weight.isfinite().all())


def _is_plain(config: dict[str, Any]) -> bool:
    """Walk level by level, as a small pickle can nest a list in itself, or a million times."""
    level: list[Any] = [config]
    for _ in range(_MAX_CONFIG_DEPTH):
        if not all(isinstance(v, dict | list | str | int | float | None) for v in level):
            return False
        nested = [v for v in level if isinstance(v, dict | list)]
        if sum(map(len, nested)) > MAX_CONFIG_VALUES:
            return False
        level = [item for v in nested for item in (v.values() if isinstance(v, dict) else v)]
    return not level


def _read_plain_data(path: Path) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            declared = sum(entry.file_size for entry in archive.infolist())
            damaged = declared <= MAX_BYTES and archive.testzip() is not None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except Exception as error:
        raise InputError(f"{path} is truncated, empty or not a checkpoint at all.") from error
    if declared > MAX_BYTES:
        raise InputError(f"{path} declares {declared} bytes, past the limit of {MAX_BYTES}.")
    if damaged:
        raise InputError(f"{path} is damaged: its content does not match its checksum.")
    try:
        return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is not a maed-unfold checkpoint: it holds more than tensors and plain data, "
            "and was not loaded."
        ) from error
