"""The block simulator: Y = H S + J W + N, with flat block fading."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from maed_unfold.channels.base import ChannelModel, Rayleigh
from maed_unfold.errors import InputError, check_count, check_number
from maed_unfold.fingerprints import describe_object
from maed_unfold.limits import MAX_DECIBELS, check_sizes
from maed_unfold.link.base import BaseLink, Batch, Score, check_dtype, tallied
from maed_unfold.link.jammers import SILENT_SLOTS, Frame, Jammer, NoJammer
from maed_unfold.link.jamming import KNOWLEDGE, in_db
from maed_unfold.link.pilots import count_pilot_slots, public_pilots, random_pilots
from maed_unfold.phy.constellation import Constellation
from maed_unfold.randomness import Rng, derive_seed
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.detection import Detection

SIZES = ("antennas", "users", "pilot_slots", "data_slots")
_DUTY_BLOCKS = 64


@dataclass(frozen=True)
class Blocks(Batch):
    """N simulated blocks. A blind receiver gets `y` and `pilots`; the rest is ground truth.

    Args:
        y: (N, B, K), what the array received, pilot slots first.
        pilots: (U, T), or (N, U, T) where they are random.
        bits: (N, U, D, Q), the sent bits.
        symbols: (N, U, D), the sent data symbols.
        channel: (N, B, U), the users' channel H.
        jammer_channel: (N, B, I), the jammer's channel J, scaled to its strength.
        jammer_signal: (N, I, K), what the jammer sent.
        noise: (N, B, K).
        noise_variance: (N,), of each entry of `noise`.
        jammerless: (N, B, K), `y` without the jammer.
        silent: (N, B, 10), what the array receives while the users pause.
    """

    y: Tensor
    pilots: Tensor
    bits: Tensor
    symbols: Tensor
    channel: Tensor
    jammer_channel: Tensor
    jammer_signal: Tensor
    noise: Tensor
    noise_variance: Tensor
    jammerless: Tensor
    silent: Tensor

    @property
    def jammer_antennas(self) -> int:
        return self.jammer_channel.shape[-1]

    def mean_over_data(self, values: Tensor) -> Tensor:
        return values.mean((1, 2, 3))


class Link(BaseLink):
    """Simulates an uplink from single-antenna users over a flat channel: Y = H S + J W + N.

    Args:
        constellation: "qpsk", "16qam", "64qam" or "256qam".
        antennas: B, the base station's antennas.
        users: U, fewer than B.
        pilot_slots: T. None takes the fewest that the pilots allow.
        data_slots: D, the data symbols that each user sends in a block.
        pilots: "hadamard" or "dft", which are public, or "random", which no jammer knows.
        channel: The channel model. None is Rayleigh fading.
        jammer: From `make_jammer`, or your own. None is no jammer.
    """

    is_grid, unit, coded_count = False, "block", "codeword"
    snr_axis = "SNR (dB)"
    definitions: ClassVar = {
        "snr": "all users together, per antenna",
        "jammer": "its energy in a block (ρE) or its power while active (ρP), over the mean user's",
    }
    _bases: ClassVar = {"channel": ChannelModel, "jammer": Jammer}
    _receiver = Receiver

    def __init__(
        self,
        constellation: str | Constellation,
        *,
        antennas: int = 128,
        users: int = 32,
        pilot_slots: int | None = None,
        data_slots: int = 128,
        pilots: str = "hadamard",
        channel: ChannelModel | None = None,
        jammer: Jammer | None = None,
    ) -> None:
        self.constellation = Constellation(constellation)
        check_sizes(antennas, users, users if pilot_slots is None else pilot_slots, data_slots)
        self.antennas, self.users, self.data_slots = int(antennas), int(users), int(data_slots)
        self.pilots = pilots
        self.pilot_slots = int(count_pilot_slots(pilots, self.users, pilot_slots))
        self.channel = Rayleigh() if channel is None else channel
        self.jammer = NoJammer() if jammer is None else jammer
        self._check()

    @property
    def slots(self) -> int:
        return self.pilot_slots + self.data_slots

    @property
    def bit_mask(self) -> Tensor:
        shape = (self.users, self.data_slots, self.constellation.bits_per_symbol)
        return torch.ones((), dtype=torch.bool).expand(shape)

    @property
    def samples(self) -> int:
        return self.antennas * self.slots

    def draw(
        self,
        blocks: int,
        snr_db: float | Tensor,
        *,
        seed: int = 0,
        device: torch.device | str = "cpu",
        dtype: torch.dtype = torch.complex64,
        jammer_power_db: Tensor | None = None,
        bits: Tensor | None = None,
    ) -> Blocks:
        """Simulate blocks. A change of jammer or SNR alone leaves data, channel and noise alike.

        Args:
            blocks: N, how many.
            snr_db: The signal-to-noise ratio at an antenna, for all users together: one number
                (inf for no noise), or one for each block.
            seed: Decides all draws.
            device: Where the blocks are made.
            dtype: torch.complex64 or torch.complex128.
            jammer_power_db: (N,), replaces the jammer's strength block by block.
            bits: (N, U, D, Q), replaces the random data.
        """
        blocks = check_count("blocks", blocks)
        bits = None if bits is None else torch.as_tensor(bits)
        check_dtype(dtype)
        rng = Rng(derive_seed(check_count("seed", seed, 0)), device, dtype)
        bits = self._draw_bits(blocks, bits, rng.fork("bits"))
        public = pilots = public_pilots(self.pilots, self.users, self.pilot_slots, dtype, device)
        if self.pilots == "random":
            pilots = random_pilots(blocks, self.users, self.pilot_slots, rng.fork("pilots"))
        symbols = self.constellation.modulate(bits, dtype)
        frame = Frame(self.constellation, public, pilots.expand(blocks, -1, -1), symbols)

        channel, jammer_channel = self._draw_channels(blocks, rng.fork("channel"))
        noise_variance = _energy(channel) / (self.antennas * _linear("snr_db", snr_db, blocks, rng))
        noise_rng, deviation = rng.fork("noise"), noise_variance.sqrt()[:, None, None]
        noise = deviation * noise_rng.complex_normal(blocks, self.antennas, self.slots)
        silent = deviation * noise_rng.complex_normal(blocks, self.antennas, SILENT_SLOTS)
        y = jammerless = noise.baddbmm(channel, torch.cat([frame.pilots, symbols], -1))

        signal = symbols.new_zeros(blocks, 0, self.slots)
        if self.jammer.antennas:
            jammer_rng = rng.fork("jammer")
            if "channels" in KNOWLEDGE.get(self.jammer.knows, ()):
                frame = replace(frame, channels=(channel, jammer_channel))
            signal, power = self._draw_jamming(frame, jammer_power_db, jammer_rng)
            gain = power * _energy(channel) / (self.users * _energy(jammer_channel))
            jammer_channel = jammer_channel * gain.sqrt()[:, None, None]
            y = jammerless.baddbmm(jammer_channel, signal)
            silent = silent + jammer_channel @ self.jammer.transmit_in_silence(frame, jammer_rng)
        return Blocks(
            y=y,
            pilots=pilots,
            bits=bits,
            symbols=symbols,
            channel=channel,
            jammer_channel=jammer_channel,
            jammer_signal=signal,
            noise=noise,
            noise_variance=noise_variance,
            jammerless=jammerless,
            silent=silent,
        )

    def with_energy(self, energy_db: float) -> Self:
        return self.with_jammer(Jammer(energy_db=energy_db, antennas=self.jammer.antennas))

    def jammer_energy_db(self) -> float:
        if self.jammer.energy_db is not None or not self.jammer.antennas:
            return self.jammer.energy_db if self.jammer.antennas else -math.inf
        sent = self.draw(_DUTY_BLOCKS, 0)
        public = public_pilots(self.pilots, self.users, self.pilot_slots)
        pilots, channels = (
            sent.pilots.expand(_DUTY_BLOCKS, -1, -1),
            (sent.channel, sent.jammer_channel),
        )
        frame = Frame(self.constellation, public, pilots, sent.symbols, channels)
        duty = torch.as_tensor(self.jammer.transmit(frame, Rng(0))[1], dtype=torch.float64)
        return self.jammer.power_db + in_db(float(duty.mean()))

    def settings(self) -> dict[str, Any]:
        return {
            **self.jammer.as_settings(),
            **describe_object("channel", self.channel),
            **{f"link.{size}": getattr(self, size) for size in SIZES},
            "pilots": self.pilots,
            "constellation": self.constellation.name,
        }

    def title(self, channel: str, given: str | None) -> str:
        own = f"{self.antennas} antennas, {self.users} users, {channel} channel"
        return f"{given or own}; {self.constellation.name.upper().replace('QAM', '-QAM')}"

    def check_receiver(self, receiver: Any, name: str) -> None:
        super().check_receiver(receiver, name)
        ours, theirs = self.constellation.name, receiver.constellation.name
        if ours != theirs:
            raise InputError(f"The receiver '{name}' is for {theirs}, and the link sends {ours}.")

    def score(
        self, found: Detection, batch: Blocks, failed: Tensor | None = None
    ) -> dict[str, Score]:
        wrong = found.bits != batch.bits
        lost_user = wrong[0, 0].numel() / 2
        scores = {"bit": tallied(wrong, lost_user)}
        if len(self.jammer.posing_as()) < self.users:
            scores |= self._score_victims(wrong, ("impersonated", "others"), lost_user)
        if found.jammer_rank is not None:
            scores["rank"] = tallied(found.jammer_rank != self.jammer.antennas)
        if found.saturated is not None:
            scores["unsaturated"] = tallied(~found.saturated)
        return scores | ({} if failed is None else {"codeword": tallied(failed, burst=1)})

    def _draw_bits(self, blocks: int, given: Tensor | None, rng: Rng) -> Tensor:
        shape = (blocks, self.users, self.data_slots, self.constellation.bits_per_symbol)
        if given is None:
            return rng.bits(*shape)
        _check_shape("bits", given, shape)
        return given.to(rng.device, torch.int8)

    def _draw_channels(self, blocks: int, rng: Rng) -> tuple[Tensor, Tensor]:
        users, jammer = self.channel.draw(
            blocks, self.antennas, self.users, self.jammer.antennas, rng
        )
        model = type(self.channel).__name__
        _check_shape(f"H from {model}", users, (blocks, self.antennas, self.users))
        _check_shape(f"J from {model}", jammer, (blocks, self.antennas, self.jammer.antennas))
        return users.to(rng.device, rng.dtype), jammer.to(rng.device, rng.dtype)

    def _draw_jamming(
        self, frame: Frame, power_db: Tensor | float | None, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        """Return W, and the jammer's power while active relative to the mean user."""
        signal, duty = self.jammer.transmit(frame, rng)
        shape = (frame.blocks, self.jammer.antennas, self.slots)
        _check_shape(f"W from {type(self.jammer).__name__}", signal, shape)
        if self.jammer.is_users("transmit", "draw_symbols"):
            signal = signal * self.jammer.correction(signal, duty)
        signal = self.jammer.clipped(signal, duty)
        power_db = self.jammer.power_db if power_db is None else power_db
        if power_db is not None:
            return signal, _linear("jammer_power_db", power_db, frame.blocks, rng)
        assert self.jammer.energy_db is not None
        power = _linear("energy_db", self.jammer.energy_db, frame.blocks, rng) / duty
        # A jammer that happens to skip a whole block has no duty, and no energy to spend in it.
        return signal, power.nan_to_num(posinf=0.0)


def _energy(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices.resolve_conj()).square().sum((1, 2, 3))


def _linear(name: str, decibels: float | Tensor, blocks: int, rng: Rng) -> Tensor:
    """Turn one level in dB, or one for each block, into ratios (blocks,)."""
    real = rng.dtype.to_real()
    if isinstance(decibels, Tensor | np.ndarray | list):
        decibels = torch.as_tensor(decibels)
        if decibels.ndim:
            _check_shape(name, decibels, (blocks,))
        return 10 ** (decibels.to(rng.device, real).expand(blocks) / 10)
    if decibels != math.inf:
        low = -MAX_DECIBELS if name == "snr_db" else -math.inf
        decibels = check_number(name, decibels, low, MAX_DECIBELS)
    return torch.full((blocks,), 10 ** (decibels / 10), dtype=real, device=rng.device)


def _check_shape(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    if tensor.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {tuple(tensor.shape)}.")
