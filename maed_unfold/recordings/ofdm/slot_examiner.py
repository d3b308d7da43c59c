"""Decodes one piece of 5G slots, whose grants may differ."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from maed_unfold.nr.decoder import SoftBuffer
from maed_unfold.nr.grant import Grant
from maed_unfold.nr.receiver import PUSCHDetection, PUSCHReceiver
from maed_unfold.receivers.grid_base import GridDetection, GridReceiver
from maed_unfold.recordings.examiner import Examiner, Judgement
from maed_unfold.recordings.ofdm.grid_examiner import judge, observe, with_interference
from maed_unfold.recordings.ofdm.schedule import User, users_of
from maed_unfold.recordings.reporting.interferer import Extras
from maed_unfold.recordings.reporting.users import Verdict, first_that_holds
from maed_unfold.recordings.task import FrameBatch

_KEPT_RECEIVERS = 8
_SELF_DECODABLE = (0, 3)
# A block would have passed with this much more SNR than Shannon's bound asks (5 dB).
_GAP = 3.0
_OF_THE_SLOT = ("valid", "jammed", "overloaded", "jammer_power", "noise_variance")


class Slots(NamedTuple):
    """The `frame` of a batch of slots."""

    grants: tuple[Grant, ...]
    numbers: list[int]
    passed_on: Sequence[tuple[int, int, str]] = ()
    """A slot of the batch, one of its grants, and the key of the transmission that repeats it."""
    previous: list[SoftBuffer | None] | None = None


@dataclass(frozen=True)
class SlotExaminer(Examiner):
    detector: GridReceiver
    options: dict[str, Any]  # of PUSCHReceiver
    first_grants: dict[User, Grant]  # of each user of the recording, in the order of the columns
    most_bytes: int
    most_control: dict[str, int]  # the bits of each kind that any grant has
    extras: Extras
    _receivers: dict[tuple[Grant, ...], PUSCHReceiver] = field(default_factory=dict, compare=False)

    def judge(self, batch: FrameBatch, clipped: Tensor, shown: Tensor) -> Judgement:
        (grants, numbers, passed_on, previous), y = batch.frame, batch.received.grids(self.device)
        receiver = self.receiver_of(grants)
        found = receiver(y, slot_number=numbers, previous=previous)
        # If the slot with the new data was lost, the buffer holds an older block.
        failed = (~found.crc[0]).tolist()
        if previous and any(
            buffer and lost and grant.redundancy_version in _SELF_DECODABLE
            for buffer, lost, grant in zip(previous, failed, grants, strict=True)
        ):
            kept = [None if lost else each for each, lost in zip(previous, failed, strict=True)]
            alone = receiver(y, slot_number=numbers, previous=kept)
            found = alone if alone.crc.sum() > found.crc.sum() else found
        grid = receiver.grid().to(self.device)
        each, sums = observe(batch.received, y, found.detection, grid, self.extras)
        each |= self._by_user(grants, found, each)
        each = {name: getattr(found.detection, name) for name in _OF_THE_SLOT} | each
        buffers = {key: found.soft_buffers[user][slot : slot + 1] for slot, user, key in passed_on}
        carried = {key: [b.llrs.cpu().clone(), b.size, b.base_graph] for key, b in buffers.items()}
        symbols = self._symbols(grants, found, shown)
        return Judgement(each | {"turns": found.turns}, sums, symbols, carried)

    def receiver_of(self, grants: tuple[Grant, ...]) -> PUSCHReceiver:
        if grants not in self._receivers:
            if len(self._receivers) == _KEPT_RECEIVERS:
                self._receivers.clear()
            detector = with_interference(self.detector, self.extras)
            self._receivers[grants] = PUSCHReceiver(grants, detector, **self.options)
        return self._receivers[grants]

    def _by_user(
        self, grants: tuple[Grant, ...], found: PUSCHDetection, seen: dict[str, Tensor]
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
            "frequency_offset_hz": seen.get("frequency_offset_hz", detection.frequency_offset_hz),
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
        own |= self._control(found)
        if "jammed" in seen:
            own["lost_to_jammer"] = ~crc & _jammer_explains(receiver, detection, seen)
        columns, spread = self._columns(grants), {}
        for name, values in own.items():
            spread[name] = values.new_zeros(len(crc), len(self.first_grants), *values.shape[2:])
            spread[name][:, columns] = values
        return spread

    def _control(self, found: PUSCHDetection) -> dict[str, Tensor]:
        own = {}
        for kind, size in self.most_control.items():
            own[kind] = bits = torch.zeros(*found.crc.shape, size, dtype=torch.int8)
            own[f"{kind}_valid"] = valid = torch.zeros(found.crc.shape, dtype=torch.bool)
            for user, control in enumerate(found.control):
                if kind in control:
                    bits[:, user, : control[kind].shape[1]] = control[kind]
                    valid[:, user] = control[f"{kind}_valid"]
        return own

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


def _jammer_explains(
    receiver: PUSCHReceiver, found: GridDetection, seen: dict[str, Tensor]
) -> Tensor:
    """Mark the users (n, users) whose SNR would have done, under a jammer above the noise."""
    assert found.stream_power is not None
    data, jamming = receiver.grid().data.to(found.llrs.device), seen["jammer_power"]
    if found.noise_variance is None:
        return seen["jammed"][:, None].expand(-1, len(receiver.grants))
    gain, noise = (1 / found.noise_variance).sum(1), found.noise_variance.mean(1)
    explained = []
    for grant, streams in zip(receiver.grants, receiver.streams, strict=True):
        own = slice(streams.start, streams.stop)
        needed = 2 ** (grant.size * grant.bits_per_symbol / grant.coded_bits) - 1
        enough = found.stream_power[:, own].mean(1) * gain > _GAP * needed
        explained.append(enough & (jamming[:, data[own].any(0)].mean(1) > noise))
    # A jammer that fills all directions hides the noise, and then takes the blame.
    hidden = False if found.overloaded is None else found.overloaded[:, None]
    return (torch.stack(explained, 1) | hidden) & seen["jammed"][:, None]
