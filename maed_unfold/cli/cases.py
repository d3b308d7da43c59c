"""Builds the link of each case of an experiment: the run's config with a few keys changed."""

import copy
from functools import cache
from typing import Any

from omegaconf import DictConfig, OmegaConf

from maed_unfold.channels.base import ChannelModel, Split
from maed_unfold.cli.builders import build, build_jammer
from maed_unfold.cli.config import load_option, plain
from maed_unfold.cli.grid_builders import build_grid_link, changed_grid, refuse_flat_keys
from maed_unfold.cli.runtime import typed_overrides
from maed_unfold.errors import InputError, misspelt
from maed_unfold.files.run_record import flatten
from maed_unfold.link.simulator import Link

_GROUPS = ("jammer", "channel")
_SECTIONS = (*_GROUPS, "link", "pilots", "constellation")


class LinkBuilder:
    """Builds each channel model once, as a pool may be large."""

    def __init__(self, composed: DictConfig) -> None:
        # Unresolved, since a jammer's energy_db depends on whether its power_db is set.
        whole: Any = OmegaConf.to_container(composed)
        self.base = {key: value for key, value in whole.items() if key != "experiment"}
        self.option = cache(lambda *choice: OmegaConf.to_container(load_option(*choice)))
        self.channels: dict[str, Any] = {}

    def build(
        self, changes: dict[str, Any], split: Split = "evaluation"
    ) -> tuple[Any, dict[str, Any]]:
        """Return the link with these keys changed, and its settings. It serves either split."""
        parts = self._changed(changes)
        shape = {"constellation": parts["constellation"]["name"], "pilots": parts["pilots"]}
        sizes = parts["link"]
        Link(**shape, **sizes)  # bad sizes fail before a file loads
        key = str([parts["channel"], sizes["antennas"], sizes["users"]])
        if key not in self.channels:
            self.channels[key] = build("channel", parts["channel"], ChannelModel, **sizes)
        link = Link(
            **shape, **sizes, channel=self.channels[key], jammer=build_jammer(parts["jammer"])
        )
        return link, _settings(parts) | {"link.pilot_slots": link.pilot_slots}

    def _changed(self, changes: dict[str, Any]) -> dict[str, Any]:
        content = copy.deepcopy(self.base)
        for key in sorted(changes, key=lambda key: key not in _GROUPS):
            _refuse_typed(key)
            section, _, setting = key.partition(".")
            if key in _GROUPS:
                content[key] = copy.deepcopy(self.option(key, str(changes[key])))
            elif key == "pilots":
                content[key] = changes[key]
            elif section in (*_GROUPS, "link") and setting in content[section]:
                content[section][setting] = changes[key]
            else:
                known = dict(flatten({name: content[name] for name in (*_GROUPS, "link")}))
                raise misspelt(key, [*_GROUPS, "pilots", "receivers", "snr_db", *known])
        config = OmegaConf.create(content)
        return {section: plain(config[section]) for section in _SECTIONS}


class GridLinkBuilder:
    """A case's keys are those below `grid`."""

    def __init__(self, grid: dict[str, Any]) -> None:
        refuse_flat_keys()
        self.grid = plain(grid)
        self.links: dict[str, Any] = {}

    def build(
        self, changes: dict[str, Any], split: Split = "evaluation"
    ) -> tuple[Any, dict[str, Any]]:
        """Return the link with these keys changed, and its settings."""
        for key in changes:
            _refuse_typed(f"grid.{key}")
        config = changed_grid(self.grid, changes)
        if (place := f"{split} {config}") not in self.links:
            self.links[place] = build_grid_link(config, split)
        settings = _settings(config)
        settings["grid"] = settings.pop("name", None)
        return self.links[place], settings


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    return {key.removesuffix(".name"): value for key, value in flatten(config)}


def _refuse_typed(key: str) -> None:
    for typed in typed_overrides():
        if f"{typed.replace('/', '.')}.".startswith(f"{key}."):
            raise InputError(
                f"This experiment sets {key} itself. Leave out {typed}=, or the experiment."
            )
