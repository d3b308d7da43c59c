"""Turns a checkpoint into a receiver, and a receiver into what its checkpoint says of it."""

import inspect
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeVar, overload

import maed_unfold
from maed_unfold.errors import InputError
from maed_unfold.files.checkpoints import Checkpoint, read_checkpoint, write_checkpoint
from maed_unfold.phy.constellation import Constellation
from maed_unfold.receivers.base import BaseReceiver, GridReceiver, Receiver, as_receiver

AnyReceiver = BaseReceiver
R = TypeVar("R", bound=AnyReceiver)

# A checkpoint only ever selects from this table; it never names code to import.
_BUILT_IN = {
    **{"so_maed": "SOMAED", "w_maed": "WMAED", "g_maed": "GMAED", "maed": "MAED"},
    **{"lmmse": "LMMSE", "jl_lmmse": "JLLMMSE", "jl_simo": "JLSIMO", "known_data": "KnownData"},
    **{"pos": "POS", "genie_pos": "GeniePOS"},
    **{"irc": "IRC", "ls_lmmse": "LSLMMSE", "genie_lmmse": "GenieLMMSE"},
}


@overload
def load(name_or_path: Literal["g-maed"], receiver: None = None) -> GridReceiver: ...
@overload
def load(name_or_path: str | os.PathLike[str], receiver: R) -> R: ...
@overload
def load(name_or_path: str | os.PathLike[str], receiver: None = None) -> Receiver | Any: ...
def load(name_or_path: str | os.PathLike[str], receiver: AnyReceiver | None = None) -> AnyReceiver:
    """Return a shipped or stored receiver, frozen. `.requires_grad_()` makes it trainable.

    Args:
        name_or_path: A checkpoint's path, or a shipped name such as "w-maed-16qam" or "g-maed".
        receiver: An instance to take the weights: one with other settings, or of your own class.
    """
    return restore(read_checkpoint(name_or_path), receiver)


def save(receiver: AnyReceiver, path: str | os.PathLike[str]) -> None:
    """Write a receiver's weights and arguments to a checkpoint that `load` and the commands read.

    Args:
        receiver: Any. Of your own class, the arguments that it keeps as attributes of the same
            name are stored, if they are plain data.
        path: The file, which is replaced in one step.
    """
    write_checkpoint(Path(path).expanduser(), with_weights(as_receiver(receiver)))


def with_weights(receiver: AnyReceiver) -> Checkpoint:
    return replace(describe(receiver), weights=dict(receiver.state_dict()))


def restore(checkpoint: Checkpoint, receiver: AnyReceiver | None = None) -> Any:
    """Put the weights into `receiver`, or a new built-in one, and freeze it for inference."""
    if receiver is None:
        if checkpoint.receiver not in _BUILT_IN:
            raise InputError(
                f"The checkpoint holds '{checkpoint.receiver}', which is not a built-in receiver. "
                "Build it yourself, and pass it as load(path, receiver=...)."
            )
        kind = getattr(maed_unfold, _BUILT_IN[checkpoint.receiver])
        receiver = kind(**trained_arguments(checkpoint, kind))
    check_constellation(checkpoint, _constellation(receiver))
    try:
        as_receiver(receiver).load_state_dict(weights_for(as_receiver(receiver), checkpoint))
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()
        raise InputError(f"The weights do not fit {receiver.label}: {detail}") from error
    return receiver.requires_grad_(False).eval()


def stored_weights(name_or_path: str | os.PathLike[str], receiver: AnyReceiver) -> dict[str, Any]:
    return weights_for(receiver, read_checkpoint(name_or_path))


def weights_for(receiver: AnyReceiver, checkpoint: Checkpoint) -> dict[str, Any]:
    """Return the checkpoint's weights, migrated if an earlier revision of the class wrote them."""
    if checkpoint.revision >= receiver.revision:
        return checkpoint.weights
    return receiver.migrate(dict(checkpoint.weights), checkpoint.revision)


def trained_arguments(checkpoint: Checkpoint, kind: Any) -> dict[str, Any]:
    """Return the arguments of the class `kind` with which the checkpoint's receiver was built."""
    parameters = inspect.signature(kind).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    stored = {k: v for k, v in checkpoint.settings.items() if takes_any or k in parameters}
    header = {"constellation": checkpoint.constellation, "layers": checkpoint.layers}
    return stored | {key: value for key, value in header.items() if value and key in parameters}


def describe(receiver: AnyReceiver) -> Checkpoint:
    """Return a checkpoint without weights. It holds each argument that is also an attribute."""
    kind = type(receiver)
    name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", kind.__name__).lower()
    if kind.__module__.startswith("maed_unfold."):
        name = next((key for key, value in _BUILT_IN.items() if value == kind.__name__), name)
    held = {key: getattr(receiver, key, None) for key in inspect.signature(kind).parameters}
    plain = {key: _plain(value) for key, value in held.items()}
    plain = {key: value for key, value in plain.items() if value is not None}
    layers = getattr(receiver, "layers", 0)
    config = {"receiver": plain | {"name": name}}
    return Checkpoint(
        name,
        _constellation(receiver),
        layers if type(layers) is int else 0,
        {},
        config,
        0,
        None,
        receiver.revision,
    )


def _plain(value: Any) -> Any:
    """Return numbers, words and containers of them as plain data, and all else as None."""
    if isinstance(value, list | tuple):
        items = [_plain(item) for item in value]
        return None if None in items else items
    if isinstance(value, dict):
        named = {key: _plain(item) for key, item in value.items() if isinstance(key, str)}
        return named if len(named) == len(value) and None not in named.values() else None
    return value if type(value) in (bool, int, float, str) else None


def check_constellation(checkpoint: Checkpoint, wanted: str) -> None:
    """Refuse weights for another constellation. A grid receiver's are for all, and name none."""
    if checkpoint.constellation and not wanted:
        raise InputError(f"The checkpoint holds {checkpoint.receiver}, which takes no grids.")
    if checkpoint.constellation and Constellation(wanted).name != checkpoint.constellation:
        raise InputError(
            f"The checkpoint was trained for {checkpoint.constellation}, not for {wanted}. "
            f"Give constellation={checkpoint.constellation}, or choose another checkpoint."
        )


def _constellation(receiver: AnyReceiver) -> str:
    return "" if receiver.on_grids else receiver.constellation.name
