"""Starts a command under Hydra, and turns Hydra's errors into short ones."""

import itertools
import os
import re
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, MissingMandatoryValue, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from maed_unfold.cli import config_source
from maed_unfold.cli.config import flatten, group_options, load_option, misspelt
from maed_unfold.cli.overrides import rewrite
from maed_unfold.errors import InputError, import_extra, unknown
from maed_unfold.resources import shipped_folder

_ELSEWHERE = {
    ("train", "jammer"): "Its jammers are in data.scenarios.0.jammers.",
    ("evaluate", "receiver"): "Did you mean 'receivers'?",
}


def launch(command: str, arguments: list[str]) -> None:
    """Compose conf/`command`.yaml with the arguments, and call cli/`command`.py's `run`."""
    options, overrides = rewrite(arguments)
    overrides = _checked_choices(command, overrides)
    if any(re.match(r"hydra/launcher=submitit", override) for override in overrides):
        import_extra("hydra_plugins.hydra_submitit_launcher", "slurm")
    config_source.install()
    _register_resolvers()
    folders, mistakes = _user_folders(options), []

    def task(config: DictConfig) -> None:
        sys.path += [folder for folder in folders if folder not in sys.path]
        try:
            _run_job(command, config)
        except InputError as mistake:
            # Hydra adds a line that names the failed job, which helps only in a sweep.
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            mistakes.append(mistake)

    conf = str(shipped_folder("conf"))
    typed, os.environ["HYDRA_FULL_ERROR"] = sys.argv, "1"
    sys.argv = [typed[0], *options, *overrides]
    try:
        hydra.main(config_path=conf, config_name=command, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        raise _explain(error, command, overrides) from error
    finally:
        sys.argv = typed
    if mistakes:
        raise mistakes[0]


def _checked_choices(command: str, overrides: list[str]) -> list[str]:
    """Refuse choices of a shipped group that Hydra would merge, ignore or crash on."""
    conf = shipped_folder("conf")
    entries: Any = OmegaConf.to_container(OmegaConf.load(conf / f"{command}.yaml").defaults)
    pairs = [pair for entry in entries if isinstance(entry, dict) for pair in entry.items()]
    defaults = {group.removeprefix("optional "): choice for group, choice in pairs}
    groups, kept = {path.name for path in conf.iterdir() if path.is_dir()}, []
    for override in overrides:
        group, _, choice = override.lstrip("+").partition("=")
        if group in groups:
            if group not in defaults and (conf / group / f"{choice}.yaml").exists():
                hint = _ELSEWHERE.get((command, group), "--help lists its keys.")
                raise InputError(f"{command} has no {group}=. {hint}")
            if choice.startswith("["):
                sweep = f"-m {group}={choice.strip('[]')}"
                raise InputError(f"A run takes one {group}. For one run each, type {sweep}")
            if choice == "null" and defaults.get(group) is not None:
                hint = "For no jammer, type jammer=none." if group == "jammer" else "Leave it out."
                raise InputError(f"{group} cannot be null. {hint}")
            if choice == "null":
                continue
        kept.append(override)
    return kept


def _run_job(command: str, config: DictConfig) -> None:
    _check_against_defaults(command, config)
    import_module(f"maed_unfold.cli.{command}").run(config)


def _register_resolvers() -> None:
    resolvers: dict[str, Any] = {
        "unless_set": lambda other, default: default if other is None else None,
        "or_new_folder": lambda out: out or f"outputs/sweep-{time.strftime('%Y%m%d-%H%M%S')}",
    }
    for name, resolver in resolvers.items():
        cache = name == "or_new_folder"
        OmegaConf.register_new_resolver(name, resolver, replace=True, use_cache=cache)


def _user_folders(options: list[str]) -> list[str]:
    """List where a `_target_`'s module may be: in or beside a config folder, or the working one."""
    pairs = itertools.pairwise(options)
    folders = [Path(value).resolve() for name, value in pairs if name in ("--config-dir", "-cd")]
    for folder in folders:
        if not folder.is_dir():
            raise InputError(f"The config folder {folder} does not exist.")
    places = [*folders, *(folder.parent for folder in folders), Path.cwd()] if folders else []
    return list(dict.fromkeys(map(str, places)))


def _leaves(config: DictConfig) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(config)
    return dict(flatten(content))


def _check_against_defaults(command: str, config: DictConfig) -> None:
    """Catch what Hydra lets pass: keys misspelt in a file, and values of the wrong type."""
    defaults = _leaves(hydra.compose(command))
    groups = {group.partition("@")[0] for group in HydraConfig.get().runtime.choices}
    for key, value in _leaves(config).items():
        if key not in defaults:
            parents = [key.rsplit(".", depth)[0] for depth in range(key.count(".") + 1)]
            # A group's file brings keys of its own, and a default of null or {} takes any.
            if not any(p in groups or defaults.get(p, 0) in (None, {}) for p in parents):
                raise misspelt(key, list(defaults))
        elif isinstance(defaults[key], bool) and not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")


def _explain(error: BaseException, command: str, overrides: list[str]) -> InputError:
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, InputError):
            return cause
        cause = cause.__cause__
    message = str(error).strip()
    if isinstance(error, MissingMandatoryValue):
        return InputError(f"{error.full_key}= is required. --help shows examples.")
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return unknown(group, name, error.options)
    if isinstance(error, OverrideParseException):
        return InputError(f"Cannot read '{error.override}'. Write a list as 'key=[1,2]'.")
    if match := re.match(r"Ambiguous value for argument '(.*?)=(.*)'", message):
        return InputError(f"For a list, type '{match[1]}=[{match[2]}]'; for a sweep, add -m.")
    if match := re.match(r"Could not override '(.*?)'", message):
        return _unknown_key(match[1], command, overrides)
    return InputError(" ".join(message.splitlines()[:2]))


def _unknown_key(key: str, command: str, overrides: list[str]) -> InputError:
    """Name the choice of a group that has this key, or else the nearest key."""
    with hydra.initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
        base = hydra.compose(command, return_hydra_config=True)
        groups = [group for group in base.hydra.runtime.choices if "/" not in group]
        group, _, setting = key.partition(".")
        options = group_options(group) if group in groups else []
        if owners := [f"{group}={o}" for o in options if setting in list(load_option(group, o))]:
            return InputError(f"{key} is a key of {' and '.join(owners)}. Add that choice.")
        pairs = [override.split("=", 1) for override in overrides if "=" in override]
        chosen = [f"{k}={v}" for k, v in pairs if k in groups and v in group_options(k)]
        return misspelt(key, [*groups, *_leaves(hydra.compose(command, chosen))])
