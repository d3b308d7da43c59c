"""Decides which config a training run has, and whether it goes on from a checkpoint."""

from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig

from maed_unfold.cli.config import group_options, load_option
from maed_unfold.cli.runtime import typed_overrides
from maed_unfold.errors import InputError, unknown
from maed_unfold.files.run_record import differences, flatten
from maed_unfold.phy.constellation import canonical_name
from maed_unfold.training.folder import read_resumable
from maed_unfold.training.mixture import check_entries
from maed_unfold.training.recipes import read_recipe

_GROUPS = ("constellation", "channel", "receiver")
_FLAT_KEYS = {"constellation", "channel", "link", "pilots"}
_PARTS = ("optimizer", "scheduler", "callbacks", "weights")


def is_on_grids(settings: dict[str, Any]) -> bool:
    entries = check_entries(settings["data"]["scenarios"])
    return any(entry.keys() & {"grid", "_target_"} for entry in entries)


def own_parts(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the sections that name code, other than by the name of a config file."""
    sections = {key: settings.get(key) for key in ("loss", *_PARTS)}
    sections["scenarios"] = settings["data"]["scenarios"]
    return {key: section for key, section in sections.items() if "'_target_'" in repr(section)}


def training_config(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the keys that shape the weights, as plain data."""
    choices = HydraConfig.get().runtime.choices
    # Hydra passes over a missing recipe, as a receiver need not have one.
    if "recipe" in typed_overrides() and choices["recipe"] not in group_options("recipe"):
        raise unknown("recipe", choices["recipe"], group_options("recipe"))
    del settings["resume"], settings["logger"]
    # Keys that earlier releases lacked are recorded only where they are used.
    usual = {"accumulate": 1, "in_turn": is_on_grids(settings)} | dict.fromkeys(_PARTS)
    for section in (settings, settings["schedule"], settings["data"]):
        for key in section.keys() & usual.keys():
            if section[key] in (None, usual[key]):
                del section[key]
    settings["constellation"]["name"] = canonical_name(settings["constellation"]["name"])
    if not is_on_grids(settings):
        return settings
    for key, typed in typed_overrides().items():
        if key.partition(".")[0] in _FLAT_KEYS:
            raise InputError(
                f"{typed} is for flat links. On grids, data.scenarios holds the links."
            )
    return {key: value for key, value in settings.items() if key not in _FLAT_KEYS}


def resumed_config(settings: dict[str, Any], path: Path) -> dict[str, Any]:
    """Return the checkpoint's config. What was typed must agree with it, but for max_epochs."""
    stored, typed = dict(read_resumable(path).config), typed_overrides()
    if "call" in stored:
        raise InputError(f"{path} is from maed_unfold.train. To go on, repeat that call in Python.")
    if not _has_keys_of(stored, settings):
        raise InputError(f"{path} is damaged: its config is not that of a training run.")
    if "trainer.max_epochs" in typed:
        stored["trainer"] = settings["trainer"]

    def as_typed(config: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in flatten(config) if _sets(typed, key)}

    if changed := differences(as_typed(stored), as_typed(settings)):
        raise InputError(
            f"{path} was trained with another config: {'; '.join(changed[:3])}. "
            "Give resume= alone, or start a new run without it."
        )
    # A checkpoint may choose among the config files, but never names code to import.
    named, built = own_parts(stored), own_parts(settings)
    shipped = {"scenarios": own_parts(read_recipe(None, "", "", "")).get("scenarios")}
    for key in named.keys() | built.keys():
        if named.get(key) != (shipped | built).get(key):
            raise InputError(
                f"The {key} of {path} may name classes, and differ from this command's. If you "
                "trust it, add the recipe= or the overrides that it was trained with."
            )
    for group in {"receiver", "channel"} & stored.keys():
        name, composed = stored[group].get("name"), settings.get(group, {"name": ""})
        trusted = composed if name == composed["name"] else load_option(group, name)
        if stored[group].get("_target_") != trusted.get("_target_"):
            raise InputError(
                f"{path} names the {group} class {stored[group].get('_target_')}, and the config "
                f"'{name}' does not. If you trust it, give it as {group}._target_=..."
            )
    return stored


def _sets(typed: dict[str, str], key: str) -> bool:
    """Tell whether an override sets `key`, a part of it, or a section that holds it."""
    if "recipe" in typed and key.startswith(("loss.", "schedule.", "data.scenarios")):
        return True
    paths = [f"{name}.name." if name in _GROUPS else f"{name}." for name in typed]
    return any(path.startswith(f"{key}.") or key.startswith(path) for path in paths)


def _has_keys_of(stored: dict[str, Any], settings: dict[str, Any]) -> bool:
    """Tell whether both have the same sections, and the same keys in all but the groups."""

    is_flat = "link" in stored and "link" in settings
    losses = (config.get("loss") for config in (stored, settings))
    own = {key for loss in losses if isinstance(loss, dict) for key in loss} - {"kind", "floor"}
    optional = {"accumulate", "in_turn", *own}

    def outline(config: dict[str, Any]) -> dict[str, Any]:
        return {
            key: isinstance(value, dict) and (key in _GROUPS or set(value) - optional)
            for key, value in config.items()
            if key not in _PARTS and (is_flat or key not in _FLAT_KEYS)
        }

    return outline(stored) == outline(settings) and (
        is_on_grids(stored) or stored.keys() >= _FLAT_KEYS
    )
