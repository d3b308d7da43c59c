"""The base station's side of the physical uplink shared channel (PUSCH)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from maed_unfold.errors import InputError, check_count
from maed_unfold.nr.bands import genie_of_band, join, split
from maed_unfold.nr.configs import read_configs
from maed_unfold.nr.decoder import SlotDecoder, SoftBuffer
from maed_unfold.nr.grant import Grant, as_sionna_sends, with_versions
from maed_unfold.nr.layout import Layout
from maed_unfold.nr.transport import transport_code
from maed_unfold.phy.grid import Grid, as_tensor
from maed_unfold.phy.ldpc_decoder import ITERATIONS
from maed_unfold.receivers.base import uncompiled
from maed_unfold.receivers.grid_base import GridDetection, GridGenie, GridReceiver
from maed_unfold.receivers.restoring import load


@dataclass(frozen=True)
class PUSCHDetection:
    """What `PUSCHReceiver` found in slots (...)."""

    bits: list[Tensor]
    """Each user's transport blocks (..., its size), int8. Those that failed are best guesses."""
    crc: Tensor
    """(..., users), true where the transport block passed its cyclic redundancy check."""
    sinr_db: Tensor | None
    """(..., users), the mean over each user's layers, if the detector estimates it."""
    turns: Tensor
    """(...), how often the detector and the decoder took their turns."""
    soft_buffers: list[SoftBuffer]
    """Each user's LLRs, to pass as `previous` with a retransmission."""
    detection: GridDetection
    """The detector's last pass over each slot, with one stream for each layer and hop."""
    control: list[dict[str, Tensor]] = field(default_factory=list)
    """For each user, the bits (..., size) of the `ack`, `csi1` and `csi2` that its grant has.
    `ack_valid` (...) and so on say whether they passed their CRC or, without one, are sure."""


