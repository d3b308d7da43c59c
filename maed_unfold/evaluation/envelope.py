"""Lost blocks over random 5G uplinks, at margins above the SNR that the genie needs for each."""

import json
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from maed_unfold.errors import InputError, check_number, check_version, unknown
from maed_unfold.evaluation.claims import verdict_of
from maed_unfold.evaluation.estimates import Estimate
from maed_unfold.evaluation.plan import Entry
from maed_unfold.evaluation.stored import csv_text
from maed_unfold.evaluation.tables import Table, markdown_table
from maed_unfold.files.atomic import write_text
from maed_unfold.files.run_record import as_plain, differences, earlier_work
from maed_unfold.link.envelope import EnvelopeCase, genie_threshold, lost_blocks
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.progress import progress_bar
from maed_unfold.provenance import versions

FORMAT, VERSION = "maed-unfold-envelope", 1
MEASURES = ("lost", "excess", "ratio", "rise", "jammed", "llr_gain")
EASIER = "without MCS 25 and 2×1"
_SCALES = (1.0, 0.5, 0.7, 0.85, 1.2, 1.4, 2.0)  # of the LLRs
_SAVE_SECONDS = 20
_RESAMPLES = 1000

Row = dict[str, Any]
"""One receiver on one slot at one margin."""


@dataclass(frozen=True)
class EnvelopeClaim:
    """An upper limit on a measure in percent, or on a ratio.

    Args:
        says: The claim in words.
        measure: `lost` blocks; their `excess` or `ratio` over those of `against`; their `rise` from
            the second-highest margin to the highest; slots called `jammed`; or the `llr_gain` that
            the best rescaling would bring.
        of: The receiver's key.
        at_most: The limit.
        family: The cases.
        group: A row of the table. `each` takes the worst.
        margin_db: None takes all margins together.
        against: Another receiver's key.
    """

    says: str
    measure: str
    of: str
    at_most: float
    family: str = "core"
    group: str = "all"
    margin_db: float | None = None
    against: str | None = None

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise unknown("measure", self.measure, MEASURES)
        if (self.measure in ("excess", "ratio")) != (self.against is not None):
            raise InputError(f"In '{self.says}', excess and ratio need against, and no other does.")
        check_number("at_most", self.at_most)


def groups_of(case: EnvelopeCase, family: str) -> list[str]:
    """Name the rows of the table in which a case counts."""
    antennas, users = case.size
    groups = ["all", f"{antennas}×{users}", f"{case.blocks} resource blocks", f"MCS {case.mcs}"]
    groups += [EASIER] * (case.mcs != 25 and antennas > 2)
    if case.jammer == "none":
        groups.append("no jammer")
    else:
        timing = "asynchronous" if case.asynchronous else "aligned"
        groups += [f"jammer {each}" for each in (case.jammer, timing, f"of {case.power_db} dB")]
        groups += ["jammer with two antennas"] * (case.jammer_antennas == 2)
    groups.append(f"spread {case.spread_ns} ns" if case.channel == "multipath" else case.channel)
    return groups + [f"flaws {case.flaws}", f"DMRS {case.dmrs}"] * (family == "wide")


def measure(
    entries: Mapping[str, Entry], family: str, seed: int, margins: Sequence[float]
) -> list[Row]:
    """Run the receivers on a seed's slot. One that the genie cannot decode gives no rows."""
    link = EnvelopeCase.of(family, seed).link()
    frames, rows = link.draw(1, 0, seed), list[Row]()
    if (threshold := genie_threshold(link, frames)) is None:
        return rows
    sent = frames.bits[frames.sent].float()
    for margin in margins:
        received = frames.at_snr(threshold + margin)
        for key, entry in entries.items():
            detector: Any = entry.receiver
            receiver = PUSCHReceiver(list(link.transmitter.grants), detector, entry.feedback)
            start = time.process_time()
            found = receiver.run(received)
            seconds, llrs = time.process_time() - start, found.detection.llrs[frames.sent]
            row = {"family": family, "seed": seed, "threshold_db": threshold, "margin_db": margin}
            row |= {"receiver": key, "lost": lost_blocks(found, frames), "turns": int(found.turns)}
            row |= {"jammed": bool(found.detection.jammed), "ms": round(1000 * seconds, 1)}
            entropies = (binary_cross_entropy_with_logits(scale * llrs, sent) for scale in _SCALES)
            rows.append(row | {"entropy": [float(f"{each:.4g}") for each in entropies]})
    return rows


