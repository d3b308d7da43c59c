"""Measure what each step and learned scalar of W-MAED is worth, by switching it off.

Every variant has the shipped 16-QAM weights, and sees the same blocks as the whole receiver.
"""

import argparse
import csv
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch

import maed_unfold as mu
from maed_unfold.evaluation.estimates import ratio
from maed_unfold.evaluation.tally import Tally
from maed_unfold.kernels.noise_edge import noise_edge
from maed_unfold.randomness import derive_seed
from maed_unfold.receivers.w_maed.interference import THRESHOLD
from maed_unfold.receivers.w_maed.weights import STORED
from maed_unfold.training.losses import cross_entropy

WHOLE = "nothing"


class Case(NamedTuple):
    link: mu.Link
    snr_db: float
    blocks: int


def cases() -> dict[str, Case]:
    """The usual link, and those that are hard in one way each."""

    def link(kind: str, power_db: float, count: int = 1, **sizes: Any) -> mu.Link:
        jammer = mu.make_jammer(kind, power_db=power_db, antennas=count)
        return mu.Link("16qam", jammer=jammer, **sizes)

    mmwave = mu.mmwave(antennas=128).part("evaluation")
    small: dict[str, Any] = {"antennas": 16, "users": 4, "data_slots": 64}
    medium = {"antennas": 32, "users": 8, "data_slots": 64}
    return {
        "clean": Case(mu.Link("16qam"), 11.5, 48),
        "pilot": Case(link("pilot", 80, 4), 12, 48),
        "sparse": Case(link("sparse", 30, 4, antennas=64, users=16), 14, 160),
        "mmWave": Case(link("barrage", 30, channel=mmwave), 13, 64),
        "small": Case(link("pilot", 0, **small), 15, 1500),
        "quiet": Case(mu.Link("16qam", **small), 30, 600),
        "faint": Case(link("barrage", -14, **medium), 12, 300),
        "crowded": Case(link("pilot", 30, 4, **medium), 18, 200),
    }


# For each step, the name in receivers/w_maed/ to replace, and what takes its place.
STEPS: dict[str, tuple[str, Any]] = {
    "cap on strong directions (3)": ("conditioning._CAP", 1e30),
    "second noise measurement (6)": ("receiver._NOISE_LAYER", -1),
    "leakage in the noise edge (7)": (
        "interference.largest_noise_energy",
        lambda inside, inverse, rows, columns: noise_edge(rows, columns),
    ),
    "gate (8), always open": ("interference.soft_decision", torch.ones_like),
    "gate (8), hard": ("interference.soft_decision", lambda t: (t > THRESHOLD).to(t.dtype)),
    "regression on the jammer (15)": (
        "layer.regress_on_jammer",
        lambda residual, *_: (residual, torch.zeros_like(residual.real)),
    ),
    "leave-one-out factor (16)": ("layer.leave_one_out", lambda _, b: torch.ones_like(b)),
    "bound on the leverage (12), (15), at 0.99": ("regression._MAX_LEVERAGE", 0.99),
    "bound on the slope (20), at 0.99": ("layer._MAX_SLOPE", 0.99),
    "nulls of the first layer (22)": ("layer._NULL_DEPTH", 0),
    "restarts (23)": ("receiver.WMAED._restart", lambda self, best, weights: best),
    "matching to the pilots (24)": ("receiver.MOST_PILOT_SLOTS", 0),
    "sharing of filters": ("receiver._SETTLING_LAYERS", 100),
}
# These scalars are factors, which 1 switches off. The others weigh a term, which 0 removes.
FACTORS = ("step", "gain", "filter_variance", "variance_gain", "beam_threshold")


def variants() -> Iterator[tuple[str, mu.Receiver, AbstractContextManager]]:
    """Yield what is switched off, the receiver, and the context to run it in."""

    def shipped(**settings: Any) -> Any:
        return mu.load("w-maed-16qam", mu.WMAED("16qam", **settings))

    yield WHOLE, shipped(), nullcontext()
    yield "training", mu.WMAED("16qam").requires_grad_(False), nullcontext()
    yield "beamspace denoising (10)", shipped(beamspace=False), nullcontext()
    for step, (target, stand_in) in STEPS.items():
        yield step, shipped(), patch(f"maed_unfold.receivers.w_maed.{target}", stand_in)
    for name, stored in STORED.items():
        receiver, value = shipped(), float(name in FACTORS)
        off = -math.inf if stored.is_logarithm and not value else stored.encode(value)
        getattr(receiver, stored.key).fill_(off)
        yield f"`{name}` = {value:g}", receiver, nullcontext()


def score(receiver: mu.Receiver, blocks: mu.Blocks) -> dict[str, Tally]:
    found, bits = receiver.detect_blocks(blocks), blocks.bits[0].numel()
    tallies = {"ber": Tally(bits), "cross_entropy": Tally(bits)}
    tallies["ber"].add((found.bits != blocks.bits).sum((1, 2, 3)).tolist())
    tallies["cross_entropy"].add((bits * cross_entropy(found, blocks)).tolist())
    return tallies


def measure(names: list[str], effort: float, seed: int) -> Iterator[dict[str, Any]]:
    """Yield a row for each case and variant, with its ratios to the whole receiver."""
    for name in names:
        case = cases()[name]
        count = max(2, round(effort * case.blocks))
        blocks = case.link.draw(count, case.snr_db, seed=derive_seed(seed, "ablation", name))
        scores = {}
        for off, receiver, context in variants():
            with context:
                scores[off] = score(receiver, blocks)
            row: dict[str, Any] = {"without": off, "case": name, "blocks": count}
            bits = scores[off]["ber"]
            row |= {"error_blocks": bits.error_blocks, "bit_errors": bits.errors}
            for key, tally in scores[off].items():
                found = ratio(tally, scores[WHOLE][key])
                row |= {key: tally.rate, f"{key}_ratio": found.value}
                row |= {f"{key}_ratio_low": found.low, f"{key}_ratio_high": found.high}
            yield row


def table(rows: list[dict[str, Any]], key: str) -> str:
    """Return the ratios in Markdown, in bold where the 95 % interval excludes 1."""
    names = list(dict.fromkeys(row["case"] for row in rows))
    lines: dict[str, list[str]] = {"without": names, "---": ["---"] * len(names)}
    for row in rows:
        sure = row[f"{key}_ratio_low"] > 1 or row[f"{key}_ratio_high"] < 1
        value, low = row[f"{key}_ratio"], row[f"{key}_ratio_low"]
        cell = "> 1000" if value > 1000 else f"{value:.0f}" if value >= 10 else f"{value:.2f}"
        if math.isnan(value):  # one of the two made no error
            cell = f"> {low:.1f}" if low > 1 else "–"
        if row["without"] == WHOLE:
            cell = f"{row[key]:.1e}".replace("e-0", "e-") if row[key] else "no error"
        elif sure:
            cell = f"**{cell}**"
        lines.setdefault(row["without"], []).append(cell)
    return "\n".join(f"| {' | '.join([off, *cells])} |" for off, cells in lines.items())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("outputs"), help="the folder for the CSV")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the blocks")
    parser.add_argument("--cases", nargs="+", choices=cases(), default=list(cases()))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)

    rows = list(measure(options.cases, options.effort, options.seed))
    with (options.out / "ablation_w_maed.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.4g}" if isinstance(v, float) else v for k, v in row.items()})
    for key, title in (("ber", "Bit error rate"), ("cross_entropy", "Cross-entropy of the LLRs")):
        print(f"\n{title}, over that of the whole receiver:\n\n{table(rows, key)}")


if __name__ == "__main__":
    main()
