"""Clocks, a memory gauge and a count of arithmetic, which work on any device."""

import sys
import time
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


@dataclass(frozen=True)
class Workload:
    """A call that works through `blocks` blocks."""

    name: str
    blocks: int
    run: Callable[[], Any]


def time_in_turns(
    workloads: list[Workload], repeats: Iterable[int], device: torch.device, warm: bool = False
) -> dict[str, list[float]]:
    """Return each workload's seconds a block. They take turns, so that drift hits all alike.

    Unless they are `warm` from an earlier call, each first runs once without being timed.
    """
    for workload in [] if warm else workloads:
        workload.run()  # the first call pays for caches and lazy imports
    seconds: dict[str, list[float]] = {workload.name: [] for workload in workloads}
    for _ in repeats:
        for workload in workloads:
            start = clock(device)
            workload.run()
            seconds[workload.name].append((clock(device) - start) / workload.blocks)
    return seconds


def clock(device: torch.device) -> float:
    """Return seconds. On one CPU thread they are the process's own, and else the wall's.

    So other programs do not count against a workload, and a library's hidden threads do.
    """
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    elif torch.get_num_threads() == 1 and sys.platform != "win32":  # whose tick is 16 ms
        return time.process_time()
    return time.perf_counter()


def tensor_memory(run: Callable[[], Any]) -> tuple[int, int]:
    """Return the peak bytes of the tensors that `run` creates, and the bytes that it returns."""
    with _Gauge() as gauge:
        result = run()
    returned = gauge.alive
    del result
    return gauge.peak, returned


def arithmetic(run: Callable[[], Any]) -> int:
    """Return the real additions and multiplications in torch's products and sums during `run`."""
    with _Counter() as counter:
        run()
    return counter.operations


class _Counter(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = func(*args, **(kwargs or {})), func.overloadpacket.__name__
        if name in ("mm", "bmm", "matmul"):
            self.operations += (
                result.numel() * args[0].shape[-1] * (8 if result.is_complex() else 2)
            )
        elif name in ("mul", "add", "sub", "sum") and isinstance(result, Tensor):
            size = args[0].numel() if name == "sum" else result.numel()
            self.operations += size * ((6 if name == "mul" else 2) if result.is_complex() else 1)
        return result


class _Gauge(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.alive = self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        given = {id(storage) for storage in _storages((args, kwargs))}
        for storage in _storages(result):
            if id(storage) not in given:  # views and in-place results allocate nothing
                self.alive += storage.nbytes()
                weakref.finalize(storage, self._release, storage.nbytes())
        self.peak = max(self.peak, self.alive)
        return result

    def _release(self, size: int) -> None:
        self.alive -= size


def _storages(values: Any) -> list[torch.UntypedStorage]:
    return [leaf.untyped_storage() for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]
