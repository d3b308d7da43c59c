"""Reads and checks a composed config."""

from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar, cast, get_args, get_type_hints

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigKeyError, ValidationError

from maed_unfold.errors import InputError, misspelt, unknown
from maed_unfold.files.run_record import as_plain, flatten

T = TypeVar("T")
Group = dict[str, Any]
"""A file of a config group. Its keys are the arguments of its `_target_`, which checks them."""

RUNTIME_KEYS = ("out", "device", "threads", "processes", "progress")
"""Keys that say where and how a run happens, and not what it computes."""


@dataclass(frozen=True, kw_only=True)
class CommonConfig:
    """The keys of conf/common.yaml. Each command's `Config` adds its own."""

    out: str | None
    seed: int
    device: str
    threads: int | None
    progress: bool

    def settings(self) -> dict[str, Any]:
        """Return the keys that shape the result, as plain data."""
        return {key: value for key, value in plain(self).items() if key not in RUNTIME_KEYS}


@dataclass(frozen=True, kw_only=True)
class LinkConfig:
    antennas: int | None
    users: int | None
    pilot_slots: int | None = None
    data_slots: int | None


@dataclass(frozen=True, kw_only=True)
class OneLinkConfig(CommonConfig):
    """The keys of a command that works on one link: the flat one, or else the `grid`."""

    constellation: Group
    channel: Group
    jammer: Group
    link: LinkConfig
    pilots: str
    grid: Group | None = None


def read_config(schema: type[T], config: DictConfig) -> T:
    """Check keys and types against a structured config, and return it as that dataclass."""
    structured = _structured(schema, config)
    try:
        return cast(T, OmegaConf.to_object(OmegaConf.merge(structured, config)))
    except ConfigKeyError as error:
        raise misspelt(str(error.full_key), keys_of(structured)) from error
    except ValidationError as error:
        raise _wrong_type(error, config) from error


def _structured(schema: type, config: DictConfig) -> DictConfig:
    """Return the schema, open for merging. OmegaConf makes each frozen dataclass read-only."""
    structured = OmegaConf.structured(schema)
    OmegaConf.set_readonly(structured, False)
    for key, hint in get_type_hints(schema).items():
        kind, given = (get_args(hint) or [hint])[0], config.get(key) if key in config else None
        if is_dataclass(kind) and isinstance(given, DictConfig):
            structured[key] = _structured(cast(type, kind), given)
        elif hint in (Group, Group | None) and not isinstance(given, DictConfig | None):
            raise InputError(f"{key} must hold keys and values, not {given!r}.")
    return structured


def keys_of(config: DictConfig) -> list[str]:
    return [key for key, _ in flatten(cast(dict[str, Any], OmegaConf.to_container(config)))]


def _wrong_type(error: ValidationError, config: DictConfig) -> InputError:
    owner, key = error.object_type, str(error.full_key)
    hint = get_type_hints(owner).get(str(error.key)) if is_dataclass(owner) else None
    words = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    if wanted := words.get((get_args(hint) or [hint])[0]):  # type: ignore[arg-type]
        return InputError(f"{key} must be {wanted}, not {OmegaConf.select(config, key)!r}.")
    return InputError(f"{key or 'A key'} has the wrong type: {str(error).splitlines()[0]}")


def plain(config: Any) -> Any:
    """Return dicts, lists and scalars with interpolations resolved, and infinities as text."""
    if OmegaConf.is_config(config):
        config = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    return as_plain(config)


def group_options(group: str) -> list[str]:
    """List the files of a config group, the user's own included."""
    return GlobalHydra.instance().config_loader().get_group_options(group)


def load_option(group: str, name: str) -> DictConfig:
    """Read one file of a config group, such as `jammer` and `pilot`, or `grid/jammer`."""
    if name not in group_options(group):
        raise unknown(group, name, group_options(group))
    path, sources = f"{group}/{name}", GlobalHydra.instance().config_loader().get_sources()
    file = next(source for source in sources if source.is_config(path)).load_config(path)
    if (
        isinstance(file.config, DictConfig)
        and "defaults" not in file.config
        and not file.header["package"]
    ):
        return file.config  # composing is slow, and would give the same
    return OmegaConf.select(hydra.compose(overrides=[f"+{group}={name}"]), group.replace("/", "."))
