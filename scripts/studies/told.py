"""Tell G-MAED half of the data in each slot that it lost in the envelope, and judge the rest.

If the other half then carries the code's rate, the receiver's model can explain the slot, and only
its search failed. If not, the slot is beyond that model.
"""

import argparse
import csv
import math
from collections import Counter
from pathlib import Path

import torch
from torch.nn.functional import softplus

import maed_unfold as mu
from maed_unfold.link.envelope import EnvelopeCase, genie_threshold
from maed_unfold.randomness import Rng

MARGIN_DB = 20


def carries_its_rate(case: EnvelopeCase, seed: int) -> bool:
    link = case.link()
    frames = link.draw(1, 0, seed)
    frames = frames.at_snr((genie_threshold(link, frames) or 0) + MARGIN_DB)
    told = (Rng(seed).uniform(*frames.grid.data.shape[1:]) < 0.5)[..., None]
    signs = 2.0 * frames.bits - 1
    found = mu.load("g-maed").detect_frames(frames, prior=(signs * math.inf).where(told, 0))
    counted = frames.grid.bit_mask & ~told
    # The best rescaling of the LLRs gives a rate that a decoder can reach.
    losses = [softplus(-scale * signs * found.llrs) * counted for scale in (0.25, 0.5, 1, 2)]
    loss = torch.stack(losses).sum((1, 3, 4, 5)).amin(0) / counted.sum((1, 2, 3))
    grant = link.transmitter.grants[0]
    return bool((1 - loss / math.log(2) > grant.size / grant.coded_bits).all())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counts", type=Path, help="the envelope.csv of a run")
    with parser.parse_args().counts.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["receiver"] == "g_maed"]
    tally: Counter[tuple[str, bool]] = Counter()
    for row in rows:
        if float(row["lost"]) and float(row["margin_db"]) == MARGIN_DB:
            case = EnvelopeCase.of(row["family"], int(row["seed"]))
            kind = "asynchronous" if case.asynchronous else "aligned"
            tally[kind, carries_its_rate(case, int(row["seed"]))] += 1
    for kind in ("aligned", "asynchronous"):
        print(f"{kind}: {tally[kind, True]} carry their rate, and {tally[kind, False]} do not")


if __name__ == "__main__":
    main()
