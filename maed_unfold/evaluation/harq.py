"""Throughput with retransmissions: hybrid automatic repeat request (HARQ)."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from maed_unfold.channels.multipath import GridChannel
from maed_unfold.channels.paths import Paths, phasor
from maed_unfold.errors import InputError
from maed_unfold.evaluation.sionna_receiver import SionnaReceiver
from maed_unfold.evaluation.trials import PUSCHTrial, Sent
from maed_unfold.link.base import Score, tallied
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.randomness import Rng, derive_seed

VERSIONS = (0, 2, 3, 1)
ROUND_TRIP_S = 5e-3


class Runs(NamedTuple):
    """What is sent depends on what was decoded, so the slots are drawn as they are received."""

    blocks: int
    snr_db: float
    seed: int


class HarqTrial(PUSCHTrial):
    """A block is a run of one process's slots, as many as a transport block may take.

    A slot counts as lost unless it delivers its block, so the throughput is one minus the rate.
    A block that a run leaves unfinished is lost, which understates the throughput a little.
    """

    @property
    def target(self) -> float:
        """The standard asks for 70 % of the greatest throughput."""
        return 0.3

    def check(self, name: str, receiver: Any) -> None:
        if isinstance(receiver, SionnaReceiver) or self.link.flaws.silent_users:
            raise InputError("Retransmissions go neither with Sionna's receiver nor silent users.")
        super().check(name, receiver)

    def draw(self, blocks: int, snrs: list[float], seed: int) -> Iterator[Sent]:
        return ((Runs(blocks, snr, seed), None) for snr in snrs)

    def prepare(self, receiver: Any, sent: Sent, feedback: bool) -> Callable[[Any], Any]:
        if not isinstance(receiver, PUSCHReceiver):
            receiver = PUSCHReceiver(self.link.transmitter.grants, receiver, feedback)
        return lambda runs: torch.stack([self._run(receiver, runs, n) for n in range(runs.blocks)])

    def score(self, found: Any, sent: Sent, with_llrs: bool) -> dict[str, Score]:
        wrong, passed = found.unbind(1)
        return {
            "bit": Score(sum(self.sizes) * wrong.shape[1], wrong.sum((1, 2)).tolist()),
            "transport_block": tallied((wrong > 0) | (passed == 0)),
            "undetected": tallied((wrong > 0) & (passed > 0)),
        }

    def _run(self, receiver: PUSCHReceiver, runs: Runs, index: int) -> Tensor:
        """Return the wrong bits and the CRCs of one run, (2, slots, users)."""
        link: PUSCHLink = copy.copy(self.link)
        rng = Rng(derive_seed(runs.seed, index))
        blocks = [rng.bits(1, size) for size in self.sizes]
        buffers: list[Any] = [None] * len(blocks)
        tries, rows = [0] * len(blocks), []
        for turn in range(link.transmissions):
            link.channel = _Later(self.link.channel, rng.seed, turn * ROUND_TRIP_S)
            frames = link.draw(
                1,
                runs.snr_db,
                derive_seed(rng.seed, turn),
                transport_blocks=blocks,
                redundancy_version=[VERSIONS[each % len(VERSIONS)] for each in tries],
                device=self.device,
            )
            found = receiver.run(frames, buffers)
            pairs = zip(found.bits, frames.transport_blocks, strict=True)
            wrong = torch.stack([(ours != theirs).sum() for ours, theirs in pairs])
            rows.append(torch.stack([wrong, found.crc[0].long()]))
            for user, passed in enumerate(found.crc[0].tolist()):
                tries[user] = 0 if passed else tries[user] + 1
                buffers[user] = None if passed else found.soft_buffers[user]
                blocks[user] = rng.bits(1, self.sizes[user]) if passed else blocks[user]
        return torch.stack(rows, 1)


class _Later(GridChannel):
    """One draw of a channel, some time on."""

    def __init__(self, channel: GridChannel, seed: int, seconds: float) -> None:
        self.channel, self.seed, self.seconds = channel, seed, seconds
        self.normalised = channel.normalised

    def draw(
        self, frames: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Paths, Paths]:
        same = Rng(self.seed, rng.device, rng.dtype).fork("channel")
        to_users, to_jammer = self.channel.draw(frames, antennas, users, jammer_antennas, same)
        return self._moved(to_users), self._moved(to_jammer)

    def _moved(self, paths: Any) -> Paths:
        if not isinstance(paths, Paths):
            raise InputError("Retransmissions need a channel of paths, which go on past one slot.")
        turned = phasor(paths.dopplers_hz * self.seconds)[:, :, None].to(paths.gains)
        return replace(paths, gains=paths.gains * turned)
