"""What flat and grid jammers share: what they know, and the limits on what they send."""

import inspect
import math
import warnings
from collections.abc import Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor

from maed_unfold.errors import check_count, check_number, unknown
from maed_unfold.fingerprints import describe_object
from maed_unfold.limits import MAX_DECIBELS, MAX_JAMMER_ANTENNAS

KNOWLEDGE = {
    "layout": {"layout"},
    "pilots": {"layout", "pilots"},
    "data": {"layout", "pilots", "data"},
    "channels": {"layout", "pilots", "channels"},
    "everything": {"layout", "pilots", "data", "channels"},
}
"""Each value of a jammer's `knows`, and what it includes."""

# A signal of the right mean power strays this far, in standard errors, once in a million batches.
_STRAY = 5

J = TypeVar("J", bound="BaseJammer")


class BaseJammer:
    """The link gives a jammer the channels only if it `knows` them."""

    knows = "layout"
    peak_db: float | None = None
    antennas: int

    def _set_limits(self, antennas: int, strength_db: float | None, peak_db: float | None) -> None:
        self.antennas = check_count("antennas", antennas, 1, MAX_JAMMER_ANTENNAS)
        if strength_db == -math.inf:
            self.antennas = 0
        if peak_db is not None:
            self.peak_db = check_number("peak_db", peak_db, 0, MAX_DECIBELS)

    def check_link(self, link: Any) -> None:
        """Raise `InputError` if the jammer cannot attack this link."""

    def posing_as(self) -> range:
        """Return the streams whose pilots it sends. Results count their errors apart."""
        return range(0)

    def as_settings(self) -> dict[str, Any]:
        """Return what results call it by."""
        return describe_object("jammer", self, "Jammer") if self.antennas else {"jammer": "none"}

    def beyond_config(self) -> dict[str, Any]:
        """Return the settings that results must state, though no config holds them."""
        return {}

    def is_users(self, *methods: str) -> bool:
        """Tell whether one of these methods comes from outside this package."""
        modules = (str(getattr(getattr(self, name), "__module__", "")) for name in methods)
        return any(module.partition(".")[0] != "maed_unfold" for module in modules)

    def correction(self, signal: Tensor, duty: Tensor | float, slack_db: float = 0.1) -> Tensor:
        """Return the factor that brings a signal (N, I, ...) to a mean power of `duty` (N,).

        It is 1 unless the signal is further off than chance explains, and than `slack_db`.
        """
        power, one = _power(signal).flatten(1).mean(1), signal.real.new_ones(())
        if signal.is_meta:
            return one
        due = torch.as_tensor(duty).to(power).expand_as(power)
        if not power.any():
            return one
        ratio = power.sum() / due.sum()
        between_blocks = (power - ratio * due).norm() / power.sum()
        within_blocks = (due.sum() * signal[0].numel()).rsqrt()
        chance = _STRAY * torch.maximum(between_blocks, within_blocks)
        if due.any() and ratio.log().abs() <= chance.clamp_min(slack_db * math.log(10) / 10):
            return one
        warnings.warn(
            f"The signal of {type(self).__name__} is {10 * ratio.detach().log10():+.0f} dB off the "
            "unit mean power that it must have while active. The link scales it to that, so "
            "that the jammer arrives at its stated strength.",
            stacklevel=2,
        )
        return ratio.rsqrt()

    def clipped(self, signal: Tensor, duty: Tensor | float) -> Tensor:
        """Cut each slot or element of (N, I, ...) down to `peak_db` over a mean power of `duty`."""
        if self.peak_db is None:
            return signal
        power = _power(signal).mean(1, keepdim=True)
        mean = torch.as_tensor(duty).to(power).reshape(-1, *[1] * (signal.ndim - 1))
        peak = (10 ** (self.peak_db / 10) * mean).clamp_min(torch.finfo(power.dtype).tiny)
        return signal * (power / peak).clamp_min(1).rsqrt()


def make(kinds: Mapping[str, type[J]], kind: str, settings: dict[str, Any]) -> J:
    """Build one of `kinds`, and name a setting that it does not take."""
    if kind not in kinds:
        raise unknown("jammer", kind, kinds)
    bases = (base for base in kinds[kind].__mro__ if issubclass(base, BaseJammer))
    takes = {name for base in bases for name in inspect.signature(base).parameters} - {"common"}
    for name in settings.keys() - takes:
        raise unknown(f"setting of the {kind} jammer", name, takes)
    return kinds[kind]() if kind == "none" else kinds[kind](**settings)


def in_db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf


def _power(signal: Tensor) -> Tensor:
    return (signal * signal.conj()).real
