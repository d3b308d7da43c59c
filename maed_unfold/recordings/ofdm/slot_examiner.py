"""Decodes one piece of 5G slots, whose grants may differ."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.nr.grant import Grant
from maed_unfold.nr.receiver import PUSCHDetection, PUSCHReceiver
from maed_unfold.receivers.grid_base import GridReceiver
from maed_unfold.recordings.examiner import Examiner, Judgement
from maed_unfold.recordings.ofdm.grid_examiner import judge, observe
from maed_unfold.recordings.ofdm.schedule import User, users_of
from maed_unfold.recordings.reporting.users import Verdict, first_that_holds
from maed_unfold.recordings.task import Batch

_KEPT_RECEIVERS = 8
_OF_THE_SLOT = ("valid", "jammed", "overloaded", "jammer_power", "noise_variance")


@dataclass(frozen=True)
class SlotExaminer(Examiner):
    """A batch's `frame` is the grants that its slots share, and their numbers."""

    detector: GridReceiver
    options: dict[str, Any]  # of PUSCHReceiver
    first_grants: dict[User, Grant]  # of each user of the recording, in the order of the columns
    most_bytes: int
    _receivers: dict[tuple[Grant, ...], PUSCHReceiver] = field(default_factory=dict, compare=False)

    def judge(self, batch: Batch, clipped: Tensor, shown: Tensor) -> Judgement:
        (grants, numbers), y = batch.frame, batch.received.grids(self.device)
        found = self.receiver_of(grants)(y, slot_number=numbers)
        each, sums = observe(batch.received, y, found.detection)
        each |= self._by_user(grants, found, each.pop("frequency_offset_hz", None))
        each = {name: getattr(found.detection, name) for name in _OF_THE_SLOT} | each
        return Judgement(each | {"turns": found.turns}, sums, self._symbols(grants, found, shown))

    def receiver_of(self, grants: tuple[Grant, ...]) -> PUSCHReceiver:
        if grants not in self._receivers:
            if len(self._receivers) == _KEPT_RECEIVERS:
                self._receivers.clear()
            self._receivers[grants] = PUSCHReceiver(grants, self.detector, **self.options)
        return self._receivers[grants]

    def _by_user(
        self, grants: tuple[Grant, ...], found: PUSCHDetection, offsets_hz: Tensor | None
    ) -> dict[str, Tensor]:
        """Return results (n, users of the recording, ...), with zeros for those without a grant."""
        receiver, detection, crc = self.receiver_of(grants), found.detection, found.crc

        def over_layers(values: Tensor) -> Tensor:
            means = [values[:, s.start : s.stop].float().mean(1) for s in receiver.streams]
            return torch.stack(means, 1)

        judged = judge(detection, receiver.grid().to(self.device))
        of_layers = {
            "sinr_db": judged["sinr_db"],
            "stream_evm": judged["stream_evm"],
            "stream_power": detection.stream_power,
            "frequency_offset_hz": detection.frequency_offset_hz
            if offsets_hz is None
            else offsets_hz,
        }
        own = {name: over_layers(v) for name, v in of_layers.items() if v is not None}
        unheard = over_layers(judged["verdict"] == Verdict.UNHEARD) == 1
        blocks = np.zeros((*crc.shape, self.most_bytes), np.uint8)
        for user, bits in enumerate(found.bits):
            blocks[:, user, : bits.shape[1] // 8] = np.packbits(bits.numpy(force=True), 1)
        own |= {
            "crc": crc,
            "clean": over_layers(judged["verdict"] == Verdict.FITS) == 1,
            "verdict": first_that_holds((~crc & unheard, Verdict.UNHEARD), (~crc, Verdict.NOISY)),
            "transport_blocks": torch.from_numpy(blocks),
        }
        columns, spread = self._columns(grants), {}
        for name, values in own.items():
            spread[name] = values.new_zeros(len(crc), len(self.first_grants), *values.shape[2:])
            spread[name][:, columns] = values
        return spread

    def _symbols(
        self, grants: tuple[Grant, ...], found: PUSCHDetection, shown: Tensor
    ) -> dict[str, Tensor]:
        """Pick each user's first layer, in the slots where it has its first constellation."""
        if found.detection.symbols is None or not shown.any():
            return {}
        receiver, firsts = self.receiver_of(grants), list(self.first_grants.values())
        symbols, data = found.detection.symbols[shown], receiver.grid().data
        size = len(self.drawn(data[0].numel()))
        picked = symbols.new_full((len(symbols), len(firsts), size), torch.nan)
        for column, grant, own in zip(self._columns(grants), grants, receiver.streams, strict=True):
            if grant.bits_per_symbol == firsts[column].bits_per_symbol:
                sent = symbols[:, own.start][:, data[own.start]]
                chosen = self.drawn(sent.shape[1])
                picked[:, column, : len(chosen)] = sent[:, chosen]
        return {"after": picked}

    def _columns(self, grants: tuple[Grant, ...]) -> list[int]:
        return [list(self.first_grants).index(user) for user in users_of(grants)]