class PUSCHReceiver(nn.Module):
    """Detects and decodes 5G NR uplink slots.

    Args:
        configs: Sionna's `PUSCHConfig` for each user. Its allocation is `n_start_bwp` and
            `n_size_bwp`.
        receiver: The detector: any receiver of grids, or a name or checkpoint for `load`.
            By default the trained G-MAED.
        feedback: Whether an iterative detector gets the decoder's beliefs after each layer.
        dmrs_reference: "standard" (the default) follows 3GPP, as real devices do. "sionna"
            follows Sionna's transmitter, which starts the DMRS sequence at the allocation and,
            in a few cases, picks the other LDPC base graph.
        iterations: The most LDPC iterations that a code block gets in one turn.

    Attributes:
        sizes: The bits in each user's transport block.
        streams: For each user, the range of the detector's streams that are its layers.
    """

    def __init__(
        self,
        configs: Any,
        receiver: GridReceiver | str | None = None,
        feedback: bool = True,
        *,
        dmrs_reference: str | None = None,
        iterations: int = ITERATIONS,
    ) -> None:
        super().__init__()
        self.grants = read_configs(
            configs, "standard" if dmrs_reference is None else dmrs_reference
        )
        if dmrs_reference is None:
            _warn_of_other_base_graph(configs, self.grants)
        detector = receiver if isinstance(receiver, nn.Module) else load(receiver or "g-maed")
        detector = uncompiled(detector)
        if not getattr(detector, "on_grids", False):
            raise InputError(
                f"{type(detector).__name__} does not detect OFDM grids. PUSCH needs one that "
                'does, such as "g-maed".'
            )
        self.receiver, self.feedback = detector, feedback
        self.iterations = check_count("iterations", iterations)
        self.layout = Layout(self.grants)
        self.sizes = [grant.size for grant in self.grants]
        self.streams = self.layout.streams

    def grid(self, slot_number: Any = None) -> Grid:
        """Return the grid that `detection` refers to.

        Args:
            slot_number: One, or one for each slot (...). By default the configs'.
        """
        return self.layout.grid(slot_number)

    @torch.no_grad()
    def forward(
        self,
        y: Tensor | np.ndarray,
        *,
        slot_number: Any = None,
        redundancy_version: Any = None,
        previous: Sequence[SoftBuffer | None] | None = None,
        genie: GridGenie | None = None,
    ) -> PUSCHDetection:
        """Receive slots.

        Args:
            y: (..., B, 14, 12 * n_size_grid), at any scale. Sionna's (N, 1, B, symbols,
                subcarriers) is N slots, and may hold just the allocation.
            slot_number: One for all slots, or one for each (...). By default the configs'.
            redundancy_version: 0 to 3, for all users or for each.
            previous: For each user, the `soft_buffers` entry of the transmission that this one
                repeats, or None for new data.
            genie: The ground truth, for a baseline that needs some.
        """
        y = self._whole_slots(as_tensor("y", y))
        batch, count = y.shape[:-3], y.shape[:-3].numel()
        numbers = _fit_numbers(self.layout.slot_numbers(slot_number), batch)
        grants, heard = _resumed(with_versions(self.grants, redundancy_version), previous, batch)

        bands, parts, decoded = split(grants), [], {}
        turns = torch.zeros(count, dtype=torch.int64)
        looped = self.feedback and self.receiver.iterative
        for band in bands:
            users, layout = band.users, band.layout
            decoder = SlotDecoder(layout, count, self.iterations, [heard[k] for k in users], looped)
            found = self.receiver(
                y[..., layout.symbols, layout.subcarriers],
                layout.grid(numbers),
                genie_of_band(genie, band, self.layout),
                decoder=decoder if looped else None,
            )
            _decode_the_rest(decoder, found)
            parts.append(found)
            turns = turns.maximum(torch.from_numpy(decoder.turns))
            blocks, crc = decoder.results()
            for index, user in enumerate(users):
                decoded[user] = blocks[index], crc[:, index], decoder.users[index].llrs

        def shaped(value: Tensor) -> Tensor:
            return value.reshape((*batch, *value.shape[1:])).to(y.device)

        found = join(parts, bands, self.layout)
        bits, passed, llrs = zip(*(decoded[user] for user in range(len(grants))), strict=True)
        return PUSCHDetection(
            bits=[shaped(each) for each in bits],
            crc=shaped(torch.stack(passed, 1)),
            sinr_db=None if found.sinr_db is None else self._per_user(found.sinr_db),
            turns=shaped(turns),
            soft_buffers=[
                SoftBuffer(shaped(torch.from_numpy(each)), grant.size, grant.base_graph)
                for each, grant in zip(llrs, grants, strict=True)
            ],
            detection=found,
            control=[
                {name: shaped(each) for name, each in _control(grant, where, found).items()}
                for grant, where in zip(grants, self.layout.where, strict=True)
            ],
        )

    if TYPE_CHECKING:  # nn.Module's own __call__ takes and returns Any.
        __call__ = forward

    def run(
        self, frames: Any, previous: Sequence[SoftBuffer | None] | None = None
    ) -> PUSCHDetection:
        """Receive simulated slots, handing the detector only the ground truth that it needs.

        Args:
            frames: What `PUSCHLink.draw` returned.
            previous: As for calling the receiver.
        """
        told = {name: getattr(frames, name) for name in self.receiver.needs}
        return self(
            frames.y,
            slot_number=frames.slot_number,
            redundancy_version=frames.redundancy_version,
            previous=previous,
            genie=GridGenie(**told) if told else None,
        )

    def _per_user(self, values: Tensor) -> Tensor:
        return torch.stack([values[..., s.start : s.stop].mean(-1) for s in self.streams], -1)

    def _whole_slots(self, y: Tensor) -> Tensor:
        """Drop Sionna's axis of base stations, and put its allocation in its place in the slot."""
        if y.ndim == 5 and y.shape[1] == 1:
            y = y[:, 0]
        carrier, first = self.layout.carrier, self.grants[0]
        margins = []
        for axis, whole, name, unit in (
            (-1, carrier.subcarriers, "blocks", 12),
            (-2, carrier.symbols, "symbols", 1),
        ):
            part = getattr(first, name)
            shared = all(getattr(grant, name) == part and not grant.hop for grant in self.grants)
            shared = shared and isinstance(part, range)
            if y.ndim >= 3 and y.shape[axis] == whole:
                margins += [0, 0]
            elif y.ndim >= 3 and shared and y.shape[axis] == unit * len(part):
                margins += [unit * part.start, whole - unit * part.stop]
            else:
                raise InputError(
                    f"y of shape {tuple(y.shape)} does not fit the carrier: it must be (..., "
                    f"antennas, {carrier.symbols} symbols, {carrier.subcarriers} subcarriers). "
                    "If all users share one allocation, it may hold just that."
                )
        if y.numel() == 0:
            raise InputError(f"y of shape {tuple(y.shape)} holds no slot.")
        return nn.functional.pad(y, margins) if any(margins) else y


