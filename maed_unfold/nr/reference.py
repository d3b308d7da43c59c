"""The users of the reference link, on which the docs' figures are measured."""

from dataclasses import replace
from typing import Any

from maed_unfold.errors import InputError, check_count, import_extra
from maed_unfold.nr.configs import coded, placed
from maed_unfold.nr.mcs import scheme

# The least DMRS that parts this many users: its type, its length and the ports, ordered so that
# users share a group of subcarriers only when they must.
_DMRS = {
    4: (1, 1, (0, 2, 1, 3)),
    8: (1, 2, (0, 2, 1, 3, 4, 6, 5, 7)),
    12: (2, 2, (0, 2, 4, 1, 3, 5, 6, 8, 10, 7, 9, 11)),
}


def reference_configs(
    users: int = 4,
    mcs: int = 14,
    resource_blocks: int = 24,
    mcs_table: int = 1,
    *,
    layers: int = 1,
    transform_precoding: bool = False,
) -> list[Any]:
    """Return Sionna's `PUSCHConfig` for users that each fill a slot at 30 kHz.

    Up to four layers in all have a type-1 DMRS in symbols 2 and 11. Up to eight have it in pairs of
    symbols, and up to twelve have type 2 in pairs.

    Args:
        users: 1 to 12. Their radio network temporary identifiers (RNTIs) count from 1.
        mcs: The index of the modulation and coding scheme. 14 is 16-QAM at rate 0.54.
        resource_blocks: The width of the carrier, in blocks of 12 subcarriers.
        mcs_table: 1 (up to 64-QAM), 2 (up to 256-QAM) or 3 (low rates).
        layers: Each user's, 1 to 4.
        transform_precoding: Whether the users spread their symbols with a DFT. Sionna's configs
            cannot say so, and the result then holds grants of our own.
    """
    streams = check_count("users", users, 1, max(_DMRS)) * check_count("layers", layers, 1, 4)
    check_count("users times layers", streams, 1, max(_DMRS))
    check_count("resource_blocks", resource_blocks, 1, 275)
    check_count("mcs_table", mcs_table, 1, 3)
    if check_count("mcs", mcs, 0, 28) == 28 and mcs_table == 2:
        raise InputError("MCS table 2 ends at index 27.")
    nr = import_extra("sionna.phy.nr", "sionna")
    kind, length, ports = next(dmrs for most, dmrs in _DMRS.items() if streams <= most)
    ports = ports if layers == 1 else tuple(sorted(ports))
    configs = [
        nr.PUSCHConfig(
            nr.CarrierConfig(subcarrier_spacing=30, n_size_grid=resource_blocks),
            nr.PUSCHDMRSConfig(
                config_type=kind,
                length=length,
                additional_position=1,
                num_cdm_groups_without_data=kind + 1,
                dmrs_port_set=list(ports[user * layers : (user + 1) * layers]),
            ),
            nr.TBConfig(mcs_index=mcs, mcs_table=mcs_table),
            n_rnti=user + 1,
            num_layers=layers,
            num_antenna_ports=layers + (layers == 3),
            precoding="codebook" if layers == 3 else "non-codebook",
        )
        for user in range(users)
    ]
    if not transform_precoding:
        return configs
    code = scheme(mcs, mcs_table, True)
    return [coded(replace(placed(config), precoded=True), *code) for config in configs]
