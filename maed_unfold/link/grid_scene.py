"""What is on the air in some frames, and what of it arrives on the grid or as samples.

N counts frames, B antennas, U streams, I the jammer's antennas, T symbols and F subcarriers.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from maed_unfold.channels.paths import Propagation, delayed, phasor
from maed_unfold.errors import InputError
from maed_unfold.link.flaws import Radios
from maed_unfold.link.grid_jammers.base import GridJammer, Target, duty_of
from maed_unfold.link.jamming import KNOWLEDGE
from maed_unfold.phy.waveform import Waveform
from maed_unfold.randomness import Rng


@dataclass(frozen=True)
class Side:
    """The users, or the jammer: S transmitters and their way to the station."""

    propagation: Propagation
    response: Tensor  # (N, S, B, T, F), as the model gives it
    scale: Tensor  # (N, S), which brings each transmitter to its power

    @classmethod
    def scaled(
        cls,
        propagation: Propagation,
        amplitude: Tensor,
        waveform: Waveform,
        antennas: int,
        normalised: bool,
    ) -> "Side":
        """Give each transmitter a mean power of `amplitude`² (N, S) over antennas and elements."""
        if not isinstance(propagation, Propagation):
            raise InputError(
                "The channel model must return maed_unfold.Paths for the users and for the "
                f"jammer, not {type(propagation).__name__}."
            )
        grid, propagation = waveform.grid, propagation.like(waveform.grid.pilots)
        response = propagation.response(grid.times_s + 0.5 / grid.spacing_hz, grid.frequencies_hz)
        if response.shape[:3] != (*amplitude.shape, antennas):
            raise InputError(
                f"The channel model must return (frames, transmitters, antennas) = "
                f"{(*amplitude.shape, antennas)}, not {tuple(response.shape[:3])}."
            )
        if not normalised:
            return cls(propagation, response, amplitude)
        norm = torch.linalg.vector_norm(torch.view_as_real(response), dim=(2, 3, 4, 5))
        if not norm.is_meta and not (norm.isfinite() & (norm > 0)).all():
            raise InputError("The channel model returned a channel that is zero or not finite.")
        return cls(propagation, response, amplitude * math.sqrt(response.shape[2:].numel()) / norm)


@dataclass(frozen=True)
class Scene:
    """All of some frames but the noise, so that it is worked out once for any number of SNRs."""

    waveform: Waveform
    symbols: Tensor  # (N, U, T, F)
    radios: Radios
    users: Side
    jammer: GridJammer
    attacker: Side | None
    rng: Rng

    @cached_property
    def channel(self) -> Tensor:
        """(N, B, U, T, F): from each element that a user sends to the same element."""
        factor = self._user_factor
        if self.radios.flaws.has("frequency_offset"):
            grid, size = self.waveform.grid, self.waveform.fft_size
            middle = (grid.times_s * grid.spacing_hz + (size - 1) / (2 * size)).to(self.users.scale)
            turn = phasor(self.radios.frequency_offset[..., None] * middle)
            factor = factor * (self._kept[..., None] * turn)[..., None]
        return (self.users.response * factor[:, :, None]).transpose(1, 2)

    @cached_property
    def distortion(self) -> Tensor | None:
        """(N, U, T, F): the transmitters' noise, and what their offsets leak, behind `channel`."""
        if not self.radios.flaws.has("distortion_db", "frequency_offset"):
            return None
        kept = self._kept.square()[..., None, None]
        leaked = (1 - kept) * self.symbols.abs().square().mean(-1, keepdim=True)
        return (self.radios.distortion_variance(self.symbols) + leaked) / kept

    @cached_property
    def jammer_channel(self) -> Tensor | None:
        """(N, B, I, T, F), zero where the jammer is off."""
        if self.attacker is None:
            return None
        factor = self.attacker.scale[..., None, None] * self.jammer.amplitudes(
            self._active, self.elements
        )
        return (self.attacker.response * factor[:, :, None].to(self.rng.dtype)).transpose(1, 2)

    @cached_property
    def noise(self) -> Tensor:
        """(N, B, T, F), of unit variance."""
        return self.rng.fork("noise").complex_normal(*self.users.response[:, 0].shape)

    @cached_property
    def aligned(self) -> Tensor:
        """(N, B, T, F): the users, and the jammer as if it kept to their prefix."""
        if self.attacker is None:
            return self._from_users
        sent = self.elements * self.attacker.scale[..., None, None]
        return self._from_users + _mix(self.attacker.response, sent)

    @cached_property
    def arriving(self) -> Tensor:
        """(N, B, T, F): the users and the jammer."""
        if self.attacker is None or not self.jammer.asynchronous:
            return self.aligned
        margin = self.waveform.fft_size
        jamming = self._jammer_samples(self.attacker, margin)[..., margin:-margin]
        return self._from_users + self.waveform.demodulate(jamming)

    def samples(self, margin: int) -> Tensor:
        """Return the users and the jammer in time, (N, B, margin + length + margin).

        Unlike on the grid, Doppler shifts leak between subcarriers here, and paths beyond the
        prefix leak between symbols. The first `fft_size` samples are not exact.
        """
        waveform, radios = self.waveform, self.radios
        sent = pad(waveform.modulate(self._sent), (margin, margin))
        if radios.flaws.has("timing_offset_ns"):
            sent = delayed(sent, radios.delay_s * waveform.sample_rate_hz)
        index = torch.arange(-margin, waveform.length + margin, device=sent.device)
        sent = sent * phasor(radios.frequency_offset[..., None] * index / waveform.fft_size)
        received = self._convolve(self.users, sent, margin)
        if self.attacker is None:
            return received
        return received + self._jammer_samples(self.attacker, margin)

    @cached_property
    def _sent(self) -> Tensor:
        if not self.radios.flaws.has("distortion_db"):
            return self.symbols
        noise = self.rng.fork("distortion").complex_normal(*self.symbols.shape)
        return self.symbols + self.radios.distortion_variance(self.symbols).sqrt() * noise

    @cached_property
    def _user_factor(self) -> Tensor:
        """(N, U, 1, F or 1): each user's power, and the phase ramp of its timing offset."""
        factor = self.users.scale[..., None, None].to(self.rng.dtype)
        if not self.radios.flaws.has("timing_offset_ns"):
            return factor
        delay_s = self.radios.delay_s[..., None, None]
        return factor * phasor(-delay_s * self.waveform.grid.frequencies_hz.to(delay_s))

    @cached_property
    def _kept(self) -> Tensor:
        """(N, U): the amplitude that a frequency offset leaves on a subcarrier."""
        offset = self.radios.frequency_offset
        return offset.sinc() / (offset / self.waveform.fft_size).sinc()

    @cached_property
    def _from_users(self) -> Tensor:
        sent, waveform = self._sent * self._user_factor, self.waveform
        if not self.radios.flaws.has("frequency_offset"):
            return _mix(self.users.response, sent)
        # An offset turns the samples, and so leaks each subcarrier into the others.
        index = torch.arange(waveform.length, device=sent.device)
        turns = phasor(self.radios.frequency_offset[..., None, None] * index / waveform.fft_size)
        samples = sent.new_zeros(())
        for user in range(sent.shape[1]):
            own = waveform.modulate(self.users.response[:, user] * sent[:, user, None])
            samples = torch.addcmul(samples, own, turns[:, user])
        return waveform.demodulate(samples)

    @property
    def _target(self) -> Target:
        if self.attacker is None or "channels" not in KNOWLEDGE.get(self.jammer.knows, ()):
            return Target(self.waveform, self.symbols)
        own = self.attacker.response.transpose(1, 2)
        return Target(self.waveform, self.symbols, (self.channel, own))

    @property
    def duty(self) -> Tensor:
        """(N,), the share of the elements that the jammer hits."""
        return duty_of(self._active)

    @cached_property
    def _active(self) -> Tensor:
        active = self.jammer.activity(self._target, self.rng.fork("jammer activity"))
        return self._jammer_shaped("activity", active).bool()

    @cached_property
    def elements(self) -> Tensor:
        """(N, I, T, F), what the jammer sends if it is aligned."""
        sent = self.jammer.elements(self._target, self._active, self.rng.fork("jammer elements"))
        sent = self._jammer_shaped("elements", sent).to(self.rng.dtype) * self._active
        if self.jammer.is_users("elements"):
            sent = sent * self.jammer.correction(sent, self.duty)
        return self.jammer.clipped(sent, self.duty)

    def _jammer_shaped(self, method: str, value: Tensor) -> Tensor:
        shape = (len(self.symbols), self.jammer.antennas, *self.symbols.shape[2:])
        try:
            return value.expand(shape).to(self.rng.device)
        except (AttributeError, RuntimeError):
            found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
            raise InputError(
                f"{type(self.jammer).__name__}.{method} must return a tensor that broadcasts to "
                f"{shape}, not {found}."
            ) from None

    def _jammer_samples(self, attacker: Side, margin: int) -> Tensor:
        rng = self.rng.fork("jammer samples")
        sent = self.jammer.transmit(self._target, self._active, self.elements, margin, rng)
        return self._convolve(attacker, sent, margin)

    def _convolve(self, side: Side, sent: Tensor, margin: int) -> Tensor:
        rate_hz, step = self.waveform.sample_rate_hz, self.waveform.fft_size
        sent = sent * side.scale[..., None]
        return side.propagation.convolve(sent, rate_hz, -margin / rate_hz, step)


def _mix(response: Tensor, sent: Tensor) -> Tensor:
    """Sum response (N, S, B, T, F) times sent (N, S, T, F) over the transmitters."""
    total = response[:, 0] * sent[:, :1]
    for source in range(1, sent.shape[1]):
        total.addcmul_(response[:, source], sent[:, source, None])
    return total
