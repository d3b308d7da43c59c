"""One user's PUSCH, in plain values."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from maed_unfold.errors import InputError, check_count
from maed_unfold.fingerprints import forget_defaults
from maed_unfold.nr.carrier import Carrier
from maed_unfold.phy.ldpc import LONGEST_MESSAGE, choose_base_graph

CONTROL = ("ack", "csi1", "csi2")
"""The kinds of uplink control information (UCI): HARQ-ACK, and the two parts of a CSI report."""


@dataclass(frozen=True)
class Control:
    """The control information that shares a PUSCH. Both tuples are in the order of `CONTROL`."""

    bits: tuple[int, ...]
    betas: tuple[float, ...]
    alpha: float


@dataclass(frozen=True)
class PTRS:
    """The phase-tracking reference signal, on every `symbols`-th symbol and `blocks`-th block."""

    symbols: int
    blocks: int
    offset: int
    ports: tuple[int, ...]
    power_db: float


@dataclass(frozen=True)
class Grant:
    """All that the transmitter and the receiver need to know of one user."""

    carrier: Carrier
    slot_number: int
    blocks: Sequence[int]
    """Its rising resource blocks in the first hop, counted from the carrier's first."""
    symbols: range
    dmrs_symbols: tuple[int, ...]
    dmrs_type: int
    dmrs_length: int
    dmrs_ports: tuple[int, ...]
    """One for each layer."""
    dmrs_groups: int
    """The code-division multiplexing (CDM) groups that hold no data."""
    dmrs_id: int
    dmrs_scid: int
    dmrs_offset: int
    """The resource blocks of the DMRS sequence that come before the allocation."""
    rnti: int
    scrambling_id: int
    bits_per_symbol: int
    coded_bits: int
    """The bits on its data elements, those of any control information included."""
    size: int
    """The bits in its transport block."""
    code_blocks: int
    base_graph: int
    redundancy_version: int = 0
    hop: int = 0
    """By how many resource blocks the second half of its symbols is moved."""
    precoded: bool = False
    """Whether it has transform precoding, and with it the low-PAPR DMRS."""
    dmrs_hopping: str = "neither"
    """Whether that DMRS changes its `group` or its `sequence` from symbol to symbol."""
    buffer_size: int = 0
    """TBS_LBRM in bits, or 0 if the rate matching's buffer is not limited."""
    ptrs: PTRS | None = None
    control: Control | None = None
    # What follows does not change how a slot is received, so such grants still share a batch.
    process: int = field(default=0, compare=False)
    """Its hybrid automatic repeat request (HARQ) process."""
    new_data: bool | None = field(default=None, compare=False)
    """None takes redundancy version 0 for new data, and the others for retransmissions."""
    station_crc: bool | None = field(default=None, compare=False)
    """Whether the base station decoded it, if its log says."""

    def __post_init__(self) -> None:
        forget_defaults(self, *_SINCE_VERSION_2)

    @property
    def layers(self) -> int:
        return len(self.dmrs_ports)

    @property
    def hops(self) -> tuple["Grant", ...]:
        """Its parts that keep to one place in frequency, each as a grant."""
        if not self.hop:
            return (self,)
        half = len(self.symbols) // 2
        return tuple(
            replace(
                self,
                hop=0,
                symbols=symbols,
                blocks=as_blocks([block + shift for block in self.blocks]),
                dmrs_symbols=tuple(each for each in self.dmrs_symbols if each in symbols),
                dmrs_offset=self.dmrs_offset + shift,
            )
            for symbols, shift in ((self.symbols[:half], 0), (self.symbols[half:], self.hop))
        )

    @property
    def streams(self) -> int:
        """One for each layer and hop, since a radio that retunes does not keep its phase."""
        return self.layers * (2 if self.hop else 1)

    @property
    def span(self) -> range:
        """The resource blocks from its lowest to its highest, over both hops."""
        return range(self.blocks[0] + min(self.hop, 0), self.blocks[-1] + 1 + max(self.hop, 0))

    @property
    def crc_bits(self) -> int:
        return _crc_bits(self.size)

    @property
    def code_block_bits(self) -> int:
        """The length of each code block, with its own CRC if there are several."""
        return (self.size + self.crc_bits) // self.code_blocks + 24 * (self.code_blocks > 1)

    @property
    def sent_lengths(self) -> list[int]:
        return self.shared_out(self.coded_bits)

    def shared_out(self, bits: int) -> list[int]:
        """Return how many of the bits each code block sends (TS 38.212 §5.4.2.1)."""
        step = self.layers * self.bits_per_symbol
        each, longer = divmod(bits // step, self.code_blocks)
        return [step * each] * (self.code_blocks - longer) + [step * (each + 1)] * longer

    def repeating(self, size: int, code_blocks: int, base_graph: int) -> "Grant":
        """Return this grant for a retransmission, which keeps its block and that block's code."""
        return replace(self, size=size, code_blocks=code_blocks, base_graph=base_graph)


_SINCE_VERSION_2 = (
    *("hop", "precoded", "dmrs_hopping", "buffer_size", "ptrs", "control"),
    *("process", "new_data", "station_crc"),
)


def as_blocks(blocks: Sequence[int]) -> Sequence[int]:
    """Return rising resource blocks as a range if they are adjacent, and else as a tuple."""
    adjacent = blocks[-1] - blocks[0] + 1 == len(blocks)
    return range(blocks[0], blocks[-1] + 1) if adjacent else tuple(blocks)


def as_sionna_sends(grant: Grant) -> Grant:
    """Depart from the standard where Sionna's transmitter does.

    It starts the DMRS sequence at the allocation. It also picks the base graph by the code
    block's length and actual rate, where the standard goes by the transport block's and the MCS's.
    """
    length = grant.code_block_bits
    base_graph = choose_base_graph(length, length / max(grant.sent_lengths))
    possible = length <= LONGEST_MESSAGE[base_graph]
    return replace(grant, dmrs_offset=0, base_graph=base_graph if possible else grant.base_graph)


def with_versions(grants: Sequence[Grant], versions: Any) -> tuple[Grant, ...]:
    """Return the grants with other redundancy versions: one for all, or one for each."""
    if versions is None:
        return tuple(grants)
    versions = versions.tolist() if hasattr(versions, "tolist") else versions
    if not isinstance(versions, Sequence):
        versions = [versions] * len(grants)
    if len(versions) != len(grants):
        raise InputError(
            f"{len(versions)} redundancy versions for {len(grants)} users: give one, or one each."
        )
    return tuple(
        replace(grant, redundancy_version=check_count("redundancy_version", version, 0, 3))
        for grant, version in zip(grants, versions, strict=True)
    )


def segment(size: int, rate: float, base_graph: int | None = None) -> dict[str, Any]:
    """Return the fields of a grant that follow from its block's size and first code rate."""
    base_graph = base_graph or choose_base_graph(size, rate)
    longest, total = LONGEST_MESSAGE[base_graph], size + _crc_bits(size)
    code_blocks = 1 if total <= longest else -(-total // (longest - 24))
    if size % 8 or total % code_blocks:
        raise InputError(f"NR has no transport block of {size} bits at code rate {rate:.3f}.")
    return {"size": size, "code_blocks": code_blocks, "base_graph": base_graph}


def _crc_bits(size: int) -> int:
    return 24 if size > 3824 else 16
