"""The benchmark's parts, and the loop that runs, prints and stores them."""

import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

from maed_unfold.benchmark import decoder, flat, fresh, g_maed, processes, search, slots
from maed_unfold.benchmark.bench import Bench, Table
from maed_unfold.errors import InputError, import_extra, unknown
from maed_unfold.files.atomic import write_text
from maed_unfold.files.run_record import RunRecord, as_plain
from maed_unfold.progress import notice

_TABLES = "benchmark.md"


@dataclass(frozen=True)
class Part:
    title: str
    measure: Callable[[Bench], Table]
    group: str | None = None
    """`speed` or `growth`. A part of neither runs only when it is named."""
    needs_sionna: bool = True


PARTS = {
    "slot": Part("A 5G slot", slots.speed, "speed"),
    "cell": Part("A 20 MHz cell", slots.cell, "speed"),
    "g_maed": Part("G-MAED's other work", g_maed.speed, "speed"),
    "flat": Part("Flat blocks", flat.speed, "speed", needs_sionna=False),
    "decoder": Part("The LDPC decoder", decoder.speed, "speed"),
    "search": Part("Searching a capture", search.speed, "speed", needs_sionna=False),
    "processes": Part("Two processes", processes.speed, "speed"),
    "start": Part("Starting and compiling", fresh.starting, "speed"),
    "slot_growth": Part("Growth of slots", slots.growth, "growth"),
    "flat_growth": Part("Growth of flat blocks", flat.growth, "growth", needs_sionna=False),
    "memory": Part("Memory", fresh.memory, "growth"),
    "decoder_loss": Part("The LDPC decoder's loss", decoder.loss),
}


def choose_parts(bench: Bench, named: Any, **groups: bool) -> list[str]:
    """Return the parts that are named, or else those of the groups that can run here."""
    if named is None:
        names = [name for name, part in PARTS.items() if part.group and groups[part.group]]
        if not bench.with_sionna and (out := [name for name in names if PARTS[name].needs_sionna]):
            notice(f"Sionna is off or not installed, which leaves out: {', '.join(out)}.")
            names = [name for name in names if name not in out]
    else:
        given = named if isinstance(named, list) else str(named).split(",")
        names = list(dict.fromkeys(str(name).strip() for name in given))
    for name in names:
        if name not in PARTS:
            raise unknown("part", name, PARTS)
        if PARTS[name].needs_sionna and not bench.with_sionna:
            import_extra("sionna.phy", "sionna")
            raise InputError(f"The part {name} needs Sionna. Leave out sionna=false.")
    flat.check_sizes(bench, "flat_growth" in names)
    return names


def run_parts(bench: Bench, names: Sequence[str], folder: Path, config: dict[str, Any]) -> None:
    """Print each part's table in Markdown, and store it as it ends, with all that it counted."""
    # A record that names no file guards the results in itself.
    record = RunRecord(folder, "benchmark", config, [_TABLES] * (folder / _TABLES).exists())
    libraries = {"torch": version("torch"), "numba": version("numba")}
    if bench.with_sionna:
        libraries["Sionna"] = import_extra("sionna", "sionna").__version__
    hardware = _hardware(bench.device)
    results: dict[str, Any] = {"hardware": hardware, "libraries": libraries, "part_seconds": {}}
    software = ", ".join(f"{name} {number}" for name, number in libraries.items())
    text = (
        f"Measured on {hardware},\nwith {software} and seed {bench.seed}.\n"
        "A time or a ratio is the median of its repeats, with their range.\n"
    )
    print(text)
    for name in names:
        start = time.perf_counter()
        table = PARTS[name].measure(bench)
        results["part_seconds"][name] = round(time.perf_counter() - start, 1)
        section = f"### {PARTS[name].title}\n\n{table.markdown()}\n"
        print(section, flush=True)
        text += f"\n{section}"
        results |= as_plain(table.counts)
        record.write(**results)
        write_text(folder / _TABLES, text)
    print(f"Wrote {record.path}" + f" and {_TABLES}" * bool(names))


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    described = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", described.read_text()) if described.exists() else None
    threads, capability = torch.get_num_threads(), torch.backends.cpu.get_cpu_capability()
    name = model[1] if model else platform.machine()
    return f"{threads} of {os.cpu_count()} CPU threads ({name}, {capability})"
