"""The LightningModule: a receiver with its loss and optimiser."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer

from maed_unfold.errors import InputError
from maed_unfold.files.checkpoints import as_stored
from maed_unfold.receivers.restoring import with_weights
from maed_unfold.training.losses import Loss, NamedLoss, losses_of
from maed_unfold.training.recipes import recipe_for, settings_of, trainable

MAX_SKIPPED_IN_A_ROW = 10


class Diverged(InputError):
    """Raised by all processes at the same step."""


class TrainingModule(LightningModule):
    """Trains a receiver in place. Logs `train/loss`, `validation/loss` and `validation/ber`.

    A step whose loss or gradient is not finite in any process is skipped.

    Args:
        receiver: One that has weights and returns LLRs. One that is wholly frozen is unfrozen.
        loss: `loss(layers, batch)`, which returns one number, or one for each block; or the name
            of a shipped loss. None takes that of the receiver's recipe.
        optimizer: Builds the optimiser from the weights. None is Adam at the recipe's first rate.
        scheduler: Builds a scheduler from the optimiser, which steps after each epoch; or returns
            Lightning's `{"scheduler": ..., "interval": "step"}`.
        loss_floor: Of a shipped loss, in nats per bit. None takes the recipe's.
    """

    def __init__(
        self,
        receiver: nn.Module,
        *,
        loss: Loss | str | None = None,
        optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        loss_floor: float | None = None,
    ) -> None:
        super().__init__()
        self.receiver = trainable(receiver).train()
        if not any(weight.requires_grad for weight in self.receiver.parameters()):
            self.receiver.requires_grad_()
        for name, build in (("optimizer", optimizer), ("scheduler", scheduler)):
            if build is not None and not callable(build):
                raise InputError(f"{name} must be a function that builds one, not {build!r}.")
        recipe = settings_of(recipe_for(self.receiver))
        if not callable(loss):
            floor = recipe["loss_floor"] if loss_floor is None else loss_floor
            loss = NamedLoss(loss or str(recipe["loss"]), floor, self.receiver)
        self.loss, self.learning_rate = loss, recipe["learning_rate"]
        self._optimizer, self._scheduler = optimizer, scheduler
        self.skipped_steps = self.skipped_in_a_row = 0
        self.scores: dict[str, float] = {}  # of the last validation
        self._validated: list[Tensor] = []

    @property
    def weights(self) -> list[nn.Parameter]:
        return [weight for weight in self.parameters() if weight.requires_grad]

    def configure_optimizers(self) -> Any:
        build = self._optimizer or (lambda weights: torch.optim.Adam(weights, self.learning_rate))
        optimizer = build(self.weights)
        if self._scheduler is None:
            return optimizer
        built = self._scheduler(optimizer)
        config = built if isinstance(built, dict) else {"scheduler": built}
        return {"optimizer": optimizer, "lr_scheduler": {"monitor": "validation/loss"} | config}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Let `load` read Lightning's own checkpoints too."""
        checkpoint.update(as_stored(with_weights(self.receiver)))

    def training_step(self, batch: Any) -> Tensor:
        loss = losses_of(self.receiver, self.loss, batch)[0].mean()
        if not loss.requires_grad:
            raise InputError("The loss does not depend on any weight. Build it from the LLRs.")
        self.log("train/loss", loss, prog_bar=True)
        # This adds zero. It gives DDP the gradient of every weight, even of an unused one, and
        # makes a loss that is not finite show in the gradients, which all processes share.
        return loss + 0 * loss.detach() * sum(weight.sum().real for weight in self.weights)

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = [weight.grad for weight in self.weights if weight.grad is not None]
        if nn.utils.get_total_norm(gradients).isfinite():
            self.skipped_in_a_row = 0
            return
        self.zero_grad()  # an optimiser passes over a weight without a gradient
        self.skipped_steps += 1
        self.skipped_in_a_row += 1
        if self.skipped_in_a_row >= MAX_SKIPPED_IN_A_ROW:
            raise Diverged(
                f"The loss or its gradient was not finite in {MAX_SKIPPED_IN_A_ROW} steps in a "
                "row. Lower learning_rate, or look for NaN in the receiver and channel."
            )

    def validation_step(self, batch: Any) -> None:
        loss, found = losses_of(self.receiver, self.loss, batch)
        ber = batch.mean_over_data((found.bits != batch.bits).to(loss.dtype))
        self._validated.append(torch.stack([loss, ber], 1))

    def on_validation_epoch_end(self) -> None:
        loss, ber = torch.cat(self._validated).nanmean(0).tolist()
        self._validated.clear()
        self.scores = {"validation/loss": loss, "validation/ber": ber}
        self.log_dict(self.scores, prog_bar=True, sync_dist=True)
