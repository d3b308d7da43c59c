"""What a batch is drawn from: a link, with the ranges of its SNR and jammer power."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from maed_unfold.errors import InputError, check_number
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.randomness import Rng

MAX_BATCH_SAMPLES = 2**26


@dataclass(frozen=True)
class Scenario:
    """A link to train on, with the levels that each block or frame draws for itself.

    Args:
        link: Any link. Of a finite channel pool, only the training half is used. One of your own
            needs only `draw(count, snr_db, seed=, device=)` and `describe()`.
        snr_db: One SNR, or the lowest and highest of a uniform range. None is for a link whose
            `draw` needs no SNR.
        weight: Its share of the batches, relative to the other scenarios.
        powers_db: The jammer's powers to choose from; -inf is no jammer. None
            keeps the strength that the link's jammer has.
    """

    link: Any
    snr_db: float | Sequence[float] | None
    weight: float = 1.0
    powers_db: Sequence[float] | None = None

    def __post_init__(self) -> None:
        link, checked = self.link, vars(self)
        if not (hasattr(link, "draw") and hasattr(link, "describe")):
            raise InputError(f"Expected a maed_unfold.Link or GridLink, not {link!r}.")
        asked = inspect.signature(link.draw).parameters.get("snr_db")
        if self.snr_db is not None:
            checked["snr_db"] = check_range("snr_db", self.snr_db)
        elif asked and asked.default is asked.empty:
            raise InputError(f"Training on a {type(link).__name__} needs snr_db=(lowest, highest).")
        checked["link"] = link.part("training") if hasattr(link, "part") else link
        checked["weight"] = check_number("A scenario's weight", self.weight, 0, 1e9)
        if self.powers_db is not None:
            powers = as_values("powers_db", self.powers_db)
            checked["powers_db"] = tuple(
                check_number("powers_db", power, high=MAX_DECIBELS) for power in powers
            )

    def draw(self, size: int, seed: int, device: torch.device) -> Any:
        """Draw blocks or frames, each at levels of its own.

        Args:
            size: How many.
            seed: Decides the draw.
            device: Where they are drawn.
        """
        rng, levels = Rng(seed, device).fork("levels"), {}
        if self.snr_db is not None:
            low, high = check_range("snr_db", self.snr_db)
            levels["snr_db"] = low + (high - low) * rng.uniform(size)
        if self.powers_db is not None:
            powers_db = torch.tensor(self.powers_db, device=device)
            levels["jammer_power_db"] = powers_db[rng.integers(len(powers_db), size)]
        return self.link.draw(size, seed=seed, device=device, **levels)


def check_batch(scenarios: Sequence[Scenario], size: int) -> int:
    samples = max(getattr(scenario.link, "samples", 1) for scenario in scenarios)
    if size * samples > MAX_BATCH_SAMPLES:
        raise InputError(
            f"A batch of {size} blocks of {samples} samples is past the limit of "
            f"{MAX_BATCH_SAMPLES} samples. Lower the batch size, and accumulate gradients."
        )
    return size


def choose_at_random(scenarios: Sequence[Scenario], seed: int) -> Scenario:
    weights = torch.tensor([scenario.weight for scenario in scenarios], device="cpu")
    return scenarios[int(weights.multinomial(1, generator=Rng(seed).generator))]


def choose_in_turn(scenarios: Sequence[Scenario], turn: int) -> Scenario:
    """Go round the scenarios. One with n times the least weight, rounded, gets n turns a round."""
    least = min(scenario.weight for scenario in scenarios if scenario.weight)
    shares = [min(round(scenario.weight / least), 1000) for scenario in scenarios]
    places = sorted(((k + 0.5) / n, index) for index, n in enumerate(shares) for k in range(n))
    return scenarios[places[turn % len(places)][1]]


def as_values(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, list | tuple) else [value]
    if not values:
        raise InputError(f"A scenario's {name} must hold at least one value.")
    return values


def check_range(name: str, value: Any) -> tuple[float, float]:
    ends = [check_number(name, end, -MAX_DECIBELS, MAX_DECIBELS) for end in as_values(name, value)]
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise InputError(f"{name} must be one number or [lowest,highest], not {ends}.")
    return ends[0], ends[-1]
