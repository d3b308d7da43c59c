"""Two Hydra plugins, which read config files as Windows and editors save them."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import DictConfig, OmegaConf

from maed_unfold.errors import InputError
from maed_unfold.files.yaml_text import decode, load_yaml
from maed_unfold.moved import with_new_paths
from maed_unfold.resources import shipped_folder

_NAMED_GROUPS = ("receiver", "jammer", "channel", "grid")
_OWN_PACKAGES = ("", "hydra", "loss", "optimizer", "scheduler", "callbacks", "logger")
_PACKAGE_LINE = re.compile(r"^\s*#\s*@package\s+(\S+)", re.MULTILINE)


class TolerantSource(ConfigSource):
    """Hydra's own source overlooks a `# @package` line after a byte-order mark or a comment."""

    @staticmethod
    def scheme() -> str:
        return "maed-unfold"

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = sorted(Path(self.path, config_path).iterdir())
        groups = [entry.name for entry in entries if entry.is_dir()]
        configs = [entry.stem for entry in entries if entry.suffix == ".yaml"]
        kinds = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs, None: groups + configs}
        return kinds[results_filter]

    def load_config(self, config_path: str) -> ConfigResult:
        path = self._file(config_path)
        if not path.is_file():
            raise ConfigLoadError(f"Config not found : {path}")
        try:
            content = path.read_bytes()
            if not isinstance(keys := load_yaml(content), dict | None):
                raise InputError("It must hold lines of the form 'key: value'.")
        except (InputError, OSError) as error:
            raise InputError(f"Cannot read {path}. {error}") from error
        text, config = decode(content), DictConfig(with_new_paths(keys or {}))
        group = config_path.partition("/")[0] if "/" in config_path else ""
        # Results and checkpoints refer to a receiver, jammer or channel by this name.
        if "_target_" in config and group in _NAMED_GROUPS:
            config.setdefault("name", path.stem)
        header = {"package": _package(text, config, group, path)}
        return ConfigResult(self.provider, self.full_path(), config, header)

    def _file(self, config_path: str) -> Path:
        return Path(self.path, config_path.removesuffix(".yaml") + ".yaml")


class ConfigFolders(SearchPathPlugin):
    """Puts the shipped folder and the user's on Hydra's search path, under the source above."""

    folders: ClassVar[list[tuple[str, Path]]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for provider, folder in self.folders:
            search_path.append(provider, f"{TolerantSource.scheme()}://{folder}")


@contextmanager
def initialised(command: str, main: Path, users: list[Path]) -> Iterator[Any]:
    """Yield Hydra, set up to find the config files in the folder `main` and in the `users`'."""
    ConfigFolders.folders = [("main", main), *(("command-line", folder) for folder in users)]
    for plugin in (TolerantSource, ConfigFolders):
        Plugins.instance().register(plugin)
    started = time.strftime("%Y%m%d-%H%M%S")
    resolvers: dict[str, Any] = {
        "unless_set": lambda other, default: default if other is None else None,
        "or_new_folder": lambda out: out or f"outputs/sweep-{started}",
    }
    for name, resolver in resolvers.items():
        OmegaConf.register_new_resolver(name, resolver, replace=True)
    try:
        with hydra.initialize(config_path=None, job_name=command, version_base="1.3"):
            yield GlobalHydra.instance().hydra
    finally:
        ConfigFolders.folders = []


def _package(text: str, config: DictConfig, group: str, path: Path) -> str | None:
    """Return where a file's keys go. Refuse a file whose keys would silently do nothing."""
    if group == "experiment" and (not config or not config.get("experiment", True)):
        raise InputError(f"{path} is empty. An experiment needs at least `experiment:` and a key.")
    if line := _PACKAGE_LINE.search(text):
        return line[1]
    if (group == "experiment" and "experiment" in config) or group == "recipe":
        raise InputError(f"{path} must begin with the line '# @package _global_'.")
    is_users_own = group not in _OWN_PACKAGES and not (shipped_folder("conf") / group).is_dir()
    return "_global_" if is_users_own else None
