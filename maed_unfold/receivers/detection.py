"""The one result type of all receivers."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Detection:
    """What a receiver found in blocks (..., B, K). A field that it does not estimate is None."""

    bits: Tensor
    """(..., U, D, Q), int8."""
    llrs: Tensor | None
    """(..., U, D, Q), log P(1)/P(0). None from a hard-output receiver."""
    symbols: Tensor
    """(..., U, D), the symbol estimates before any hard decision."""
    channel: Tensor
    """(..., B, U), in the units of y, less its part along the suppressed directions."""
    jammer: Tensor
    """(..., B, I), the suppressed directions: orthonormal columns, and zeros for unused ones."""
    noise_variance: Tensor | None = None
    """(...), N0 in the units of y."""
    jammer_rank: Tensor | None = None
    """(...), how many jammer directions were found."""
    jammer_strength: Tensor | None = None
    """(..., I), each direction's energy over the mean user's, as a ratio, strongest first."""
    jammer_power: Tensor | None = None
    """(..., K), the jammer's power in each slot over the mean user's, as a ratio."""
    saturated: Tensor | None = None
    """(...), true where all directions are in use, so that more of the jammer may be left."""
    valid: Tensor | None = None
    """(...), false where the block held NaN or Inf. Calling a receiver always fills it in."""
