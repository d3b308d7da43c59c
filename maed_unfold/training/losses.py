"""Losses. Most give easy and hard blocks an equal say, though their errors differ widely."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from maed_unfold.errors import InputError, check_number, unknown

Loss = Callable[[Sequence[Any], Any], Tensor]
_KINDS = ("weighted", "log", "layers", "plain")


def cross_entropy(found: Any, batch: Any) -> Tensor:
    """Return each block's binary cross-entropy (N,) in nats per bit, or NaN for an invalid one.

    Args:
        found: A receiver's result, or one layer's.
        batch: The blocks or frames that it is of. Only data bits that were sent count.
    """
    if found.llrs is None:
        raise InputError("Training needs LLRs, and this receiver returns none.")
    sent = batch.bits.to(found.llrs.dtype)
    entropy = binary_cross_entropy_with_logits(found.llrs, sent, reduction="none")
    entropy = batch.mean_over_data(entropy)
    return entropy if found.valid is None else entropy.where(found.valid, math.nan)


class NamedLoss:
    """One of the shipped losses, of each block's cross-entropy c_t in layer t = 1 ... L.

    plain:     c_L, in which the hardest blocks have the most say
    weighted:  c_L / max(c_L of the untrained receiver, floor), the paper's
    log:       log(c_L + floor)
    layers:    Σ_t t log(c_t + floor) / Σ_t t
    """

    def __init__(self, kind: str, floor: float, untrained: Any) -> None:
        if kind not in _KINDS:
            raise unknown("loss", kind, _KINDS)
        self.kind, self.floor = kind, check_number("The loss's floor", floor, 1e-12, 1)
        if kind == "weighted":
            self.baseline = copy.deepcopy(untrained).requires_grad_(False).eval()

    def __call__(self, layers: Sequence[Any], batch: Any) -> Tensor:
        if self.kind == "layers":
            each = [(cross_entropy(found, batch) + self.floor).log() for found in layers]
            depths = torch.arange(1, len(each) + 1).to(each[0])
            return depths @ torch.stack(each) / depths.sum()
        entropy = cross_entropy(layers[-1], batch)
        if self.kind == "weighted":
            with torch.no_grad():
                untrained = self.baseline.to(entropy.device).detect_batch(batch)
            return entropy / cross_entropy(untrained, batch).clamp_min(self.floor)
        return (entropy + self.floor).log() if self.kind == "log" else entropy


def losses_of(receiver: Any, loss: Loss, batch: Any) -> tuple[Tensor, Any]:
    """Return each block's loss (N,), and the receiver's result."""
    last_only = isinstance(loss, NamedLoss) and loss.kind != "layers"
    # A decoder ends good slots early, at a higher loss, so validation goes without it.
    feedback = batch.feedback() if receiver.training else {}
    if last_only:
        layers = [receiver.detect_batch(batch, **feedback)]
    else:
        layers = receiver.trace_batch(batch, **feedback)
    values, blocks = loss(layers, batch), len(batch.y)
    if not isinstance(values, Tensor) or values.shape not in ((), (blocks,)) or values.is_complex():
        given = f"{values.dtype} {tuple(values.shape)}" if isinstance(values, Tensor) else values
        raise InputError(f"A loss must return a real tensor () or ({blocks},), not {given}.")
    return values.expand(blocks), layers[-1]
