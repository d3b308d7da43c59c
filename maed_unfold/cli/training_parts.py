"""Builds the loss, optimiser, scheduler, callbacks and logger that a config names by `_target_`."""

import inspect
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from maed_unfold.errors import InputError, misspelt


def build_parts(config: Any) -> dict[str, Any]:
    """Return those arguments of `train` for which the config names a `_target_`."""
    parts: dict[str, Any] = {}
    if own := {key: value for key, value in config.loss.items() if key not in ("kind", "floor")}:
        if "_target_" not in own:
            raise misspelt(f"loss.{min(own)}", ["loss.kind", "loss.floor", "loss._target_"])
        loss = _prepared("loss", own)
        parts["loss"] = loss() if inspect.isclass(loss.func) else loss
    if config.optimizer is not None:
        parts["optimizer"] = _prepared("optimizer", config.optimizer)
    if config.scheduler is not None:
        keys = dict(config.scheduler)
        timing = {key: keys.pop(key) for key in ("interval", "frequency", "monitor") if key in keys}
        parts["scheduler"] = partial(_timed, _prepared("scheduler", keys), timing)
    for argument in ("callbacks", "logger"):
        given = getattr(config, argument) or []
        if isinstance(given, dict):  # one, or several under names of the user's choice
            given = [given] if "_target_" in given else [one for one in given.values() if one]
        entries = given if isinstance(given, list) else [given]
        parts[argument] = [_prepared(argument, entry)() for entry in entries]
    return parts


def _prepared(key: str, config: Any) -> partial[Any]:
    """Return the `_target_` with the config's other keys as its arguments, not yet called."""
    if not isinstance(config, dict) or "_target_" not in config:
        raise InputError(f"{key} needs a _target_, the class or function to call, not {config!r}.")
    try:
        prepared = instantiate(config | {"_partial_": True}, _convert_="all")
        inspect.signature(prepared.func).bind_partial(**prepared.keywords)
    except (InstantiationException, TypeError) as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise InputError(f"Cannot build the {key} '{config['_target_']}': {cause}") from error
    return prepared


def _timed(build: Any, timing: dict[str, Any], optimizer: Any) -> dict[str, Any]:
    return {"scheduler": build(optimizer), **timing}
