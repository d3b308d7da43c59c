"""Checkpoints: between two epochs, and between two steps when a signal asks the run to stop.

Lightning's own do not serve. They are not atomic, and on SIGTERM it saves nothing, exits with
status 0, and under DDP starts a collective from inside the signal handler.
"""

import io
import pickle
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from maed_unfold.errors import InputError
from maed_unfold.files.checkpoints import Checkpoint, write_checkpoint
from maed_unfold.training.course import Course
from maed_unfold.training.folder import BEST, LAST


class Interrupted(Exception):
    """Raised with a signal's number by all processes at the same step, which last.ckpt holds."""


class Saver(Callback):
    """Keeps best.ckpt and last.ckpt in `folder`. `header` holds all but the weights and state."""

    def __init__(self, course: Course, folder: Path, header: Checkpoint) -> None:
        self.course, self.folder, self.header = course, folder, header

    def save(self, *_: Any) -> None:
        state, weights = self.course.state(), self.course.module.receiver.state_dict()
        try:
            torch.save(state, buffer := io.BytesIO())
            torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
        except (pickle.PickleError, AttributeError, TypeError) as error:
            raise InputError(
                "The state_dict of a callback, scheduler or optimiser holds more than tensors and "
                f"plain data, which {LAST} cannot store."
            ) from error
        if best := self.course.best_weights:
            write_checkpoint(self.folder / BEST, replace(self.header, weights=best, training=None))
        state |= self.header.training or {}
        write_checkpoint(self.folder / LAST, replace(self.header, weights=weights, training=state))

    # Only by then have all callbacks and schedulers seen the end of the last epoch.
    on_train_epoch_start = on_train_end = save  # type: ignore[assignment]

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if isinstance(exception, Interrupted):
            self.save()


class StopOnSignal(Callback):
    """Turns Ctrl-C or SIGTERM, sent to any process, into `Interrupted` before the next step."""

    def __init__(self) -> None:
        self.received = 0

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = self._listen()
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)

    def _listen(self, *_: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():
            return {}
        return {each: signal.signal(each, self._note) for each in (signal.SIGINT, signal.SIGTERM)}

    # Lightning has put its own handler first by then.
    on_sanity_check_start = on_train_start = _listen  # type: ignore[assignment]

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if index % trainer.accumulate_grad_batches == 0:
            received = torch.tensor(self.received, device=trainer.strategy.root_device)
            if number := int(trainer.strategy.reduce(received, reduce_op="max")):
                raise Interrupted(number)

    def _note(self, number: int, frame: Any) -> None:
        self.received = number
