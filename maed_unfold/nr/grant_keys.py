"""The keys of a grants file, and the checks that their values share."""

import re
from collections.abc import Mapping
from typing import Any

from maed_unfold.errors import InputError, check_count, unknown
from maed_unfold.nr.grant import CONTROL

# These have the names of Sionna's configs.
CARRIER = ("subcarrier_spacing", "n_size_grid", "n_start_grid", "n_cell_id", "cyclic_prefix")
USER = ("n_rnti", "n_start_bwp", "n_size_bwp", "mapping_type", "symbol_allocation", "num_layers")
SIONNAS = {
    "dmrs": (
        *("config_type", "length", "type_a_position", "additional_position"),
        *("num_cdm_groups_without_data", "dmrs_port_set", "n_id", "n_scid"),
    ),
    "tb": ("mcs_index", "mcs_table", "n_id"),
}
PARTS = {
    "dmrs": (*SIONNAS["dmrs"], "symbols", "hopping"),
    "tb": (*SIONNAS["tb"], "modulation", "code_rate", "pi2_bpsk", "overhead", "lbrm_size"),
    "uci": (*CONTROL, "betas", "alpha"),
    "ptrs": ("time_density", "frequency_density", "re_offset", "ports", "power_db"),
}
HARQ = ("harq_process", "new_data", "station_crc")
OURS = (
    *("redundancy_version", "tb_size", "base_graph", "transform_precoding", "resource_blocks"),
    *("frequency_hopping", "second_hop_start", *HARQ),
)
# A precoder is part of the channel, so a receiver has no use for these.
IGNORED = ("num_antenna_ports", "precoding", "tpmi")
OFF = (None, False, "neither", "none", "disabled", "off")
_WORDS = {"mapping_type": str.upper, "cyclic_prefix": str.lower}
# Other spellings of features. A key that switches one off says nothing new.
_FEATURES = (
    r"transform_?precod|dft_?s|(^|_)(uci|csi\d?|ack)(_|$)|control_?info|beta_?offset"
    r"|pt_?rs|phase_?track|hop|lbrm|limited_?buffer"
)


def user(name: str, given: Any) -> dict[str, Any]:
    """Return a grant's settings, with a section for each part."""
    own = section(name, given, (*USER, *PARTS, *OURS, *IGNORED))
    parts: Any = {part: {} if own.get(part) in OFF else own[part] for part in PARTS}
    return own | {part: section(f"{name}'s {part}", parts[part], PARTS[part]) for part in PARTS}


def flag(name: str, value: Any) -> bool:
    if value not in (True, *OFF[1:]):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value not in OFF


def choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    """Return one of `choices`, in any case and with any dashes. The first is the one for off."""
    bare = {re.sub(r"[\W_]", "", each): each for each in choices}
    word = choices[0] if value in OFF else re.sub(r"[\W_]", "", str(value).lower())
    if word not in bare:
        raise unknown(name, value, choices)
    return bare[word]


def numbers(name: str, given: Any, low: int, high: int) -> list[int]:
    """Return a list of different whole numbers, at least one."""
    values = [check_count(name, whole(name, each), low, high) for each in items(name, given)]
    if not values or len(set(values)) < len(values):
        raise InputError(f"{name} must list different numbers, and at least one, not {values}.")
    return values


def section(name: str, given: Any, keys: tuple[str, ...]) -> dict[str, Any]:
    """Return a section's settings, without those left empty."""
    if not isinstance(given, Mapping):
        found = "nothing" if given is None else repr(given)[:60]
        raise InputError(f"Expected `key: value` pairs in {name}, and found {found}.")
    for key, value in given.items():
        if key not in keys and not _is_off(str(key), value):
            homes = [part for part, known in PARTS.items() if key in known]
            if homes and "n_rnti" in keys:
                raise InputError(f"In {name}, {key} belongs under `{'` or `'.join(homes)}`.")
            raise unknown(f"key in {name}:", key, keys)
    return {key: value for key, value in given.items() if key in keys and value is not None}


def require(name: str, settings: dict[str, Any], *keys: str) -> None:
    if missing := [key for key in keys if key not in settings]:
        raise InputError(f"{name} needs {' and '.join(missing)}.")


def items(name: str, given: Any) -> list[Any]:
    if not isinstance(given, list | tuple):
        raise InputError(f"{name} must be a list, with a dash before each entry.")
    return list(given)


def typed(settings: dict[str, Any]) -> dict[str, Any]:
    """All but two of Sionna's settings are whole numbers, or lists of them."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        if key in _WORDS:
            found[key] = _WORDS[key](str(value).strip())
        elif isinstance(value, list | tuple):
            found[key] = [whole(key, each) for each in value]
        elif key == "symbol_allocation":
            raise InputError(f"{key} must be [first symbol, number of symbols], not {value!r}.")
        else:
            found[key] = whole(key, value)
    return found


def whole(name: str, value: Any) -> int:
    if isinstance(value, str) and re.fullmatch(r"\s*\d*[a-fA-F][\da-fA-F]*\s*", value):
        raise InputError(f"{name} is {value}. If that is hexadecimal, write 0x{value.strip()}.")
    if isinstance(value, str) and re.fullmatch(r"\s*(\d+|0[xX][\da-fA-F]+)\s*", value):
        value = int(value, 16 if "x" in value.lower() else 10)
    return check_count(
        name, int(value) if isinstance(value, float) and value.is_integer() else value, 0
    )


def _is_off(key: str, value: Any) -> bool:
    return value in OFF and bool(re.search(_FEATURES, key.lower().replace("-", "_")))
