"""Where a command runs and writes: its device, threads and output folder."""

import functools
import itertools
import os
import shlex
import sys
import time
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from maed_unfold.errors import InputError, check_count
from maed_unfold.files.atomic import make_writable_folder

RUNTIME_KEYS = ("out", "device", "threads", "processes", "progress")
"""Keys that say where and how a run happens, and not what it computes."""

_EARLIER_WORK = ("[!.]*.ckpt", "results.*", "detection.*", "simulation.*", "benchmark.json")
_CALLS = itertools.count()


def set_up_torch(config: DictConfig) -> torch.device:
    """Apply `threads`, and return the `device`: for `auto`, CUDA where present, else the CPU."""
    check_count("seed", config.seed, 0)
    if config.threads is not None:
        torch.set_num_threads(check_count("threads", config.threads, 1, 1024))
    # TF32 loses too much under a strong jammer.
    torch.set_float32_matmul_precision("highest")
    if config.device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(config.device).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdigit()):
        raise InputError(f"Unknown device '{config.device}'. Choose from: auto, cpu, cuda, cuda:N.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={config.device} was asked for, but torch finds no such GPU.")
    return torch.device(config.device)


def output_folder(config: DictConfig, command: str) -> Path:
    """Return a writable folder: `out`, a job's own in a sweep, or a new one under outputs/.

    Under torchrun, rank 0 chooses and checks it, and every rank must call this to learn of it.
    """
    if not torch.distributed.is_torchelastic_launched():
        return _choose_folder(config, command)
    store, rank = _torchrun_store()
    key = f"maed-unfold/out/{os.environ.get('TORCHELASTIC_RESTART_COUNT')}/{next(_CALLS)}"
    if rank == 0:
        store.set(key, os.fsencode(_choose_folder(config, command)))
    return Path(os.fsdecode(store.get(key)))


@functools.cache
def _torchrun_store() -> tuple[Any, int]:
    """Connect once and stay connected, since rank 0 may be the one that serves the store."""
    store, rank, _ = next(torch.distributed.rendezvous("env://"))
    return store, rank


def _choose_folder(config: DictConfig, command: str) -> Path:
    hydra_config = HydraConfig.get()
    if hydra_config.mode == RunMode.MULTIRUN:
        folder = Path(hydra_config.runtime.output_dir)
    elif config.out is not None:
        folder = Path(str(config.out)).expanduser()
    else:
        make_writable_folder(Path("outputs"))
        folder = _claim_new_folder(f"outputs/{command}-{time.strftime('%Y%m%d-%H%M%S')}")
    make_writable_folder(folder)
    return folder


def typed_overrides() -> dict[str, str]:
    """Return the overrides of this command, by their keys."""
    typed = HydraConfig.get().overrides.task
    return {override.partition("=")[0].lstrip("+~"): override for override in typed}


def earlier_work(folder: Path) -> list[str]:
    """Name the files in `folder` that show that some command has run there."""
    return [path.name for pattern in _EARLIER_WORK for path in sorted(folder.glob(pattern))]


def command_line(command: str, *overrides: str) -> str:
    """Spell a command in the way that this one was started, ready to paste into a shell."""
    script = Path(sys.argv[0])
    start = ["maed-unfold", command]
    if script.parent.name == "scripts":
        start = ["python", str(script.with_name(f"{command}.py"))]
    sources = HydraConfig.get().runtime.config_sources
    folders = [f"--config-dir={s.path}" for s in sources if s.provider == "command-line"]
    return shlex.join([*start, *folders, *overrides])


def _claim_new_folder(stem: str) -> Path:
    for number in itertools.count(1):
        folder = Path(stem if number == 1 else f"{stem}-{number}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError("unreachable")
