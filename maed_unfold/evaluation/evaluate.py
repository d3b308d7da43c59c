"""`evaluate`: measure receivers' error rates on simulated links."""

import os
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from maed_unfold.devices import choose_device, torch_settings
from maed_unfold.distributed import ProcessGroup, check_processes, launched_rank, start_processes
from maed_unfold.errors import InputError, check_count
from maed_unfold.evaluation.budget import Budget
from maed_unfold.evaluation.claims import Claim
from maed_unfold.evaluation.counts import Counts
from maed_unfold.evaluation.monte_carlo import MonteCarlo
from maed_unfold.evaluation.paper import with_seeds_apart
from maed_unfold.evaluation.plan import Case, Entry, Panel, Plan, Sweep, as_list
from maed_unfold.evaluation.planning import check_receivers, make_plan
from maed_unfold.evaluation.results import Results
from maed_unfold.evaluation.stored import stored_run, take_points
from maed_unfold.files.atomic import make_writable_folder
from maed_unfold.progress import notice, progress_bar

if TYPE_CHECKING:
    from collections.abc import Iterable

    from maed_unfold.link.base import BaseLink

    Links = BaseLink | Sweep

Folder = str | os.PathLike[str]


def evaluate(
    receivers: nn.Module | Mapping[str, nn.Module | Sequence[nn.Module] | Entry | None],
    link: "Links | Sequence[Links] | Mapping[str, Links]",
    snr_db: "float | Iterable[float] | None" = None,
    *,
    max_blocks: int | None = None,
    seed: int = 0,
    budget: Budget | None = None,
    end_curves: bool | None = None,
    code_rate: float | None = None,
    reference: str | None = None,
    claims: Sequence[Claim] = (),
    panels: Sequence[Panel] | None = None,
    title: str | None = None,
    only: Mapping[str, Any] | Sequence[int] | None = None,
    reuse: Folder | Sequence[Folder] = (),
    out: Folder | None = None,
    config: dict[str, Any] | None = None,
    device: str | torch.device = "auto",
    processes: int = 1,
    progress: bool = True,
) -> Results:
    """Measure error rates against the SNR. All receivers, SNRs and jammers share their blocks.

    Args:
        receivers: One receiver, or several by name. An `Entry` says more about one, and None
            leaves out one that sweeps or claims speak of. A list holds the seeds of one training,
            which get the keys `name#0`, `name#1` and so on, and one curve with their spread.
        link: A `Link`, `GridLink` or `PUSCHLink`, or several in a list or by label. A `Sweep`
            gives a link SNRs and receivers of its own. Of a pool of channels, only the part that
            training never sees is used.
        snr_db: The SNRs. None takes a range for a flat link's constellation, and on a grid
            searches for the SNR at which 10 % of transport blocks fail, or uncoded 0.1 % of bits.
        max_blocks: The most blocks or slots for a point. None takes the budget's.
        seed: Of the blocks. Training never draws the same ones.
        budget: When a point stops.
        end_curves: Whether to skip the SNRs after the first one below the budget's resolution.
            None does so unless `snr_db` is given.
        code_rate: Sends one 5G LDPC codeword for each user and block. A PUSCH link has its own.
        reference: The receiver to which the tables give each other's gap.
        claims: What to judge.
        panels: What to draw. None gives each link a panel.
        title: Of the figure.
        only: Simulates only some cases now: those with these settings, or these numbers from 1.
        reuse: Folders of earlier runs, whose points count here if they have the same seed, link
            and receiver.
        out: A folder to save each point in as it finishes. The same call goes on from it, also
            with a larger budget. With None, nothing is written.
        config: Plain data to store with the results, as a record of where they came from.
        device: `auto`, `cpu`, `cuda` or `cuda:N`.
        processes: How many cores or GPUs share the work. The counts do not depend on it.
        progress: Whether to show a progress bar.
    """
    if isinstance(receivers, nn.Module):
        receivers = {str(getattr(receivers, "label", "receiver")): receivers}
    if not isinstance(receivers, Mapping):
        raise InputError("Give the receivers by name, as in {'MAED': MAED('16qam')}.")
    receivers = with_seeds_apart(receivers)
    if not isinstance(budget, Budget | None):
        raise InputError(f"budget must be a maed_unfold.evaluation.Budget, not {budget!r}.")
    budget = budget or Budget()
    budget = budget if max_blocks is None else replace(budget, max_blocks=max_blocks)
    plan = make_plan(
        receivers,
        link,
        budget,
        snr_db=snr_db,
        end_curves=end_curves,
        code_rate=code_rate,
        seed=seed,
    )
    check_receivers([] if reference is None else [reference], receivers)
    for panel in panels or ():
        check_receivers(as_list(panel.receivers or ()), receivers)
    results = Results(
        Counts(plan),
        title=plan.trial.link.title(plan.cases[0].settings.get("channel"), title),
        reference=reference,
        claims=[claim for claim in claims if claim.enter(plan, receivers, reference)],
        panels=panels,
        config=config,
    )
    cases, device, processes = (
        _chosen(plan, only),
        choose_device(device),
        check_processes(processes),
    )
    folder = None if out is None or launched_rank() else Path(out).expanduser()
    if folder:
        _go_on_from(folder, results)
    for other in as_list(reuse):
        notice(f"{take_points(results.counts, Path(other).expanduser())} points come from {other}.")

    follow = partial(_follow, plan, [plan.cases.index(case) for case in cases])
    with torch_settings(None), _lent(plan), start_processes(device, processes, follow) as group:
        if group.rank:
            results.counts.points = follow(group).points
        else:
            _lead(results, cases, group, folder, progress)
    results.finished = results.finished or len(cases) == len(plan.cases)
    if folder:
        results.save(folder)
    return results


