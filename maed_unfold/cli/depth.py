"""Runs an experiment that has `studies`, each of which trains its receivers first."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from maed_unfold.cli.builders import build_receiver
from maed_unfold.cli.cases import GridLinkBuilder, LinkBuilder
from maed_unfold.cli.config import load_option, plain
from maed_unfold.cli.experiment import Experiment, read
from maed_unfold.cli.grid_builders import changed_grid
from maed_unfold.cli.receivers import read_entry
from maed_unfold.cli.train import build_scenarios
from maed_unfold.distributed import launched_rank
from maed_unfold.errors import InputError, unknown
from maed_unfold.evaluation import Budget, depth
from maed_unfold.evaluation.defaults import shipped_weights
from maed_unfold.evaluation.evaluate import evaluate
from maed_unfold.evaluation.figures import depth as depth_figure
from maed_unfold.evaluation.plan import as_list
from maed_unfold.evaluation.tables import aligned
from maed_unfold.training.recipes import read_recipe

_UNUSED_KEYS = ("ckpt", "receivers", "snr_db", "end_curves", "code_rate", "reuse", "grid")
_OF_THE_LINK = ("channel", "link", "pilots")
_ONE_STEP = {"max_epochs": 1, "blocks_per_epoch": 1, "validation_blocks": 1}


@dataclass(frozen=True)
class Studies:
    studies: Any
    name: str | None = None


@dataclass(frozen=True, kw_only=True)
class StudyConfig(Experiment):
    """docs/depth.md explains the keys."""

    receiver: Any
    layers: Any
    grid: str | None = None
    training: dict[str, Any] = field(default_factory=dict)


def run(
    config: Any, composed: DictConfig, budget: Callable[[Experiment], Budget], folder: Path
) -> None:
    for key in _UNUSED_KEYS:
        if getattr(config, key) is not None:
            raise InputError(f"This experiment sets {key} itself. Leave it out, or the experiment.")
    constellation, outcomes = config.constellation["name"], {}
    chosen = _chosen(read(Studies, "experiment", plain(config.experiment)), config.only)
    # Mistakes in any study show before the first training.
    studies = {name: _study(own, composed, constellation) for name, own in chosen.items()}
    claims = {name: list(own.read_claims(constellation)) for name, own in chosen.items()}
    budgets = {name: budget(own) for name, own in chosen.items()}
    shared = {key: getattr(config, key) for key in ("seed", "device", "progress")}

    for name, study in studies.items():
        shortened = _ONE_STEP if budgets[name].snr_points else {}  # a trial run
        results = evaluate(
            study.receivers(folder / name, **shared, **shortened),
            study.sweeps,
            budget=budgets[name],
            claims=claims[name],
            title=chosen[name].title or name,
            out=folder / name,
            config=plain(config),
            processes=config.processes,
            **shared,
        )
        if not launched_rank():
            outcomes[name] = depth.Outcome(results)
            print(f"\n{results.title}\n{aligned(outcomes[name].table())}")
            for says, verdict in results.verdicts.items():
                print(f"{verdict.upper()}: {says}")
    if outcomes:
        depth.save(outcomes, folder)
        depth_figure.save_figure(list(outcomes.values()), folder)
        print(f"\nWrote depth.md, depth.png, depth.pdf, depth.csv and depth_counts.csv to {folder}")


def _chosen(experiment: Studies, only: Any) -> dict[str, StudyConfig]:
    """Return the studies that `only` gives by name, or by their number from 1."""
    listed = [read(StudyConfig, "study", entry) for entry in as_list(experiment.studies)]
    by_name = {own.name or "": own for own in listed}
    if len(by_name) < max(len(listed), 1) or not all(re.fullmatch(r"\w+", str(n)) for n in by_name):
        raise InputError("Each study needs a name of its own, of letters, digits and underscores.")
    numbers = {str(number): str(name) for number, name in enumerate(by_name, 1)}
    wanted = [numbers.get(str(one), str(one)) for one in as_list(only or list(by_name))]
    for name in set(wanted) - set(numbers.values()):
        raise unknown("study", name, numbers.values())
    return {str(name): own for name, own in by_name.items() if str(name) in wanted}


def _study(own: StudyConfig, composed: DictConfig, constellation: str) -> depth.Study:
    _, name, settings = read_entry(own.receiver)
    receiver = plain(load_option("receiver", name)) | settings
    builder = GridLinkBuilder(changed_grid(own.grid, {})) if own.grid else LinkBuilder(composed)
    sweeps = list(own.sweeps(builder, constellation, []))
    channel = (sweeps[0].settings or {}).get("channel", "") if sweeps else ""
    if not (shipped := shipped_weights(name, constellation, channel)):
        raise InputError(f"The study {own.name} needs shipped weights for {constellation}.")
    if own.grid:
        links = build_scenarios(read_recipe(own.training.get("recipe"), name, "", ""))
    else:  # a link without a jammer meets the recipe's
        changes = {k: v for k, v in as_list(own.cases)[0].items() if k.startswith(_OF_THE_LINK)}
        links = builder.build(changes | {"jammer": "none"})[0]

    def build(layers: int) -> Any:
        return build_receiver(receiver | {"layers": layers}, constellation)

    return depth.Study(build, as_list(own.layers), shipped, links, own.training, sweeps)
