"""`maed-unfold train`: trains a receiver on simulated blocks."""

import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from omegaconf import DictConfig, OmegaConf

from maed_unfold.cli.builders import build_receiver
from maed_unfold.cli.config import load_option
from maed_unfold.cli.resuming import (
    earlier_run,
    read_resumable,
    resumed_config,
    training_config,
)
from maed_unfold.cli.runtime import command_line, output_folder, set_up_torch, typed_overrides
from maed_unfold.cli.scenarios import build_sources
from maed_unfold.errors import InputError, check_count
from maed_unfold.files.atomic import make_writable_folder
from maed_unfold.files.checkpoints import Checkpoint
from maed_unfold.randomness import derive_seed
from maed_unfold.team import LostProcessError, Team, assemble, check_processes
from maed_unfold.training.data import SimulatedData
from maed_unfold.training.fit import fit
from maed_unfold.training.losses import make_loss
from maed_unfold.training.module import Diverged, Training
from maed_unfold.training.reporting import Reporter, event_writer
from maed_unfold.training.saving import BEST, LAST, Interrupted, Saver
from maed_unfold.training.schedule import Progress, Schedule


def run(config: DictConfig) -> None:
    device = set_up_torch(config)
    processes = check_processes(config.processes)

    settings, start = training_config(config), None
    resume = None if config.resume is None else Path(str(config.resume)).expanduser()
    if resume is not None:
        resume = resume / LAST if resume.is_dir() else resume
        start = read_resumable(resume)
        settings = resumed_config(settings, start, resume)
    training = build_training(settings)

    folder = _choose_folder(config, resume)
    if earlier := earlier_run(folder, settings):
        if resume is not None and not resume.samefile(folder / LAST):
            raise InputError(f"{folder} already holds a {LAST}. Choose another out=DIR.")
        start, resume = earlier, folder / LAST
    if start is not None:
        try:
            training.resume(start.weights, start.training or {})
        except ValueError as error:
            raise InputError(f"{resume} is damaged: {error}.") from error

    with assemble(device, processes, partial(_follow, training)) as team:
        if team.rank:
            _follow(training, team)
        else:
            _lead(training, team, settings, folder, config.progress)


def build_training(settings: dict[str, Any]) -> Training:
    """Build a run that has not begun from a plain config."""
    seed, data = check_count("seed", settings["seed"], 0), settings["data"]
    schedule = Schedule(**settings["schedule"], **settings["trainer"])
    sources = build_sources(settings)
    blocks = SimulatedData(
        sources, schedule, Progress(), seed, data["blocks_per_epoch"], data["validation_blocks"]
    )
    # A user's receiver may draw its initial weights from torch's global generator.
    torch.manual_seed(derive_seed(seed, "weights"))
    receiver = build_receiver(settings["receiver"], settings["constellation"]["name"])
    return Training(receiver, make_loss(**settings["loss"], untrained=receiver), blocks)


def _choose_folder(config: DictConfig, resume: Path | None) -> Path:
    """Return `out`. Without one, a run that resumes from its last.ckpt stays where it is."""
    if config.out is None and resume is not None and resume.name == LAST and resume.is_file():
        make_writable_folder(resume.parent)
        return resume.parent
    return output_folder(config, "train")


def _follow(training: Training, team: Team) -> None:
    """Train in silence. The leader meets the same ends, and reports them."""
    if not training.schedule.is_over(training.progress):
        with suppress(Interrupted, Diverged, LostProcessError):
            _fit(training, team, [])


def _lead(
    training: Training, team: Team, settings: dict[str, Any], folder: Path, show_bar: bool
) -> None:
    """Train as the process that writes the checkpoints and speaks to the user."""
    receiver, progress, schedule = training.receiver, training.progress, training.schedule
    saver = Saver(training, folder, _header(training, settings))
    what = f"{receiver.label} for {receiver.constellation.name}"
    if schedule.is_over(progress):
        saver.save()
        print(f"The run of {what} already ended with epoch {progress.epoch}.")
    else:
        since = f" from step {progress.step}" if progress.step else ""
        where = f"{team.size} × {team.device.type}" if team.size > 1 else team.device
        print(f"Training {what} on {where}{since}. Output: {folder}", flush=True)
        try:
            with event_writer(folder, progress.step) as writer:
                _fit(training, team, [saver, Reporter(training, writer, show_bar)])
        except Interrupted as interruption:
            print(f"Interrupted at step {progress.step}. To go on, run:", file=sys.stderr)
            print(f"  {_resume_command(folder)}", file=sys.stderr)
            sys.exit(128 + interruption.signal_number)

    if progress.skipped_steps:
        print(f"Skipped {progress.skipped_steps} step(s) whose loss or gradient was not finite.")
    if not schedule.is_complete(progress):
        print("trainer.max_epochs ended the run. With resume= and a higher one, it goes on.")
    print(f"{BEST} holds epoch {progress.best_epoch}. To evaluate it, run:")
    print(f"  {_evaluate_command(folder, settings['channel'])}")


def _fit(training: Training, team: Team, callbacks: list[Callback]) -> None:
    try:
        fit(training, team.device, team.rank, team.size, callbacks)
    except RuntimeError as error:
        # gloo has no error type of its own for a peer that is gone.
        if team.size > 1 and "gloo/transport" in str(error):
            raise LostProcessError from error
        raise


def _header(training: Training, settings: dict[str, Any]) -> Checkpoint:
    layers = getattr(training.receiver, "layers", 0)
    return Checkpoint(
        receiver=settings["receiver"]["name"],
        constellation=training.receiver.constellation.name,
        layers=layers if isinstance(layers, int) else 0,
        weights={},
        config=settings,
        seed=settings["seed"],
    )


def _evaluate_command(folder: Path, channel: dict[str, Any]) -> str:
    name = channel["name"]
    chosen = [] if name == "rayleigh" else [f"channel={name}"]
    usual: Any = OmegaConf.to_container(load_option("channel", name))
    for key, value in channel.items():
        if usual.get(key, value) != value:
            chosen.append(f"channel.{key}={'null' if value is None else value}")
    return command_line("evaluate", f"ckpt={folder / BEST}", *chosen)


def _resume_command(folder: Path) -> str:
    typed = typed_overrides()
    kept = [typed[key] for key in ("device", "threads", "processes") if key in typed]
    return command_line("train", f"resume={folder / LAST}", *kept)
