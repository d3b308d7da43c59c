"""What one layer hands to the next."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Tensor

from maed_unfold.receivers.states import SHARED, map_state, merge, select

Part = TypeVar("Part")


@dataclass(frozen=True)
class Samples:
    """What was received on the segments, and the functions of `Segments` to explain it with."""

    y: Tensor
    """(N, B, T, F), of unit mean power, and zero where it is not `used`."""
    used: Tensor
    """(N, 1, T, F), one on the elements that count."""
    pilots: Tensor
    """(N, U, T, F)."""
    data: Tensor
    """(N, U, T, F), one on the data."""
    sent: Tensor
    """(N, U, T, F), one on the data and the pilots."""
    basis: Tensor
    paths: Tensor
    centring: Tensor
    delays: Tensor = field(metadata=SHARED)
    times: Tensor = field(metadata=SHARED)
    time_basis: Tensor = field(metadata=SHARED)
    tiles: int


@dataclass(frozen=True)
class Fading:
    """Channels over a segment, each with a Gaussian prior in time, delay and space (2)."""

    taps: Tensor
    """(N, S, K, B, M)."""
    response: Tensor
    """(N, S, K, B, F), the taps summed over their functions of frequency."""
    powers: Tensor
    """(N, S, K), of each order in time, on one antenna and element."""
    profile: Tensor
    """(N, S, D), each delay's share of that."""
    space: Tensor | None
    """(N, S, B, B), with a mean diagonal of one. None stands for the identity."""
    time_modes: Tensor
    """(N, S, K, K), the combinations of the orders that the last fit found to be independent."""
    delay_modes: Tensor
    """(N, S, F, M), the power of such combinations of the functions of frequency."""


@dataclass(frozen=True)
class Noise:
    """Each tile's covariance N of all that no stream explains (6)."""

    floor: Tensor
    """(N, B), the diagonal of its white part."""
    ceiling: Tensor
    """(N,), the most that the floor's level can be, since the pilots showed no more."""
    powers: Tensor
    """(N, tiles, B), its rising eigenvalues in units of the floor. None is under one."""
    directions: Tensor
    """(N, tiles, B, B), its eigenvectors, or the identity where it is white."""

    def whitener(self) -> Tensor:
        """Return W (N, tiles, B, B), with Wᴴ W = N⁻¹, or (N, B) if that is all diagonal."""
        if self.powers.is_cpu and (self.powers == 1).all():  # an accelerator would have to wait
            return self.floor.rsqrt()
        return self.directions.mH * (self.powers[..., None] * self.floor[:, None, None]).rsqrt()

    def precision(self) -> Tensor:
        """Return the mean eigenvalue (N, tiles) of N⁻¹, with an even floor."""
        return (1 / self.powers).mean(2) / self.floor.median(1, keepdim=True).values


@dataclass(frozen=True)
class Belief:
    """All that is believed of the segments: y = H x + A w + r + n (1)."""

    samples: Samples
    streams: Fading
    """H, and then A."""
    transient: Fading | None
    """r, as one stream whose orders are the symbols. None until a segment needs it."""
    offsets: Tensor
    """(N, U), each user's frequency offset in subcarrier spacings. The taps leave it out."""
    mean: Tensor
    """(N, U, T, F), of the users' symbols, apart from what each element's own sample says."""
    variance: Tensor
    """(N, U, T, F), v, about that mean."""
    distortion: Tensor
    """(N, U, 1, 1), δ: the variance of what each transmitter adds to its symbols."""
    activity: Tensor
    """(N, J, T, F), γ: the variance of w."""
    noise: Noise
    jammers: Tensor
    """(N,), how many of the J streams this segment uses."""
    age: Tensor
    """(N,), for how many layers it has had a jammer."""
    asynchronous: Tensor
    """(N,), true where it uses the transient."""
    loudest: Tensor
    """(N,), the power for which its first stream was added."""
    kept: Tensor
    """(N,), the share of the noise that the last fit left in the residual."""
    stride: Tensor
    """(N,), the share of a Gauss-Newton step to take."""
    progress: Tensor
    """(N,), by how much the last fit lowered the objective, for each element."""

    @property
    def users(self) -> int:
        return self.mean.shape[1]

    def turning(self) -> Tensor:
        """Return the phase (N, U, T, 1) by which each user's offset has turned each symbol."""
        return rotation(self.offsets, self.samples.times)[..., None]


def rotation(offsets: Tensor, times: Tensor) -> Tensor:
    """Return exp(2πj offset time), with a new last axis for the times."""
    angle = 2 * math.pi * offsets[..., None] * times
    return torch.complex(angle.cos(), angle.sin())


def only(chosen: Tensor, change: Callable[[Belief], Belief], belief: Belief) -> Belief:
    """Change the segments that `chosen` (N,) marks, and spend no work on the others."""
    index, count = chosen.nonzero()[:, 0], len(chosen)
    if len(index) in (0, count):
        return change(belief) if len(index) else belief
    return merge(belief, index, count, change(select(belief, index, count)))


def either(chosen: Tensor, new: Part, old: Part) -> Part:
    """Take the segments that `chosen` (N,) marks from `new`, without waiting for the device."""

    def pick(a: object, b: object) -> object:
        if a is b or not isinstance(a, Tensor) or not isinstance(b, Tensor):
            return a
        return a.where(chosen.view(-1, *[1] * (a.ndim - 1)), b)

    return map_state(pick, new, old)
