"""What real radios add to a link: flaws of the users' transmitters and the station's antennas."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from maed_unfold.channels.paths import phasor
from maed_unfold.errors import InputError, check_count, check_number
from maed_unfold.fingerprints import forget_defaults
from maed_unfold.randomness import Rng

Level = float | Sequence[float]

# For each level: who has one, and the range of a listed value.
_LEVELS = {
    "frequency_offset": ("streams", -0.5, 0.5),
    "timing_offset_ns": ("streams", -1e5, 1e5),
    "power_spread_db": ("streams", -100, 100),
    "distortion_db": ("streams", -math.inf, 20),
    "antenna_gain_db": ("antennas", -100, 100),
    "antenna_noise_db": ("antennas", -100, 100),
    "phase_noise_deg": ("antennas", 0, 360),
}


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The radios' flaws. Each stream counts as a user with a radio of its own.

    In place of a number, all but the last five take a list with one exact value for each user or
    antenna.

    Args:
        frequency_offset: Each user's is uniform within ± this share of the subcarrier spacing.
        timing_offset_ns: Each user is late by up to this. In a grid that is a phase ramp, so keep
            it within the prefix; a capture also shows what happens beyond.
        power_spread_db: The strongest user is this far above the weakest, and the others between.
        distortion_db: The power of each transmitter's own noise over its signal's, which is the
            square of its error vector magnitude.
        antenna_gain_db: Each antenna's gain, for signal and noise alike, is within ± this.
        antenna_noise_db: Each antenna's noise is within ± this of the level that the SNR sets.
        phase_noise_deg: Each antenna's phase walks at random, by this standard deviation in the
            time of one FFT window.
        silent_users: How many users of each frame send nothing, not even pilots.
        dead_antennas: How many antennas of each frame hear only their own noise.
        converter_bits: The bits of the converters of I and of Q. None does not quantise.
        clipping_db: The converters' full scale, over the RMS value of I or Q at their antenna.
            None does not clip, or with `converter_bits` stands for 12 dB.
        carrier_leakage_db: The power of a constant on the DC subcarrier of a grid, over the
            weakest user's in one element. A capture takes `dc_offset_db` instead.
    """

    frequency_offset: Level = 0.0
    timing_offset_ns: Level = 0.0
    power_spread_db: Level = 0.0
    distortion_db: Level = -math.inf
    antenna_gain_db: Level = 0.0
    antenna_noise_db: Level = 0.0
    phase_noise_deg: Level = 0.0
    silent_users: int = 0
    dead_antennas: int = 0
    converter_bits: int | None = None
    clipping_db: float | None = None
    carrier_leakage_db: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, object] = {}
        for name, (_, low, high) in _LEVELS.items():
            given = getattr(self, name)
            given = given.tolist() if hasattr(given, "tolist") else given
            if isinstance(given, Sequence) and not isinstance(given, str):
                checked[name] = tuple(check_number(name, v, low, high) for v in given)
            else:
                low = low if name == "distortion_db" else 0
                checked[name] = check_number(name, given, low, high)
        check_count("silent_users", self.silent_users, 0)
        check_count("dead_antennas", self.dead_antennas, 0)
        if self.converter_bits is not None:
            check_count("converter_bits", self.converter_bits, 1, 24)
        if self.clipping_db is not None:
            checked["clipping_db"] = check_number("clipping_db", self.clipping_db, -40, 100)
        if self.carrier_leakage_db is not None:
            level = check_number("carrier_leakage_db", self.carrier_leakage_db, -100, 100)
            checked["carrier_leakage_db"] = level
        vars(self).update(checked)
        forget_defaults(self, "carrier_leakage_db")

    def has(self, *names: str) -> bool:
        """Tell whether any of the named flaws is switched on."""
        return any(getattr(self, f.name) != f.default for f in fields(self) if f.name in names)

    def check(self, antennas: int, streams: int) -> None:
        """Raise `InputError` if the flaws do not fit a link of these sizes."""
        sizes = {"streams": streams, "antennas": antennas}
        for name, (who, _, _) in _LEVELS.items():
            given = getattr(self, name)
            if isinstance(given, tuple) and len(given) != sizes[who]:
                raise InputError(
                    f"flaws.{name} lists {len(given)} values, but the link has {sizes[who]} {who}."
                )
        check_count("flaws.silent_users", self.silent_users, 0, streams - 1)
        check_count("flaws.dead_antennas", self.dead_antennas, 0, antennas - 1)

    def draw(self, frames: int, antennas: int, streams: int, rng: Rng) -> "Radios":
        """Draw the radios of some frames. No flaw's values depend on which others are on.

        Args:
            frames: How many.
            antennas: Those of the station.
            streams: Those of all users.
            rng: The source of all randomness.
        """

        def level(name: str, low: float) -> Tensor:
            given, size = (
                getattr(self, name),
                streams if _LEVELS[name][0] == "streams" else antennas,
            )
            if isinstance(given, tuple) or low == 1 or not given:
                exact = torch.tensor(given, dtype=rng.dtype.to_real(), device=rng.device)
                return exact.expand(frames, size)
            return given * (low + (1 - low) * rng.fork(name).uniform(frames, size))

        active = rng.fork("silent").uniform(frames, streams).argsort(1) >= self.silent_users
        power_db = level("power_spread_db", 0)
        power_db = power_db - power_db.masked_fill(~active, math.inf).amin(1, keepdim=True)
        if not isinstance(self.power_spread_db, Sequence):
            highest = (power_db * active).amax(1, keepdim=True).clamp_min(1e-9)
            power_db = (self.power_spread_db * power_db / highest).masked_fill(~active, 0)
        return Radios(
            flaws=self,
            active=active,
            amplitude=10 ** (power_db / 20) * active,
            frequency_offset=level("frequency_offset", -1),
            delay_s=1e-9 * level("timing_offset_ns", 0),
            distortion=10 ** (level("distortion_db", 1) / 10),
            alive=rng.fork("dead").uniform(frames, antennas).argsort(1) >= self.dead_antennas,
            gain=10 ** (level("antenna_gain_db", -1) / 20),
            noise=10 ** (level("antenna_noise_db", -1) / 10),
            phase_walk=level("phase_noise_deg", 1).deg2rad(),
        )


