"""A receiver under attack: how much harm a jammer does it."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count
from maed_unfold.link.learned import Strategy, within_budget
from maed_unfold.randomness import derive_seed
from maed_unfold.receivers.base import BaseReceiver, uncompiled

_BATCH_SAMPLES = 2**17
_JUDGED_BATCHES = 6
# A bit counts as half wrong at an LLR of zero, and as right at this share of the mean LLR.
_SOFTNESS = 0.1


class Victim:
    """A receiver on a link, under the jammers that are tried."""

    def __init__(
        self,
        receiver: Any,
        link: Any,
        snr_db: float,
        blocks: int | None,
        seed: int,
        device: torch.device,
    ) -> None:
        if not link.jammer.antennas:
            raise InputError("The link has no jammer. Give it one, whose energy is the budget.")
        self.link, self.snr_db, self.device = link.part("training"), snr_db, device
        self.seed, self.energy_db = check_count("seed", seed, 0), link.jammer_energy_db()
        self.batch = min(64, max(2, _BATCH_SAMPLES // link.samples))
        blocks = _JUDGED_BATCHES * self.batch if blocks is None else check_count("blocks", blocks)
        self.batch = min(self.batch, blocks)
        self._judged = math.ceil(blocks / self.batch)
        self.receiver = receiver = uncompiled(receiver)
        self._run: Callable[[Any], Any]
        if isinstance(receiver, BaseReceiver):
            link.check_receiver(receiver, receiver.label)
            self._run = copy.deepcopy(receiver).to(device).requires_grad_(False).eval().detect_batch
        elif hasattr(link, "configs") and hasattr(receiver, "for_configs"):
            self._run = receiver.for_configs(link.configs, device)
        elif hasattr(link, "configs") and hasattr(receiver, "run"):
            self._run = receiver.run
        else:
            raise InputError(f"{type(receiver).__name__} is no receiver for this link.")

    def errors(self, strategy: Strategy, *stream: int | str) -> tuple[Tensor, Tensor]:
        """Return one batch's share of wrong bits, and a smooth stand-in for it."""
        link = self.link.with_jammer(within_budget(strategy, self.link, self.energy_db))
        seed = derive_seed(self.seed, "attack", *stream)
        batch = link.draw(self.batch, self.snr_db, seed=seed, device=self.device)
        found = self._run(batch)
        if isinstance(found.bits, list):  # transport blocks
            wrong = torch.cat(
                [a != b for a, b in zip(found.bits, batch.transport_blocks, strict=True)], 1
            )
            rate, found = wrong.float().mean(), getattr(found, "detection", None)
        else:
            rate = batch.mean_over_data((found.bits != batch.bits).float()).mean()
        if found is None or found.llrs is None:
            return rate, rate
        size = batch.mean_over_data(found.llrs.detach().abs()).view(
            -1, *[1] * (found.llrs.ndim - 1)
        )
        margins = found.llrs * (2 * batch.bits - 1) / (_SOFTNESS * size + 1e-20)
        return rate, batch.mean_over_data((-margins).sigmoid()).mean()

    @torch.no_grad()
    def harm(self, strategy: Strategy) -> float:
        """Return the error rate on fixed blocks. The stand-in only decides where there are none."""
        rates = (self.errors(strategy, "judged", index) for index in range(self._judged))
        return float(sum(hard + 1e-6 * soft for hard, soft in rates)) / self._judged

    def has_gradients(self, strategy: Strategy) -> bool:
        weights = strategy.weights.clone().requires_grad_()
        try:
            with torch.enable_grad():
                self.errors(replace(strategy, weights=weights), "probe")[1].backward()
        except RuntimeError:  # no graph, a step in NumPy, or the phase of a singular vector
            return False
        return weights.grad is not None and bool(weights.grad.isfinite().all() & weights.grad.any())
