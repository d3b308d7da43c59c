"""What each part of a receiver is worth: its variants on the same blocks, over the whole."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch import nn

from maed_unfold.evaluation.claims import Claim
from maed_unfold.evaluation.estimates import ratio
from maed_unfold.evaluation.evaluate import evaluate
from maed_unfold.evaluation.plan import Sweep
from maed_unfold.evaluation.scores import UNSCALED_LOSS
from maed_unfold.evaluation.stored import csv_text
from maed_unfold.files.atomic import write_text

WHOLE = "nothing"
_COUNTS = {"ber": "bit", "cross_entropy": UNSCALED_LOSS}
Row = dict[str, Any]


def ablate(
    variants: Mapping[str, nn.Module], case: str, link: Any, snr_db: float, blocks: int, seed: int
) -> Iterator[Row]:
    """Yield a row for each variant, which is keyed by what it lacks. `WHOLE` is among them."""
    # Only a claim on a receiver's LLRs has their cross-entropy counted.
    claims = [Claim(f"LLRs without {name}", "llr_gain", name, at_most=1) for name in variants]
    sweep = Sweep(link, [], cap_snr_db=snr_db)
    options: Any = {"max_blocks": blocks, "seed": seed, "claims": claims, "progress": False}
    counts = evaluate(variants, sweep, **options).counts
    points = {name: counts.at(counts.plan.cases[0], name)[snr_db] for name in variants}
    for name, point in points.items():
        row: Row = {"without": name, "case": case, "blocks": point["bit"].blocks, "seed": seed}
        row |= {"error_blocks": point["bit"].error_blocks, "bit_errors": point["bit"].errors}
        for key, count in _COUNTS.items():
            found = ratio(point[count], points[WHOLE][count])
            row |= {key: point[count].rate, f"{key}_ratio": found.value}
            row |= {f"{key}_ratio_low": found.low, f"{key}_ratio_high": found.high}
        yield row


def report(rows: Sequence[Row], path: Path) -> None:
    """Write the rows as CSV, and print their ratios."""
    rounded = [{k: f"{v:.4g}" if isinstance(v, float) else v for k, v in r.items()} for r in rows]
    write_text(path, csv_text(rounded))
    for key, title in (("ber", "Bit error rate"), ("cross_entropy", "Cross-entropy of the LLRs")):
        print(f"\n{title}, over that of the whole receiver:\n\n{_table(rows, key)}")


def _table(rows: Sequence[Row], key: str) -> str:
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
