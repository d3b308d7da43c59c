"""`maed-unfold evaluate`: measure error rates, or reproduce an experiment."""

import shlex
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, open_dict

from maed_unfold.cli.attacked import Attacker
from maed_unfold.cli.cases import GridLinkBuilder, LinkBuilder
from maed_unfold.cli.config import CommonConfig, Group, LinkConfig, plain, read_config
from maed_unfold.cli.experiment import Experiment, read
from maed_unfold.cli.receivers import build_entries, read_entry
from maed_unfold.cli.runtime import output_folder
from maed_unfold.distributed import LostProcessError, launched_rank
from maed_unfold.errors import InputError
from maed_unfold.evaluation import Budget, defaults
from maed_unfold.evaluation.evaluate import evaluate
from maed_unfold.evaluation.plan import as_list
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.snrs import snr_points


@dataclass(frozen=True, kw_only=True)
class EvaluateConfig(CommonConfig):
    constellation: Group
    channel: Group
    jammer: Group
    budget: Group
    grid: Group | None = None
    experiment: Group | None = None
    ckpt: Any
    receivers: Any
    pilots: str
    link: LinkConfig
    snr_db: Any
    end_curves: bool | None
    max_blocks: int | None
    batch_blocks: int | None
    code_rate: float | None
    only: Any
    reuse: Any
    processes: int


def run(composed: DictConfig) -> None:
    ckpts = [str(source) for source in as_list(plain(composed.ckpt) or [])]
    _complete(composed, ckpts)
    config = read_config(EvaluateConfig, composed)
    if "studies" in (config.experiment or {}):
        from maed_unfold.cli import depth  # only this one trains

        with _resumable(config) as folder:
            return depth.run(config, composed, lambda study: _budget(config, study), folder)
    if "families" in (config.experiment or {}):
        from maed_unfold.cli import envelope

        with _resumable(config) as folder:
            return envelope.run(config, ckpts, folder)
    experiment = read(Experiment, "experiment", plain(config.experiment or {}))
    links = GridLinkBuilder(config.grid) if config.grid else LinkBuilder(composed)
    constellation = "" if config.grid else config.constellation["name"]
    channel = "" if config.grid else config.channel.get("name", "")

    own = as_list(experiment.receivers or defaults.receivers(bool(config.grid), not ckpts))
    by_id = {read_entry(entry)[0]: entry for entry in own}
    typed = own if config.receivers is None else as_list(config.receivers)
    listed = [by_id.get(entry, entry) if isinstance(entry, str) else entry for entry in typed]
    entries = build_entries(listed, ckpts, constellation, channel)
    added = [key for key in entries if key not in by_id]
    budget = _budget(config, experiment)

    with _resumable(config) as folder:
        options = {key: getattr(config, key) for key in ("seed", "device", "progress")}
        attacker = Attacker(entries, budget, folder, options)
        sweeps = list(experiment.sweeps(links, constellation, added, attacker))
        results = evaluate(
            entries | {key: None for key in by_id if key not in entries},
            sweeps,
            None if config.snr_db is None else snr_points(config.snr_db),
            budget=budget,
            reference=experiment.reference,
            claims=list(experiment.read_claims(constellation)),
            panels=experiment.read_panels(),
            title=experiment.title,
            reuse=[str(other) for other in as_list(config.reuse or [])],
            out=folder,
            config=plain(config),
            **{key: getattr(config, key) for key in _PASSED_ON},
        )
    if not launched_rank():
        print(f"\n{results.title}")
        for entry in entries.values():
            if source := (entry.source or {}).get("ckpt"):
                note = defaults.mismatch(source, channel) if channel else ""
                print(f"{entry.label} has the weights {source}{note}.")
        print(f"\n{results}\n")
        print("The receivers took {receivers:.1f} s of {total:.1f} s.".format(**results.seconds))
        print(
            f"Wrote results.json, results.csv, summary.md, ber.png, table.tex and more to {folder}"
        )


_PASSED_ON = ("seed", "end_curves", "code_rate", "only", "device", "processes", "progress")


def _complete(config: DictConfig, ckpts: list[str]) -> None:
    """Fill in what was not given, before other keys refer to it."""
    checkpoint = read_checkpoint(ckpts[0]) if ckpts else None
    given = {**config.link, "pilots": config.pilots}
    whole = defaults.completed_link(given, None if "experiment" in config else checkpoint)
    config.pilots = whole.pop("pilots")
    config.link.update(whole)
    if "constellation" not in config:
        with open_dict(config):
            config.constellation = {"name": (checkpoint and checkpoint.constellation) or "16qam"}


def _budget(config: EvaluateConfig, experiment: Experiment) -> Budget:
    own = {key: value for key, value in config.budget.items() if key != "name"}
    own |= {"max_blocks": config.max_blocks, "batch_blocks": config.batch_blocks}
    return read(Budget, "budget", own).scaled(experiment.effort, experiment.end_below)


@contextmanager
def _resumable(config: EvaluateConfig) -> Iterator[Path]:
    """Yield the run's folder, let SIGTERM unwind as Ctrl-C does, and say how to go on."""
    folder = output_folder(config, "evaluate")
    # A launcher that handles the signal itself keeps it.
    is_main = threading.current_thread() is threading.main_thread()
    if ours := is_main and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    try:
        yield folder
    except (KeyboardInterrupt, SystemExit, LostProcessError):
        out = folder.parent if HydraConfig.get().mode == RunMode.MULTIRUN else folder
        override = shlex.quote(f"out={out}")
        print(f"Finished points are saved. To go on, repeat with {override}", file=sys.stderr)
        raise
    except InputError:
        with suppress(OSError):  # a mistake leaves no empty folder behind
            for made in [folder, folder.parent] if config.out is None else []:
                made.rmdir()
        raise
    finally:
        if ours:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
