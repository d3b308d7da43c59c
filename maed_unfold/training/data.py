"""Training data: drawn on the training device, each batch from a seed of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch import LightningDataModule

from maed_unfold.errors import check_count
from maed_unfold.randomness import derive_seed
from maed_unfold.training.recipes import scenarios_for
from maed_unfold.training.scenarios import check_batch, choose_at_random, choose_in_turn

_VALIDATION_BATCH = 5


@dataclass(frozen=True)
class Batches:
    """A loader that draws each batch when it is asked for, given the index of its first block."""

    draw: Callable[[int], Any]
    starts: range
    done: Callable[[], int] = int  # the batches that a checkpoint within an epoch has behind it

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Any]:
        yield from map(self.draw, self.starts[self.done() :])


class LinkDataModule(LightningDataModule):
    """New blocks or frames for each step and process, and the same validation ones for all.

    Args:
        link: A link, a `Scenario`, or a list of them, as for `train`.
        snr_db: One SNR, or the lowest and highest of a uniform range, as for `train`.
        blocks_per_epoch: Over all processes, rounded up to whole batches.
        validation_blocks: The same after every epoch, and never trained on.
        batch_size: For each process.
        seed: Decides all draws.
        in_turn: Whether the links take turns, and validation goes block by block. Otherwise each
            batch takes a link at random, which gives each its share only in a long run.
    """

    def __init__(
        self,
        link: Any,
        *,
        snr_db: float | Sequence[float] | None = None,
        blocks_per_epoch: int = 400,
        validation_blocks: int = 160,
        batch_size: int = 8,
        seed: int = 0,
        in_turn: bool = False,
    ) -> None:
        super().__init__()
        self.scenarios = scenarios_for(link, snr_db)
        self.validated = list(self.scenarios)  # a callback may add to either
        self.blocks_per_epoch = check_count("blocks_per_epoch", blocks_per_epoch, 1, 10**12)
        self.validation_blocks = check_count("validation_blocks", validation_blocks, 1, 10**9)
        self.batch_size = check_batch(self.scenarios, check_count("batch_size", batch_size))
        self.seed, self.in_turn = check_count("seed", seed, 0), in_turn
        self.first_block = 0  # of the next epoch, if it was interrupted

    def train_dataloader(self) -> Batches:
        trainer, size = self.trainer, self.batch_size
        processes, rank = (trainer.world_size, trainer.global_rank) if trainer else (1, 0)
        whole = range(0, self.blocks_per_epoch, size * processes)

        def draw(start: int) -> Any:
            epoch = trainer.current_epoch if trainer else 0
            turn = (epoch * len(whole) + start // whole.step) * processes + rank
            return self._draw(("training", epoch, rank, start), size, turn)

        def done() -> int:
            return trainer.fit_loop.batch_idx + 1 if trainer and trainer.training else 0

        return Batches(draw, range(self.first_block, whole.stop, whole.step), done)

    def val_dataloader(self) -> Batches:
        most, total = 1 if self.in_turn else _VALIDATION_BATCH, self.validation_blocks
        return Batches(
            lambda start: self._draw(("validation", start), min(most, total - start), start),
            range(0, total, most),
        )

    def transfer_batch_to_device(self, batch: Any, device: Any, dataloader_idx: int) -> Any:
        return batch  # it was drawn there

    def _draw(self, stream: tuple[str | int, ...], size: int, turn: int) -> Any:
        seed = derive_seed(self.seed, *stream)
        among = self.validated if stream[0] == "validation" else self.scenarios
        scenario = choose_in_turn(among, turn) if self.in_turn else choose_at_random(among, seed)
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        return scenario.draw(size, seed, device)
