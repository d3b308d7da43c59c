"""Training data: drawn on the training device, each batch from a seed of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from lightning.pytorch import LightningDataModule

from maed_unfold.errors import InputError, check_count
from maed_unfold.link.simulator import Blocks, Link
from maed_unfold.randomness import Rng, derive_seed
from maed_unfold.training.schedule import Progress, Schedule

MAX_BATCH_SAMPLES = 2**26
_VALIDATION_BATCH = 5


@dataclass(frozen=True)
class Source:
    """A link to draw batches from, with the ranges from which each block takes its levels."""

    link: Link
    weight: float
    snr_db: tuple[float, float]
    powers_db: tuple[float, ...]  # the jammer's ρP


def draw_batch(sources: list[Source], size: int, seed: int, device: torch.device) -> Blocks:
    """Choose one source by its weight, and draw `size` blocks from it."""
    weights = torch.tensor([source.weight for source in sources], device="cpu")
    source = sources[int(weights.multinomial(1, generator=Rng(seed).generator))]
    rng = Rng(seed, device).fork("levels")
    low, high = source.snr_db
    snr_db = low + (high - low) * rng.uniform(size)
    powers_db = torch.tensor(source.powers_db, device=device)
    power_db = powers_db[rng.integers(len(powers_db), size)]
    return source.link.draw(size, snr_db, seed=seed, device=device, jammer_power_db=power_db)


@dataclass(frozen=True)
class Batches:
    """A loader that draws each batch when it is asked for, given the index of its first block."""

    draw: Callable[[int], Blocks]
    starts: range

    def __len__(self) -> int:
        return len(self.starts)

    def __iter__(self) -> Iterator[Blocks]:
        return map(self.draw, self.starts)


class SimulatedData(LightningDataModule):
    """New blocks for each step and process, and the same validation blocks for all."""

    def __init__(
        self,
        sources: list[Source],
        schedule: Schedule,
        progress: Progress,
        seed: int,
        blocks_per_epoch: int,
        validation_blocks: int,
    ) -> None:
        super().__init__()
        self.sources, self.schedule, self.progress, self.seed = sources, schedule, progress, seed
        self.blocks_per_epoch = check_count("data.blocks_per_epoch", blocks_per_epoch, 1, 10**12)
        self.validation_blocks = check_count("data.validation_blocks", validation_blocks, 1, 10**9)
        samples = max(source.link.antennas * source.link.slots for source in sources)
        if max(schedule.batch_sizes) * samples > MAX_BATCH_SAMPLES:
            raise InputError(
                f"A batch of {max(schedule.batch_sizes)} blocks of {samples} samples is past the "
                f"limit of {MAX_BATCH_SAMPLES} samples. Lower schedule.batch_sizes."
            )

    def train_dataloader(self) -> Batches:
        """Return what is left of the present epoch, rounded up to whole steps."""
        assert self.trainer is not None
        size = self.schedule.batch_size(self.progress)
        stream = ("training", self.progress.epoch, self.trainer.global_rank)
        starts = range(self.progress.blocks, self.blocks_per_epoch, size * self.trainer.world_size)
        return Batches(partial(self._draw, stream, size), starts)

    def val_dataloader(self) -> Batches:
        def draw(start: int) -> Blocks:
            size = min(_VALIDATION_BATCH, self.validation_blocks - start)
            return self._draw(("validation",), size, start)

        return Batches(draw, range(0, self.validation_blocks, _VALIDATION_BATCH))

    def transfer_batch_to_device(
        self, batch: Blocks, device: torch.device, dataloader_idx: int
    ) -> Blocks:
        return batch  # it was drawn there

    def _draw(self, stream: tuple[str | int, ...], size: int, start: int) -> Blocks:
        assert self.trainer is not None
        seed = derive_seed(self.seed, *stream, start)
        return draw_batch(self.sources, size, seed, self.trainer.strategy.root_device)