def _decode_the_rest(decoder: SlotDecoder, found: GridDetection) -> None:
    """Decode the slots for which the detector did not call the decoder."""
    assert found.valid is not None
    slots = (torch.from_numpy(decoder.turns == 0) & found.valid.flatten().cpu()).nonzero()[:, 0]
    llrs = found.llrs.reshape(-1, *found.llrs.shape[-4:])
    # A few at a time stay in the cache.
    for piece in slots.split(4):
        decoder(llrs[piece], piece)


def _control(grant: Grant, where: np.ndarray, found: GridDetection) -> dict[str, Tensor]:
    if grant.control is None:
        return {}
    llrs = found.llrs.reshape(-1, found.llrs.shape[-4:].numel()).numpy(force=True)[:, where]
    decoded = {}
    for kind, (bits, valid) in transport_code(grant).decode_control(llrs).items():
        decoded[kind] = torch.from_numpy(bits.astype(np.int8))
        decoded[f"{kind}_valid"] = torch.from_numpy(valid)
    return decoded


def _fit_numbers(numbers: Tensor, batch: torch.Size) -> Tensor:
    if numbers.numel() == 1:
        return numbers.reshape(())
    try:
        return numbers.expand(batch)
    except RuntimeError:
        raise InputError(
            f"slot_number has shape {tuple(numbers.shape)}, and the slots {tuple(batch)}. Give one "
            "number, or one for each slot."
        ) from None


def _resumed(
    grants: tuple[Grant, ...], previous: Sequence[SoftBuffer | None] | None, batch: torch.Size
) -> tuple[tuple[Grant, ...], list[np.ndarray | None]]:
    """Give retransmissions the size and code of their first transmission, and list their LLRs."""
    previous = [None] * len(grants) if previous is None else previous
    if not isinstance(previous, Sequence) or len(previous) != len(grants):
        raise InputError(f"previous must list a soft buffer or None for {len(grants)} user(s).")
    resumed = list(grants)
    heard: list[np.ndarray | None] = [None] * len(grants)
    for user, buffer in enumerate(previous):
        if buffer is None:
            continue
        if not isinstance(buffer, SoftBuffer) or buffer.llrs.shape[:-2] != batch:
            raise InputError(
                f"previous[{user}] must be an entry of `soft_buffers` for slots of shape "
                f"{tuple(batch)}, like these."
            )
        blocks, length = buffer.llrs.shape[-2:]
        resumed[user] = grants[user].repeating(buffer.size, blocks, buffer.base_graph)
        llrs = buffer.llrs.float().nan_to_num(0).reshape(-1, blocks, length)
        heard[user] = llrs.numpy(force=True)
    return tuple(resumed), heard


def _warn_of_other_base_graph(configs: Any, grants: Sequence[Grant]) -> None:
    """Unlike a shifted DMRS, this difference shows in nothing that a user of Sionna set."""
    configs = configs if isinstance(configs, list | tuple) else [configs]
    for user, (config, grant) in enumerate(zip(configs, grants, strict=True)):
        if config is not grant and as_sionna_sends(grant).base_graph != grant.base_graph:
            warnings.warn(
                f"For user {user}, Sionna's transmitter picks another LDPC base graph than the "
                'standard. Pass dmrs_reference="sionna" for its slots, or "standard" for others.',
                stacklevel=3,
            )
