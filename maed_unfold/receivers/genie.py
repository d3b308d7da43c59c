"""What a baseline may be told about a block, beyond what was received."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor


@dataclass(frozen=True)
class Genie:
    """Ground truth for blocks (..., B, K). A receiver's `needs` names the fields that it reads."""

    noise_variance: Tensor | float | None = None  # (...)
    jammerless: Tensor | None = None  # (..., B, K)
    silent: Tensor | None = None  # (..., B, any), received while the users pause
    jammer_antennas: int | None = None
    jammer_channel: Tensor | None = None  # (..., B, I)
    channel: Tensor | None = None  # (..., B, U)
    noise: Tensor | None = None  # (..., B, K)
    symbols: Tensor | None = None  # (..., U, D)

    @staticmethod
    def from_blocks(blocks: Any, needs: tuple[str, ...]) -> "Genie | None":
        """Take only the fields in `needs` from simulated blocks; None if it needs nothing."""
        return Genie(**{name: getattr(blocks, name) for name in needs}) if needs else None
