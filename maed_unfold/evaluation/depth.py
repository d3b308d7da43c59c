"""What training buys at each number of layers: the SNR at a target rate, and the error floor."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from maed_unfold.devices import torch_settings
from maed_unfold.errors import InputError, check_count
from maed_unfold.evaluation.estimates import Estimate, rate
from maed_unfold.evaluation.plan import Case, Entry, Sweep
from maed_unfold.evaluation.results import Results
from maed_unfold.evaluation.scores import COUNTS
from maed_unfold.evaluation.stored import csv_text
from maed_unfold.evaluation.tables import Table, markdown_table, spell
from maed_unfold.files.atomic import write_text
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.receivers.restoring import load
from maed_unfold.training.train import train

UNTRAINED, TRAINED, SHIPPED = WEIGHTS = ("untrained", "trained", "shipped")
WATERFALL, FLOOR = "waterfall", "floor"
_TIMED_BLOCKS, _TIMED_SLOTS, _TIMED_RUNS = 24, 2, 5


@dataclass(frozen=True)
class Study:
    """One kind of receiver at several depths.

    Args:
        build: Returns an untrained receiver with the given number of layers.
        layers: The depths to train.
        shipped: The name of the shipped weights. Their depth runs untrained too.
        links: What to train on, as `train` takes it.
        training: Further arguments of `train`.
        sweeps: One labelled `waterfall`, and one labelled `floor` with a single SNR.
    """

    build: Callable[[int], Any]
    layers: Sequence[int]
    shipped: str
    links: Any
    training: Mapping[str, Any]
    sweeps: Sequence[Sweep]

    def __post_init__(self) -> None:
        if not isinstance(self.training, Mapping):
            raise InputError(
                f"A study's training must hold keys and values, not {self.training!r}."
            )
        for layers in self.layers:
            self.build(check_count("layers", layers))
        if [sweep.label for sweep in self.sweeps] != [WATERFALL, FLOOR]:
            raise InputError(f"A study needs two cases, labelled {WATERFALL} and {FLOOR}.")

    def receivers(self, folder: Path, **run: Any) -> dict[str, Entry]:
        """Return `untrained_4`, `trained_4` and so on. Trainings go on from what `folder` holds."""
        deepest, found = read_checkpoint(self.shipped).layers, {}
        for layers in sorted({*self.layers, deepest}):
            found[UNTRAINED, layers] = self.build(layers).requires_grad_(False).eval()
            if layers in self.layers:
                arguments = {**self.training, **run, "out": folder / f"{TRAINED}_{layers}"}
                found[TRAINED, layers] = train(self.build(layers), self.links, **arguments)
        found[SHIPPED, deepest] = load(self.shipped, self.build(deepest))
        # Without the decoder's feedback, a grid receiver runs each layer once.
        return {
            f"{weights}_{layers}": Entry(receiver, f"{layers} layers, {weights}", feedback=False)
            for (weights, layers), receiver in found.items()
        }


class Row(NamedTuple):
    layers: int
    weights: str
    ms: float
    snr_db: Estimate
    gain_db: Estimate  # over the untrained receiver of this depth
    floor: Estimate


class Outcome:
    """A study's evaluation, with a row for each of its receivers."""

    def __init__(self, results: Results) -> None:
        counts, plan = results.counts, results.counts.plan
        waterfall, floor = plan.cases[0], plan.cases[-1]  # one case, if they share their link
        self.results, self.target = results, plan.targets[0]
        self.rate_name = COUNTS[plan.trial.main_count]
        self.unit = "slot" if plan.trial.is_grid else "block"
        parts = {name: name.split("_") for name in plan.entries}
        by_depth = {depth: plan.entries[name].receiver for name, (_, depth) in parts.items()}
        times = _milliseconds(by_depth, waterfall)
        self.rows = []
        for name, (weights, depth) in parts.items():
            gain = counts.gap(waterfall, f"{UNTRAINED}_{depth}", name)
            tally = counts.curve(floor, name).get(max(floor.snrs, default=math.nan))
            self.rows.append(
                Row(
                    int(depth),
                    weights,
                    times[depth],
                    counts.snr(waterfall, name),
                    Estimate() if weights == UNTRAINED else gain,
                    rate(tally) if tally else Estimate(),
                )
            )

    def table(self) -> Table:
        snr = f"SNR in dB at a {self.rate_name} of {self.target:g}"
        table = [["Layers", f"ms a {self.unit}", "Weights", snr, "Gain in dB", "Error floor"]]
        for row in self.rows:
            gain = "" if row.weights == UNTRAINED else spell(row.gain_db, "gap")
            rates = spell(row.snr_db, "snr"), gain, spell(row.floor, "rate")
            table.append([str(row.layers), f"{row.ms:.1f}", row.weights, *rates])
        return table


def save(outcomes: Mapping[str, Outcome], folder: Path) -> None:
    """Write depth.md, depth.csv, and all points in depth_counts.csv."""
    rows = [_columns(name, row) for name, one in outcomes.items() for row in one.rows]
    write_text(folder / "depth.csv", csv_text(rows))
    points = [{"study": name} | row for name, one in outcomes.items() for row in one.results.rows]
    write_text(folder / "depth_counts.csv", csv_text(points))
    tables = (
        f"## {one.results.title}\n\n{markdown_table(one.table())}\n" for one in outcomes.values()
    )
    write_text(folder / "depth.md", "\n".join(tables))


def _columns(study: str, row: Row) -> dict[str, Any]:
    columns = {"study": study, "layers": row.layers, "weights": row.weights, "ms": round(row.ms, 2)}
    for key in ("snr_db", "gain_db", "floor"):
        estimate = getattr(row, key)
        for end, value in (("", estimate.value), ("_low", estimate.low), ("_high", estimate.high)):
            columns[key + end] = float(f"{value:.4g}") if math.isfinite(value) else None
    return columns


@torch.no_grad()
def _milliseconds(receivers: Mapping[str, Any], case: Case) -> dict[str, float]:
    """Return the processor time of one thread for a block or slot of a batch, at best."""
    count = _TIMED_SLOTS if case.trial.is_grid else _TIMED_BLOCKS
    batch, least = case.trial.link.draw(count, 12), dict.fromkeys(receivers, math.inf)
    with torch_settings(1):
        for _ in range(_TIMED_RUNS):  # in turns, so that drift hits all alike
            for key, receiver in receivers.items():
                start = time.process_time()
                receiver.detect_batch(batch)
                least[key] = min(least[key], 1000 * (time.process_time() - start) / count)
    return least
