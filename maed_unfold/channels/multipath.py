"""The interface of a channel model for grids, and a clustered multipath model."""

import math
from abc import ABC, abstractmethod

import torch

from maed_unfold.channels.base import Split
from maed_unfold.channels.paths import SPEED_OF_LIGHT, Paths, Propagation, phasor
from maed_unfold.errors import check_count, check_number
from maed_unfold.randomness import Rng

SECTOR_DEG = 120.0
_RAYS = 4  # in each cluster; enough to make its gain fade rather than only turn


class GridChannel(ABC):
    """A source of channels that change with frequency and time, at any scale.

    The link scales each transmitter's channel to unit mean power over the frame.
    """

    normalised = True
    """If false, the link takes the channels as they come, and their mean power must be one."""

    @abstractmethod
    def draw(
        self, frames: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Propagation, Propagation]:
        """Return the users' `Paths` and the jammer's, on `rng.device` and in `rng.dtype`.

        Args:
            frames: N.
            antennas: B.
            users: How many transmitters the first result has.
            jammer_antennas: How many the second has, perhaps 0. The users' channels should not
                depend on it, so that jammers are compared on the same frames.
            rng: The source of all randomness.
        """

    def check(self, antennas: int, users: int, jammer_antennas: int) -> None:  # noqa: B027
        """Raise `InputError` if the model cannot serve these sizes, which are as in `draw`."""

    def part(self, split: Split) -> "GridChannel":
        """Return the model that a split draws from. A finite pool gives disjoint parts.

        Args:
            split: `training` or `evaluation`.
        """
        return self


class Multipath(GridChannel):
    """Clusters of Rayleigh-fading rays, with an exponential delay profile. It needs no extra.

    The antennas stand in a line, half a wavelength apart, and each transmitter is somewhere in a
    sector of 120°. Its first cluster has no delay.

    Args:
        delay_spread_ns: The root mean square (RMS) delay spread of each channel.
        max_speed: In m/s. Each transmitter's speed is uniform from 0 to this.
        carrier_ghz: The carrier, which turns speeds into Doppler shifts.
        angle_spread_deg: The standard deviation of the rays' directions about the transmitter's.
            None makes the antennas fade independently.
        clusters: How many delays a channel has. 1 gives flat fading.
    """

    def __init__(
        self,
        *,
        delay_spread_ns: float = 100.0,
        max_speed: float = 3.0,
        carrier_ghz: float = 3.5,
        angle_spread_deg: float | None = 20.0,
        clusters: int = 12,
    ) -> None:
        self.delay_spread_ns = check_number("delay_spread_ns", delay_spread_ns, 0, 1e5)
        self.max_doppler_hz = max_doppler_hz(max_speed, carrier_ghz)
        self.angle_spread_deg = angle_spread_deg
        if angle_spread_deg is not None:
            self.angle_spread_deg = check_number("angle_spread_deg", angle_spread_deg, 0, 180)
        self.clusters = check_count("clusters", clusters, 1, 256)

    def draw(
        self, frames: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Paths, Paths]:
        return (
            self._draw(frames, users, antennas, rng.fork("users")),
            self._draw(frames, jammer_antennas, antennas, rng.fork("jammer")),
        )

    def _draw(self, frames: int, sources: int, antennas: int, rng: Rng) -> Paths:
        clusters = (frames, sources, self.clusters)
        # Over five time constants the profile falls by 22 dB.
        delays = 5 * rng.uniform(*clusters)
        delays = delays - delays.amin(-1, keepdim=True)
        powers = (-delays).softmax(-1)
        mean = (powers * delays).sum(-1, keepdim=True)
        spread = (powers * (delays - mean).square()).sum(-1, keepdim=True).sqrt()
        delays_s = delays * (1e-9 * self.delay_spread_ns) / spread.clamp_min(1e-6)

        rays = (frames, sources, 1, self.clusters, _RAYS)
        if self.angle_spread_deg is None:
            gains = rng.complex_normal(frames, sources, antennas, *rays[3:])
        else:
            degrees = SECTOR_DEG * (rng.uniform(frames, sources, 1, 1, 1) - 0.5)
            degrees = (
                degrees + self.angle_spread_deg * math.sqrt(2) * rng.complex_normal(*rays).real
            )
            index = torch.arange(antennas, device=rng.device)[:, None, None]
            gains = rng.complex_normal(*rays) * phasor(index * degrees.deg2rad().sin() / 2)
        gains = gains * (powers / _RAYS).sqrt()[:, :, None, :, None]

        dopplers_hz = self.max_doppler_hz * rng.uniform(frames, sources, 1, 1)
        return Paths(gains, delays_s, dopplers_hz * phasor(rng.uniform(*clusters, _RAYS)).real)


def max_doppler_hz(max_speed: float, carrier_ghz: float) -> float:
    """Check a speed in m/s and a carrier, and return the largest Doppler shift."""
    carrier_hz = 1e9 * check_number("carrier_ghz", carrier_ghz, 1e-3, 1e3)
    return check_number("max_speed", max_speed, 0, 1e3) * carrier_hz / SPEED_OF_LIGHT
