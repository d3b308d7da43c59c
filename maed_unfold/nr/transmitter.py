"""The users' side of the physical uplink shared channel (PUSCH)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.nr.configs import read_configs
from maed_unfold.nr.grant import with_versions
from maed_unfold.nr.layout import Layout
from maed_unfold.nr.transport import transport_code
from maed_unfold.phy.grid import Grid, as_tensor
from maed_unfold.phy.waveform import Waveform

ControlBits = Sequence[Mapping[str, Tensor]]


class PUSCHTransmitter:
    """Turns transport blocks into the elements of a slot, one stream for each layer.

    No precoder is applied: to a receiver it is part of the channel.

    Args:
        configs: Sionna's `PUSCHConfig` for each user.
        dmrs_reference: "standard" follows 3GPP. "sionna" follows Sionna's transmitter.
        repeats: For a retransmission with other grants, the configs of the first transmission.
            Its block sizes and codes are kept.

    Attributes:
        sizes: The bits in each user's transport block.
        streams: For each user, the range of streams that are its layers.
    """

    def __init__(
        self, configs: Any, *, dmrs_reference: str = "standard", repeats: Any = None
    ) -> None:
        self.grants = read_configs(configs, dmrs_reference)
        if repeats is not None:
            firsts = read_configs(repeats, dmrs_reference)
            if len(firsts) != len(self.grants):
                raise InputError(
                    f"repeats has {len(firsts)} users, and configs {len(self.grants)}."
                )
            self.grants = tuple(
                grant.repeating(first.size, first.code_blocks, first.base_graph)
                for grant, first in zip(self.grants, firsts, strict=True)
            )
        self.layout = Layout(self.grants)
        self.sizes = [grant.size for grant in self.grants]
        self.streams = self.layout.streams

    def __call__(
        self,
        bits: Sequence[Tensor],
        *,
        slot_number: Any = None,
        redundancy_version: Any = None,
        control: ControlBits | None = None,
    ) -> Tensor:
        """Return what the streams send, (..., U, T, F), with the DMRS in place.

        Args:
            bits: Each user's transport blocks (..., its size).
            slot_number: One for all slots, or one for each (...). By default the configs'.
            redundancy_version: 0 to 3, for all users or for each.
            control: As for `encode`.
        """
        coded = self.encode(bits, redundancy_version=redundancy_version, control=control)
        return self.grid(slot_number).to(coded.device).modulate(coded)

    def encode(
        self,
        bits: Sequence[Tensor],
        *,
        redundancy_version: Any = None,
        control: ControlBits | None = None,
    ) -> Tensor:
        """Return the coded and scrambled bits in their places on the grid, (..., U, T, F, Q).

        Args:
            bits: Each user's transport blocks (..., its size).
            redundancy_version: 0 to 3, for all users or for each.
            control: For each user, the bits (..., size) of the `ack`, `csi1` and `csi2` that its
                grant has.
        """
        blocks = [as_tensor("bits", block) for block in bits]
        batch = blocks[0].shape[:-1] if blocks else torch.Size()
        shapes = [tuple(block.shape) for block in blocks]
        if shapes != [(*batch, size) for size in self.sizes] or not batch.numel():
            raise InputError(
                f"bits must list each user's transport blocks, (..., size) with the sizes "
                f"{self.sizes} and the same leading axes, not the shapes {shapes}."
            )
        shape = self.grid().bit_mask.shape
        coded = np.zeros((batch.numel(), shape.numel()), np.int8)
        grants = with_versions(self.grants, redundancy_version)
        for user, (grant, block) in enumerate(zip(grants, blocks, strict=True)):
            code, where = transport_code(grant), self.layout.where[user]
            given = control[user] if control and user < len(control) else {}
            own = {k: _control_bits(given, k, (*batch, c.size)) for k, c in code.control.items()}
            values = block.numpy(force=True).reshape(-1, grant.size)
            if ((values != 0) & (values != 1)).any():
                raise InputError("bits must hold only 0 and 1.")
            for row, sent in zip(coded, code.encode(values, own), strict=True):
                row[where] = sent
        return torch.from_numpy(coded).view(*batch, *shape).to(blocks[0].device)

    def grid(self, slot_number: Any = None) -> Grid:
        """Return the slot's description, for any receiver of grids.

        Args:
            slot_number: One, or one for each slot (...). By default the configs'.
        """
        return self.layout.grid(slot_number)

    def waveform(
        self, slot_number: int | None = None, *, fft_size: int | None = None, carrier_hz: float = 0
    ) -> Waveform:
        """Return the slot's OFDM waveform, with guard bands and the standard's prefixes.

        Args:
            slot_number: Sets the DMRS, the long prefixes and the phases. By default the configs'.
            fft_size: The sample rate over the subcarrier spacing, a multiple of 128. By default
                the smallest power of two that the subcarriers fill to at most 85 %.
            carrier_hz: The carrier frequency, which gives each symbol a phase (TS 38.211 §5.4).
                Real signals need it. With 0, no phase is applied.
        """
        number = self.layout.slot_numbers(slot_number)
        if number.ndim:
            raise InputError("A waveform describes one slot: give one slot_number.")
        return self.layout.carrier.waveform(self.grid(number), int(number), fft_size, carrier_hz)


def _control_bits(given: Mapping[str, Tensor], kind: str, shape: tuple[int, ...]) -> np.ndarray:
    bits = as_tensor("control", given[kind]).numpy(force=True) if kind in given else None
    if bits is None or bits.shape != shape or not np.isin(bits, (0, 1)).all():
        raise InputError(f"A grant has {kind}, so control must give it bits of shape {shape}.")
    return bits.reshape(-1, shape[-1]).astype(np.int8)
