"""What a run shows: a progress bar, a line for each epoch, and what it tells the loggers."""

import errno
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from maed_unfold.errors import InputError
from maed_unfold.progress import progress_bar
from maed_unfold.training.course import Course

_ROW = "{:>5}  {:>10}  {:>13}  {:>15}  {:>14}"


class Events(TensorBoardLogger):
    """Writes TensorBoard events into `folder` itself, from `step` on."""

    def __init__(self, folder: Path, step: int) -> None:
        # A killed run has logged steps past its checkpoint, which TensorBoard is to forget.
        super().__init__(folder, name="", version="", purge_step=step + 1)

    def save(self) -> None:
        """Write no hparams.yaml: the checkpoints hold the config."""

    def draw_weights(self, schedules: dict[str, Any], step: int) -> None:
        for name, values in schedules.items():
            figure = Figure(figsize=(4.5, 3), dpi=90)
            axes = figure.add_axes((0.18, 0.16, 0.78, 0.8), xlabel="layer", ylabel=name)
            axes.plot(values.detach().cpu().numpy(), marker=".")
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid(alpha=0.3)
            self.experiment.add_figure(f"layers/{name}", figure, step)


@contextmanager
def naming_a_full_disk(folder: Path | None) -> Iterator[None]:
    def is_full(error: BaseException | None) -> bool:
        return getattr(error, "errno", 0) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

    usual = threading.excepthook
    # The thread that writes events fails first, and the next call to it raises the same error.
    threading.excepthook = lambda failure: is_full(failure.exc_value) or usual(failure)
    try:
        yield
    except OSError as error:
        if folder is None or not is_full(error):
            raise
        raise InputError(
            f"Cannot write to {folder}: {error.strerror}. Make room, and resume its last.ckpt."
        ) from error
    finally:
        threading.excepthook = usual


class EpochReport(Callback):
    """Shows the bar and the table, and logs what the module does not know."""

    def __init__(self, course: Course, show_bar: bool, verbose: bool) -> None:
        self.course, self.progress = course, course.progress
        self.show_bar, self.verbose = show_bar, verbose
        self.bar, self.batch_size = progress_bar(show=False), 0
        self._print("epoch", "batch size", "training loss", "validation loss", "validation BER")

    def on_train_epoch_start(self, *_: Any) -> None:
        data, self.batch_size = self.course.data, self.course.data.batch_size
        self.bar = progress_bar(
            show=self.show_bar,
            desc=f"epoch {self.progress.epoch + 1}",
            initial=self.progress.blocks,
            total=data.blocks_per_epoch,
            unit=getattr(data.scenarios[0].link, "unit", "block"),
            leave=False,
        )

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        self.bar.update(min(self.progress.blocks, self.bar.total or 0) - self.bar.n)
        if not trainer.fit_loop._should_accumulate():
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            scalars = {"train/batch_size": self.batch_size, "train/learning_rate": rate}
            self._log(trainer, scalars | {"train/skipped_steps": self.progress.skipped_steps})

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()
        (loss, ber), first = module.scores.values(), trainer.sanity_checking
        trained = "" if first else f"{self.course.epoch_loss:.4f}"
        self._print(
            self.progress.epoch, self.batch_size or "", trained, f"{loss:.4f}", f"{ber:.2e}"
        )
        # Lightning logs nothing of its sanity check.
        self._log(trainer, module.scores if first else {"train/epoch_loss": self.course.epoch_loss})
        for events in (logger for logger in trainer.loggers if isinstance(logger, Events)):
            antennas = getattr(self.course.data.scenarios[0].link, "antennas", 1)
            schedules: Any = getattr(module.receiver, "schedules", lambda _: {})
            events.draw_weights(schedules(antennas), self.progress.step)
            events.experiment.flush()

    def on_exception(self, *_: Any) -> None:
        self.bar.close()

    def _log(self, trainer: Trainer, scalars: dict[str, float]) -> None:
        for logger in trainer.loggers:
            logger.log_metrics(scalars, self.progress.step)

    def _print(self, *row: Any) -> None:
        if self.verbose:
            print(_ROW.format(*row), flush=True)
