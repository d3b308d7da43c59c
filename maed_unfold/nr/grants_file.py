"""The grants file: a carrier and each slot's grants, in YAML with the names of Sionna's configs."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

import yaml

from maed_unfold.errors import InputError, Unsupported, check_count, check_number, check_version
from maed_unfold.files.atomic import write_text
from maed_unfold.files.yaml_text import load_yaml
from maed_unfold.nr import aerial, srsran
from maed_unfold.nr import grant_keys as keys
from maed_unfold.nr.configs import read_configs
from maed_unfold.nr.grant import Grant
from maed_unfold.nr.grant_reader import GrantReader
from maed_unfold.nr.transmitter import PUSCHTransmitter
from maed_unfold.phy.waveform import Waveform

FORMAT_VERSION = 2
MAX_SLOTS = 10**6
STATIONS = ("none", "srsran", "aerial")
_TOP = (
    *("format_version", "carrier", "dmrs_reference", "defaults", "grants", "slots", "repeat"),
    *("station", "notices"),
)
_RECORDING = ("slot_number", "carrier_hz", "sample_rate_hz", "dc_position")
_LISTED = 3  # of the grants that are left out


class Stamp(NamedTuple):
    """What a station's log says of a slot, beside its grants. −1 is unknown."""

    frame_number: int = -1
    time_ns: int = -1
    cell: int = -1
    offset: int = -1
    """Its first sample in srsRAN's dump."""
    length: int = -1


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
        station: `srsran` or `aerial` if they come from such a log, and else `none`.
        stamps: For each listed slot, its frame's number, its time and its place in the dump.
        notices: Sentences on what was left out or assumed.
    """

    def __init__(self, settings: Mapping[str, Any]) -> None:
        if isinstance(settings, Mapping) and "format_version" in settings:
            version = keys.whole("format_version", settings["format_version"])
            check_version("It", version, FORMAT_VERSION)
        self.settings = top = keys.section("the top level", settings, _TOP)
        carrier = keys.section("carrier", top.get("carrier"), keys.CARRIER + _RECORDING)
        keys.require("carrier", carrier, "subcarrier_spacing", "n_size_grid")
        self.carrier_hz, self.sample_rate_hz = (
            check_number(key, carrier[key], 1e5, 1e12) if key in carrier else None
            for key in ("carrier_hz", "sample_rate_hz")
        )
        if ("grants" in top) == ("slots" in top):
            raise InputError("Give either `grants`, the same in every slot, or a list of `slots`.")
        listed = keys.items("slots", top.get("slots", [{"grants": top.get("grants")}]))
        check_count("The number of slots", len(listed), 0, MAX_SLOTS)
        if not isinstance(repeat := top.get("repeat", "grants" in top), bool):
            raise InputError(f"repeat must be true or false, not {repeat!r}.")
        self.slots = None if repeat else len(listed)
        self.station = keys.choice("station", top.get("station"), STATIONS)
        self.notices = [str(each) for each in keys.items("notices", top.get("notices", ()))]

        reader = GrantReader(carrier, top.get("defaults", {}))
        self._pattern: list[tuple[list[tuple[Grant, ...]], int]] = []  # for even and odd slots
        self.stamps: list[Stamp] = []
        self._numbered, left_out = False, list[str]()
        number = keys.whole("slot_number", carrier.get("slot_number", 0))
        for index, entry in enumerate(listed):
            place = f"Slot {index}: " * ("slots" in top)
            try:
                slot = keys.section("a slot", entry, ("slot_number", "grants", *Stamp._fields))
                self._numbered |= "slot_number" in slot
                number = keys.whole("slot_number", slot.get("slot_number", number))
                both, refused = self._read(reader, slot.get("grants", []))
                known = {key: keys.whole(key, slot[key]) for key in Stamp._fields if key in slot}
                for key, value in known.items():
                    check_count(key, value, 0, 2**63 - 1)
            except InputError as error:
                raise InputError(f"{place}{error}") from error
            self._pattern.append((both, number))
            self.stamps.append(Stamp(**known))
            left_out += [place + reason for reason in refused]
            number += 1
        used = [both[0] for both, _ in self._pattern if both[0]]
        if not used:
            raise InputError(left_out[0] if left_out else "No slot has a grant.")
        if left_out:
            self.notices.append(
                f"Left out {len(left_out)} grant(s), whose signals count as interference where "
                f"they overlap others. {' '.join(left_out[:_LISTED])}"
            )
        self._sample, self._carrier = used[0], reader.carrier
        self.subcarriers, self.symbols = self._carrier.subcarriers, self._carrier.symbols

    def _read(self, reader: GrantReader, entries: Any) -> tuple[list[tuple[Grant, ...]], list[str]]:
        """Return a slot's grants if its number is even and if it is odd, and why any are left out.

        A mistake in a file that a user wrote is an error. One in a station's log costs that grant.
        """
        reference = str(self.settings.get("dmrs_reference", "standard")).strip().lower()
        even: tuple[Grant, ...] = ()
        odd, refused = even, []
        for index, entry in enumerate(keys.items("grants", entries)):
            user = reader.merged(f"grant {index}", entry)
            scheme = [] if "modulation" in user["tb"] else ["mcs_index"]
            keys.require(f"Grant {index}", user | user["tb"], "n_rnti", *scheme)
            try:
                first = reader.read(user, False)
                second = reader.read(user, True) if "second_hop_start" in user else first
                more = read_configs([*even, first], reference)
                same = odd is even and second is first
                even, odd = more, more if same else read_configs([*odd, second], reference)
            except InputError as error:
                if self.station == "none" and not isinstance(error, Unsupported):
                    raise InputError(f"Grant {index}: {error}") from error
                refused.append(f"Grant {index}: {error}")
        return [even, odd], refused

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

        def values(config: Any, names: tuple[str, ...]) -> dict[str, Any]:
            plain = json.dumps({key: getattr(config, key) for key in names}, default=int)
            return {key: v for key, v in json.loads(plain).items() if v not in (None, [])}

        users = [
            values(config, keys.USER)
            | {name: values(getattr(config, name), own) for name, own in keys.SIONNAS.items()}
            for config in configs
        ]
        shared = _shared(users) if len(users) > 1 else {}
        carrier = values(configs[0].carrier, (*keys.CARRIER, "slot_number"))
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
        both, number = self._pattern[place]
        number += 0 if self._numbered else rounds * len(self._pattern)
        return both[number % 2], number % self._carrier.slots_per_frame

    def waveform(
        self, index: int = 0, sample_rate_hz: float | None = None, carrier_hz: float | None = None
    ) -> Waveform:
        """Return one slot's waveform. A slot without grants borrows the pilots of another.

        At a rate where NR's prefixes are not whole samples, it has the usual rate instead.

        Args:
            index: The slot's place in the recording, from 0.
            sample_rate_hz: Used if the grants give none.
            carrier_hz: Used if the grants give none.
        """
        grants, number = self.slot(index)
        size = self._carrier.fft_size(self.sample_rate_hz or sample_rate_hz)
        return PUSCHTransmitter(grants or self._sample).waveform(
            number, fft_size=size, carrier_hz=self.carrier_hz or carrier_hz or 0
        )


def read_grants(path: str | os.PathLike[str]) -> Grants:
    """Read a grants file, or what a base station recorded of its grants.

    Args:
        path: A YAML or JSON file, srsRAN's log, or Aerial's `fapi` table as Parquet.
    """
    try:
        file = Path(path).expanduser()
        if aerial.is_table(file):
            return Grants(aerial.read_fapi(file))
        if srsran.is_log(file):
            return Grants(srsran.read_log(file))
        return Grants(load_yaml(file.read_bytes(), identifiers=True))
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
