"""The grants file: a carrier and each slot's grants, in YAML with the names of Sionna's configs."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import yaml

from maed_unfold.errors import (
    InputError,
    check_count,
    check_number,
    check_version,
    import_extra,
    unknown,
)
from maed_unfold.files.atomic import write_text
from maed_unfold.files.yaml_text import load_yaml
from maed_unfold.nr.grant import Grant, read_configs, refuse_unsupported, segment, with_versions
from maed_unfold.nr.mcs import LARGEST_BLOCK, scheme
from maed_unfold.nr.transmitter import PUSCHTransmitter
from maed_unfold.phy.waveform import Waveform

FORMAT_VERSION = 1
_TOP = ("format_version", "carrier", "dmrs_reference", "defaults", "grants", "slots", "repeat")
_CARRIER = ("subcarrier_spacing", "n_size_grid", "n_start_grid", "n_cell_id", "cyclic_prefix")
_RECORDING = ("slot_number", "carrier_hz", "sample_rate_hz")
_USER = ("n_rnti", "n_start_bwp", "n_size_bwp", "mapping_type", "symbol_allocation", "num_layers")
_PARTS = {
    "dmrs": (
        "config_type",
        "length",
        "type_a_position",
        "additional_position",
        "num_cdm_groups_without_data",
        "dmrs_port_set",
        "n_id",
        "n_scid",
    ),
    "tb": ("mcs_index", "mcs_table", "n_id"),
}
_OURS = ("redundancy_version", "tb_size", "base_graph")
MAX_SLOTS = 10**6
# A precoder is part of the channel, so a receiver has no use for these.
_IGNORED = ("num_antenna_ports", "precoding", "tpmi")
_WORDS = {"mapping_type": str.upper, "cyclic_prefix": str.lower}


class Grants:
    """A carrier, and who sends what in each slot of a recording.

    Args:
        settings: What a grants file holds, as a dictionary.

    Attributes:
        slots: How many slots are described, or None if the description repeats for ever.
        subcarriers: The width of the carrier.
        symbols: The symbols in a slot.
        carrier_hz: The carrier frequency, if given.
        sample_rate_hz: The sample rate, if given.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        if isinstance(settings, Mapping) and "format_version" in settings:
            version = _whole("format_version", settings["format_version"])
            check_version("It", version, FORMAT_VERSION)
        self.settings = top = _section("the top level", settings, _TOP)
        carrier = _section("carrier", top.get("carrier"), _CARRIER + _RECORDING)
        _require("carrier", carrier, "subcarrier_spacing", "n_size_grid")
        self.carrier_hz, self.sample_rate_hz = (
            check_number(key, carrier[key], 1e5, 1e12) if key in carrier else None
            for key in ("carrier_hz", "sample_rate_hz")
        )
        if ("grants" in top) == ("slots" in top):
            raise InputError("Give either `grants`, the same in every slot, or a list of `slots`.")
        listed = _items("slots", top.get("slots", [{"grants": top.get("grants")}]))
        check_count("The number of slots", len(listed), 0, MAX_SLOTS)
        if not isinstance(repeat := top.get("repeat", "grants" in top), bool):
            raise InputError(f"repeat must be true or false, not {repeat!r}.")
        self.slots = None if repeat else len(listed)

        reader = _Reader(carrier, top.get("defaults", {}), top.get("dmrs_reference", "standard"))
        self._pattern: list[tuple[tuple[Grant, ...], int]] = []
        self._numbered = False
        number = _whole("slot_number", carrier.get("slot_number", 0))
        for index, entry in enumerate(listed):
            try:
                slot = _section("a slot", entry, ("slot_number", "grants"))
                self._numbered |= "slot_number" in slot
                number = _whole("slot_number", slot.get("slot_number", number))
                self._pattern.append((reader.read(slot.get("grants", [])), number))
            except InputError as error:
                raise InputError(f"Slot {index}: {error}" if "slots" in top else error) from error
            number += 1
        used = [grants for grants, _ in self._pattern if grants]
        if not used:
            raise InputError("No slot has a grant.")
        self._sample, self._carrier = used[0], used[0][0].carrier
        self.subcarriers, self.symbols = self._carrier.subcarriers, self._carrier.symbols

    @classmethod
    def from_configs(
        cls,
        configs: Any,
        *,
        dmrs_reference: str = "standard",
        carrier_hz: float | None = None,
        sample_rate_hz: float | None = None,
    ) -> Self:
        """Describe consecutive slots with the same users, starting at the configs' slot number.

        Args:
            configs: Sionna's `PUSCHConfig` for each user.
            dmrs_reference: As for `PUSCHReceiver`.
            carrier_hz: The carrier frequency.
            sample_rate_hz: The sample rate, for a recording of samples.
        """
        read_configs(configs)
        configs = configs if isinstance(configs, list | tuple) else [configs]
        if any(isinstance(config, Grant) for config in configs):
            raise InputError(
                "These are one slot's grants, as `Grants.slot` returns them. Give the whole "
                "`Grants` instead, or Sionna's PUSCHConfig for each user."
            )

        def values(config: Any, keys: tuple[str, ...]) -> dict[str, Any]:
            plain = json.dumps({key: getattr(config, key) for key in keys}, default=int)
            return {key: v for key, v in json.loads(plain).items() if v not in (None, [])}

        users = [
            values(config, _USER)
            | {name: values(getattr(config, name), _PARTS[name]) for name in _PARTS}
            for config in configs
        ]
        shared = _shared(users) if len(users) > 1 else {}
        carrier = values(configs[0].carrier, (*_CARRIER, "slot_number"))
        for key, value in (("carrier_hz", carrier_hz), ("sample_rate_hz", sample_rate_hz)):
            carrier |= {} if value is None else {key: float(value)}
        return cls(
            {
                "carrier": carrier,
                "dmrs_reference": dmrs_reference,
                "defaults": shared,
                "grants": users,
            }
        )

    def slot(self, index: int) -> tuple[tuple[Grant, ...], int]:
        """Return one slot's `configs` for `PUSCHReceiver`, empty if it has none, and its number.

        Args:
            index: The slot's place in the recording, from 0.
        """
        if self.slots is not None and check_count("index", index, 0) >= self.slots:
            raise InputError(
                f"The grants describe {self.slots} slot(s), and the recording has more. List them "
                "all, or add `repeat: true`."
            )
        rounds, place = divmod(index, len(self._pattern))
        grants, number = self._pattern[place]
        number += 0 if self._numbered else rounds * len(self._pattern)
        return grants, number % self._carrier.slots_per_frame

    def waveform(
        self, index: int = 0, sample_rate_hz: float | None = None, carrier_hz: float | None = None
    ) -> Waveform:
        """Return one slot's waveform. A slot without grants borrows the pilots of another.

        Args:
            index: The slot's place in the recording, from 0.
            sample_rate_hz: Used if the grants give none.
            carrier_hz: Used if the grants give none.
        """
        grants, number = self.slot(index)
        rate, size = self.sample_rate_hz or sample_rate_hz, None
        if rate is not None:
            size = round(exact := rate / (1e3 * self._carrier.spacing_khz))
            if abs(size - exact) > 1e-6 * exact:
                raise InputError(
                    f"A sample rate of {rate:g} Hz is no multiple of the subcarrier spacing. "
                    "Resample the recording."
                )
        return PUSCHTransmitter(grants or self._sample).waveform(
            number, fft_size=size, carrier_hz=self.carrier_hz or carrier_hz or 0
        )


