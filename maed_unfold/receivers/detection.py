"""What receivers return: a `Detection` for flat blocks, and a `GridDetection` for OFDM frames.

B counts antennas, U users or streams, and Q bits. A block has K slots, D of them data, and I jammer
directions. A frame has T symbols of F subcarriers.
"""

from dataclasses import dataclass, replace
from typing import Any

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


@dataclass(frozen=True)
class GridDetection:
    """What a receiver found in frames (..., B, T, F). A field that it does not estimate is None."""

    bits: Tensor
    """(..., U, T, F, Q), int8, zero outside the data."""
    llrs: Tensor
    """(..., U, T, F, Q), log P(1)/P(0), zero outside the data."""
    symbols: Tensor | None = None
    """(..., U, T, F), unbiased estimates of the symbols, before any decision."""
    variance: Tensor | None = None
    """(..., U, T, F), the variance of their errors."""
    sinr_db: Tensor | None = None
    """(..., U), each stream's ratio of signal to interference and noise after equalisation."""
    frequency_offset_hz: Tensor | None = None
    """(..., U), each stream's carrier frequency offset."""
    active: Tensor | None = None
    """(..., U), false for a stream that sent nothing."""
    channel: Tensor | None = None
    """(..., B, U, T, F), in the units of y. It is large, so it is kept only on request."""
    noise_variance: Tensor | None = None
    """(..., B), in the units of y."""
    jammer_power: Tensor | None = None
    """(..., T, F), per antenna, in the units of y."""
    stream_power: Tensor | None = None
    """(..., U), per antenna and data element, in the units of y."""
    jammed: Tensor | None = None
    """(...), true where a jammer was found."""
    overloaded: Tensor | None = None
    """(...), true where the jammer leaves the streams too few dimensions."""
    valid: Tensor | None = None
    """(...), false where the frame held NaN or Inf. Calling a receiver always fills it in."""
    interference: Tensor | None = None
    """(..., B, T, F), the part of y that a jammer brought. Like `channel`, only on request."""


def placed(whole: Any, part: Any, frames: Tensor | slice, count: int) -> Any:
    """Write the result of some frames into that of all `count`, which None begins as zeros."""
    fields = {name: value for name, value in vars(part).items() if isinstance(value, Tensor)}
    if whole is None:
        zeros = {name: value.new_zeros(count, *value.shape[1:]) for name, value in fields.items()}
        whole = replace(part, **zeros)
    for name, value in fields.items():
        getattr(whole, name)[frames] = value
    return whole
