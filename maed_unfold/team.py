"""The processes that share a run, on torch.distributed."""

import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from maed_unfold.errors import InputError, check_count

T = TypeVar("T")
MAX_PROCESSES = 1024


class LostProcessError(InputError):
    def __init__(self) -> None:
        super().__init__("Another process of this run has stopped.")


@dataclass(frozen=True)
class Team:
    """This process's place among `size` processes. Rank 0 leads, and alone writes."""

    device: torch.device
    rank: int = 0
    size: int = 1

    def gather(self, mine: T) -> list[T]:
        """Return every process's value, in the order of their ranks."""
        values = [mine] * self.size
        if self.size > 1:
            try:
                dist.all_gather_object(values, mine)
            except RuntimeError as error:
                raise LostProcessError from error
        return values


def launched_rank() -> int | None:
    """Return the rank that torchrun gave this process, or None if it did not start it."""
    return int(os.environ["RANK"]) if dist.is_torchelastic_launched() else None


def check_processes(processes: int) -> int:
    check_count("processes", processes, 1, MAX_PROCESSES)
    if processes > 1 and launched_rank() is not None:
        raise InputError("torchrun starts the processes itself. Leave out processes=.")
    return processes


@contextmanager
def assemble(device: torch.device, size: int, follow: Callable[[Team], None]) -> Iterator[Team]:
    """Join torchrun's processes, or else lead `size` processes, of which the new ones `follow`."""
    rank = launched_rank()
    with ExitStack() as stack:
        if rank is not None:
            size, local = int(os.environ["WORLD_SIZE"]), int(os.environ["LOCAL_RANK"])
            yield stack.enter_context(_join(Team(_own(device, local), rank, size), "env://"))
        elif size == 1:
            yield Team(device)
        else:
            teams = [Team(_own(device, rank), rank, size) for rank in range(size)]
            meeting = Path(stack.enter_context(tempfile.TemporaryDirectory()), "store").as_uri()
            stack.enter_context(_followers(teams[1:], meeting, follow))
            yield stack.enter_context(_join(teams[0], meeting))


def _own(device: torch.device, local_rank: int) -> torch.device:
    if device.type != "cuda":
        return device
    index = (device.index or 0) + local_rank
    if index >= torch.cuda.device_count():
        raise InputError(
            f"Each process needs a GPU of its own, and there is no cuda:{index}. "
            "Start fewer processes, or add device=cpu."
        )
    return torch.device("cuda", index)


@contextmanager
def _join(team: Team, meeting: str) -> Iterator[Team]:
    if team.device.type == "cuda":
        torch.cuda.set_device(team.device)
    backend = "nccl" if team.device.type == "cuda" else "gloo"
    dist.init_process_group(backend, meeting, rank=team.rank, world_size=team.size)
    try:
        yield team
    finally:
        dist.destroy_process_group()


@contextmanager
def _followers(teams: list[Team], meeting: str, follow: Callable[[Team], None]) -> Iterator[None]:
    """Start a process for each of `teams`, and wait until all are ready to join."""
    if sys.platform != "win32":
        # On one machine, nothing needs to listen beyond the loopback interface.
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    try:
        work = pickle.dumps(follow)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"processes= must pickle the run: {error}. Use torchrun.") from error
    context, started = multiprocessing.get_context("spawn"), []
    try:
        for team in teams:
            ours, theirs = context.Pipe()
            arguments = (team, meeting, torch.get_num_threads(), theirs)
            process = context.Process(target=_follow, args=arguments, daemon=True)
            process.start()
            theirs.close()
            started.append((process, ours))
        try:
            for _, pipe in started:
                pipe.send_bytes(work)
                pipe.recv_bytes()
        except (EOFError, OSError) as error:
            raise LostProcessError from error
        yield
    finally:
        for process, _ in started:
            process.kill()
            process.join()


def _follow(team: Team, meeting: str, threads: int, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the leader answers Ctrl-C
    torch.set_num_threads(threads)
    # The leader meets the same mistakes in the input, and reports them.
    with suppress(InputError, EOFError, BrokenPipeError):
        follow = pickle.loads(pipe.recv_bytes())
        pipe.send_bytes(b"ready")
        with _join(team, meeting):
            follow(team)
