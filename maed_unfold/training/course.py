"""Leads Lightning's fit through a schedule, and holds the state that a run resumes from."""

import math
from dataclasses import asdict, fields, replace
from typing import Any

from lightning.pytorch import Callback, Trainer
from torch import Tensor, nn

from maed_unfold.errors import check_version
from maed_unfold.files.checkpoints import Checkpoint
from maed_unfold.receivers.restoring import weights_for
from maed_unfold.training.data import LinkDataModule
from maed_unfold.training.module import TrainingModule
from maed_unfold.training.schedule import Progress, Schedule

STATE_VERSION = 2


class Course(Callback):
    """Sets the batch size and the rate, ends the run, and keeps the best weights.

    Lightning's own checkpoints repeat or drop steps when they are taken within an epoch.
    """

    def __init__(
        self, module: TrainingModule, data: LinkDataModule, schedule: Schedule, decays: bool
    ) -> None:
        self.module, self.data, self.schedule, self.decays = module, data, schedule, decays
        self.progress, self.epoch_loss = Progress(), math.nan
        self.best_weights: dict[str, Tensor] = {}
        self._stored: dict[str, Any] = {}  # the states of the parts that the Trainer holds
        self._parts: dict[str, Any] = {}

    def on_fit_start(self, trainer: Trainer, *_: Any) -> None:
        self._parts = {"optimizer": trainer.optimizers[0]}
        if isinstance(self.module.loss, nn.Module):
            self._parts["loss"] = self.module.loss
        self._parts |= {
            f"scheduler {i}": c.scheduler for i, c in enumerate(trainer.lr_scheduler_configs)
        }
        self._parts |= {each.state_key: each for each in trainer.callbacks if each.state_dict()}  # type: ignore[attr-defined]
        for name in self._parts.keys() & self._stored.keys():
            self._parts[name].load_state_dict(self._parts[name].state_dict() | self._stored[name])
        # Callbacks and loggers count on from where the run stood. Loggers count steps from 1.
        progress = self.progress
        loop: Any = trainer.fit_loop
        for epochs in (loop.epoch_progress.current, loop.epoch_progress.total):
            epochs.ready = epochs.started = epochs.processed = epochs.completed = progress.epoch
        steps = loop.epoch_loop.automatic_optimization.optim_progress.optimizer.step.total
        steps.ready = steps.completed = progress.step
        loop.epoch_loop._batches_that_stepped = progress.step + 1
        self._plan_epoch()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        if self.decays and index % self.schedule.accumulate == 0:
            epochs = self.progress.epoch + self.progress.blocks / self.data.blocks_per_epoch
            trainer.optimizers[0].param_groups[0]["lr"] = self.schedule.learning_rate(epochs)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, *_: Any) -> None:
        progress = self.progress
        loss = float(trainer.strategy.reduce(outputs["loss"].clone(), reduce_op="mean"))
        if math.isfinite(loss) and not module.skipped_in_a_row:
            progress.loss_sum += loss * self.schedule.accumulate  # Lightning has divided it
            progress.loss_count += 1
        progress.step = trainer.global_step
        progress.blocks += self.data.batch_size * trainer.world_size
        progress.skipped_steps = module.skipped_steps
        progress.skipped_in_a_row = module.skipped_in_a_row

    def on_validation_end(self, trainer: Trainer, *_: Any) -> None:
        """Close the epoch. Lightning's sanity check scores the starting weights."""
        progress, loss = self.progress, self.module.scores["validation/loss"]
        if not trainer.sanity_checking:
            self.epoch_loss = self.schedule.close_epoch(progress)
            trainer.should_stop |= self.schedule.is_complete(progress)
            self._plan_epoch()
        if loss < progress.best_loss or not math.isfinite(progress.best_loss):
            progress.best_epoch, progress.best_loss = progress.epoch, loss
            weights = self.module.receiver.state_dict()
            self.best_weights = {name: value.cpu().clone() for name, value in weights.items()}

    def on_train_end(self, trainer: Trainer, *_: Any) -> None:
        self.progress.stopped = trainer.should_stop

    def _plan_epoch(self) -> None:
        self.data.batch_size = self.schedule.batch_size(self.progress)
        self.data.first_block = self.progress.blocks

    def state(self) -> dict[str, Any]:
        """Return all that `resume` needs beside the weights, as tensors and plain data."""
        parts = self._stored | {name: dict(each.state_dict()) for name, each in self._parts.items()}
        held = {"progress": asdict(self.progress), "best_weights": self.best_weights}
        return {"version": STATE_VERSION, **held, "parts": parts}

    def resume(self, checkpoint: Checkpoint, migrated: bool) -> None:
        """Go on from a last.ckpt. Of one with other parameters, the optimiser's state is void."""
        state, receiver = checkpoint.training or {}, self.module.receiver
        check_version("The training state", state.get("version"), STATE_VERSION)
        if "version" not in state:  # the first version knew Adam alone
            progress, adam = state["progress"] | {"stopped": False}, {"state": state["adam"]}
            state = state | {"progress": progress, "parts": {"optimizer": adam}}
        for field in fields(Progress):
            value = state["progress"][field.name]
            if type(value) is not field.type or (field.type is int and value < 0):
                raise ValueError(f"its {field.name} is {value!r}")
            setattr(self.progress, field.name, value)
        if self.progress.blocks >= self.data.blocks_per_epoch:
            raise ValueError("it stands past the end of an epoch")
        self.module.skipped_steps = self.progress.skipped_steps
        self.module.skipped_in_a_row = self.progress.skipped_in_a_row
        if migrated and not self.schedule.is_over(self.progress):  # its scores are void too
            self.progress.best_loss = self.progress.lowest_loss = math.inf
        elif best := state["best_weights"]:
            self.best_weights = weights_for(receiver, replace(checkpoint, weights=best))
            receiver.load_state_dict(self.best_weights)
        receiver.load_state_dict(weights_for(receiver, checkpoint))
        self._stored = {} if migrated else state["parts"]
        shapes = {weight.shape for weight in self.module.weights}
        for moments in self._stored.get("optimizer", {"state": {}})["state"].values():
            if "exp_avg" in moments and moments["exp_avg"].shape not in shapes:
                raise ValueError("Adam's moments do not fit the weights")
