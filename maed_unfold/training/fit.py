"""Runs Lightning's Trainer: alone, with further processes on this machine, or under torchrun."""

import logging
import multiprocessing
import os
import pickle
import signal
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch
from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy

from maed_unfold.errors import InputError
from maed_unfold.training.module import Diverged, Training
from maed_unfold.training.saving import Interrupted, StopOnSignal


def is_first_process() -> bool:
    """Tell whether this process is the one that writes and reports."""
    return not TorchElasticEnvironment.detect() or os.environ["RANK"] == "0"


def fit(
    training: Training, device: torch.device, processes: int, callbacks: list[Callback]
) -> None:
    """Train until the schedule ends. Only the first process runs `callbacks`, or raises."""
    if TorchElasticEnvironment.detect():
        local, world = int(os.environ["LOCAL_WORLD_SIZE"]), int(os.environ["WORLD_SIZE"])
        with suppress(*(() if is_first_process() else (Interrupted, Diverged))):
            _fit(training, device, callbacks, local, nodes=world // local)
    else:
        with _further_processes(training, device, processes):
            _fit(training, device, callbacks, processes)


def check_devices(device: torch.device, processes: int) -> None:
    if device.type == "cuda" and processes > torch.cuda.device_count():
        raise InputError(
            f"processes={processes} needs as many GPUs, and torch finds "
            f"{torch.cuda.device_count()}. Lower it, or choose device=cpu."
        )


def _fit(
    training: Training, device: torch.device, callbacks: list[Callback], local: int, nodes: int = 1
) -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    alone, stop = local * nodes == 1, StopOnSignal()
    with stop.listening(), warnings.catch_warnings():
        warnings.simplefilter("ignore", PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*LeafSpec")  # Lightning's use of torch's pytrees
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if alone and device.type == "cuda" else local,
            num_nodes=nodes,
            strategy="auto" if alone else DDPStrategy(),
            # Named, so that a job inside a Slurm sweep does not take its neighbours for ranks.
            plugins=LightningEnvironment() if alone else TorchElasticEnvironment(),
            callbacks=[stop, *callbacks],
            max_epochs=-1,
            reload_dataloaders_every_n_epochs=1,  # for the batch size
            num_sanity_val_steps=0 if training.progress.step else -1,
            use_distributed_sampler=False,
            inference_mode=False,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=False,
        )
        trainer.fit(training, datamodule=training.data)


@contextmanager
def _further_processes(training: Training, device: torch.device, count: int) -> Iterator[None]:
    """Make this process rank 0 of `count`, and start the others as torchrun would.

    Lightning's launcher runs the command line again, which in a sweep is the whole sweep.
    """
    if count == 1:
        yield
        return
    environment = dict(os.environ)
    os.environ.update(_rendezvous(count), RANK="0", LOCAL_RANK="0")
    # As bytes, because multiprocessing would put the weights into memory that all ranks share.
    arguments = (pickle.dumps(training), device, count, torch.get_num_threads())
    spawn = multiprocessing.get_context("spawn")
    others = [spawn.Process(target=_follow, args=(rank, *arguments)) for rank in range(1, count)]
    try:
        for process in others:
            process.start()
        yield
        for process in others:
            process.join()
    finally:
        for process in filter(lambda process: process.is_alive(), others):
            process.kill()
            process.join()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        os.environ.clear()
        os.environ.update(environment)


def _rendezvous(count: int) -> dict[str, str]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address, port = probe.getsockname()
    settings = {"MASTER_ADDR": address, "MASTER_PORT": str(port), "WORLD_SIZE": str(count)}
    # Left to itself, gloo takes the interface of the host's name, which a laptop may not have.
    loopback = {name for _, name in socket.if_nameindex()} & {"lo", "lo0"}
    return settings | {"GLOO_SOCKET_IFNAME": name for name in loopback}


def _follow(rank: int, training: bytes, device: torch.device, count: int, threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    torch.set_num_threads(threads)
    with suppress(Interrupted, Diverged):
        _fit(pickle.loads(training), device, [], count)
    torch.distributed.destroy_process_group()
