"""Adversarial training: a receiver meets a growing set of attacks, beside its ordinary jammers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lightning.pytorch import Callback, Trainer

from maed_unfold.errors import InputError, check_number
from maed_unfold.link.base import BaseLink
from maed_unfold.link.learned import Strategy, within_budget
from maed_unfold.randomness import derive_seed
from maed_unfold.training.attack import attack
from maed_unfold.training.data import LinkDataModule
from maed_unfold.training.scenarios import Scenario, check_range


class Adversary(Callback):
    """Attacks the receiver before each epoch, and adds the jammer to a `LinkDataModule`.

    The attacks are on the first of its links that has a jammer, in the middle of that link's SNRs.
    The first attack joins the validation too, which then stays the same and rewards hardness.

    Args:
        energies_db: Each attack takes the next.
        share: Of the training batches that come from the attacks.
        **settings: Those of `attack`: `knows`, `starts` and `steps`.
    """

    def __init__(
        self, energies_db: Sequence[float] = (30, 10, 20), share: float = 0.5, **settings: Any
    ) -> None:
        self.energies_db = [check_number("energies_db", each, -100, 100) for each in energies_db]
        self.share, self.settings = check_number("share", share, 0, 0.99), settings
        self.found: list[Any] = []  # each attack's weights

    def on_fit_start(self, trainer: Trainer, module: Any) -> None:
        data: Any = getattr(trainer, "datamodule", None)
        scenarios = data.scenarios if isinstance(data, LinkDataModule) else []
        jammed = [s for s in scenarios if isinstance(s.link, BaseLink) and s.link.jammer.antennas]
        if not jammed:
            raise InputError("An Adversary needs a LinkDataModule in which a link has a jammer.")
        self._data, self._ordinary, self._base = data, list(data.validated), jammed[0]
        self._attacks: list[Scenario] = []
        self._extend(module, max(1, len(self.found)))
        data.validated = [*self._ordinary, replace(self._attacks[0], weight=self._weight(1))]

    def on_fit_end(self, trainer: Trainer, module: Any) -> None:
        self._data.scenarios, self._data.validated = list(self._ordinary), self._ordinary

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self._extend(module, trainer.current_epoch + 1)

    def state_dict(self) -> dict[str, Any]:
        return {"found": self.found}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.found = list(state_dict["found"])

    def _extend(self, module: Any, count: int) -> None:
        low, high = check_range("snr_db", self._base.snr_db)
        for index in range(len(self._attacks), count):
            link = self._base.link.with_energy(self.energies_db[index % len(self.energies_db)])
            if index == len(self.found):
                seed = derive_seed(self._data.seed, "adversary", index) % 2**31
                options: Any = {"seed": seed, "device": module.device, "progress": False}
                found = attack(
                    module.receiver, link, snr_db=(low + high) / 2, **self.settings, **options
                )
                self.found.append(found.strategy.weights)
            noise = Strategy.for_link(link, self.settings.get("knows", "layout"))
            jammer = within_budget(replace(noise, weights=self.found[index].cpu()), link)
            self._attacks.append(Scenario(link.with_jammer(jammer), (low, high)))
        weight = self._weight(len(self._attacks))
        attacks = [replace(each, weight=weight) for each in self._attacks]
        self._data.scenarios = [*self._ordinary, *attacks]

    def _weight(self, attacks: int) -> float:
        ordinary = math.fsum(each.weight for each in self._ordinary)
        return ordinary * self.share / (1 - self.share) / attacks
