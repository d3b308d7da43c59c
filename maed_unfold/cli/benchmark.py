"""`benchmark`: times the receivers beside their references, and measures how they grow."""

import os
import platform
from collections.abc import Iterable
from importlib.util import find_spec
from statistics import median
from typing import Any

import torch
from omegaconf import DictConfig
from tqdm import trange

from maed_unfold.benchmark.meters import tensor_memory, time_in_turns
from maed_unfold.benchmark.workloads import FLOOR, Bench
from maed_unfold.cli.config import plain
from maed_unfold.cli.run_record import RunRecord
from maed_unfold.cli.runtime import output_folder, set_up_torch
from maed_unfold.errors import check_count
from maed_unfold.evaluation.tables import aligned

_MAX_BLOCKS = 1000
_SIONNA_NOTE = "Sionna's detectors are given the channel and the noise, and face no jammer."


def run(config: DictConfig) -> None:
    device = set_up_torch(config)
    repeats = check_count("repeats", config.repeats)
    blocks = check_count("blocks", config.blocks, 1, _MAX_BLOCKS)
    bench = Bench(plain(config.link), blocks, config.seed, device)
    bench.check(config.growth)
    record = RunRecord(output_folder(config, "benchmark"), "benchmark", config, [])

    def turns(name: str) -> Iterable[int]:
        return trange(repeats, desc=name, leave=False, disable=not config.progress)

    hardware = _hardware(device)
    print(f"{hardware}. Medians of {repeats} repeats, with their range.\n")
    results: dict[str, Any] = {"hardware": hardware}
    if config.speed:
        with_sionna = config.sionna and find_spec("sionna") and find_spec("sionna.phy")
        workloads = bench.speed(bool(with_sionna))
        results["seconds_a_block"] = seconds = time_in_turns(workloads, turns("speed"), device)
        print(_speed_table(seconds))
        print(_SIONNA_NOTE if with_sionna else "Sionna is off or not installed.", end="\n\n")
    if config.growth:
        results["growth"] = rows = []
        for label, workloads in bench.growth().items():
            seconds = time_in_turns(workloads, turns(label), device)
            for workload in workloads:
                peak, returned = tensor_memory(workload.run)
                calls = [workload.blocks * value for value in seconds[workload.name]]
                row = {"receiver": label, "case": workload.name, "seconds": calls}
                rows.append(row | {"result_bytes": returned, "working_bytes": peak - returned})
        print(_growth_table(rows), end="\n\n")
    record.write(**results)
    print(f"Wrote {record.path}")


def _speed_table(seconds: dict[str, list[float]]) -> str:
    table = [["", "ms a block", "in units of F"]]
    for name, values in seconds.items():
        ratios = [value / floor for value, floor in zip(values, seconds[FLOOR], strict=True)]
        table.append([name, _spread([1e3 * value for value in values]), _spread(ratios)])
    return aligned(table)


def _growth_table(rows: list[dict[str, Any]]) -> str:
    table = [["", "seconds a call", "over plain", "working MB", "result MB"]]
    plain_seconds = {row["receiver"]: row["seconds"] for row in rows if row["case"] == "plain"}
    for row in rows:
        pairs = zip(row["seconds"], plain_seconds[row["receiver"]], strict=True)
        times = _spread(row["seconds"]), _spread([grown / plain for grown, plain in pairs])
        sizes = (f"{row[key] / 1e6:.0f}" for key in ("working_bytes", "result_bytes"))
        table.append([f"{row['receiver']}, {row['case']}", *times, *sizes])
    return aligned(table)


def _spread(values: list[float]) -> str:
    return f"{median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads, capability = torch.get_num_threads(), torch.backends.cpu.get_cpu_capability()
    return f"{threads} of {os.cpu_count()} {platform.machine()} CPU threads ({capability})"
