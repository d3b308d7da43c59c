"""Shares the pieces of a recording among processes, and keeps their order."""

import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

import torch

from maed_unfold.devices import torch_settings
from maed_unfold.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUEUED = 2  # pieces for a worker: the next is there while this process is busy with its own
_AHEAD = 4  # pieces in memory for each process

_work: Callable[[Any], Any]


def mapped(
    work: Callable[[Item], Result], pieces: Iterable[Item], processes: int
) -> Generator[tuple[Item, Result], None, None]:
    """Yield each piece with `work(piece)`, and read ahead only to keep the processes busy.

    This process is one of them. It works on while the others start, which takes them seconds, and
    later takes each piece for which none of them has room.
    """
    if processes == 1:
        yield from ((piece, work(piece)) for piece in pieces)
        return
    try:
        packed = pickle.dumps(work)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(f"Several processes need a receiver that pickles: {error}.") from error
    threads, others = max(1, torch.get_num_threads() // processes), processes - 1
    context, ours = multiprocessing.get_context("spawn"), set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(others, context, _start, (packed, threads))
    started = [pool.submit(int) for _ in range(others)]
    workers = set(multiprocessing.active_children()) - ours
    waiting: deque[tuple[Item, Future[Result]]] = deque()
    try:
        with torch_settings(threads):
            for piece in pieces:
                busy = sum(not result.done() for _, result in waiting)
                if busy < _QUEUED * _ready(started):
                    # As bytes, since torch would use shared memory, which may be small.
                    waiting.append((piece, pool.submit(_run, pickle.dumps(piece))))
                else:
                    waiting.append((piece, Future()))
                    waiting[-1][1].set_result(work(piece))
                while waiting and (waiting[0][1].done() or len(waiting) > _AHEAD * processes):
                    yield waiting[0][0], waiting.popleft()[1].result()
            while waiting:
                yield waiting[0][0], waiting.popleft()[1].result()
    except BrokenProcessPool as error:
        raise InputError(
            "A worker process stopped. Memory may have run out. A script must call detect under "
            "`if __name__ == '__main__':`, and a receiver's class must be in a module."
        ) from error
    finally:
        if all(result.done() for _, result in waiting):  # else a result could be cut in half
            for worker in workers:  # one may still be starting
                worker.terminate()
        pool.shutdown(cancel_futures=True)


def _ready(started: list[Future[int]]) -> int:
    """Count the workers that have started, and raise the error of one that could not."""
    return len([each.result() for each in started if each.done()])


def _start(work: bytes, threads: int) -> None:
    global _work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
    torch.set_num_threads(threads)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _work = pickle.loads(work)


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its pool, whose workers would wait for ever."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _run(piece: bytes) -> Any:
    with torch_settings(None), torch.no_grad():
        return _work(pickle.loads(piece))
