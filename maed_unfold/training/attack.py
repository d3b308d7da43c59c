"""`attack`: learns the jammer that does a receiver the most harm, within an energy."""

import json
import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from maed_unfold.devices import choose_device, torch_settings
from maed_unfold.errors import InputError, check_count, check_number
from maed_unfold.files.output_folder import claimed
from maed_unfold.files.run_record import as_plain, differences, earlier_work
from maed_unfold.fingerprints import fingerprint
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.link.base import check_link
from maed_unfold.link.learned import (
    LearnedGridJammer,
    LearnedJammer,
    Strategy,
    load_jammer,
    within_budget,
)
from maed_unfold.progress import progress_bar
from maed_unfold.training.attack_searches import by_evolution, by_gradients, classic
from maed_unfold.training.victim import Victim

FILE = "jammer.json"


def attack(
    receiver: Any,
    link: Any,
    *,
    snr_db: float,
    knows: str = "layout",
    starts: int = 3,
    steps: int = 60,
    blocks: int | None = None,
    gradients: bool | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    device: str | torch.device = "auto",
    progress: bool = True,
) -> LearnedJammer | LearnedGridJammer:
    """Return the most harmful jammer that a search finds. Judge it on other blocks, by `evaluate`.

    Args:
        receiver: Any that `evaluate` takes. It is left unchanged.
        link: Its jammer sets the budget: the energy, the antennas, any `peak_db`, and on a grid
            whether it is asynchronous.
        snr_db: Where the harm counts. Take one at which the receiver makes a few errors.
        knows: `layout`; `pilots` too; also the users' `data`, or the `channels`; or `everything`.
        starts: How many searches there are: one from noise, and the others from the most harmful
            of some classic jammers.
        steps: Of each search.
        blocks: How many blocks or frames decide among the jammers that are found. None takes
            about a million samples.
        gradients: Whether to follow gradients, or else an evolution strategy (CMA-ES), which
            learns no single subcarriers or slots. None follows them if the receiver has any,
            in all searches but the last of three or more.
        seed: Decides all draws.
        out: A folder for jammer.json, jammer.png and TensorBoard's events. The same call goes on
            from the last search that it finished there.
        device: As for `train`.
        progress: Whether to show a progress bar.
    """
    snr_db = check_number("snr_db", snr_db, -MAX_DECIBELS, MAX_DECIBELS)
    victim = Victim(receiver, check_link(link), snr_db, blocks, seed, choose_device(device))
    noise = Strategy.for_link(link, knows)
    starts, steps = check_count("starts", starts, 1, 100), check_count("steps", steps, 0, 10**6)
    settings = {"snr_db": snr_db, "knows": knows, "starts": starts, "steps": steps, "seed": seed}
    settings = as_plain(
        settings | {"receiver": fingerprint(victim.receiver), "link": link.describe()}
    )
    folder = None if out is None else Path(out).expanduser()

    with claimed(folder), torch_settings(None), ExitStack() as stack:
        follows = gradients is not False and victim.has_gradients(noise)
        if gradients and not follows:
            raise InputError("This receiver gives no gradient to its samples. Leave out gradients.")
        settings |= {"gradients": gradients, "blocks": blocks}
        best = _stored(folder, settings)
        done = best.found_by["searches"] if best else 0
        log = stack.enter_context(_Log(folder, progress, starts * steps, done * steps))
        ranked = (
            [(victim.harm(each), each) for each in classic(noise, seed)] if done < starts else []
        )
        ranked.sort(key=lambda pair: -pair[0])
        for index in range(done, starts):
            start = ranked[(index - 1) % len(ranked)][1] if index else noise
            # A gradient can be finite and useless, so the last of three searches goes without.
            descends = follows and (gradients or index < max(starts - 1, 2))
            search = by_gradients if descends else by_evolution
            tried = [noise] * (not index) + [*search(victim, start, steps, index, log.step)]
            for harm, strategy in (ranked[0], *((victim.harm(each), each) for each in tried)):
                if best is None or harm > best.found_by["harm"]:
                    best = within_budget(strategy, link, victim.energy_db)
                    best.found_by = {"harm": harm}
            assert best is not None
            best.found_by |= {"searches": index + 1, "settings": settings}
            if folder:
                best.save(folder / FILE)
        assert best is not None
        if folder:
            from maed_unfold.training.jammer_figure import save_figure

            save_figure(best, victim.link, folder / "jammer.png")
    return best


def _stored(folder: Path | None, settings: dict[str, Any]) -> Any:
    """Return the jammer that the same call has left in the folder, and refuse any other work."""
    if folder is None:
        return None
    if others := [name for name in earlier_work(folder) if name != FILE]:
        raise InputError(f"{folder} holds {others[0]} of another run. Choose another folder.")
    if not (folder / FILE).exists():
        return None
    jammer = load_jammer(folder)
    if changes := differences(
        jammer.found_by.get("settings", {}), json.loads(json.dumps(settings))
    ):
        raise InputError(f"{folder} holds another attack ({changes[0]}). Choose another folder.")
    return jammer


@dataclass
class _Log:
    """Shows each step's error rate in a progress bar, and in TensorBoard."""

    folder: Path | None
    shown: bool
    total: int
    count: int

    def __enter__(self) -> "_Log":
        self.bar, self.writer = (
            progress_bar(show=self.shown, total=self.total, initial=self.count, unit="step"),
            None,
        )
        if self.folder:
            from torch.utils.tensorboard import SummaryWriter

            self.writer = SummaryWriter(str(self.folder))
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()
        if self.writer:
            self.writer.close()

    def step(self, rate: float) -> None:
        self.count += 1
        self.bar.update()
        if self.writer:
            self.writer.add_scalar("attack/ber", rate, self.count)
