"""`maed-unfold train`: trains a receiver on simulated blocks or frames."""

import re
import sys
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object
from omegaconf import OmegaConf

from maed_unfold.cli.builders import build, build_channel, build_jammer, build_receiver
from maed_unfold.cli.config import (
    CommonConfig,
    Group,
    LinkConfig,
    group_options,
    load_option,
    plain,
    read_config,
)
from maed_unfold.cli.grid_builders import build_grid_link, changed_grid
from maed_unfold.cli.resuming import is_on_grids, own_parts, resumed_config, training_config
from maed_unfold.cli.runtime import command_line, output_folder, typed_overrides
from maed_unfold.cli.training_parts import build_parts
from maed_unfold.distributed import launched_rank
from maed_unfold.errors import InputError, Stopped
from maed_unfold.randomness import derive_seed
from maed_unfold.receivers.restoring import load
from maed_unfold.training.folder import BEST, LAST, read_resumable
from maed_unfold.training.mixture import expand
from maed_unfold.training.recipes import ancestor, settings_of
from maed_unfold.training.scenarios import Scenario
from maed_unfold.training.train import train


@dataclass(frozen=True)
class TrainerConfig:
    max_epochs: int | None


@dataclass(frozen=True)
class ScheduleConfig:
    batch_sizes: Any
    patience: int | None
    learning_rate: float
    final_learning_rate: float
    decay_epochs: int
    clip_norm: float
    accumulate: int | None = None


@dataclass(frozen=True)
class DataConfig:
    blocks_per_epoch: int
    validation_blocks: int
    scenarios: Any
    in_turn: bool | None = None


@dataclass(frozen=True, kw_only=True)
class Config(CommonConfig):
    constellation: Group
    channel: Group
    receiver: Group
    resume: str | None
    processes: int
    pilots: str
    link: LinkConfig
    trainer: TrainerConfig
    loss: Group
    schedule: ScheduleConfig
    data: DataConfig
    optimizer: Group | None = None
    scheduler: Group | None = None
    callbacks: Any = None
    logger: Any = None
    weights: str | None = None


def run(config: Config) -> float | None:
    """Train, and return the best validation loss, for a sweeper to minimise."""
    config, typed = _with_inherited_recipe(config), typed_overrides()
    if config.optimizer and typed.keys() & {
        "schedule.learning_rate",
        "schedule.final_learning_rate",
    }:
        raise InputError("An optimizer of your own takes its rate from optimizer.lr, not schedule.")
    settings, resume = training_config(config.settings()), None
    if config.resume is not None:
        resume = Path(config.resume).expanduser()
        resume = resume / LAST if resume.is_dir() else resume
        settings = resumed_config(settings, resume)
    # A user's receiver may draw its initial weights from torch's global generator.
    torch.manual_seed(derive_seed(settings["seed"], "weights"))
    receiver = build_receiver(settings["receiver"], settings.get("constellation", {}).get("name"))
    if settings.get("weights"):
        receiver = load(settings["weights"], receiver)
    if receiver.on_grids and not is_on_grids(settings):
        raise InputError(f"{receiver.label} trains on grids. Add recipe=g_maed, or one like it.")
    scenarios = build_scenarios(settings)
    arguments: Any = {
        "in_turn": is_on_grids(settings),
        **settings_of(settings),
        **build_parts(config),
    }

    # Without `out`, a run that resumes from its last.ckpt stays where it is.
    stays = config.out is None and resume is not None and resume.name == LAST and resume.is_file()
    folder = resume.parent if resume and stays else output_folder(config, "train")
    try:
        train(
            receiver,
            scenarios,
            **arguments,
            max_epochs=settings["trainer"]["max_epochs"],
            seed=settings["seed"],
            out=folder,
            resume=resume,
            device=config.device,
            processes=config.processes,
            threads=config.threads,
            progress=config.progress,
            verbose=True,
            config=settings,
        )
    except Stopped as stop:
        # A checkpoint cannot name classes, so a run with parts of its own repeats what was typed.
        again = typed.keys() - {"out", "resume"} if own_parts(settings) or config.logger else ()
        kept = [typed[key] for key in typed if key in ("device", "threads", "processes", *again)]
        command = command_line("train", f"resume={folder / LAST}", *kept)
        print(f"Interrupted at step {stop.step}. To go on, run:\n  {command}", file=sys.stderr)
        sys.exit(128 + stop.signal_number)
    if launched_rank():
        return None
    print(f"To evaluate it, run:\n  {_evaluate_command(folder, settings)}")
    return float((read_resumable(folder / LAST).training or {})["progress"]["best_loss"])


def _with_inherited_recipe(config: Config) -> Config:
    """Compose again for a subclass of a shipped receiver that has no recipe of its own."""
    job, name = HydraConfig.get(), config.receiver.get("name")
    try:
        parent = ancestor(get_object(config.receiver["_target_"]))
    except (AttributeError, ImportError, KeyError, ValueError):  # a function, or a mistake
        return config
    if parent in ("", name) or "recipe" in typed_overrides() or name in group_options("recipe"):
        return config
    others = [one for one in job.overrides.task if not re.match(r"[+~]*receiver\b", one)]
    inherited = hydra.compose(job.job.config_name, [f"receiver={parent}", *others])
    return replace(read_config(Config, inherited), receiver=config.receiver)


def build_scenarios(settings: dict[str, Any]) -> list[Scenario]:
    if is_on_grids(settings):
        return [_grid_scenario(entry) for entry in settings["data"]["scenarios"]]
    option = cache(lambda group, name: plain(load_option(group, name)))

    @cache
    def channel(name: str | None, **sizes: Any) -> Any:
        chosen = name in (None, settings["channel"]["name"])
        given = settings["channel"] if chosen else option("channel", name)
        return build_channel(given, "training", **sizes)

    def jammer(name: str, antennas: int, symbols: str) -> Any:
        """Set those keys that the jammer's config has. Its strength is drawn block by block."""
        wanted = {"antennas": antennas, "symbols": symbols}
        return build_jammer({key: wanted.get(key, v) for key, v in option("jammer", name).items()})

    entries, constellation = settings["data"]["scenarios"], settings["constellation"]
    return expand(entries, constellation, settings["link"], settings["pilots"], channel, jammer)


def _grid_scenario(entry: dict[str, Any]) -> Scenario:
    """Build the link that an entry names in conf/grid/ or by `_target_`, with its other keys."""
    changes = {"snr_db": None} | entry
    levels: Any = {
        key: changes.pop(key) for key in ("snr_db", "weight", "powers_db") if key in changes
    }
    if "_target_" in entry:
        return Scenario(build("data.scenarios", changes, object), **levels)
    if "grid" not in entry:
        raise InputError(f"On grids, each scenario needs the key grid, unlike {entry}.")
    link = build_grid_link(changed_grid(str(changes.pop("grid")), changes), "training")
    return Scenario(link, **levels)


def _evaluate_command(folder: Path, settings: dict[str, Any]) -> str:
    if is_on_grids(settings):
        grid = settings["data"]["scenarios"][0].get("grid", "reference")
        return command_line("evaluate", f"ckpt={folder / BEST}", f"grid={grid}")
    channel = settings["channel"]
    name = channel["name"]
    chosen = [] if name == "rayleigh" else [f"channel={name}"]
    usual: Any = OmegaConf.to_container(load_option("channel", name))
    for key, value in channel.items():
        if usual.get(key, value) != value:
            chosen.append(f"channel.{key}={'null' if value is None else value}")
    return command_line("evaluate", f"ckpt={folder / BEST}", *chosen)