@dataclass(frozen=True)
class Radios:
    """One draw of `Flaws`, as ratios, for N frames with U users and B antennas."""

    flaws: Flaws
    active: Tensor  # (N, U)
    amplitude: Tensor  # (N, U), 1 for the weakest active user
    frequency_offset: Tensor  # (N, U), in subcarrier spacings
    delay_s: Tensor  # (N, U)
    distortion: Tensor  # (N, U)
    alive: Tensor  # (N, B)
    gain: Tensor  # (N, B)
    noise: Tensor  # (N, B)
    phase_walk: Tensor  # (N, B), radians in one FFT window

    def distortion_variance(self, symbols: Tensor) -> Tensor:
        """Return the variance (N, U, T, F) of the transmitters' noise.

        In each symbol it is white between the user's lowest and highest subcarrier.
        """
        used = (symbols != 0).any(2, keepdim=True)
        band = (used.cumsum(-1) > 0) & (used.flip(-1).cumsum(-1).flip(-1) > 0)
        power = symbols.abs().square().sum(-1, keepdim=True) / band.sum(-1, keepdim=True)
        return self.distortion[..., None, None] * power * band

    def digitise(self, samples: Tensor, fft_size: int, frame: slice, rng: Rng) -> Tensor:
        """Pass samples (N, B, M) through the antennas' oscillators and converters.

        Each antenna's gain control settles on the mean power of the samples in `frame`.
        """
        flaws = self.flaws
        if flaws.has("phase_noise_deg"):
            steps = math.sqrt(2 / fft_size) * rng.complex_normal(*samples.shape).real
            samples = samples * phasor(
                self.phase_walk[..., None] / (2 * math.pi) * steps.cumsum(-1)
            )
        if not flaws.has("converter_bits", "clipping_db"):
            return samples
        parts = torch.view_as_real(samples)
        headroom_db = 12.0 if flaws.clipping_db is None else flaws.clipping_db
        rms = parts[:, :, frame].square().mean((2, 3), keepdim=True).sqrt()
        full_scale = (10 ** (headroom_db / 20) * rms).clamp_min(torch.finfo(rms.dtype).tiny)
        parts = (parts / full_scale).clamp(-1, 1)
        if flaws.converter_bits is not None:
            half = 2 ** (flaws.converter_bits - 1)
            parts = ((parts * half).floor().clamp_max(half - 1) + 0.5) / half
        return torch.view_as_complex((parts * full_scale).contiguous())
