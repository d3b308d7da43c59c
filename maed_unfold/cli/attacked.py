"""Gives each receiver of an experiment's case its own worst jammer."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from maed_unfold.distributed import launched_rank
from maed_unfold.errors import InputError
from maed_unfold.evaluation import Budget, Entry, Sweep
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.training.attack import attack


@dataclass(frozen=True)
class AttackKeys:
    """A case's `attack`: the arguments of `maed_unfold.attack`."""

    snr_db: float
    knows: str = "layout"
    starts: int = 3
    steps: int = 60
    blocks: int | None = None
    gradients: bool | None = None


@dataclass(frozen=True)
class Attacker:
    """Keeps each attack in a folder of its own below `folder`, from which a run goes on."""

    entries: Mapping[str, Entry]
    budget: Budget
    folder: Path
    options: dict[str, Any]  # the seed, the device and the progress bar

    def sweeps(self, sweep: Sweep, training: Any, keys: AttackKeys) -> Iterator[Sweep]:
        """Attack on the sweep's link as it is for `training`, and judge on the sweep's own."""
        if launched_rank():
            raise InputError("Attacks run in one process. Use processes=, and no outer launcher.")
        if self.budget.cases:  # a trial run
            keys = replace(keys, starts=1, steps=0, blocks=1, gradients=False)
        for key in sweep.receivers or self.entries:
            if (entry := self.entries.get(key)) is None:
                continue
            receiver: Any = entry.receiver
            if isinstance(sweep.link, PUSCHLink) and hasattr(receiver, "on_grids"):
                receiver = PUSCHReceiver(sweep.link.transmitter.grants, receiver, entry.feedback)
            place = hashlib.sha256(repr((key, sweep.settings)).encode()).hexdigest()[:8]
            out = self.folder / "attacks" / f"{Path(key).name}-{place}"
            jammer = attack(receiver, training, **vars(keys), **self.options, out=out)
            own = {"jammer": "worst", "victim": entry.label or key}
            yield replace(
                sweep,
                link=sweep.link.with_jammer(jammer),
                receivers=[key],
                settings=(sweep.settings or {}) | own,
            )
