"""The batch size, the learning rate and the end of a run, as functions of how far it has come."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from maed_unfold.errors import InputError, check_count, check_number


@dataclass
class Progress:
    """How far a run has come. The optimiser, scheduler and callbacks hold the rest of its state."""

    epoch: int = 0  # finished epochs
    step: int = 0
    stopped: bool = False  # by the schedule or a callback
    skipped_steps: int = 0
    skipped_in_a_row: int = 0
    # Within the present epoch, over all processes:
    blocks: int = 0
    loss_sum: float = 0.0
    loss_count: int = 0
    # On the ladder of batch sizes:
    rung: int = 0
    lowest_loss: float = math.inf
    stale_epochs: int = 0
    # On the validation blocks:
    best_epoch: int = 0
    best_loss: float = math.inf


class Schedule:
    """A ladder of batch sizes, and a learning rate that falls as a cosine over `decay_epochs`.

    After `patience` epochs without a lower training loss, the run climbs one rung, or ends if it
    is on the last. With no patience it keeps one batch size, and ends with the decay.
    """

    def __init__(
        self,
        batch_sizes: int | Sequence[int],
        patience: int | None,
        learning_rate: float,
        final_learning_rate: float,
        decay_epochs: int,
        clip_norm: float,
        accumulate: int | None = None,
        max_epochs: int | None = None,
    ) -> None:
        sizes = batch_sizes if isinstance(batch_sizes, Sequence) else [batch_sizes]
        self.batch_sizes = [check_count("batch_sizes", size) for size in sizes]
        self.patience = None if patience is None else check_count("patience", patience)
        if not sizes or (patience is None and len(sizes) > 1):
            raise InputError("batch_sizes must hold one size, or several with a patience.")
        self.first_rate = check_number("learning_rate", learning_rate, 0, 10)
        final_rate = check_number("final_learning_rate", final_learning_rate, 0, 10)
        self.final_rate = min(final_rate, self.first_rate)
        self.decay_epochs = check_count("decay_epochs", decay_epochs)
        self.clip_norm = check_number("clip_norm", clip_norm, 1e-12)
        self.accumulate = 1 if accumulate is None else check_count("accumulate", accumulate)
        # It only ever cuts a run short, so a run that is resumed with more epochs is the same run.
        self.max_epochs = None if max_epochs is None else check_count("max_epochs", max_epochs)

    def batch_size(self, progress: Progress) -> int:
        return self.batch_sizes[min(progress.rung, len(self.batch_sizes) - 1)]

    def learning_rate(self, epochs: float) -> float:
        """Return the rate after `epochs` epochs, whole or not."""
        share = (1 + math.cos(math.pi * min(epochs / self.decay_epochs, 1))) / 2
        return self.final_rate + share * (self.first_rate - self.final_rate)

    def close_epoch(self, progress: Progress) -> float:
        """Move `progress` on to the next epoch, and return this one's mean training loss."""
        loss = progress.loss_sum / progress.loss_count if progress.loss_count else math.inf
        progress.epoch += 1
        progress.blocks, progress.loss_sum, progress.loss_count = 0, 0.0, 0
        progress.stale_epochs = 0 if loss < progress.lowest_loss else progress.stale_epochs + 1
        progress.lowest_loss = min(progress.lowest_loss, loss)
        if progress.stale_epochs == self.patience:
            # Each size sets its own record: one lucky epoch would otherwise cut all the rest short.
            progress.lowest_loss, progress.stale_epochs = math.inf, 0
            progress.rung += 1
        return loss

    def is_complete(self, progress: Progress) -> bool:
        """Tell whether the recipe has come to its own end."""
        if self.patience is None:
            return progress.epoch >= self.decay_epochs
        return progress.rung >= len(self.batch_sizes)

    def is_over(self, progress: Progress) -> bool:
        is_cut = progress.epoch >= (self.max_epochs or math.inf)
        return is_cut or progress.stopped or self.is_complete(progress)
