"""Builds a grant from its entry in a grants file."""

import re
from dataclasses import replace
from typing import Any

from maed_unfold.errors import InputError, Unsupported, check_count, check_number, import_extra
from maed_unfold.nr import grant_keys as keys
from maed_unfold.nr.carrier import Carrier
from maed_unfold.nr.configs import UNCODED, coded, placed
from maed_unfold.nr.control_codes import LONGEST
from maed_unfold.nr.dmrs import PTRS_SUBCARRIERS
from maed_unfold.nr.grant import CONTROL, PTRS, Control, Grant, as_blocks, with_versions
from maed_unfold.nr.mcs import LARGEST_BLOCK, MODULATIONS, scheme
from maed_unfold.nr.transport import buffer_length, transport_code

Entry = dict[str, Any]


class GrantReader:
    """Reads entries in the order of their slots, since a retransmission keeps its first code.

    Sionna's configs check an allocation and find its DMRS, unless the entry lists those symbols.
    """

    def __init__(self, carrier: Entry, defaults: Any) -> None:
        self.nr = import_extra("sionna.phy.nr", "sionna")
        settings = {key: carrier[key] for key in keys.CARRIER if key in carrier}
        try:
            self.config = config = self.nr.CarrierConfig(**keys.typed(settings))
        except ValueError as error:
            unit = " (in kHz)" * ("spacing" in str(error))
            raise InputError(f"carrier: {str(error).rstrip('.')}{unit}.") from error
        sizes = config.subcarrier_spacing, config.n_size_grid, config.n_start_grid
        spacing, blocks, first = map(int, sizes)
        dc = carrier.get("dc_position", [])
        dc = dc if isinstance(dc, list | tuple) else [dc]
        dc = sorted(keys.numbers("dc_position", dc, 0, 12 * blocks - 1)) if dc else ()
        self.carrier = Carrier(spacing, blocks, first, config.num_symbols_per_slot, tuple(dc))
        self.defaults = keys.user("defaults", defaults)
        self.known: dict[str, Grant] = {}
        self.graphs: dict[tuple[int, int], int] = {}  # of the latest block of an RNTI and a size
        self.latest: dict[tuple[int, int], Grant] = {}  # of an RNTI and a process

    def merged(self, name: str, entry: Any) -> Entry:
        """Check an entry's keys, and lay it over the defaults."""
        own = keys.user(name, entry)
        return self.defaults | own | {part: self.defaults[part] | own[part] for part in keys.PARTS}

    def read(self, user: Entry, odd_slot: bool) -> Grant:
        """Return the grant of a `merged` entry. Hopping between slots moves it in the odd ones."""
        harq, user = _harq(user), {key: v for key, v in user.items() if key not in keys.HARQ}
        rnti = keys.whole("n_rnti", user["n_rnti"])
        before = self.latest.get((rnti, harq["process"]))
        if _modulation(user)[1] is None and before and not harq["new_data"]:
            user, harq["new_data"] = {"tb_size": before.size} | user, False
        if "tb_size" in user and not harq["new_data"]:
            block = rnti, keys.whole("tb_size", user["tb_size"])
            graph = before.base_graph if before and before.size == block[1] else None
            user = {"base_graph": graph or self.graphs.get(block)} | user
        if (key := repr((user, odd_slot and "second_hop_start" in user))) not in self.known:
            try:
                self.known[key] = self._grant(user, odd_slot)
            except (ValueError, TypeError) as error:
                kind = Unsupported if isinstance(error, Unsupported) else InputError
                raise kind(str(error)) from error
        grant = self.known[key]
        self.graphs[rnti, grant.size], self.latest[rnti, harq["process"]] = grant.base_graph, grant
        usual = all(getattr(grant, name) == value for name, value in harq.items())
        return grant if usual else replace(grant, **harq)

    def _grant(self, user: Entry, odd_slot: bool) -> Grant:
        grant = self._listed(user) if "symbols" in user["dmrs"] else self._configured(user)
        if "resource_blocks" in user:
            grant = self._moved(
                grant, keys.numbers("resource_blocks", user["resource_blocks"], 0, 2473)
            )
        grant = replace(
            self._hopping(grant, user, odd_slot),
            precoded=keys.flag("transform_precoding", user.get("transform_precoding", False)),
            dmrs_hopping=keys.choice(
                "hopping", user["dmrs"].get("hopping"), ("neither", "group", "sequence")
            ),
            buffer_size=_count(user["tb"], "lbrm_size", 0, 0, 8 * LARGEST_BLOCK),
            ptrs=_ptrs(user["ptrs"], grant),
            control=_control(user["uci"]),
        )
        if user.get("tb_size") == 0:
            raise Unsupported("Control information without a transport block is not supported.")
        grant = coded(
            grant,
            *_modulation(user),
            overhead=_count(user["tb"], "overhead", 0, 0, 18),
            size=_count(user, "tb_size", None, 24, LARGEST_BLOCK),
            base_graph=_count(user, "base_graph", None, 1, 2),
        )
        if (buffer_length(grant) or LARGEST_BLOCK) < grant.code_block_bits:
            raise InputError(f"lbrm_size is too small for a block of {grant.size} bits.")
        (grant,) = with_versions([grant], _count(user, "redundancy_version", 0, 0, 3))
        if grant.control:
            transport_code(grant)  # it refuses what does not fit
        return grant

    def _configured(self, user: Entry) -> Grant:
        settings = keys.typed({key: user[key] for key in keys.USER if key in user})
        own = {key: value for key, value in user["dmrs"].items() if key in keys.SIONNAS["dmrs"]}
        dmrs = self.nr.PUSCHDMRSConfig(**keys.typed(own))
        block = self.nr.TBConfig(n_id=_count(user["tb"], "n_id", None, 0, 1023))
        settings.setdefault("num_layers", len(dmrs.dmrs_port_set) or 1)
        # Four precoded antenna ports are the one setting that allows any number of layers.
        config = self.nr.PUSCHConfig(
            self.config, dmrs, block, precoding="codebook", num_antenna_ports=4, **settings
        )
        return replace(placed(config), carrier=self.carrier)

    def _listed(self, user: Entry) -> Grant:
        dmrs, carrier, cell = user["dmrs"], self.carrier, int(self.config.n_cell_id)
        allocation = keys.typed(
            {"symbol_allocation": user.get("symbol_allocation", [0, carrier.symbols])}
        )["symbol_allocation"]
        if len(allocation) != 2 or sum(allocation) > carrier.symbols or not allocation[1]:
            raise InputError(f"symbol_allocation {allocation} is no part of a slot.")
        symbols = range(allocation[0], sum(allocation))
        rows = sorted(keys.numbers("The DMRS's symbols", dmrs["symbols"], symbols[0], symbols[-1]))
        paired = len(rows) % 2 == 0 and [row + 1 for row in rows[::2]] == rows[1::2]
        kind, length = (
            _count(dmrs, "config_type", 1, 1, 2),
            _count(dmrs, "length", 1 + paired, 1, 1 + paired),
        )
        groups = _count(dmrs, "num_cdm_groups_without_data", 2, 1, kind + 1)
        layers = _count(user, "num_layers", None, 1, 4)
        ports = dmrs.get("dmrs_port_set") or list(range(layers or 1))
        ports = keys.numbers("dmrs_port_set", ports, 0, 2 * (kind + 1) * length - 1)
        if len(ports) != (layers or min(len(ports), 4)) or any(
            port // 2 % (kind + 1) >= groups for port in ports
        ):
            raise InputError(f"The DMRS ports {ports} do not fit its layers, or its CDM groups.")
        grant = Grant(
            carrier=carrier,
            slot_number=0,
            blocks=range(carrier.resource_blocks),
            symbols=symbols,
            dmrs_symbols=tuple(rows),
            dmrs_type=kind,
            dmrs_length=length,
            dmrs_ports=tuple(ports),
            dmrs_groups=groups,
            dmrs_id=_count(dmrs, "n_id", cell, 0, 65535),
            dmrs_scid=_count(dmrs, "n_scid", 0, 0, 1),
            dmrs_offset=carrier.first_block,
            rnti=_count(user, "n_rnti", 0, 0, 65535),
            scrambling_id=_count(user["tb"], "n_id", cell, 0, 1023),
            **UNCODED,
        )
        start = _count(user, "n_start_bwp", carrier.first_block, 0, 2473)
        count = _count(user, "n_size_bwp", carrier.resource_blocks, 1, 275)
        return (
            grant if "resource_blocks" in user else self._moved(grant, range(start, start + count))
        )

    def _moved(self, grant: Grant, common: Any) -> Grant:
        """Put a grant on other common resource blocks."""
        first, count = self.carrier.first_block, self.carrier.resource_blocks
        if min(common) < first or max(common) >= first + count:
            raise InputError(
                f"Its resource blocks {min(common)} to {max(common)} leave the carrier, which has "
                f"{first} to {first + count - 1}."
            )
        blocks = as_blocks(sorted(block - first for block in common))
        return replace(grant, blocks=blocks, dmrs_offset=min(common))

    def _hopping(self, grant: Grant, user: Entry, odd_slot: bool) -> Grant:
        kinds = ("neither", "intra_slot", "inter_slot")
        kind = keys.choice("frequency_hopping", user.get("frequency_hopping"), kinds)
        if (kind == "neither") == ("second_hop_start" in user):
            raise InputError("Frequency hopping needs frequency_hopping and second_hop_start.")
        if kind == "neither":
            return grant
        if not isinstance(grant.blocks, range):
            raise InputError("Frequency hopping needs adjacent resource blocks.")
        start = keys.whole("second_hop_start", user["second_hop_start"])
        second = self._moved(grant, range(start, start + len(grant.blocks)))
        if kind == "inter_slot":
            return second if odd_slot else grant
        if (hop := second.blocks[0] - grant.blocks[0]) == 0 or len(grant.symbols) < 2:
            raise InputError("Hopping within a slot needs two symbols, and a hop that moves.")
        if "symbols" not in user["dmrs"]:
            grant = replace(grant, dmrs_symbols=_hopping_dmrs(grant, user))
        grant = replace(grant, hop=hop)
        if grant.dmrs_length > 1 or not all(each.dmrs_symbols for each in grant.hops):
            raise InputError("Hopping within a slot needs single DMRS symbols in both hops.")
        return grant


