"""Measure what each step and learned scalar of G-MAED is worth, by leaving it out.

Every variant has the shipped weights, and sees the same frames as the whole receiver.
"""

import argparse
from pathlib import Path
from typing import Any

import maed_unfold as mu
from maed_unfold.evaluation.ablation import WHOLE, ablate, report
from maed_unfold.receivers.g_maed.learned import SCALARS
from maed_unfold.receivers.g_maed.receiver import STEPS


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the CSV file to write")
    parser.add_argument("--frames", type=int, default=16, help="of each case")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    variants = {WHOLE: mu.load("g-maed"), "training": mu.GMAED().requires_grad_(False)}
    variants |= {name: mu.load("g-maed", mu.GMAED(without=name)) for name in STEPS + SCALARS}
    rows: list[dict[str, Any]] = []
    for case, (link, snr_db) in cases().items():
        rows += ablate(variants, case, link, snr_db, given.frames, given.seed)
    report(rows, given.out)


if __name__ == "__main__":
    main()
