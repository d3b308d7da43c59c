"""Runs Lightning's Trainer: alone, or under DDP in a process group that the caller has joined."""

import logging
import os
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.strategies import DDPStrategy

from maed_unfold.distributed import ProcessGroup
from maed_unfold.training.course import Course
from maed_unfold.training.saving import StopOnSignal


class _Joined(LightningEnvironment):
    """Presents each process as a node with one device, so that Lightning launches none itself.

    Its launcher runs the command line again, which in a sweep is the whole sweep.
    """

    def __init__(self, rank: int) -> None:
        super().__init__()
        self.rank = rank

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def local_rank(self) -> int:
        return 0

    def node_rank(self) -> int:
        return self.rank

    def teardown(self) -> None:
        """Leave torchrun's variables for the next job of a sweep."""


def fit(course: Course, group: ProcessGroup, callbacks: Sequence[Callback], **options: Any) -> None:
    """Train until the schedule ends, or raise `Interrupted` or `Diverged` in all processes."""
    device, rank, processes = group.device, group.rank, group.size
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    if processes > 1:
        # Without it, Lightning gives every process all the cores.
        os.environ.setdefault("OMP_NUM_THREADS", str(torch.get_num_threads()))
    stop = StopOnSignal()
    with stop.listening(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's use of torch's pytrees
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            num_nodes=processes,
            strategy=DDPStrategy() if processes > 1 else "auto",
            plugins=_Joined(rank),
            callbacks=[stop, course, *callbacks],
            max_epochs=course.schedule.max_epochs or -1,
            gradient_clip_val=course.schedule.clip_norm,
            accumulate_grad_batches=course.schedule.accumulate,
            reload_dataloaders_every_n_epochs=1,  # for the batch size
            num_sanity_val_steps=0 if course.best_weights else -1,
            log_every_n_steps=1,
            enable_autolog_hparams=False,
            enable_checkpointing=any(isinstance(each, Checkpoint) for each in callbacks),
            enable_model_summary=False,
            enable_progress_bar=any(isinstance(each, ProgressBar) for each in callbacks),
            **options,
        )
        trainer.fit(course.module, course.data)
        trainer.strategy.barrier()
