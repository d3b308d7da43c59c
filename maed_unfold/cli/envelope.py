"""Runs an experiment that has `families` of random 5G uplinks, in place of cases."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from maed_unfold.cli.config import plain
from maed_unfold.cli.experiment import read
from maed_unfold.cli.receivers import build_entries, read_entry
from maed_unfold.devices import torch_settings
from maed_unfold.errors import InputError, check_count, check_number, unknown
from maed_unfold.evaluation.envelope import EnvelopeClaim, EnvelopeResults
from maed_unfold.evaluation.plan import as_list
from maed_unfold.evaluation.tables import aligned
from maed_unfold.link.envelope import FAMILIES

_UNUSED_KEYS = ("snr_db", "end_curves", "code_rate", "reuse", "grid", "batch_blocks")


@dataclass(frozen=True)
class EnvelopeExperiment:
    """The keys of an experiment such as conf/experiment/ofdm_envelope.yaml."""

    families: dict[str, int]
    receivers: Any
    margins_db: Any
    claims: Any = ()
    name: str | None = None


def run(config: Any, ckpts: list[str], folder: Path) -> None:
    for key in _UNUSED_KEYS:
        if getattr(config, key) is not None:
            raise InputError(f"This experiment sets {key} itself. Leave it out, or the experiment.")
    if config.processes != 1:
        raise InputError("The envelope runs in one process. Divide it by only= or by seed=.")
    own = read(EnvelopeExperiment, "experiment", plain(config.experiment))
    claims = [read(EnvelopeClaim, "claim", entry) for entry in as_list(own.claims)]
    by_id = {read_entry(entry)[0]: entry for entry in as_list(own.receivers)}
    typed = list(by_id) if config.receivers is None else as_list(config.receivers)
    listed = [by_id.get(entry, entry) if isinstance(entry, str) else entry for entry in typed]
    entries = build_entries(listed, ckpts, "", "")

    slots, most = [], config.max_blocks or config.budget.get("cases")
    for family in as_list(config.only or list(own.families)):
        if family not in own.families or family not in FAMILIES:
            raise unknown("family of the envelope", family, FAMILIES)
        count = check_count("The number of slots", most or own.families[family])
        slots += [(family, config.seed + index) for index in range(count)]
    margins = [check_number("margins_db", each, -100, 100) for each in as_list(own.margins_db)]
    results = EnvelopeResults(entries, margins, folder)
    with torch_settings(1):
        results.run(slots, config.progress)
    results.save(claims)
    for title, table in results.tables():
        print(f"\n{title}\n{aligned(table)}")
    for says, limit, measured, verdict in results.claims_table(claims)[1:]:
        print(f"\n{verdict.upper()}: {says}\n    at most {limit}; measured {measured}")
    print(f"\nWrote envelope.json, envelope.csv and summary.md to {folder}")
