"""Builds the receivers of a comparison from `ckpt` and `receivers`."""

import re
from dataclasses import replace
from typing import Any

from maed_unfold.cli.builders import build, restore_receiver
from maed_unfold.cli.config import group_options, load_option, plain
from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation import Entry, SionnaReceiver
from maed_unfold.evaluation.defaults import shipped_weights, untrained_settings
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.fingerprints import weights_digest
from maed_unfold.receivers.restoring import AnyReceiver, check_constellation


def build_entries(
    listed: list[Any], ckpts: list[str], constellation: str | None, channel: str
) -> dict[str, Entry]:
    """Return the receivers by id. The first checkpoint of a kind stands in for that name."""
    wanted: dict[str, tuple[str, dict[str, Any]]] = {}
    for source in ckpts:
        name = read_checkpoint(source).receiver
        wanted[source if name in wanted else name] = name, {"ckpt": source}
    given = {name: settings for name, settings in reversed(wanted.values())}
    free = set(wanted)
    for key, name, settings in map(read_entry, listed):
        if key in wanted and (key not in free or "ckpt" in settings):
            raise InputError(f"Two receivers are called '{key}'. Give one an id: of its own.")
        # Variants that differ only in what they leave out have the same weights.
        varied = settings.keys() - {"label", "effort"}
        if key in free or (name in given and varied and varied <= {"feedback", "without"}):
            settings |= given[name]
        free.discard(key)
        wanted[key] = name, settings
    entries = {key: build_entry(*one, constellation, channel) for key, one in wanted.items()}
    labels = [entry.label for entry in entries.values()]
    for key, entry in entries.items():
        if labels.count(entry.label) > 1:
            detail = (entry.source or {}).get("ckpt", key)
            entries[key] = replace(entry, label=f"{entry.label} ({detail})")
    return entries


def read_entry(entry: Any) -> tuple[str, str, dict[str, Any]]:
    """Return the id, the name in conf/receiver/ and the other settings of an entry."""
    settings = dict(entry) if isinstance(entry, dict) else {"name": entry}
    if "name" not in settings:
        raise InputError(f"The receiver {entry} needs a name, as in {{name: maed, layers: 30}}.")
    typed, options = str(settings.pop("name")), group_options("receiver")
    bare = {re.sub(r"[\s_-]", "", name.lower()): name for name in [typed, *options[::-1]]}
    name = typed if typed in options else next(iter(bare.values()))
    if name not in options:
        raise unknown("receiver", typed, options)
    return str(settings.pop("id", name)), name, settings


def build_entry(
    name: str, settings: dict[str, Any], constellation: str | None, channel: str = ""
) -> Entry:
    """It gets the shipped weights, where there are some, unless it sets its own layers."""
    settings = dict(settings)
    label, feedback = settings.pop("label", None), settings.pop("feedback", True)
    effort = settings.pop("effort", 1)
    shipped = None if "layers" in settings else shipped_weights(name, constellation, channel)
    if (ckpt := settings.pop("ckpt", shipped)) is None:
        source = plain(load_option("receiver", name)) | untrained_settings(name, channel) | settings
        receiver = build(
            "receiver", source, AnyReceiver | SionnaReceiver, constellation=constellation
        )
        own = receiver.label + " (untrained)" * any(w.requires_grad for w in receiver.parameters())
    else:
        checkpoint = read_checkpoint(str(ckpt))
        if constellation:
            check_constellation(checkpoint, constellation)
        receiver = restore_receiver(checkpoint, **settings)
        facts = {"name": checkpoint.receiver, "ckpt": ckpt, "weights": weights_digest(receiver)}
        source, own = facts | settings, receiver.label
    if not feedback:
        source, own = source | {"feedback": False}, f"{own}, no feedback"
    return Entry(receiver, str(label or own), feedback, source, effort)
