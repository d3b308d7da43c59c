"""Reads the log of srsRAN Project's base station into the settings of a grants file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from maed_unfold.errors import InputError, Unsupported
from maed_unfold.files.times import nanoseconds

_HEAD = re.compile(r"\[\s*(\d{1,4})\.(\d{1,3})\]\s*(PUSCH|RX_SYMBOL):")
_TIME = re.compile(r"\s*(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{1,9})")
_FIELD = re.compile(r"(?<!\S)(\w{1,32})=((?:\w+=)?[\[{(][^=]*[\]})]|\S*)")
_LONGEST_LINE = 2**13
# A slot's label returns every 10.24 s, so lines further apart than this are of different slots.
_SAME_SLOT_NS = 2 * 10**9
# Early versions log the length of the whole circular buffer, which limits nothing, as `lbrm`.
_WHOLE_BUFFER = 3168
# The carriers of TS 38.104 Table 5.3.2-1 that only a spacing of 30 kHz has.
_AT_30_KHZ = (11, 24, 38, 51, 65, 78, 92, 119, 162, 189, 217, 245, 273)


@dataclass
class _Entry:
    kind: str
    label: tuple[int, int]  # the frame's number, and the slot's
    time_ns: int | None
    line: int
    fields: dict[str, str] = field(default_factory=dict)

    def number(self, key: str) -> int:
        return _numbers(self.fields[key])[0]


def is_log(path: Path) -> bool:
    """Tell a log from a grants file, by its name or else by its first lines."""
    if path.suffix.lower() in (".log", ".yaml", ".yml", ".json"):
        return path.suffix.lower() == ".log"
    with path.open("rb") as file:
        return bool(re.search(rb"T\d\d:\d\d:\d\d\.\d+ \[|(PUSCH|RX_SYMBOL):", file.read(2**16)))


def read_log(path: Path) -> dict[str, Any]:
    """Pair each PUSCH with its slot in the dump. A slot that the dump lacks has no offset."""
    slots: list[dict[str, Any]] = []
    by_label: dict[tuple[int, int], list[dict[str, Any]]] = defaultdict(list)
    notes: dict[str, list[int]] = defaultdict(list)
    widest, sectors, dc, extended, verbose = 0, set(), set(), False, False
    for entry in _entries(path):
        slot = _slot_of(entry, by_label[entry.label], slots)
        try:
            if entry.kind == "RX_SYMBOL":
                slot |= {"offset": entry.number("offset"), "length": entry.number("size")}
                sectors.add(entry.fields.get("sector"))
                continue
            verbose |= "dmrs_mask" in entry.fields
            slot["grants"].append(_grant(entry.fields))
            widest = max(widest, *_numbers(entry.fields["bwp"]))
            dc |= set(_numbers(entry.fields.get("dc_position", "")))
            extended |= entry.fields.get("cp") == "extended"
        except Unsupported as error:
            notes[str(error)].append(entry.line)
        except (LookupError, ValueError):
            notes["it is cut off, or has a form that is not known"].append(entry.line)
    if not verbose:
        raise InputError("It holds no PUSCH entry with its DMRS. Log with `phy_level: debug`.")
    if len(sectors) > 1:
        raise InputError("It is of several sectors, whose PUSCH entries cannot be told apart.")
    notices = [
        f"Left out {len(lines)} entries of the log, from line {lines[0]} on: {reason}."
        for reason, lines in notes.items()
    ]
    if not widest:
        raise InputError(notices[0] if notices else "No PUSCH entry has a bandwidth part.")
    blocks = _carrier_blocks(slots, widest, 12 if extended else 14)
    highest = max(slot["slot_number"] for slot in slots)
    spacing = 15 << (highest // 10).bit_length()
    spacing = 60 if extended else 30 if spacing == 15 and blocks in _AT_30_KHZ else spacing
    carrier: dict[str, Any] = {"subcarrier_spacing": spacing, "n_size_grid": blocks}
    carrier |= {"cyclic_prefix": "extended"} if extended else {}
    if dc := {place for place in dc if place < 12 * blocks}:
        carrier["dc_position"] = sorted(dc)
    return {"station": "srsran", "notices": notices, "carrier": carrier, "slots": slots}


def _entries(path: Path) -> Iterator[_Entry]:
    """Yield each entry with its indented lines. A last line without an end may be cut off."""
    entry = None
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
            head, text = _HEAD.search(line), line
            if head or not re.match(r"\s*$|\s*\w+(\[sel\])?=", line):
                yield from filter(None, [entry])
                entry = None
            if head:
                label, time = (int(head[1]), int(head[2])), _TIME.match(line)
                time_ns = nanoseconds(time[1]) if time else None
                entry, text = _Entry(head[3], label, time_ns, number), line[head.end() :]
            if entry:
                whole = text if line.endswith("\n") else re.sub(r"\d+$", "", text)
                pairs = _FIELD.findall(whole) if head else [whole.strip().partition("=")[::2]]
                entry.fields |= {key: value for key, value in pairs if value}
    yield from filter(None, [entry])


def _slot_of(entry: _Entry, alike: list[dict[str, Any]], slots: list[dict[str, Any]]) -> Any:
    """Return the slot that an entry belongs to, which may be a new one."""
    if alike:
        last = alike[-1]
        if entry.time_ns is None or "time_ns" not in last:  # then it is one of the latest slots
            near = any(last is each for each in slots[-20:])
        else:
            near = abs(entry.time_ns - last["time_ns"]) < _SAME_SLOT_NS
        if near and not (entry.kind == "RX_SYMBOL" and "offset" in last):
            return last
    slot: dict[str, Any] = {"frame_number": entry.label[0], "slot_number": entry.label[1]}
    slot |= {} if entry.time_ns is None else {"time_ns": entry.time_ns}
    slots.append(slot | {"grants": []})
    alike[:] = slots[-1:]
    return slots[-1]


def _carrier_blocks(slots: list[dict[str, Any]], widest: int, symbols: int) -> int:
    """Return the narrowest carrier that holds the bandwidth parts, and divides a dumped slot."""
    lengths = [slot["length"] for slot in slots if "length" in slot]
    usual = max(set(lengths), key=lengths.count, default=0)
    for blocks in range(widest, 276):
        if usual % (12 * symbols * blocks) == 0:
            return blocks
    raise InputError(f"Its slots of {usual} samples fit no carrier of {widest} resource blocks.")


def _grant(fields: dict[str, str]) -> dict[str, Any]:
    def number(key: str) -> int:
        return _numbers(fields[key])[0]

    if "rv" not in fields and "dmrs_mask" in fields and "nof_layers" in fields:
        raise Unsupported("control information without a transport block is not supported")
    first, (start, stop) = number("bwp"), _numbers(fields["symb"])
    grant: dict[str, Any] = {
        "n_rnti": int(fields["rnti"], 16),
        "symbol_allocation": [start, stop - start],
        "num_layers": number("nof_layers"),
        "redundancy_version": number("rv"),
        "tb_size": 8 * number("tbs"),
        "base_graph": number("bg"),
        "harq_process": number("h_id") if "h_id" in fields else 0,
        "new_data": _is_true(fields["new_data"]),
        "tb": {
            "modulation": fields["mod"],
            "code_rate": float(fields["tcr"]),
            "n_id": number("n_id"),
        },
        "dmrs": {"symbols": _set_bits(fields["dmrs_mask"])},
    }
    if re.fullmatch(r"\[\d+, ?\d+\)", fields["prb"]):
        low, high = _numbers(fields["prb"])
        grant |= {"n_start_bwp": first + low, "n_size_bwp": high - low}
    else:
        grant["resource_blocks"] = [first + block for block in _set_bits(fields["prb"])]
    if "n_rs_id" in fields:
        grant["transform_precoding"], grant["dmrs"]["n_id"] = True, number("n_rs_id")
    else:
        grant["dmrs"] |= {
            "n_id": number("n_scr_id"),
            "n_scid": int(_is_true(fields["n_scid"])),
            "num_cdm_groups_without_data": number("n_cdm_g_wd"),
            "config_type": number("dmrs_type"),
        }
    if "tbs_lbrm" in fields or number("lbrm") != _WHOLE_BUFFER:
        size = number("tbs_lbrm" if "tbs_lbrm" in fields else "lbrm")
        # No block is larger than a true limit.
        grant["tb"]["lbrm_size"] = 8 * size * (size >= number("tbs"))
    if "crc" in fields:
        grant["station_crc"] = fields["crc"] == "OK"
    return grant | _control(fields)


def _control(fields: dict[str, str]) -> dict[str, Any]:
    uci: dict[str, Any] = {k: int(fields.get(f"o{k}", 0)) for k in ("ack", "csi1", "csi2")}
    if "csi2" in fields:  # its size follows from part 1, and the log shows its bits
        uci["csi2"] = len(re.findall(r"\d", fields["csi2"]))
    elif _numbers(fields.get("part2", "")) and fields.get("csi1", "2").strip("[]")[:1] == "2":
        raise Unsupported("the size of its CSI part 2 is not known, as the station lost part 1")
    if not any(uci.values()):
        return {}
    betas = [float(each) for each in fields["betas"].strip("[]").split(",")]
    return {"uci": uci | {"betas": betas, "alpha": float(fields["alpha"])}}


def _numbers(text: str) -> list[int]:
    return [int(each) for each in re.findall(r"\d{1,18}", text)]


def _set_bits(text: str) -> list[int]:
    """Read `{2, 7, 11}`, or `00100001000100` from its left."""
    if re.fullmatch(r"[01]+", text):
        return [place for place, bit in enumerate(text) if bit == "1"]
    if not re.fullmatch(r"\{[\d, ]*\}", text):
        raise ValueError(text)
    return _numbers(text)


def _is_true(text: str) -> bool:
    return {"true": True, "1": True, "false": False, "0": False}[text]
