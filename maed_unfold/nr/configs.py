"""Reads Sionna's `PUSCHConfig` into a grant, and checks that a slot's grants go together."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from maed_unfold.errors import InputError, Unsupported, check_count, unknown
from maed_unfold.nr import dmrs as reference_signals
from maed_unfold.nr.carrier import Carrier
from maed_unfold.nr.grant import Grant, as_sionna_sends, segment
from maed_unfold.nr.mcs import block_size, scheme

# What a config cannot say, and how an attribute that asks for it may be spelled.
_ONLY_IN_GRANTS = {
    "Transform precoding": r"transform_?precod",
    "Control information on PUSCH (UCI)": r"(^|_)(uci|csi\d?|ack)(_|$)|control_?info|beta_?offset",
    "The phase-tracking reference signal (PT-RS)": r"pt_?rs|phase_?track",
    "Frequency hopping": r"hop",
    "Limited-buffer rate matching (LBRM)": r"lbrm|limited_?buffer",
}
_OFF = (None, False, "neither", "none", "disabled", "off")
UNCODED: Any = dict.fromkeys(
    ("bits_per_symbol", "coded_bits", "size", "code_blocks", "base_graph"), 0
)
_OF_THE_SEQUENCE = ("dmrs_symbols", "dmrs_type", "dmrs_id", "dmrs_scid", "precoded")
_MOST_ELEMENTS = 156  # of a resource block that count towards a block's size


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


def placed(config: Any) -> Grant:
    """Return a config's allocation and DMRS, as a grant that has no code yet."""
    if not all(hasattr(config, part) for part in ("carrier", "dmrs", "tb", "check_config")):
        raise InputError(f"Expected Sionna's PUSCHConfig, not {type(config).__name__}.")
    carrier, dmrs, block = config.carrier, config.dmrs, config.tb
    # Sionna has no such settings, but silently takes any attribute that is assigned.
    _refuse_assigned("frequency_hopping", config.frequency_hopping)
    for part in (config, carrier, dmrs, block):
        for name, value in vars(part).items():
            _refuse_assigned(name.lstrip("_"), value)
    config.check_config()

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
    first_symbol, symbol_count = config.symbol_allocation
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
        **UNCODED,
    )


def coded(
    grant: Grant,
    order: int,
    rate: float | None,
    *,
    overhead: int = 0,
    size: int | None = None,
    base_graph: int | None = None,
) -> Grant:
    """Give a placed grant its modulation and its code (TS 38.214 §6.1.4).

    Args:
        grant: As from `placed`.
        order: The bits in a symbol.
        rate: The target code rate. None is that of a reserved MCS index.
        overhead: The elements of each resource block that do not count (xOverhead).
        size: The block's bits, if they do not follow from the rate.
        base_graph: If it does not follow from the size and the rate.
    """
    if grant.precoded:
        _check_precoding(grant)
    elif order == 1:
        raise InputError("π/2-BPSK needs transform_precoding.")
    elements = sum(int(reference_signals.data_mask(hop).sum()) for hop in grant.hops)
    if not elements:
        raise InputError("Its DMRS leaves no element for data. Allocate more symbols.")
    if rate is None and (size is None or base_graph is None):
        raise InputError(
            "A reserved MCS index repeats an earlier block, and none is known. Give tb_size and "
            "base_graph, or list the first transmission."
        )
    if size is None and rate:
        unused = len(grant.dmrs_symbols) * grant.dmrs_groups * 12 // (grant.dmrs_type + 1)
        counted = min(_MOST_ELEMENTS, 12 * len(grant.symbols) - unused - overhead)
        if counted <= 0:
            raise InputError(f"An overhead of {overhead} leaves no element for data.")
        size = block_size(counted * len(grant.blocks) * grant.layers * order * rate, rate)
    code = segment(size or 0, rate or 0, base_graph)
    return replace(grant, bits_per_symbol=order, coded_bits=elements * grant.layers * order, **code)


def _read(config: Any) -> Grant:
    # Sionna would work out the code on its default device, which is the first GPU.
    grant = placed(config)
    return coded(grant, *scheme(config.tb.mcs_index, config.tb.mcs_table, False))


def _refuse_assigned(name: str, value: Any) -> None:
    for feature, spelling in _ONLY_IN_GRANTS.items():
        if re.search(spelling, name.lower()) and value not in _OFF:
            raise InputError(
                f"{feature} needs settings that a PUSCHConfig lacks, and {name} is {value!r}. "
                "Describe this user in nr.Grants."
            )


def _check_precoding(grant: Grant) -> None:
    if grant.ptrs:
        raise Unsupported("PT-RS with transform precoding is not supported.")
    if (grant.layers, grant.dmrs_type, grant.dmrs_groups) != (1, 1, 2):
        raise InputError("Transform precoding needs one layer, and a type-1 DMRS with two groups.")
    if 30**9 % len(grant.blocks) or not isinstance(grant.blocks, range):
        raise InputError(
            "Transform precoding needs adjacent resource blocks whose number has no prime factor "
            f"above 5, unlike these {len(grant.blocks)}."
        )


def _check_ports(grants: Sequence[Grant]) -> None:
    """Refuse users whose pilots coincide, for which Sionna only warns."""
    hops = [(user, hop) for user, grant in enumerate(grants) for hop in grant.hops]
    for index, (second, b) in enumerate(hops):
        for first, a in hops[:index]:
            alike = all(getattr(a, name) == getattr(b, name) for name in _OF_THE_SEQUENCE)
            in_step = a.dmrs_offset - a.blocks[0] == b.dmrs_offset - b.blocks[0]
            ports = set(a.dmrs_ports) & set(b.dmrs_ports)
            if alike and in_step and ports and not set(a.blocks).isdisjoint(b.blocks):
                raise InputError(
                    f"Users {first} and {second} overlap and both use DMRS port {min(ports)}, so "
                    "their channels cannot be told apart. Give each its own dmrs_port_set."
                )