def _hopping_dmrs(grant: Grant, user: Entry) -> tuple[int, ...]:
    """Return the DMRS symbols of TS 38.211 Table 6.4.1.1.3-6."""
    more, half = _count(user["dmrs"], "additional_position", 0, 0, 3), len(grant.symbols) // 2
    rows = []
    for hop, first in ((grant.symbols[:half], grant.dmrs_symbols[0]), (grant.symbols[half:], 0)):
        first = max(first, hop.start)
        rows += [row for row in (first, first + 4)[: 1 + bool(more)] if row in hop]
    return tuple(rows)


def _modulation(user: Entry) -> tuple[int, float | None]:
    block = user["tb"]
    if ("mcs_index" in block) == ("modulation" in block) or (
        "code_rate" in block and "mcs_index" in block
    ):
        raise InputError("Its tb needs either mcs_index, or modulation with code_rate.")
    if "mcs_index" in block:
        return scheme(
            keys.whole("mcs_index", block["mcs_index"]),
            _count(block, "mcs_table", 1, 1, 4),
            keys.flag("transform_precoding", user.get("transform_precoding", False)),
            keys.flag("pi2_bpsk", block.get("pi2_bpsk", False)),
        )
    name = re.sub(r"^qam(\d+)", r"\1qam", str(block["modulation"]).strip().lower())
    if "1024" in name:
        raise Unsupported("1024-QAM is not supported.")
    name = keys.choice("modulation", name.replace("π", "pi"), tuple(MODULATIONS.values()))
    order = next(order for order, each in MODULATIONS.items() if each == name)
    rate = block.get("code_rate")
    return order, None if rate is None else check_number("code_rate", rate, 0.01, 0.99)


