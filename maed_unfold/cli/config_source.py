"""Lets Hydra read config files as Windows and editors save them."""

import codecs
import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf

from maed_unfold.errors import InputError
from maed_unfold.resources import shipped_folder

_NAMED_GROUPS = ("receiver", "jammer", "channel")
_PACKAGE_LINE = re.compile(r"^\s*#\s*@package\s+(\S+)", re.MULTILINE)
# YAML reads the range -10:2:10 as a number in base 60.
_BARE_RANGE = re.compile(r"(snr_db:[ \t]+)([-+]?[\d.]+(?::[-+]?[\d.]+)+)(?=[\s,}]|$)")


class TolerantSource(FileConfigSource):
    """Hydra's own source overlooks a `# @package` line after a byte-order mark or a comment."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path) / self._normalize_file_name(config_path)
        if not path.is_file():
            raise ConfigLoadError(f"Config not found : {path}")
        text = _BARE_RANGE.sub(r"\1'\2'", _decode(path))
        config = DictConfig(_parse(text, path))
        group, _, option = config_path.partition("/")
        # Results and checkpoints refer to a receiver, jammer or channel by this name.
        if "_target_" in config and group in _NAMED_GROUPS:
            config.setdefault("name", path.stem)
        packages = _PACKAGE_LINE.findall(text)
        if option and group != "hydra" and not (shipped_folder("conf") / group).is_dir():
            # Under the name of a group of the user's own, the keys would silently do nothing.
            packages.append("_global_")
        return ConfigResult(
            config=config,
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header={"package": packages[0] if packages else None},
        )


# A submitit job registers Hydra's source again, which yields only to a class of the same name.
TolerantSource.__name__ = FileConfigSource.__name__


def install() -> None:
    Plugins.instance()  # its first use registers the source that is replaced here
    SourcesRegistry.instance().types["file"] = TolerantSource


def _parse(text: str, path: Path) -> Any:
    try:
        if not isinstance(yaml.safe_load(text), dict | None):
            raise InputError(f"{path} must hold lines of the form 'key: value'.")
        return OmegaConf.to_container(OmegaConf.create(text))
    except yaml.YAMLError as error:
        reason = " ".join(str(error).split()).replace('in "<unicode string>", ', "at ")
        raise InputError(f"{path} is not valid YAML: {reason}") from error


def _decode(path: Path) -> str:
    content = path.read_bytes()
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it again as UTF-8.") from error
    return re.sub(r"\r\n?", "\n", text)
