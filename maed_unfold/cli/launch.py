"""Starts a command under Hydra."""

import sys
from argparse import ArgumentParser, ArgumentTypeError
from importlib import import_module
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from maed_unfold.cli.config import read_config
from maed_unfold.cli.config_source import initialised
from maed_unfold.cli.mistakes import checked_choices, explain
from maed_unfold.cli.overrides import rewrite
from maed_unfold.devices import torch_settings
from maed_unfold.distributed import launched_rank
from maed_unfold.errors import InputError, check_count, import_extra
from maed_unfold.files.output_folder import release_output_folders
from maed_unfold.resources import shipped_folder

_INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


def launch(command: str, arguments: list[str]) -> None:
    """Compose conf/`command`.yaml with the arguments, and call cli/`command`.py's `run`."""
    options, typed = _options(command).parse_known_args(arguments)
    sweep = options.multirun or "hydra.mode=multirun" in map(str.lower, typed)
    overrides = checked_choices(command, rewrite(typed, sweep))
    if "hydra/sweeper=optuna" in overrides:
        import_extra("hydra_plugins.hydra_optuna_sweeper", "sweeps")
    if any(override.startswith("hydra/launcher=submitit") for override in overrides):
        import_extra("hydra_plugins.hydra_submitit_launcher", "slurm")
    # A `_target_`'s module may lie in a config folder, beside it, or in the working folder.
    places = [str(place) for f in options.config_dir for place in (f, f.parent, Path.cwd())]
    name, failures = options.config_name, list[Exception]()
    has_own_files = options.config_dir or options.config_path != shipped_folder("conf")

    def task(config: DictConfig) -> Any:
        if failures and launched_rank() is not None:
            return None  # The other ranks may still wait in the failed job, until this one exits.
        sys.path += [place for place in dict.fromkeys(places) if place not in sys.path]
        try:
            return _run_job(command, config)
        except Exception as error:
            failures.append(error)
            # Hydra adds a line that names the failed job, which helps only in a sweep.
            if HydraConfig.get().mode == RunMode.MULTIRUN or not isinstance(error, InputError):
                raise
        finally:
            release_output_folders()

    with initialised(command, options.config_path, options.config_dir) as app:
        try:
            if options.cfg:
                app.show_cfg(name, overrides, options.cfg, options.package, options.resolve)
            elif options.info:
                app.show_info(options.info, name, overrides)
            elif sweep or (has_own_files and app.get_mode(name, overrides) == RunMode.MULTIRUN):
                app.multirun(name, task, [*overrides, "hydra.mode=MULTIRUN"])
            else:
                app.run(name, task, overrides)
        except (HydraException, OmegaConfBaseException) as error:
            raise explain(error, command, overrides) from error
    if failures:
        raise failures[0]


def _options(command: str) -> ArgumentParser:
    """Hydra's options. `hydra.main` would read them from sys.argv, with the overrides as typed."""
    parser = ArgumentParser(f"maed-unfold {command}", add_help=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--run", "-r", dest="multirun", action="store_false")
    parser.add_argument("--config-dir", "-cd", type=_folder, action="append", default=[])
    parser.add_argument("--config-path", "-cp", type=_folder, default=shipped_folder("conf"))
    parser.add_argument("--config-name", "-cn", default=command)
    parser.add_argument("--cfg", "-c", choices=("job", "hydra", "all"))
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=_INFO)
    return parser


def _folder(name: str) -> Path:
    if not (folder := Path(name).expanduser().resolve()).is_dir():
        raise ArgumentTypeError(f"The config folder {folder} does not exist.")
    return folder


def _run_job(command: str, composed: DictConfig) -> Any:
    module = import_module(f"maed_unfold.cli.{command}")
    # evaluate reads its schema itself, once its checkpoint has filled in the defaults.
    config = read_config(module.Config, composed) if hasattr(module, "Config") else composed
    check_count("seed", config.seed, 0)
    with torch_settings(config.threads):
        return module.run(config)
