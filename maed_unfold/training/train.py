"""`train`: fits a receiver's weights to simulated blocks or frames."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, Unpack

import torch

from maed_unfold.devices import choose_device, torch_settings
from maed_unfold.distributed import check_processes
from maed_unfold.errors import InputError, unknown
from maed_unfold.link.base import BaseLink
from maed_unfold.receivers.restoring import describe
from maed_unfold.training.folder import describe_call, identify
from maed_unfold.training.recipes import Settings, recipe_for, scenarios_for, settings_of, trainable
from maed_unfold.training.scenarios import check_batch
from maed_unfold.training.schedule import Schedule

R = TypeVar("R", bound=torch.nn.Module)


def train(
    receiver: R,
    link: Any,
    *,
    snr_db: float | Sequence[float] | None = None,
    recipe: str | None = None,
    optimizer: Callable[[list[torch.nn.Parameter]], torch.optim.Optimizer] | None = None,
    scheduler: Callable[[torch.optim.Optimizer], Any] | None = None,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    max_epochs: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    resume: str | os.PathLike[str] | None = None,
    device: str | torch.device = "auto",
    processes: int = 1,
    threads: int | None = 1,
    progress: bool = True,
    verbose: bool | None = None,
    config: dict[str, Any] | None = None,
    **settings: Unpack[Settings],
) -> R:
    """Train a receiver in place, and return it frozen, with the weights that validated best.

    Args:
        receiver: One that has weights and returns LLRs. One that is wholly frozen is unfrozen.
        link: A link, a `Scenario`, or a list of them. A `Link` with no jammer and no `snr_db`
            gives only its sizes and channel, and the recipe adds jammers and SNRs. Any other link
            is drawn as it is.
        snr_db: One SNR, or the lowest and highest of a uniform range. A `GridLink` needs it. For
            a jammed `Link`, None is from 2 dB below its waterfall to 10 dB above.
        recipe: The name of a shipped recipe, such as "paper". None takes the receiver's own.
            "hardened" adds an `Adversary`, and is meant for weights that are already trained.
        optimizer: Builds the optimiser from the weights, in place of Adam and the recipe's rates.
        scheduler: Builds a scheduler from the optimiser, in place of the recipe's cosine.
        callbacks: Lightning's, or your own.
        logger: One or several of Lightning's. With `out`, TensorBoard's events are written too.
        max_epochs: Cuts the run short. None lets the schedule end it.
        seed: Decides all draws.
        out: A folder for best.ckpt, last.ckpt and TensorBoard's events. The same call goes on
            from what it finds there. None writes nothing.
        resume: A last.ckpt of the same call in another folder, to go on from.
        device: "cpu", "cuda", "cuda:N", or "auto" for CUDA where it works.
        processes: How many processes train together on this machine.
        threads: CPU threads of each process. Another number may round differently.
        progress: Whether to show a progress bar.
        verbose: Whether to print a line for each epoch. None follows `progress`.
        config: Plain data that the checkpoints record as the run's identity. None describes
            this call.
        **settings: Replace the recipe's values. `loss` is a function `loss(layers, batch)`, or
            "weighted", "log", "layers" or "plain" with a `loss_floor` in nats per bit.
            `batch_sizes` are taken one after the other, each until `patience` epochs bring no
            lower loss; with `patience=None` the one size is kept for `decay_epochs`. Over those,
            Adam's rate falls from `learning_rate` to `final_learning_rate`. A step sums the
            gradients of `accumulate` batches, and `clip_norm` bounds the sum. An epoch draws
            `blocks_per_epoch` blocks or frames, and is scored on `validation_blocks` others.
            With `in_turn` the links take turns, and are not drawn at random.

    Raises:
        KeyboardInterrupt: After Ctrl-C or SIGTERM. With `out`, the run is saved and the receiver
            is as it was given, so that the same call goes on. Without, it keeps what it learned.
    """
    from maed_unfold.training import (
        adversary,
        course,
        data,
        module,
        run,
    )  # Lightning is slow to import

    given, receiver = receiver, trainable(receiver)
    for key in settings.keys() - Settings.__annotations__.keys():
        raise unknown("argument of train", key, [*Settings.__annotations__, "max_epochs"])
    if optimizer and config is None and settings.keys() & {"learning_rate", "final_learning_rate"}:
        raise InputError("An optimizer of your own sets its rate itself. Leave out learning_rate.")
    first = _listed(link)[0] if link else None
    channel = getattr(getattr(getattr(first, "link", first), "channel", None), "name", "")
    shipped = recipe_for(receiver, recipe, str(channel))
    scenarios = scenarios_for(link, snr_db, shipped)
    for known in (each.link for each in scenarios if isinstance(each.link, BaseLink)):
        known.check_receiver(receiver, receiver.label)
    own: Any = dict(settings_of(shipped) | settings)
    schedule = Schedule(**{key: own.get(key) for key in shipped["schedule"]}, max_epochs=max_epochs)
    batches = data.LinkDataModule(
        scenarios,
        blocks_per_epoch=own["blocks_per_epoch"],
        validation_blocks=own["validation_blocks"],
        batch_size=check_batch(scenarios, max(schedule.batch_sizes)),
        seed=seed,
        in_turn=bool(own.pop("in_turn")),
    )
    if attacks := (shipped["callbacks"] or {}).get("adversary"):
        del attacks["_target_"]
        callbacks = [adversary.Adversary(**attacks), *_listed(callbacks)]
    parts: Any = {"loss": own["loss"], "optimizer": optimizer, "scheduler": scheduler}

    with torch_settings(threads), run.unfrozen(receiver, undo=out is not None):
        header = replace(describe(receiver), seed=batches.seed)
        if config is None:
            config = header.config | describe_call(receiver, scenarios, str(channel), own, seed)
        header = replace(
            header,
            receiver=config.get("receiver", {}).get("name", header.receiver),
            config=config,
            training=identify(receiver, batches, _listed(callbacks), **parts)
            if out or resume
            else {},
        )
        training = module.TrainingModule(receiver, **parts, loss_floor=own["loss_floor"])
        training.learning_rate = schedule.first_rate
        led = course.Course(training, batches, schedule, decays=not (optimizer or scheduler))
        folder, start = (
            None if path is None else Path(path).expanduser() for path in (out, resume)
        )
        shown = progress, progress if verbose is None else verbose
        whole = run.TrainingRun(led, header, folder, _listed(callbacks), _listed(logger), *shown)
        whole(start, choose_device(device), check_processes(processes))
    return given.eval()


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] * bool(given)
