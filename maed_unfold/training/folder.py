"""Decides whether a run begins anew or goes on from a checkpoint, and overwrites no other."""

import copy
import hashlib
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace as Holder
from typing import Any

import torch

from maed_unfold.errors import InputError
from maed_unfold.files.checkpoints import Checkpoint, read_checkpoint
from maed_unfold.files.run_record import as_plain, differences, earlier_work
from maed_unfold.fingerprints import fingerprint
from maed_unfold.training.scenarios import Scenario

BEST, LAST = "best.ckpt", "last.ckpt"


def read_resumable(path: Path) -> Checkpoint:
    checkpoint = read_checkpoint(path)
    if checkpoint.training is None:
        raise InputError(f"{path} holds weights alone. To resume a run, name its {LAST}.")
    return checkpoint


def find_start(
    folder: Path | None, resume: Path | None, header: Checkpoint
) -> tuple[Path, Checkpoint] | None:
    """Return the checkpoint to go on from, if any. Refuse a folder that holds other work."""
    found = [] if folder is None else earlier_work(folder)
    if resume is not None and resume.is_dir():
        resume = resume / LAST
    if folder is not None and LAST in found:
        if resume is not None and resume.resolve() != (folder / LAST).resolve():
            raise InputError(f"{folder} already holds a {LAST}. Choose another folder as out.")
        resume = folder / LAST
    elif found:
        raise InputError(f"{folder} already holds {found[0]}. Choose another folder as out.")
    if resume is None:
        return None
    checkpoint = read_resumable(resume)
    old, new = _identity(checkpoint), _identity(header)
    # `trainer` holds the limit on epochs, which only ever cuts the same run short.
    ignored = ["trainer."]
    if "identity" not in (checkpoint.training or {}):  # an earlier release recorded less
        ignored += ["the receiver", "the link", "the order"]
        ignored += [
            f"receiver.{key}" for key in header.settings.keys() - checkpoint.settings.keys()
        ]
    if checkpoint.revision != header.revision:
        ignored += ["the receiver", "receiver.", "call.initial_weights"]
    if changed := [one for one in differences(old, new) if not one.startswith(tuple(ignored))]:
        raise InputError(
            f"{resume} holds a run with another config: {'; '.join(changed[:3])}. "
            "Choose another folder as out, or resume that run as it was."
        )
    return resume, checkpoint


def _identity(checkpoint: Checkpoint) -> dict[str, Any]:
    return checkpoint.config | dict((checkpoint.training or {}).get("identity", {}))


def identify(receiver: Any, data: Any, callbacks: list[Any], **parts: Any) -> dict[str, Any]:
    """Describe what a config leaves open: the parts themselves, with their code and tensors."""
    links = {str(index): one.link.describe() for index, one in enumerate(data.scenarios)}
    found = {"the receiver": _settings(receiver), "the link": links}
    for name, part in parts.items():
        found |= {} if part is None or isinstance(part, str) else {f"the {name}": _code(part)}
    # A callback's attributes change as it runs, so it goes by the key of its state.
    names = [getattr(callback, "state_key", None) for callback in callbacks] or None
    return {"identity": as_plain(found | {"the callbacks": names, "the order": data.in_turn})}


def _settings(receiver: Any) -> dict[str, str]:
    """Fingerprint all but the weights, since a resumed run replaces those."""
    blank = copy.deepcopy(receiver).cpu()
    for weight in blank.state_dict().values():
        weight.zero_()
    return fingerprint(blank.requires_grad_(False).eval())


def _code(part: Any) -> dict[str, str]:
    return _settings(part) if isinstance(part, torch.nn.Module) else fingerprint(Holder(part=part))


def describe_call(
    receiver: torch.nn.Module,
    scenarios: list[Scenario],
    channel: str,
    settings: Mapping[str, Any],
    seed: int,
) -> dict[str, Any]:
    """Describe a Python call in plain data. `evaluate` takes its default sizes from it."""
    weights = repr([weight.tolist() for weight in receiver.state_dict().values()])
    call = {
        **{key: value for key, value in settings.items() if not callable(value)},
        "initial_weights": hashlib.sha256(weights.encode()).hexdigest()[:16],
        "scenarios": {str(index): _describe(one) for index, one in enumerate(scenarios)},
    }
    described: dict[str, Any] = {"seed": seed, "call": call}
    if hasattr(link := scenarios[0].link, "pilot_slots"):
        sizes = ("antennas", "users", "pilot_slots", "data_slots")
        described |= {"link": {key: getattr(link, key) for key in sizes}, "pilots": link.pilots}
    return as_plain(described | ({"channel": {"name": channel}} if channel else {}))


def _describe(scenario: Scenario) -> dict[str, Any]:
    """A link may be of a user's own parts, so it is known by the energy of one fixed draw."""
    y = scenario.draw(1, 0, torch.device("cpu")).y
    return {
        "snr_db": scenario.snr_db,
        "weight": scenario.weight,
        "powers_db": scenario.powers_db,
        "shape": list(y.shape[1:]),
        "energy": f"{y.abs().double().square().sum():.3e}",
    }