def read_grants(path: str | os.PathLike[str]) -> Grants:
    """Read a grants file.

    Args:
        path: A YAML or JSON file.
    """
    try:
        return Grants(load_yaml(Path(path).expanduser().read_bytes(), identifiers=True))
    except OSError as error:
        raise InputError(f"Cannot read the grants file {path}: {error.strerror}.") from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def write_grants(path: str | os.PathLike[str], grants: Grants) -> None:
    """Write a grants file.

    Args:
        path: Where the YAML goes.
        grants: From `Grants.from_configs`, for example.
    """
    settings = {"format_version": FORMAT_VERSION, **grants.settings}
    text = yaml.dump(settings, Dumper=_Dumper, sort_keys=False)
    write_text(Path(path).expanduser(), text)


class _Dumper(yaml.SafeDumper):
    """Writes one key a line, which is safe to edit, and a list of numbers on that line."""

    def represent_sequence(self, tag: str, sequence: Any, flow_style: bool | None = None) -> Any:
        numbers = all(isinstance(each, int) for each in sequence)
        return super().represent_sequence(tag, sequence, flow_style=numbers)


class _Reader:
    """Builds grants through Sionna's configs, which check the values and know the tables."""

    def __init__(self, carrier: dict[str, Any], defaults: Any, dmrs_reference: Any) -> None:
        self.nr = import_extra("sionna.phy.nr", "sionna")
        settings = {key: carrier[key] for key in _CARRIER if key in carrier}
        try:
            self.carrier = self.nr.CarrierConfig(**_typed(settings))
        except ValueError as error:
            unit = " (in kHz)" * ("spacing" in str(error))
            raise InputError(f"carrier: {str(error).rstrip('.')}{unit}.") from error
        self.defaults = _user("defaults", defaults)
        self.dmrs_reference = str(dmrs_reference).strip().lower()
        self.known: dict[str, Grant] = {}
        self.graphs: dict[tuple[int, int], int] = {}  # of the latest block of an RNTI and a size

    def read(self, entries: Any) -> tuple[Grant, ...]:
        grants = []
        for index, entry in enumerate(_items("grants", entries)):
            own = _user(f"grant {index}", entry)
            user = self.defaults | own | {name: self.defaults[name] | own[name] for name in _PARTS}
            _require(f"Grant {index}", user | user["tb"], "n_rnti", "mcs_index")
            try:
                if "tb_size" in user:  # a retransmission keeps its first base graph
                    block = _whole("n_rnti", user["n_rnti"]), _whole("tb_size", user["tb_size"])
                    user = (
                        {"base_graph": self.graphs[block]} if block in self.graphs else {}
                    ) | user
                if (key := repr(user)) not in self.known:
                    self.known[key] = self._grant(user)
            except (ValueError, TypeError) as error:
                reason = re.sub(r"^User 0: ", "", str(error))
                raise InputError(f"Grant {index}: {reason}") from error
            grants.append(grant := self.known[key])
            self.graphs[grant.rnti, grant.size] = grant.base_graph
        return read_configs(grants, self.dmrs_reference) if grants else ()

    def _grant(self, user: dict[str, Any]) -> Grant:
        settings = _typed({key: user[key] for key in _USER if key in user})
        dmrs = self.nr.PUSCHDMRSConfig(**_typed(user["dmrs"]))
        block = self.nr.TBConfig(**_typed(user["tb"]))
        settings.setdefault("num_layers", len(dmrs.dmrs_port_set) or 1)
        # Four precoded antenna ports are the one setting that allows any number of layers.
        config = self.nr.PUSCHConfig(
            self.carrier, dmrs, block, precoding="codebook", num_antenna_ports=4, **settings
        )
        ours = _typed({key: user[key] for key in _OURS if key in user})
        (grant,) = with_versions(read_configs(config), ours.get("redundancy_version"))
        if ours.keys() & {"tb_size", "base_graph"}:
            size = check_count("tb_size", ours.get("tb_size", grant.size), 24, LARGEST_BLOCK)
            graph = (
                check_count("base_graph", ours["base_graph"], 1, 2)
                if "base_graph" in ours
                else None
            )
            grant = replace(
                grant, **segment(size, scheme(block.mcs_index, block.mcs_table)[1], graph)
            )
        return grant