def _chosen(plan: Plan, only: Any) -> list[Case]:
    if only is None or isinstance(only, Mapping):
        cases = plan.select(only or {})
    else:
        numbers = {check_count("A case's number", n, 1, len(plan.cases)) for n in as_list(only)}
        cases = [plan.cases[number - 1] for number in sorted(numbers)]
    if not cases:
        raise InputError(f"only={only} selects no case.")
    return cases


def _go_on_from(folder: Path, results: Results) -> None:
    plan = results.counts.plan
    stored = stored_run(folder, plan)
    make_writable_folder(folder)
    if stored:
        results.counts.points, plan.decoder = stored.points, stored.plan.get("decoder")
        results.seconds, results.timing = stored.header["seconds"], stored.header["timing"]
        results.finished = bool(stored.header.get("finished"))
        if results.finished:
            results.versions = stored.header["versions"]
        notice(f"{folder} holds {len(results.rows)} points, which are kept.")


@contextmanager
def _lent(plan: Plan) -> Iterator[None]:
    """Give each receiver back on its own device, and in its own mode."""
    receivers = [entry.receiver for entry in plan.entries.values()]
    modes = [(module, module.training) for one in receivers for module in one.modules()]
    homes = [(one, t.device) for one in receivers for t in [*one.parameters(), *one.buffers()][:1]]
    try:
        yield
    finally:
        for receiver, device in homes:
            receiver.to(device)
        for module, training in modes:
            module.training = training


def _lead(
    results: Results, cases: list[Case], group: ProcessGroup, folder: Path | None, progress: bool
) -> None:
    """Simulate, show progress, and save points as they finish."""
    counts, start = results.counts, time.perf_counter()
    seconds, timing = results.seconds, results.timing
    group.gather((counts.points, counts.plan.decoder, results.finished))
    # A finished run stays finished, whatever today's rules would ask of it.
    if results.finished:
        return
    simulation = MonteCarlo(counts, group)
    layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
    bar = progress_bar(total=len(cases), show=progress, bar_format=layout, miniters=0)
    numbers = {case.label: number for number, case in enumerate(cases)}

    def show(case: Case, snr: float, blocks: int, share: float) -> None:
        unit = "slots" if case.trial.is_grid else "blocks"
        bar.set_description_str(f"{case.label}, SNR {snr:g} dB, {blocks} {unit}", refresh=False)
        bar.update(max(0, numbers[case.label] + share - bar.n))

    def save() -> None:
        results.seconds = {
            "receivers": seconds["receivers"] + sum(simulation.seconds.values()),
            "total": seconds["total"] + time.perf_counter() - start,
        }
        results.timing = timing | {
            name: {
                "seconds": timing.get(name, {}).get("seconds", 0) + simulation.seconds[name],
                "blocks": timing.get(name, {}).get("blocks", 0) + blocks,
            }
            for name, blocks in simulation.blocks.items()
        }
        if folder:
            results.save_counts(folder)

    simulation.on_round, simulation.on_points = show, save
    with bar:
        simulation.run(cases)
        bar.set_description_str("", refresh=False)
        bar.update(len(cases) - bar.n)


def _follow(plan: Plan, numbers: list[int], group: ProcessGroup) -> Counts:
    """Take part in a run that rank 0 leads, from the points that it holds."""
    held: Any = group.gather(None)[0]
    points, plan.decoder, finished = held
    counts = Counts(plan, points)
    if not finished:
        with torch_settings(None):
            MonteCarlo(counts, group).run([plan.cases[number] for number in numbers])
    return counts