def _harq(user: Entry) -> dict[str, Any]:
    flags = {key: keys.flag(key, user[key]) if key in user else None for key in keys.HARQ[1:]}
    return {"process": _count(user, "harq_process", 0, 0, 31), **flags}


def _control(uci: Entry) -> Control | None:
    bits = tuple(_count(uci, kind, 0, 0, LONGEST) for kind in CONTROL)
    if not any(bits):
        return None
    betas = keys.items("betas", uci.get("betas", ()))
    if len(betas) != len(CONTROL):
        raise InputError("Its uci needs betas, the three offsets of ack, csi1 and csi2.")
    betas = [check_number("A beta offset", each, 0, 126) for each in betas]
    return Control(bits, tuple(betas), check_number("alpha", uci.get("alpha", 1), 0.01, 1))


def _ptrs(ptrs: Entry, grant: Grant) -> PTRS | None:
    if not ptrs:
        return None
    symbols, blocks = (
        _count(ptrs, "time_density", 1, 1, 4),
        _count(ptrs, "frequency_density", 2, 2, 4),
    )
    last = len(PTRS_SUBCARRIERS[grant.dmrs_type]) - 1
    ports = keys.numbers("The PT-RS's ports", ptrs.get("ports", grant.dmrs_ports[:1]), 0, last)
    if 3 in (symbols, blocks) or not set(ports) <= set(grant.dmrs_ports):
        raise InputError("A PT-RS has densities of 1, 2 or 4, and ports among those of the DMRS.")
    power_db = check_number("power_db", ptrs.get("power_db", 0), 0, 10)
    return PTRS(symbols, blocks, _count(ptrs, "re_offset", 0, 0, 3), tuple(ports), power_db)


def _count(section: Entry, key: str, usual: Any, low: int, high: int) -> Any:
    given = section.get(key)
    return usual if given is None else check_count(key, keys.whole(key, given), low, high)
