"""Measure what each step and learned scalar of G-MAED is worth, by leaving it out.

Every variant has the shipped weights, and sees the same frames as the whole receiver.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import maed_unfold as mu
from maed_unfold.evaluation.estimates import ratio
from maed_unfold.evaluation.tally import Tally
from maed_unfold.randomness import derive_seed
from maed_unfold.receivers.g_maed.learned import SCALARS
from maed_unfold.receivers.g_maed.receiver import STEPS
from maed_unfold.training.losses import cross_entropy

WHOLE = "nothing"


def cases() -> dict[str, tuple[mu.GridLink, float]]:
    """Return links that are hard in one way each, with their SNRs."""

    def link(constellation: str, **parts: Any) -> mu.GridLink:
        grid = mu.make_grid("dmrs", 4, constellation, subcarriers=48)
        return mu.GridLink(grid, 16, channel=mu.TR38901("umi").part("evaluation"), **parts)

    data = mu.make_grid_jammer("data")
    asynchronous = mu.make_grid_jammer("barrage", asynchronous=True)
    flaws = mu.Flaws(frequency_offset=0.04, distortion_db=-15)
    return {
        "data jammer": (link("16qam", jammer=data), -2),
        "64-QAM": (link("64qam", jammer=data), 10),
        "asynchronous": (link("16qam", jammer=asynchronous), 0),
        "flaws": (link("16qam", flaws=flaws), 5),
    }


def measure(count: int, seed: int) -> Iterator[dict[str, Any]]:
    """Yield each variant's cross-entropy in each case, and its ratio to the whole receiver's."""
    receivers = {WHOLE: mu.load("g-maed")}
    receivers |= {name: mu.load("g-maed", mu.GMAED(without=name)) for name in STEPS + SCALARS}
    receivers["training"] = mu.GMAED().requires_grad_(False)
    for case, (link, snr_db) in cases().items():
        frames = link.draw(count, snr_db, seed=derive_seed(seed, "ablation", case))
        bits, scores = int(link.grid.bit_mask.sum()), {}
        for name, receiver in receivers.items():
            found = receiver.detect_frames(frames)
            scores[name] = Tally(bits)
            scores[name].add((bits * cross_entropy(found, frames)).tolist())
            relative = ratio(scores[name], scores[WHOLE])
            row = {"without": name, "case": case, "frames": count, "seed": seed}
            row |= {"cross_entropy": scores[name].rate, "ratio": relative.value}
            yield row | {"ratio_low": relative.low, "ratio_high": relative.high}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the CSV file to write")
    parser.add_argument("--frames", type=int, default=16, help="of each case")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    with given.out.open("w", newline="") as file:
        rows = list(measure(given.frames, given.seed))
        writer = csv.DictWriter(file, rows[0], lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)

    lines = {"without": list(cases()), "---": ["---"] * len(cases())}
    for row in rows:
        cell = f"{row['cross_entropy']:.3f}" if row["without"] == WHOLE else f"{row['ratio']:.2f}"
        sure = row["ratio_low"] > 1 or row["ratio_high"] < 1
        lines.setdefault(row["without"], []).append(f"**{cell}**" if sure else cell)
    print("\n".join(f"| {' | '.join([name, *cells])} |" for name, cells in lines.items()))


if __name__ == "__main__":
    main()
