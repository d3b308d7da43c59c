"""One batch of an evaluation: what is drawn, how a receiver is run, and what is counted."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from maed_unfold.errors import InputError
from maed_unfold.evaluation.scores import score_llrs
from maed_unfold.evaluation.sionna_receiver import SionnaReceiver
from maed_unfold.fingerprints import describe_object
from maed_unfold.link.base import Score, tallied
from maed_unfold.link.coding import Code
from maed_unfold.link.pusch import PUSCHLink
from maed_unfold.nr.receiver import PUSCHReceiver
from maed_unfold.randomness import Rng, derive_seed

Sent = tuple[Any, Tensor | None]
"""A batch, and the messages in its codewords."""


class Trial:
    """A link that sends plain bits, or with a `code_rate` one codeword on each stream."""

    def __init__(self, link: Any, code_rate: float | None = None) -> None:
        self.link, self.code_rate, self.is_grid = link, code_rate, link.is_grid
        self.bits = int(link.bit_mask.sum())  # sent in a block
        # The count that curves show, and end by.
        self.main_count = "bit" if code_rate is None else link.coded_count
        self.code: Code | None = None
        if link.is_grid and (code_rate or link.flaws.silent_users) and not link.has_equal_loads():
            raise InputError("A code rate or silent users need streams that carry equal loads.")

    @property
    def target(self) -> float:
        """The error rate at which SNRs are compared: the paper's, or the one that 5G aims at."""
        return 1e-3 if self.main_count == "bit" else 0.1

    def settings(self) -> dict[str, Any]:
        """Describe a link that comes with no config."""
        return self.link.settings()

    def check(self, name: str, receiver: Any) -> None:
        self.link.check_receiver(receiver, name)

    def open(self, device: torch.device, decoder: str | None) -> None:
        """Build what is too costly to keep for every case, or cannot be pickled."""
        self.device = device
        self.chains: dict[tuple[nn.Module, bool], Callable[[Any], Any]] = {}
        if self.code_rate is not None:
            self.code = Code(self.link, self.code_rate, device, str(decoder))

    def draw(self, blocks: int, snrs: list[float], seed: int) -> Iterator[Sent]:
        """Yield the same blocks at each SNR."""
        messages, options = None, {"seed": seed, "device": self.device}
        if self.code:
            rng = Rng(derive_seed(seed, "messages"), self.device)
            messages, options["bits"] = self.code.draw(blocks, rng)
        return ((batch, messages) for batch in self.link.draw_at(blocks, snrs, **options))

    def prepare(self, receiver: Any, sent: Sent, feedback: bool) -> Callable[[Any], Any]:
        """Return what receives a batch, and do first what must not count as its time."""
        if self.is_grid:  # frames work out what a genie is told when it is first read
            for name in getattr(getattr(receiver, "receiver", receiver), "needs", ()):
                getattr(sent[0], name)
        if (receiver, feedback) not in self.chains:
            self.chains[receiver, feedback] = self._chain(receiver, feedback)
        return self.chains[receiver, feedback]

    def score(self, found: Any, sent: Sent, with_llrs: bool) -> dict[str, Score]:
        """Count all that the link and the receiver's result allow."""
        (detection, decoded), (batch, messages) = found, sent
        failed = None if decoded is None else (decoded != messages).any(-1)
        scores = self.link.score(detection, batch, failed)
        return scores | (score_llrs(detection.llrs, batch) if with_llrs else {})

    def _chain(self, receiver: Any, feedback: bool) -> Callable[[Any], Any]:
        def receive(batch: Any) -> Any:
            found = (receiver.detect_frames if self.is_grid else receiver.detect_blocks)(batch)
            return found, self.code.decode(found) if self.code else None

        return receive


class PUSCHTrial(Trial):
    """Bits are those of the transport blocks, after decoding."""

    def __init__(self, link: PUSCHLink, code_rate: float | None = None) -> None:
        if code_rate is not None:
            raise InputError("A PUSCH link has the code of its MCS. Leave out code_rate.")
        super().__init__(link)
        self.sizes, self.main_count = list(link.transmitter.sizes), link.coded_count
        is_even = len({*self.sizes}) == 1 and len(self.sizes) == link.streams
        if link.flaws.silent_users and not is_even:
            raise InputError("Silent users need one layer for each user, and equal loads.")

    def settings(self) -> dict[str, Any]:
        grants = describe_object("grants", self.link.transmitter.grants)
        return super().settings() | grants | {"link.users": len(self.sizes)}

    def check(self, name: str, receiver: Any) -> None:
        if not isinstance(receiver, PUSCHReceiver | SionnaReceiver):
            super().check(name, receiver)

    def score(self, found: Any, sent: Sent, with_llrs: bool) -> dict[str, Score]:
        link, frames = self.link, sent[0]
        pairs = zip(found.bits, frames.transport_blocks, strict=True)
        wrong = torch.stack([(ours != theirs).sum(-1) for ours, theirs in pairs], 1)
        active = frames.active[:, [streams.start for streams in link.transmitter.streams]]
        detection = getattr(found, "detection", None)
        scores = link.score_users(wrong, self.sizes, (wrong > 0) | ~found.crc, active, detection)
        # A silent user's block must not pass either.
        scores["undetected"] = tallied(found.crc & ((wrong > 0) | ~active))
        return scores | (score_llrs(detection.llrs, frames) if with_llrs and detection else {})

    def _chain(self, receiver: Any, feedback: bool) -> Callable[[Any], Any]:
        if isinstance(receiver, SionnaReceiver):
            return receiver.for_configs(self.link.configs, self.device)
        if isinstance(receiver, PUSCHReceiver):
            return receiver.run
        return PUSCHReceiver(self.link.transmitter.grants, receiver, feedback).run
