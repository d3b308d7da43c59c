"""What a baseline may be told about a block or frame, beyond what was received."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor


class SimulatedBlocks(Protocol):
    """What a receiver knows of the simulator's `Blocks`, which it must not import."""

    @property
    def y(self) -> Tensor: ...

    @property
    def pilots(self) -> Tensor: ...


@dataclass(frozen=True)
class Genie:
    """Ground truth for blocks (..., B, K). A receiver's `needs` names the fields that it reads.

    Args:
        noise_variance: (...), N0 in the units of y.
        jammerless: (..., B, K), y without the jammer.
        silent: (..., B, any), what is received while the users pause.
        jammer_antennas: Their number I.
        jammer_channel: (..., B, I).
        channel: (..., B, U), the users' channel.
        noise: (..., B, K).
        symbols: (..., U, D), the data symbols that were sent.
    """

    noise_variance: Tensor | float | None = None
    jammerless: Tensor | None = None
    silent: Tensor | None = None
    jammer_antennas: int | None = None
    jammer_channel: Tensor | None = None
    channel: Tensor | None = None
    noise: Tensor | None = None
    symbols: Tensor | None = None

    @staticmethod
    def from_blocks(blocks: SimulatedBlocks, needs: tuple[str, ...]) -> "Genie | None":
        """Take only some fields from simulated blocks.

        Args:
            blocks: What `Link.draw` returns.
            needs: The names of the fields. If there are none, the result is None.
        """
        return Genie(**{name: getattr(blocks, name) for name in needs}) if needs else None


@dataclass(frozen=True)
class GridGenie:
    """Ground truth for frames (..., B, T, F). A receiver's `needs` names the fields it reads."""

    channel: Tensor | None = None
    """(..., B, U, T, F), with all that the radios add to it."""
    noise_variance: Tensor | float | None = None
    """(..., B), or one number for all."""
    symbols: Tensor | None = None
    """(..., U, T, F), what was sent."""
    distortion: Tensor | None = None
    """(..., U, T, F), the variance of noise that comes through each stream's own channel."""
    receiver_noise: Tensor | None = None
    """(..., B, T), the variance that phase noise and the converters add in each symbol."""
    jammer_channel: Tensor | None = None
    """(..., B, I, T, F), times the amplitude that the jammer's I antennas send on each element."""
    aligned: Tensor | None = None
    """(..., B, T, F), y had an asynchronous jammer been aligned to the prefix."""
