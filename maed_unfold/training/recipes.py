"""The shipped recipes, for a Python call. It reads the files that the command composes."""

import functools
from collections.abc import Sequence
from typing import Any, TypedDict

import yaml

from maed_unfold.channels.base import ChannelModel, Rayleigh
from maed_unfold.channels.mmwave import mmwave
from maed_unfold.errors import InputError, unknown
from maed_unfold.link.jammers import Jammer, make_jammer
from maed_unfold.link.simulator import Link
from maed_unfold.receivers.base import as_receiver
from maed_unfold.receivers.restoring import describe
from maed_unfold.resources import shipped_folder
from maed_unfold.training.losses import Loss
from maed_unfold.training.mixture import SNR_OFFSET_DB, expand, snr_range
from maed_unfold.training.scenarios import Scenario

_WITH_RECIPES = {"SOMAED": "so_maed", "WMAED": "w_maed", "GMAED": "g_maed"}


class Settings(TypedDict, total=False):
    """How to train. `train` documents each."""

    loss: str | Loss
    loss_floor: float
    batch_sizes: int | Sequence[int]
    patience: int | None
    learning_rate: float
    final_learning_rate: float
    decay_epochs: int
    clip_norm: float
    accumulate: int | None
    blocks_per_epoch: int
    validation_blocks: int
    in_turn: bool | None


def trainable(thing: Any) -> Any:
    """Return the receiver, or the one that `torch.compile` wrapped, if it has weights."""
    receiver = as_receiver(thing)
    if not list(receiver.parameters()):
        raise InputError(f"{receiver.label} has no weights to train. SO-, W- and G-MAED have.")
    return receiver


def ancestor(kind: type) -> str:
    """Name the nearest shipped receiver with a recipe that a class is or extends, if any."""
    ours = (one.__name__ for one in kind.__mro__ if one.__module__.startswith("maed_unfold."))
    return next((_WITH_RECIPES[name] for name in ours if name in _WITH_RECIPES), "")


def recipe_for(receiver: Any, name: str | None = None, channel: str = "") -> dict[str, Any]:
    return read_recipe(name, ancestor(type(receiver)), describe(receiver).constellation, channel)


def read_recipe(
    name: str | None, receiver: str, constellation: str, channel: str
) -> dict[str, Any]:
    """Lay the files that suit this receiver, or the recipe `name`, over the default recipe."""
    names = [path.stem for path in shipped_folder("conf").glob("recipe/*.yaml")]
    if name is not None and name not in names:
        raise unknown("recipe", name, names)
    name = name or (receiver if constellation else "g_maed")
    bases = [each for each in _read(f"recipe/{name}").get("defaults", ()) if each in names]
    files = [f"channel/{receiver}_{channel}"]
    for each in (*bases, name):
        files += [each, f"constellation/{each}_{constellation}"]
    recipe = _read("train")
    for layer in (_read(f"recipe/{file}") for file in files):
        for section in ("loss", "schedule", "data"):
            recipe[section] |= layer.get(section, {})
        recipe["callbacks"] = layer.get("callbacks", recipe["callbacks"])
    return recipe


def settings_of(recipe: dict[str, Any]) -> Settings:
    loss: Any = {"loss": recipe["loss"]["kind"], "loss_floor": recipe["loss"]["floor"]}
    data = {key: value for key, value in recipe["data"].items() if key != "scenarios"}
    return loss | recipe["schedule"] | data


def scenarios_for(given: Any, snr_db: Any, recipe: dict[str, Any] | None = None) -> list[Scenario]:
    """Return what training on a link, a scenario or a list of them means."""
    if not (links := given if isinstance(given, list | tuple) else [given]):
        raise InputError("Training needs at least one link.")
    scenarios = [scenario for link in links for scenario in _scenarios(link, snr_db, recipe)]
    if not any(scenario.weight for scenario in scenarios):
        raise InputError("Training needs at least one scenario with a weight above 0.")
    return scenarios


def _scenarios(link: Any, snr_db: Any, recipe: dict[str, Any] | None) -> list[Scenario]:
    """A `Link` has a known waterfall, so it needs no SNR. A bare one meets the recipe's jammers."""
    if isinstance(link, Scenario):
        return [link]
    if snr_db is not None or not isinstance(link, Link):
        return [Scenario(link, snr_db)]
    constellation = _read(f"constellation/{link.constellation.name}")
    if "waterfall_db" not in constellation:
        raise InputError(f"Training with {link.constellation.name} needs snr_db=(lowest, highest).")
    if link.jammer.antennas:
        return [Scenario(link, snr_range(link, constellation["waterfall_db"], SNR_OFFSET_DB))]

    @functools.cache
    def channel(name: str | None, antennas: int, **_: Any) -> ChannelModel:
        if name in (None, link.channel.name):
            return link.channel
        return mmwave(antennas=antennas) if name == "mmwave" else Rayleigh()

    sizes = {key: getattr(link, key) for key in ("antennas", "users", "pilot_slots", "data_slots")}
    entries = (recipe or _read("train"))["data"]["scenarios"]
    return expand(entries, constellation, sizes, link.pilots, channel, _jammer)


def _jammer(name: str, antennas: int, symbols: str) -> Jammer:
    if name == "none":
        return make_jammer(name)
    return make_jammer(name, power_db=0, antennas=antennas, symbols=symbols)


def _read(name: str) -> dict[str, Any]:
    path = shipped_folder("conf") / f"{name}.yaml"
    return yaml.safe_load(path.read_bytes()) if path.is_file() else {}
