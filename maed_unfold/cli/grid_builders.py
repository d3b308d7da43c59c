"""Builds grid links from the files of conf/grid/."""

from typing import Any

from maed_unfold.channels.base import Split
from maed_unfold.channels.multipath import GridChannel
from maed_unfold.cli.builders import build
from maed_unfold.cli.config import load_option, plain
from maed_unfold.cli.runtime import typed_overrides
from maed_unfold.errors import InputError
from maed_unfold.link.flaws import Flaws
from maed_unfold.link.grid_jammers import GridJammer
from maed_unfold.link.grid_link import GridLink
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.phy.grid import Grid
from maed_unfold.phy.waveform import Waveform

_PARTS = ("channel", "jammer", "flaws")
_FLAT_KEYS = {
    "jammer": "grid/jammer=NAME, or grid.jammer.KEY=",
    "channel": "grid/channel=NAME, or grid.channel.KEY=",
    "link": "grid.antennas=, and grid.users= or grid.streams=",
    "constellation": "grid.constellation=, or for 5G grid.mcs=",
    "pilots": "grid=dmrs, grid=preamble or grid=scattered",
    "code_rate": "grid=reference with grid.mcs=",
}


def build_grid_link(config: dict[str, Any], split: Split) -> GridLink:
    """Build the `GridLink` or `PUSCHLink` of a `grid` config, on the channels of `split`."""
    settings = plain(config)
    for key in ("antennas", *_PARTS):
        if key not in settings:
            raise InputError(f"The grid config has no '{key}'. Start from a file of conf/grid/.")
    antennas, parts = settings.pop("antennas"), {key: settings.pop(key) for key in _PARTS}
    harq = {"transmissions": n} if (n := settings.pop("transmissions", 1)) != 1 else {}
    # The quick parts come first, so that a mistake in them is reported at once.
    jammer = build("grid.jammer", parts["jammer"], GridJammer)
    flaws = build("grid.flaws", parts["flaws"], Flaws)
    frame = build("grid", settings, object)
    link: Any = GridLink if isinstance(frame, Grid | Waveform) else PUSCHLink
    if harq and link is GridLink:
        raise InputError("Only a 5G link has transmissions. Start from grid=reference.")
    grid = link(frame, antennas).grid
    channel = build("grid.channel", parts["channel"], GridChannel, antennas=antennas, grid=grid)
    return link(frame, antennas, channel=channel.part(split), jammer=jammer, flaws=flaws, **harq)


def changed_grid(config: dict[str, Any] | str, changes: dict[str, Any]) -> dict[str, Any]:
    """Return a `grid` config, or the one of that name, with the changes of a case or scenario.

    `channel`, `jammer` and `flaws` each take the name of a file, keys to lay over the present
    ones, or both, as in `{name: sparse, duty: 0.1}`. `jammer.duty` names one such key.
    """
    changed = plain(load_option("grid", config) if isinstance(config, str) else config)
    parts: dict[str, dict[str, Any]] = {}
    for key, change in plain(changes).items():
        part, _, setting = key.partition(".")
        if part not in _PARTS:
            changed[key] = change
        elif setting:
            parts.setdefault(part, {})[setting] = change
        else:
            keys = change if isinstance(change, dict) else {"name": change or "none"}
            parts.setdefault(part, {}).update(keys)
    for part, keys in parts.items():
        if "_target_" in keys:
            changed[part] = {}
        elif "name" in keys and keys["name"] != changed[part].get("name"):
            changed[part] = plain(load_option(f"grid/{part}", keys["name"]))
        changed[part] |= keys
    return changed


def refuse_flat_keys() -> None:
    """Refuse typed keys of the flat link, which a grid link would silently ignore."""
    for key, typed in typed_overrides().items():
        if instead := _FLAT_KEYS.get(key.partition(".")[0]):
            raise InputError(f"{typed} belongs to the flat link. With grid=, type {instead}")
