"""One user's PUSCH, read once from Sionna's `PUSCHConfig` into plain values."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from maed_unfold.errors import InputError, check_count, unknown
from maed_unfold.nr.carrier import Carrier
from maed_unfold.nr.mcs import block_size, scheme
from maed_unfold.phy.ldpc import LONGEST_MESSAGE, choose_base_graph

# What is not supported, and how a key or attribute that asks for it may be spelled.
_UNSUPPORTED = {
    "Transform precoding (DFT-s-OFDM)": r"transform_?precod|dft_?s",
    "Control information on PUSCH (UCI)": r"(^|_)(uci|csi\d?|ack)(_|$)|control_?info|beta_?offset",
    "The phase-tracking reference signal (PT-RS)": r"pt_?rs|phase_?track",
    "Frequency hopping": r"hop",
    "Limited-buffer rate matching (LBRM)": r"lbrm|limited_?buffer",
}
_OFF = (None, False, "neither", "none", "disabled", "off")


@dataclass(frozen=True)
class Grant:
    """All that the transmitter and the receiver need to know of one user."""

    carrier: Carrier
    slot_number: int
    blocks: range
    """Its resource blocks, counted from the carrier's first."""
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
    size: int
    """The bits in its transport block."""
    code_blocks: int
    base_graph: int
    redundancy_version: int = 0

    @property
    def layers(self) -> int:
        return len(self.dmrs_ports)

    @property
    def crc_bits(self) -> int:
        return _crc_bits(self.size)

    @property
    def code_block_bits(self) -> int:
        """The length of each code block, with its own CRC if there are several."""
        return (self.size + self.crc_bits) // self.code_blocks + 24 * (self.code_blocks > 1)

    @property
    def sent_lengths(self) -> list[int]:
        """How many bits each code block sends (TS 38.212 §5.4.2.1)."""
        step = self.layers * self.bits_per_symbol
        each, longer = divmod(self.coded_bits // step, self.code_blocks)
        return [step * each] * (self.code_blocks - longer) + [step * (each + 1)] * longer

    def repeating(self, size: int, code_blocks: int, base_graph: int) -> "Grant":
        """Return this grant for a retransmission, which keeps its block and that block's code."""
        return replace(self, size=size, code_blocks=code_blocks, base_graph=base_graph)


def read_configs(configs: Any, dmrs_reference: str = "standard") -> tuple[Grant, ...]:
    """Return the grants of one `PUSCHConfig` or several. Grants pass through as they are."""
    if dmrs_reference not in ("standard", "sionna"):
        raise unknown("dmrs_reference", dmrs_reference, ("standard", "sionna"))
    configs = list(configs) if isinstance(configs, list | tuple) else [configs]
    if not configs:
        raise InputError("configs is empty: give one PUSCHConfig for each user.")
    grants = []
    for user, config in enumerate(configs):
        try:
            grant = config if isinstance(config, Grant) else _read(config)
        except (ValueError, NotImplementedError) as error:
            raise InputError(f"User {user}: {error}") from error
        grants.append(as_sionna_sends(grant) if dmrs_reference == "sionna" else grant)
        first = grants[0]
        if (grant.carrier, grant.slot_number) != (first.carrier, first.slot_number):
            raise InputError(
                f"All users must share one carrier and slot. User 0 has {first.carrier} in slot "
                f"{first.slot_number}, and user {user} {grant.carrier} in slot {grant.slot_number}."
            )
    _check_ports(grants)
    return tuple(grants)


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


def refuse_unsupported(name: str, value: Any) -> bool:
    """Refuse a setting that turns on a feature which is not supported. Say if it names one."""
    for feature, spelling in _UNSUPPORTED.items():
        if re.search(spelling, name.lower().replace("-", "_")):
            if value not in _OFF:
                raise InputError(f"{feature} is not supported, and {name} is {value!r}.")
            return True
    return False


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


def _read(config: Any) -> Grant:
    if not all(hasattr(config, part) for part in ("carrier", "dmrs", "tb", "check_config")):
        raise InputError(f"Expected Sionna's PUSCHConfig, not {type(config).__name__}.")
    carrier, dmrs, block = config.carrier, config.dmrs, config.tb
    # Sionna has no such settings, but silently takes any attribute that is assigned.
    refuse_unsupported("frequency_hopping", config.frequency_hopping)
    for part in (config, carrier, dmrs, block):
        for name, value in vars(part).items():
            refuse_unsupported(name.lstrip("_"), value)
    config.check_config()
    if block.mcs_table > 3:
        raise InputError("MCS table 4 (1024-QAM) is not supported: the uplink has tables 1 to 3.")

    # A config that names no allocation fills the carrier, wherever that starts.
    unplaced = config.n_size_bwp is None and config.n_start_bwp == 0
    start = carrier.n_start_grid if unplaced else config.n_start_bwp
    first, count = start - carrier.n_start_grid, config.num_resource_blocks
    if first < 0 or first + count > carrier.n_size_grid:
        raise InputError(
            f"Its resource blocks {start} to {start + count - 1} (n_start_bwp, n_size_bwp) leave "
            f"the carrier, which has {carrier.n_start_grid} to "
            f"{carrier.n_start_grid + carrier.n_size_grid - 1} (n_start_grid, n_size_grid)."
        )
    ports = tuple(dmrs.dmrs_port_set or range(config.num_layers))
    if len(set(ports)) < len(ports) or not set(ports) <= set(dmrs.allowed_dmrs_ports):
        raise InputError(
            f"Its layers need different DMRS ports among {dmrs.allowed_dmrs_ports}, not {ports}."
        )
    if config.num_res_per_prb == 0:
        raise InputError("Its DMRS leaves no element for data. Allocate more symbols.")
    first_symbol, symbol_count = config.symbol_allocation
    # Sionna would work these out on its default device, which is the first GPU.
    order, rate = scheme(block.mcs_index, block.mcs_table)
    elements = min(156, config.num_res_per_prb) * count * len(ports)
    return Grant(
        carrier=Carrier(
            int(carrier.subcarrier_spacing),
            int(carrier.n_size_grid),
            int(carrier.n_start_grid),
            carrier.num_symbols_per_slot,
        ),
        slot_number=int(carrier.slot_number),
        blocks=range(first, first + count),
        symbols=range(first_symbol, first_symbol + symbol_count),
        dmrs_symbols=tuple(config.dmrs_symbol_indices),
        dmrs_type=dmrs.config_type,
        dmrs_length=dmrs.length,
        dmrs_ports=ports,
        dmrs_groups=dmrs.num_cdm_groups_without_data,
        dmrs_id=int(carrier.n_cell_id if dmrs.n_id is None else dmrs.n_id[dmrs.n_scid]),
        dmrs_scid=dmrs.n_scid,
        dmrs_offset=int(start),
        rnti=check_count("n_rnti", config.n_rnti, 0),
        scrambling_id=int(carrier.n_cell_id if block.n_id is None else block.n_id),
        bits_per_symbol=order,
        coded_bits=config.num_res_per_prb * count * len(ports) * order,
        **segment(block_size(elements * order * rate, rate), rate),
    )


def _check_ports(grants: Sequence[Grant]) -> None:
    """Refuse users whose pilots coincide, for which Sionna only warns."""
    for second, b in enumerate(grants):
        for first, a in enumerate(grants[:second]):
            alike = all(
                getattr(a, name) == getattr(b, name)
                for name in ("dmrs_symbols", "dmrs_type", "dmrs_id", "dmrs_scid")
            )
            overlap = max(a.blocks.start, b.blocks.start) < min(a.blocks.stop, b.blocks.stop)
            in_step = a.dmrs_offset - a.blocks.start == b.dmrs_offset - b.blocks.start
            if alike and overlap and in_step and (ports := set(a.dmrs_ports) & set(b.dmrs_ports)):
                raise InputError(
                    f"Users {first} and {second} overlap and both use DMRS port {min(ports)}, so "
                    "their channels cannot be told apart. Give each its own dmrs_port_set."
                )
