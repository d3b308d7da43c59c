"""G-MAED on random uplinks, in training, and against its own count of arithmetic."""

from functools import partial
from statistics import median

import torch

from maed_unfold.benchmark.bench import Bench, Table, spread
from maed_unfold.benchmark.meters import Workload, arithmetic
from maed_unfold.benchmark.slots import JAMMERS, MARGIN_DB, reference_link, waterfall_db
from maed_unfold.link.envelope import EnvelopeCase, genie_threshold
from maed_unfold.nr import PUSCHReceiver
from maed_unfold.receivers.g_maed.receiver import GMAED
from maed_unfold.training.losses import cross_entropy

_ENVELOPE_MARGIN_DB = 10
_TRAINED_LAYERS, _TRAINED_BLOCKS = 4, 4
_SIDE = 512  # of the complex matrices whose product gives the processor's speed
_PRODUCT = "one product"


def speed(bench: Bench) -> Table:
    matrix = torch.ones(_SIDE, _SIDE, dtype=torch.complex64, device=bench.device)
    workloads = [Workload(_PRODUCT, 1, lambda: matrix @ matrix), _envelope(bench), _step(bench)]
    operations = {}
    for jammer, words in JAMMERS.items():
        link, name = reference_link(bench, jammer), f"a reference slot, {words}"
        y = link.draw(4, waterfall_db(bench, jammer) + MARGIN_DB, bench.seed, device=bench.device).y
        receiver = PUSCHReceiver(link.configs, bench.detector)
        workloads.append(Workload(name, len(y), partial(receiver, y)))
        # In double precision each kernel runs as its formula in torch, which can be counted.
        operations[name] = arithmetic(partial(receiver, y.to(torch.complex128))) / len(y)

    seconds = bench.time("G-MAED", workloads, slow=True)
    rate = 8 * _SIDE**3 / median(seconds.pop(_PRODUCT))
    rows = [["", "ms a slot", "million operations", "times their time at matrix speed"]]
    for name, values in seconds.items():
        count = operations.get(name)
        counted = [f"{count / 1e6:.0f}", spread(values, rate / count)] if count else ["", ""]
        rows.append([name, spread(values, 1e3), *counted])
    counts = {"seconds_a_slot": seconds, "operations": operations, "operations_a_second": rate}
    return Table(rows, {"g_maed": counts}, f"Matrix speed is {rate / 1e9:.0f} GFLOP/s.")


def _envelope(bench: Bench) -> Workload:
    calls = []
    for seed in range(bench.seed, bench.seed + 2 * bench.slots):
        link = EnvelopeCase.of("core", seed).link("evaluation")
        frames = link.draw(1, 0, seed, device=bench.device)
        if (threshold := genie_threshold(link, frames)) is not None:
            receiver = PUSCHReceiver(link.transmitter.grants, bench.detector)
            calls.append(partial(receiver.run, frames.at_snr(threshold + _ENVELOPE_MARGIN_DB)))
    return Workload("the envelope's mean", max(1, len(calls)), lambda: [run() for run in calls])


def _step(bench: Bench) -> Workload:
    link = reference_link(bench, "data", 8, 2, _TRAINED_BLOCKS)
    frames = link.draw(1, 0, bench.seed, device=bench.device)
    receiver = GMAED(_TRAINED_LAYERS).to(bench.device)
    adam = torch.optim.Adam(receiver.parameters(), 0.0)  # so that every repeat does the same

    def step() -> None:
        adam.zero_grad()
        cross_entropy(receiver.detect_frames(frames), frames).mean().backward()
        adam.step()

    return Workload("a training step", 1, step)
