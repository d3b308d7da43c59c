"""The receivers of flat blocks, under a 30 dB barrage jammer: their speed and growth."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from maed_unfold.benchmark.bench import GROWTH, Bench, Table, ratios, spread
from maed_unfold.benchmark.meters import Workload, tensor_memory
from maed_unfold.benchmark.references import as_written, bare_products, sionna_detectors
from maed_unfold.errors import InputError
from maed_unfold.link.jammers import make_jammer
from maed_unfold.link.simulator import Blocks, Link
from maed_unfold.randomness import Rng
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.maed.maed import MAED
from maed_unfold.receivers.maed.so_maed import SOMAED
from maed_unfold.receivers.restoring import load
from maed_unfold.receivers.w_maed.receiver import WMAED
from maed_unfold.training.losses import NamedLoss

FLOOR = "floor F"
_GROWING = ("antennas", "data_slots")
_CONSTELLATION = "16qam"
_SNR_DB = 12
_TRAINING_BATCH = 20
_SLOW_BATCH = 4  # for the references, which take up to fifty times as long
_FLOOR_BATCH = 24  # about as many as a receiver takes at once


def check_sizes(bench: Bench, growth: bool) -> None:
    """Refuse bad sizes before anything is timed."""
    _link(bench)
    for size in _GROWING if growth else ():
        try:
            _link(bench, **{size: GROWTH * bench.sizes[size]})
        except InputError as error:
            raise InputError(f"At {GROWTH} times the size, {error} Add growth=false.") from error


def speed(bench: Bench) -> Table:
    """Time the receivers, their training and the simulator against the floor F."""
    batch, few = draw(bench, bench.blocks), draw(bench, _SLOW_BATCH)
    y = batch.y[:_FLOOR_BATCH] if batch.y.is_cpu else batch.y
    factor = Rng(bench.seed, bench.device).complex_normal(len(y), y.shape[-1], bench.sizes["users"])
    untrained = SOMAED(_CONSTELLATION).requires_grad_(False).to(bench.device)
    literal = partial(as_written, untrained, few.y, few.pilots)
    workloads = [
        Workload(FLOOR, len(y), partial(bare_products, y, factor)),
        Workload("SO-MAED as the paper writes it", _SLOW_BATCH, literal),
    ]
    for receiver in receivers(bench):
        workloads += [
            Workload(receiver.label, bench.blocks, partial(receiver, batch.y, batch.pilots)),
            Workload(f"{receiver.label}, one block", 1, partial(receiver, y[0], batch.pilots)),
        ]
    for kind, loss in ((SOMAED, "weighted"), (WMAED, "log")):
        step = _training_step(bench, kind(_CONSTELLATION).to(bench.device), loss)
        workloads.append(Workload(f"{kind.label} training step", _TRAINING_BATCH, step))
    workloads.append(Workload("simulator", bench.blocks, partial(draw, bench, bench.blocks)))
    note = "Sionna is off or not installed."
    if bench.with_sionna:
        workloads += [Workload(n, _SLOW_BATCH, run) for n, run in sionna_detectors(few).items()]
        note = "Sionna's detectors are given the channel and the noise, and face no jammer."

    seconds = bench.time("flat blocks", workloads)
    rows = [["", "ms a block", "in units of F"]]
    for name, values in seconds.items():
        rows.append([name, spread(values, 1e3), spread(ratios(values, seconds[FLOOR]))])
    return Table(rows, {"seconds_a_block": seconds}, note)


def growth(bench: Bench) -> Table:
    """Time each receiver at the plain sizes, and with each of them grown tenfold."""
    count = bench.blocks
    cases = {"plain": draw(bench, count)}
    for size in _GROWING:
        grown = {size: GROWTH * bench.sizes[size]}
        cases[f"{GROWTH}× {size.replace('_', ' ')}"] = draw(bench, count, **grown)
    inputs = {name: (blocks.y, blocks.pilots) for name, blocks in cases.items()}
    y, pilots = inputs["plain"]
    inputs[f"{GROWTH}× blocks"] = y.repeat(GROWTH, 1, 1), pilots

    rows, counts = [["", "ms a call", "over plain", "working MB", "result MB"]], []
    for receiver in receivers(bench):
        workloads = [Workload(name, 1, partial(receiver, *given)) for name, given in inputs.items()]
        memory = [tensor_memory(workload.run) for workload in workloads]
        seconds = bench.time(receiver.label, workloads, warm=True)
        for workload, (peak, returned) in zip(workloads, memory, strict=True):
            calls = seconds[workload.name]
            times = spread(calls, 1e3), spread(ratios(calls, seconds["plain"]))
            sizes = f"{(peak - returned) / 1e6:.0f}", f"{returned / 1e6:.0f}"
            rows.append([f"{receiver.label}, {workload.name}", *times, *sizes])
            case = {"receiver": receiver.label, "case": workload.name, "seconds": calls}
            counts.append(case | {"result_bytes": returned, "working_bytes": peak - returned})
    return Table(rows, {"growth": counts}, f"A plain call has {count} blocks.")


def receivers(bench: Bench) -> list[Any]:
    receivers = [MAED(_CONSTELLATION), load("so-maed-16qam"), load("w-maed-16qam")]
    return [receiver.to(bench.device) for receiver in receivers]


def _link(bench: Bench, **changes: int) -> Link:
    jammer = make_jammer("barrage", energy_db=30)
    return Link(_CONSTELLATION, jammer=jammer, **(bench.sizes | changes))  # type: ignore[arg-type]


def draw(bench: Bench, blocks: int, **changes: int) -> Blocks:
    return _link(bench, **changes).draw(blocks, _SNR_DB, seed=bench.seed, device=bench.device)


def _training_step(bench: Bench, receiver: Receiver, kind: str) -> Callable[[], None]:
    """Forward, loss (with the frozen baseline, where it has one), backward and Adam."""
    blocks, loss = draw(bench, _TRAINING_BATCH), NamedLoss(kind, 1e-3, receiver)
    adam = torch.optim.Adam(receiver.parameters())

    def step() -> None:
        adam.zero_grad()
        loss([receiver.detect_blocks(blocks)], blocks).mean().backward()
        torch.nn.utils.clip_grad_norm_(receiver.parameters(), 1)
        adam.step()

    return step