class EnvelopeResults:
    """The rows of all slots so far. A run goes on from envelope.json, also with more receivers."""

    def __init__(
        self, entries: Mapping[str, Entry], margins: Sequence[float], folder: Path
    ) -> None:
        self.entries, self.margins, self.path = entries, sorted(margins), folder / "envelope.json"
        sources = {key: entry.source for key, entry in entries.items()}
        self.plan = as_plain({"receivers": sources, "margins_db": self.margins})
        self.slots: dict[str, list[Row]] = {}
        if others := [name for name in earlier_work(folder) if name != self.path.name]:
            raise InputError(f"{folder} holds {others[0]} of another run. Choose another folder.")
        if self.path.exists():
            self._resume()

    def run(self, slots: Sequence[tuple[str, int]], progress: bool) -> None:
        """Measure the slots (family, seed) that are still missing, and forget all others."""
        saved, names = time.monotonic(), [f"{family} {seed}" for family, seed in slots]
        try:
            for name, (family, seed) in progress_bar(
                list(zip(names, slots, strict=True)), show=progress
            ):
                self.slots[name] = self._completed(self.slots.get(name), family, seed)
                if time.monotonic() > saved + _SAVE_SECONDS:
                    saved = self._store()
        finally:
            self._store()
        self.slots = {name: self.slots[name] for name in names}

    def tables(self) -> Iterator[tuple[str, Table]]:
        margins = ", ".join(f"{margin:g}" for margin in self.margins)
        for family in dict.fromkeys(row["family"] for rows in self.slots.values() for row in rows):
            table = [
                ["cases", "slots", *(entry.label or key for key, entry in self.entries.items())]
            ]
            for group, slots in self._groups(family).items():
                cells = (100 * _values(slots, key, "lost").mean(0) for key in self.entries)
                table.append(
                    [group, str(len(slots)), *(", ".join(f"{v:.1f}" for v in c) for c in cells)]
                )
            yield (
                f"The {family} family: percent of blocks lost at {margins} dB over the genie",
                table,
            )

    def claims_table(self, claims: Sequence[EnvelopeClaim]) -> Table:
        table = [["Claim", "At most", "Measured, with its 95 % interval", "Verdict"]]
        for claim in claims:
            groups = self._groups(claim.family)
            chosen = [name for name in groups if claim.group in ("each", name)]
            if chosen and {claim.of, claim.against or claim.of} <= self.entries.keys():
                found = {name: self._estimate(claim, groups[name]) for name in chosen}
                place = max(found, key=lambda name: np.nan_to_num(found[name].value))
                verdicts = {verdict_of(each, -math.inf, claim.at_most) for each in found.values()}
                verdict = next(word for word in ("fails", "undecided", "holds") if word in verdicts)
                measured = "{0.value:.2f} ({0.low:.2f} to {0.high:.2f})".format(found[place])
                measured += f", in {place}" * (len(chosen) > 1)
                table.append([claim.says, f"{claim.at_most:g}", measured, verdict])
        return table

    def save(self, claims: Sequence[EnvelopeClaim]) -> None:
        """Write envelope.csv, with a row for each slot, margin and receiver, and summary.md."""
        rows = [
            row | {"entropy": row["entropy"][0]} for rows in self.slots.values() for row in rows
        ]
        write_text(self.path.with_suffix(".csv"), csv_text(rows))
        parts = [f"{title}:\n\n{markdown_table(table)}" for title, table in self.tables()]
        parts.insert(0, markdown_table(self.claims_table(claims)))
        write_text(self.path.with_name("summary.md"), "\n\n".join(parts) + "\n")

    @torch.no_grad()
    def _completed(self, rows: list[Row] | None, family: str, seed: int) -> list[Row]:
        """Add the rows of the receivers that a slot lacks. One that the genie lost has none."""
        done = {row["receiver"] for row in rows or ()}
        missing = {key: entry for key, entry in self.entries.items() if key not in done}
        if rows == [] or not missing:
            return rows or []
        return (rows or []) + measure(missing, family, seed, self.margins)

    def _groups(self, family: str) -> dict[str, list[list[Row]]]:
        groups = defaultdict(list)
        for rows in (rows for rows in self.slots.values() if rows and rows[0]["family"] == family):
            for group in groups_of(EnvelopeCase.of(family, rows[0]["seed"]), family):
                groups[group].append(rows)
        return dict(sorted(groups.items(), key=lambda item: _order(item[0])))

    def _estimate(self, claim: EnvelopeClaim, slots: list[list[Row]]) -> Estimate:
        if claim.margin_db not in (None, *self.margins):
            raise InputError(f"'{claim.says}' needs the margin {claim.margin_db} dB.")
        wanted = [claim.margin_db in (None, margin) for margin in self.margins]

        def of(key: str, name: str = "lost") -> np.ndarray:
            return _values(slots, key, name)[:, wanted].mean(1)

        if claim.measure in ("lost", "jammed"):
            return _share(of(claim.of, claim.measure))
        if claim.measure == "llr_gain":
            return _resampled(
                of(claim.of, "entropy"), lambda m: 100 * (1 - m.min() / (m[0] + 1e-9))
            )
        if claim.measure == "rise":
            return _resampled(
                _values(slots, claim.of, "lost")[:, -2:], lambda m: 100 * (m[-1] - m[0])
            )
        both = np.stack([of(claim.of), of(str(claim.against))], 1)
        if claim.measure == "ratio":
            return _resampled(both, lambda means: means[0] / max(means[1], 1e-9))
        return _resampled(both, lambda means: 100 * (means[0] - means[1]))

    def _store(self) -> float:
        header = {"format": FORMAT, "format_version": VERSION, "versions": versions()}
        write_text(self.path, json.dumps(header | {"plan": self.plan, "slots": self.slots}))
        return time.monotonic()

    def _resume(self) -> None:
        try:
            stored = json.loads(self.path.read_bytes())
            check_version(self.path, stored["format_version"], VERSION)
            added = self.plan["receivers"] | stored["plan"]["receivers"]
            changes = differences(stored["plan"] | {"receivers": added}, self.plan)
            self.slots = dict(stored["slots"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{self.path} is damaged. Choose another folder.") from error
        if changes:
            raise InputError(
                f"{self.path} is of other settings ({changes[0]}). Choose another folder."
            )


def _values(slots: list[list[Row]], key: str, name: str) -> np.ndarray:
    """Return one receiver's values (slots, margins, ...)."""
    return np.array(
        [[row[name] for row in rows if row["receiver"] == key] for rows in slots], float
    )


def _order(group: str) -> tuple[bool, str, int]:
    digits = "".join(sign for sign in group if sign.isdigit())
    words = "".join(sign for sign in group if not sign.isdigit())
    return group not in ("all", EASIER), words, int(digits or 0)


def _share(values: np.ndarray) -> Estimate:
    """Wilson's interval in percent, with each slot as one trial, since its blocks fail together."""
    mean, spread = float(values.mean()), 1.96**2 / len(values)
    reach = math.sqrt(spread * mean * (1 - mean) + spread**2 / 4)
    low, high = (100 * (mean + spread / 2 + sign * reach) / (1 + spread) for sign in (-1, 1))
    return Estimate(100 * mean, low, high)


def _resampled(values: np.ndarray, statistic: Callable[[np.ndarray], float]) -> Estimate:
    """Return a statistic of the columns' means, with a bootstrap's interval over the slots."""
    picks = np.random.default_rng(0).integers(len(values), size=(_RESAMPLES, len(values)))
    low, high = np.percentile([statistic(values[pick].mean(0)) for pick in picks], [2.5, 97.5])
    return Estimate(float(statistic(values.mean(0))), float(low), float(high))
