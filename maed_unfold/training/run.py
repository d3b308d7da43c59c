"""One training run, from its start or a checkpoint to its end, in one process or several."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from maed_unfold.distributed import ProcessGroup, launched_rank, start_processes
from maed_unfold.errors import InputError, Stopped
from maed_unfold.files.checkpoints import Checkpoint
from maed_unfold.files.output_folder import claimed
from maed_unfold.progress import notice
from maed_unfold.training.course import Course
from maed_unfold.training.fit import fit
from maed_unfold.training.folder import find_start
from maed_unfold.training.module import Diverged
from maed_unfold.training.reporting import EpochReport, Events, naming_a_full_disk
from maed_unfold.training.saving import Interrupted, Saver


@dataclass
class TrainingRun:
    """`header` holds all of its checkpoints but the weights and the state."""

    course: Course
    header: Checkpoint
    folder: Path | None
    callbacks: list[Callback]
    loggers: list[Logger]
    show_bar: bool
    verbose: bool

    def __post_init__(self) -> None:
        for given, kind in ((self.callbacks, Callback), (self.loggers, Logger)):
            for wrong in (each for each in given if not isinstance(each, kind)):
                raise InputError(f"Expected a lightning.pytorch {kind.__name__}, not {wrong!r}.")

    def __call__(self, resume: Path | None, device: torch.device, processes: int) -> None:
        """Train, and leave the best weights in the receiver."""
        with claimed(None if launched_rank() else self.folder):
            self._resume(resume)
            with start_processes(device, processes, self._follow) as group:
                (self._follow if group.rank else self._lead)(group)
        if self.course.best_weights:
            self.course.module.receiver.load_state_dict(self.course.best_weights)

    def _resume(self, resume: Path | None) -> None:
        receiver = self.course.module.receiver
        if not (start := find_start(self.folder, resume, self.header)):
            return
        (path, checkpoint), migrated = start, start[1].revision != self.header.revision
        try:
            self.course.resume(checkpoint, migrated)
        except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            cause = error if isinstance(error, ValueError) else "its training state does not fit"
            raise InputError(f"{path} is damaged: {cause}.") from error
        if migrated and not launched_rank():
            notice(
                f"{path} is of an earlier {receiver.label}, which had other parameters. The run "
                "goes on from its migrated weights, with a new optimiser."
            )

    def _fit(self, group: ProcessGroup, *own: Callback) -> None:
        events = [Events(self.folder, self.course.progress.step)] if self.folder else []
        options: Any = {"logger": [*events, *self.loggers], "default_root_dir": self.folder}
        fit(self.course, group, [*own, *self.callbacks], **options)

    def _follow(self, group: ProcessGroup) -> None:
        """Train in silence. The leader meets the same ends, and reports them."""
        if not self.course.schedule.is_over(self.course.progress):
            with suppress(Interrupted, Diverged):
                self._fit(group)

    def _lead(self, group: ProcessGroup) -> None:
        """Train as the process that writes the checkpoints and speaks to the user."""
        course, folder, progress = self.course, self.folder, self.course.progress
        say = partial(print, flush=True) if self.verbose else str
        what = " for ".join(filter(None, (course.module.receiver.label, self.header.constellation)))
        savers = [Saver(course, folder, self.header)] if folder else []
        if course.schedule.is_over(progress):
            for saver in savers:
                saver.save()
            say(f"The run of {what} already ended with epoch {progress.epoch}.")
        else:
            since = f" from step {progress.step}" if progress.step else ""
            where = f"{group.size} × {group.device.type}" if group.size > 1 else group.device
            say(f"Training {what} on {where}{since}." + (f" Output: {folder}" if folder else ""))
            try:
                with naming_a_full_disk(folder):
                    self._fit(group, *savers, EpochReport(course, self.show_bar, self.verbose))
            except Interrupted as interruption:
                raise Stopped(interruption.args[0], progress.step) from None

        if progress.skipped_steps:
            say(f"Skipped {progress.skipped_steps} step(s) whose loss or gradient was not finite.")
        if not course.schedule.is_complete(progress):
            cause = "A callback" if progress.stopped else "max_epochs"
            say(f"{cause} ended the run before its schedule did.")
        if progress.best_epoch:
            say(f"The best weights are those of epoch {progress.best_epoch}.")
        else:
            notice("no epoch improved on the starting weights, so they stay. Try another rate.")


@contextmanager
def unfrozen(receiver: torch.nn.Module, undo: bool) -> Iterator[None]:
    """Freeze the receiver after training. With `undo`, a run that fails leaves it as it was."""
    weights, initial = list(receiver.parameters()), copy.deepcopy(receiver.state_dict())
    home, learned, mode = weights[0].device, [w.requires_grad for w in weights], receiver.training
    try:
        with torch.enable_grad():
            yield
    except BaseException:
        if undo:
            receiver.load_state_dict(initial)
        for weight, flag in zip(weights, learned, strict=True):
            weight.requires_grad_(flag)
        receiver.train(mode)
        raise
    finally:
        receiver.to(home).zero_grad()
    receiver.requires_grad_(False).eval()
