"""Where an attack starts, and its two ways to go on: by gradients, and without."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from cmaes import SepCMA

from maed_unfold.link.learned import Strategy
from maed_unfold.randomness import derive_seed
from maed_unfold.training.victim import Victim

_CHECKS = 3  # of each search, on the judged blocks
# Adam's steps, and the first deviation of the evolution strategy, in the weights' logarithms.
_RATE, _DEVIATION = 0.15, 1.0
_ONLY = 12.0  # a factor of 52 dB on the power


def classic(noise: Strategy, seed: int) -> Iterator[Strategy]:
    """Yield what the hand-made jammers do: data, pilots, pulses, bands, and a user's symbols."""
    antennas, streams, symbols, subcarriers = noise.sizes
    changes: list[dict[str, Any]] = [{"on_data": _ONLY}, {"on_data": -_ONLY}, {"bursts": [2, 0]}]
    changes += [{"points": math.pi / 2}] + [{"switching": 4}] * (antennas > 1)
    if symbols == 1:  # the last slots of a flat block hold data
        places = torch.arange(subcarriers).flip(0)
        changes += [{"subcarriers": _ONLY * (places < count)} for count in (1, 2, 3, 5, 12)]
    else:
        places = (torch.arange(subcarriers) - (subcarriers - 1) / 2 + 0.25).abs()
        bands = places < 0.5, places < subcarriers / 10
        changes += [{"subcarriers": _ONLY * band} for band in bands]
        changes += [{"bursts": [0, 4], "on_data": _ONLY}, {"bursts": [5, 0]}]
        generator = torch.Generator().manual_seed(seed)
        order = torch.randperm(symbols, generator=generator)[:, None]
        changes += [{"symbols": _ONLY * (order < count)} for count in (1, 3)]
    for name in ("copy_pilots", "copy_data"):
        if name in noise.shapes:
            victim = 10 * torch.eye(antennas, streams)[..., None] * torch.tensor([1, 0])
            changes.append({"copy_pilots": victim, name: victim, "points": math.pi / 2})
    return (_changed(noise, change) for change in changes)


def _changed(strategy: Strategy, values: dict[str, Any]) -> Strategy:
    strategy = replace(strategy, weights=strategy.weights.clone())
    for name, value in values.items():
        strategy.parts()[name].copy_(torch.as_tensor(value))
    return strategy


def by_gradients(
    victim: Victim, start: Strategy, steps: int, index: int, log: Callable[[float], None]
) -> Iterator[Strategy]:
    """Yield some stations of Adam's ascent on the logarithm of the smooth error rate."""
    # Even powers are a saddle, since many jammers are only harmful once they have made a choice.
    generator = torch.Generator().manual_seed(derive_seed(victim.seed, "attack", index) % 2**63)
    weights = start.weights + 0.1 * torch.randn(start.weights.shape, generator=generator)
    optimizer = torch.optim.Adam([weights.requires_grad_()], _RATE, maximize=True)
    for step in range(steps):
        with torch.enable_grad():
            hard, soft = victim.errors(replace(start, weights=weights), index, step)
            optimizer.zero_grad()
            (soft + 1e-6).log().backward()
        if torch.nn.utils.clip_grad_norm_([weights], 1.0).isfinite():
            optimizer.step()
        log(float(hard))
        if (steps - 1 - step) % math.ceil(steps / _CHECKS) == 0:
            yield replace(start, weights=weights.detach().clone())


def by_evolution(
    victim: Victim, start: Strategy, steps: int, index: int, log: Callable[[float], None]
) -> Iterator[Strategy]:
    """Yield some of CMA-ES's best. A generation shares its blocks, and counts as four steps."""
    first, rest = start.weights.double().split([start.coarse, len(start.weights) - start.coarse])
    seed = derive_seed(victim.seed, "attack", index) % 2**32
    search, generations = SepCMA(first.numpy().copy(), _DEVIATION, seed=seed), math.ceil(steps / 4)

    def strategy(point: np.ndarray) -> Strategy:
        return replace(start, weights=torch.cat([torch.from_numpy(point), rest]).float())

    for generation in range(generations):
        points = [search.ask() for _ in range(search.population_size)]
        with torch.no_grad():
            rates = [victim.errors(strategy(point), index, generation) for point in points]
        costs = [-float(hard + 0.1 * soft) for hard, soft in rates]
        search.tell(list(zip(points, costs, strict=True)))
        for _ in range(min(4, steps - 4 * generation)):
            log(max(float(hard) for hard, _ in rates))
        if (generations - 1 - generation) % math.ceil(generations / _CHECKS) == 0:
            yield strategy(points[int(np.argmin(costs))])
