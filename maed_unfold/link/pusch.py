"""The simulator of 5G NR uplink slots: a grid link that carries transport blocks."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from maed_unfold.channels.multipath import GridChannel
from maed_unfold.errors import InputError, check_count
from maed_unfold.link.flaws import Flaws
from maed_unfold.link.grid_frames import Frames
from maed_unfold.link.grid_jammers import GridJammer
from maed_unfold.link.grid_link import GridLink
from maed_unfold.nr.grant import CONTROL, with_versions
from maed_unfold.nr.grants_file import Grants
from maed_unfold.nr.transmitter import PUSCHTransmitter
from maed_unfold.phy.grid import as_tensor
from maed_unfold.randomness import Rng, derive_seed


@dataclass(frozen=True)
class PUSCHFrames(Frames):
    """N simulated slots. `bits` are the coded ones on the grid."""

    transport_blocks: list[Tensor]
    """For each user, (N, its size)."""
    slot_number: Tensor
    """One number, or (N,)."""
    redundancy_version: list[int]
    """One for each user."""
    control: list[dict[str, Tensor]]
    """For each user, the random bits (N, size) of any `ack`, `csi1` and `csi2` in its grant."""


class PUSCHLink(GridLink):
    """Users that send NR's physical uplink shared channel. Each layer has a channel of its own.

    Args:
        configs: Sionna's `PUSCHConfig` for each user, as from `nr.reference_configs`. Of
            `nr.Grants` the link draws the first slot with users, and `simulate` follows them all.
        antennas: The station's.
        channel: As for `GridLink`.
        jammer: As for `GridLink`.
        flaws: As for `GridLink`.
        dmrs_reference: As for `nr.PUSCHTransmitter`.
        fft_size: As for `nr.PUSCHTransmitter.waveform`.
        carrier_hz: Likewise. It sets the symbols' phases in a capture, and not the channel.
        transmissions: How often `evaluate` may send a transport block. With more than one it
            counts the slots that deliver none, so that its rate is the throughput lost.

    Attributes:
        configs: Those of the slots that it draws.
        grants: The `nr.Grants`, if it was given any.
        transmitter: The users' `nr.PUSCHTransmitter`.
    """

    grants: Grants | None = None
    transmissions = 1

    def __init__(
        self,
        configs: Any,
        antennas: int = 16,
        *,
        channel: GridChannel | None = None,
        jammer: GridJammer | None = None,
        flaws: Flaws | None = None,
        dmrs_reference: str = "standard",
        fft_size: int | None = None,
        carrier_hz: float = 0,
        transmissions: int = 1,
    ) -> None:
        if check_count("transmissions", transmissions, 1, 16) > 1:  # else fingerprints stay
            self.transmissions = transmissions
        if isinstance(configs, Grants):
            self.grants = configs
            configs = next(users for users, _ in map(configs.slot, itertools.count()) if users)
        self.configs, self.dmrs_reference = configs, dmrs_reference
        self.transmitter = PUSCHTransmitter(configs, dmrs_reference=dmrs_reference)
        waveform = self.transmitter.waveform(fft_size=fft_size, carrier_hz=carrier_hz)
        super().__init__(waveform, antennas, channel=channel, jammer=jammer, flaws=flaws)

    def draw(  # type: ignore[override]
        self,
        count: int,
        snr_db: float | Tensor,
        seed: int = 0,
        *,
        transport_blocks: Sequence[Tensor] | None = None,
        slot_number: Any = None,
        redundancy_version: Any = None,
        device: torch.device | str = "cpu",
        **options: Any,
    ) -> PUSCHFrames:
        """Simulate slots.

        Args:
            count: N.
            snr_db: Per layer, antenna and data element: one number, or one for each slot.
            seed: As for `GridLink.draw`.
            transport_blocks: For each user (N, its size), in place of random ones.
            slot_number: One for all slots, or one for each. By default the configs'.
            redundancy_version: 0 to 3, for all users or for each.
            device: Where to simulate.
            options: `dtype` and `jammer_power_db`, as for `GridLink.draw`.
        """
        count, transmitter = check_count("count", count), self.transmitter
        if "bits" in options:
            raise InputError("A PUSCH link codes its own bits: give transport_blocks.")
        if transport_blocks is None:
            rng = Rng(derive_seed("transport blocks", check_count("seed", seed, 0)))
            transport_blocks = [rng.bits(count, size) for size in transmitter.sizes]
        blocks = [as_tensor("transport_blocks", each) for each in transport_blocks]
        numbers = transmitter.layout.slot_numbers(slot_number)
        if numbers.shape not in ((), (count,)):
            raise InputError(f"slot_number must be one number, or one for each of {count} slots.")
        grants = with_versions(transmitter.grants, redundancy_version)
        versions = [grant.redundancy_version for grant in grants]

        link = copy.copy(self)
        link.grid = self.grid.replaced(pilots=transmitter.grid(numbers).pilots)
        rng = Rng(derive_seed("control", seed))
        sizes = (zip(CONTROL, g.control.bits, strict=True) if g.control else () for g in grants)
        control = [{kind: rng.bits(count, size) for kind, size in own if size} for own in sizes]
        bits = transmitter.encode(blocks, redundancy_version=versions, control=control)
        frames = GridLink.draw(link, count, snr_db, seed, bits=bits, device=device, **options)
        return PUSCHFrames(
            **{field.name: getattr(frames, field.name) for field in fields(frames)},
            transport_blocks=[each.to(device, torch.int8) for each in blocks],
            slot_number=numbers,
            redundancy_version=versions,
            control=control,
        )
