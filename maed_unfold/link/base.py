"""What flat and grid links share, so that their callers need not ask which they hold."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from maed_unfold.channels.base import Split
from maed_unfold.errors import InputError
from maed_unfold.fingerprints import fingerprint
from maed_unfold.link.jamming import BaseJammer
from maed_unfold.receivers.base import BaseReceiver


class Score(NamedTuple):
    """One count in N blocks. `burst` is how many errors a block has that fails outright."""

    trials_per_block: int
    errors_per_block: list[float]
    burst: float | None = None


def tallied(errors: Tensor, burst: float | None = None) -> Score:
    """Sum (N, ...) over all but the blocks."""
    trials = errors.reshape(len(errors), -1)
    return Score(trials.shape[1], trials.sum(1).tolist(), burst)


class Batch:
    """What a link draws: N blocks or frames."""

    y: Tensor
    bits: Tensor

    @property
    def sent(self) -> Tensor:
        """A mask in the shape of `bits`, true for those that a user sent."""
        return torch.ones_like(self.bits, dtype=torch.bool)

    def feedback(self) -> dict[str, Any]:
        """Return what a receiver trains with beside the samples, such as a new `decoder`."""
        return {}

    def mean_over_data(self, values: Tensor) -> Tensor:
        """Average over the bits that were sent in each block or frame, to (N,).

        Args:
            values: One for each bit, in the shape of `bits`.
        """
        sent = self.sent
        return values.where(sent, 0).flatten(1).sum(1) / sent.flatten(1).sum(1).clamp_min(1)


class BaseLink:
    """Users, a channel and a jammer. A link draws batches, describes itself and scores results."""

    is_grid: ClassVar[bool]
    unit: ClassVar[str]  # what it draws N of
    definitions: ClassVar[dict[str, str]]  # of the SNR and the jammer's strength
    snr_axis: ClassVar[str]
    coded_count: ClassVar[str]  # what a stream's codeword is called
    _bases: ClassVar[dict[str, type]]  # the class of each part
    _receiver: ClassVar[type]

    antennas: int
    channel: Any
    jammer: Any
    draw: Callable[..., Any]

    @property
    def streams(self) -> int:
        """U, the users' antennas."""
        return len(self.bit_mask)

    @property
    def bit_mask(self) -> Tensor:
        """(U, ..., Q), true where a block or frame carries a bit."""
        raise NotImplementedError

    @property
    def samples(self) -> int:
        """How many values the station receives in a block or frame."""
        raise NotImplementedError

    def part(self, split: Split) -> Self:
        """Return this link with the channels that are set aside for a split.

        Args:
            split: `training` or `evaluation`.
        """
        return self.replaced(channel=self.channel.part(split))

    def with_jammer(self, jammer: BaseJammer) -> Self:
        """Return this link with another jammer.

        Args:
            jammer: One for this kind of link.
        """
        return self.replaced(jammer=jammer)

    def with_energy(self, energy_db: float) -> Self:
        """Return this link with a barrage jammer of the same antennas and timing in its place."""
        raise NotImplementedError

    def replaced(self, **parts: Any) -> Self:
        link = copy.copy(self)
        vars(link).update(parts)
        link._check()
        return link

    def draw_at(self, count: int, snrs: Sequence[float], **options: Any) -> Iterator[Any]:
        """Yield the same blocks or frames at each SNR. `options` are those of `draw`."""
        return (self.draw(count, snr_db, **options) for snr_db in snrs)

    def jammer_energy_db(self) -> float:
        """Return the jammer's mean power over all slots or elements, whether it sends or not."""
        raise NotImplementedError

    def settings(self) -> dict[str, Any]:
        """Return what results call this link by, as in {"jammer": "pilot", "link.users": 8}."""
        raise NotImplementedError

    def describe(self) -> dict[str, str]:
        """Return plain data that differ if any part of two links does."""
        return fingerprint(self)

    def title(self, channel: str, given: str | None) -> str:
        """Return a figure's title, from the channel's name and any title that was given."""
        raise NotImplementedError

    def check_receiver(self, receiver: Any, name: str) -> None:
        """Raise `InputError` if the receiver cannot run on what this link draws."""
        if not isinstance(receiver, BaseReceiver) or receiver.on_grids != self.is_grid:
            raise InputError(
                f"{self._needs(self._receiver)}, and '{name}' is a {type(receiver).__name__}."
            )

    def score(self, found: Any, batch: Any, failed: Tensor | None = None) -> dict[str, Score]:
        """Count what a detection got wrong, and the codewords that `failed` (N, U), if coded."""
        raise NotImplementedError

    def _check(self) -> None:
        for name, base in self._bases.items():
            if not isinstance(part := getattr(self, name), base):
                raise InputError(f"{self._needs(base)}, not {part!r}.")
        self.jammer.check_link(self)
        self.channel.check(self.antennas, self.streams, self.jammer.antennas)

    def _needs(self, base: type) -> str:
        return f"A {'grid' if self.is_grid else 'flat'} link needs a maed_unfold.{base.__name__}"

    def _score_victims(
        self, errors: Tensor, names: tuple[str, str], burst: float | None = None
    ) -> dict[str, Score]:
        """Count errors (N, U, ...) apart for the users whom the jammer poses as, and the others."""
        victims = list(self.jammer.posing_as())
        others = [stream for stream in range(self.streams) if stream not in victims]
        groups = zip(names, (victims, others), strict=True)
        return {name: tallied(errors[:, own], burst) for name, own in groups if victims and own}


def check_link(link: Any) -> BaseLink:
    if not isinstance(link, BaseLink):
        raise InputError(f"Expected a Link, GridLink or PUSCHLink, not {link!r}.")
    return link


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
