"""Reads and checks a composed config."""

import difflib
import math
from collections.abc import Iterator
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from maed_unfold.errors import InputError, check_number, unknown
from maed_unfold.limits import MAX_DECIBELS

MAX_SNR_POINTS = 1000


def plain(config: Any) -> Any:
    """Return dicts, lists and scalars with interpolations resolved, and infinities as text."""
    if OmegaConf.is_config(config):
        config = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    if isinstance(config, dict):
        return {str(key): plain(value) for key, value in config.items()}
    if isinstance(config, list | tuple):
        return [plain(value) for value in config]
    return str(config) if isinstance(config, float) and not math.isfinite(config) else config


def flatten(config: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the dotted key and the value of each leaf."""
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Describe each key in which two plain configs differ."""
    before, after = dict(flatten(old)), dict(flatten(new))
    changed = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    return [f"{key} was {before.get(key)}, is {after.get(key)}" for key in changed]


def group_options(group: str) -> list[str]:
    """List the files of a config group, the user's own included."""
    return GlobalHydra.instance().config_loader().get_group_options(group)


def load_option(group: str, name: str) -> DictConfig:
    """Read one file of a config group, such as `jammer` and `pilot`."""
    if name not in group_options(group):
        raise unknown(group, name, group_options(group))
    return hydra.compose(overrides=[f"+{group}={name}"])[group]


def misspelt(key: str, known: list[str]) -> InputError:
    """Build the error for an unknown key, suggesting the nearest known one."""
    same_ending = [name for name in known if name.endswith(f".{key.rpartition('.')[2]}")]
    nearest = difflib.get_close_matches(key, known, n=1, cutoff=0.8) or same_ending
    nearest = nearest or difflib.get_close_matches(key, known, n=1, cutoff=0.5)
    hint = f"Did you mean '{nearest[0]}'?" if nearest else "--cfg job lists all keys."
    return InputError(f"Unknown config key '{key}'. {hint}")


def snr_points(value: Any) -> list[float]:
    """Read one SNR in dB, an inclusive range `start:step:stop`, or a list of either."""
    value = plain(value)
    if isinstance(value, str):
        value = value.split(",")
    found: set[float] = set()
    for item in value if isinstance(value, list) else [value]:
        found.update(_snr_range(str(item)) if ":" in str(item) else [_decibels(item)])
    points = sorted(found)
    if not 1 <= len(points) <= MAX_SNR_POINTS:
        raise InputError(f"snr_db must hold 1 to {MAX_SNR_POINTS} points, not {len(points)}.")
    return points


def _snr_range(text: str) -> list[float]:
    if text.count(":") != 2:
        raise InputError(f"snr_db={text} is no range. Type start:step:stop, as in 0:2:10.")
    start, step, stop = (_decibels(part) for part in text.split(":"))
    if step <= 0 or stop < start or start < stop < start + step - 1e-9:
        raise InputError(f"snr_db={text} does not rise. Type start:step:stop, as in 0:2:10.")
    count = (stop - start) / step + 1e-9
    if count >= MAX_SNR_POINTS:
        raise InputError(f"snr_db={text} is past the limit of {MAX_SNR_POINTS} points.")
    return [round(start + index * step, 9) for index in range(math.floor(count) + 1)]


def _decibels(value: Any) -> float:
    return check_number("snr_db", value, -MAX_DECIBELS, MAX_DECIBELS)