def _user(name: str, given: Any) -> dict[str, Any]:
    user = _section(name, given, (*_USER, *_PARTS, *_OURS, *_IGNORED))
    return user | {
        part: _section(f"{name}'s {part}", user.get(part, {}), keys)
        for part, keys in _PARTS.items()
    }


def _section(name: str, given: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """Return a section's settings, without those left empty."""
    if not isinstance(given, Mapping):
        found = "nothing" if given is None else repr(given)[:60]
        raise InputError(f"Expected `key: value` pairs in {name}, and found {found}.")
    for key, value in given.items():
        if key not in keys and not refuse_unsupported(str(key), value):
            homes = [part for part, known in _PARTS.items() if key in known]
            if homes and "n_rnti" in keys:
                raise InputError(f"In {name}, {key} belongs under `{'` or `'.join(homes)}`.")
            raise unknown(f"key in {name}:", key, keys)
    return {key: value for key, value in given.items() if key in keys and value is not None}


def _require(name: str, settings: dict[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in settings]:
        raise InputError(f"{name} needs {' and '.join(missing)}.")


def _items(name: str, given: Any) -> list[Any]:
    if not isinstance(given, list | tuple):
        raise InputError(f"{name} must be a list, with a dash before each entry.")
    return list(given)


def _typed(settings: dict[str, Any]) -> dict[str, Any]:
    """All but two settings are whole numbers, or lists of them."""
    typed: dict[str, Any] = {}
    for key, value in settings.items():
        if key in _WORDS:
            typed[key] = _WORDS[key](str(value).strip())
        elif isinstance(value, list | tuple):
            typed[key] = [_whole(key, each) for each in value]
        elif key == "symbol_allocation":
            raise InputError(f"{key} must be [first symbol, number of symbols], not {value!r}.")
        else:
            typed[key] = _whole(key, value)
    return typed


def _whole(name: str, value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*\d*[a-fA-F][\da-fA-F]*\s*", value):
        raise InputError(f"{name} is {value}. If that is hexadecimal, write 0x{value.strip()}.")
    if isinstance(value, str) and re.fullmatch(r"\s*(\d+|0[xX][\da-fA-F]+)\s*", value):
        value = int(value, 16 if "x" in value.lower() else 10)
    return check_count(
        name, int(value) if isinstance(value, float) and value.is_integer() else value, 0
    )


def _shared(users: list[dict[str, Any]]) -> dict[str, Any]:
    """Move the settings that all users agree on out of theirs, and return them."""
    shared = {}
    for key, value in list(users[0].items()):
        if all(user.get(key) == value for user in users):
            shared[key] = value
            for user in users:
                del user[key]
        elif isinstance(value, dict):
            shared[key] = _shared([user[key] for user in users])
    return shared
