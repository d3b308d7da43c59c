"""Two ways to give easy and hard blocks an equal say, though their errors differ a thousandfold."""

import copy
import math

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from maed_unfold.errors import InputError, check_number, unknown
from maed_unfold.link.simulator import Blocks
from maed_unfold.receivers.base import Receiver
from maed_unfold.receivers.detection import Detection


def cross_entropy(found: Detection, bits: Tensor) -> Tensor:
    """Return each block's binary cross-entropy (N,) in nats per bit, or NaN for an invalid one."""
    if found.llrs is None:
        raise InputError("Training needs LLRs, and this receiver's detect returns none.")
    sent = bits.to(found.llrs.dtype)
    entropy = binary_cross_entropy_with_logits(found.llrs, sent, reduction="none").mean((1, 2, 3))
    return entropy if found.valid is None else entropy.where(found.valid, math.nan)


class WeightedLoss(nn.Module):
    """The paper's loss: each block's cross-entropy over that of the frozen, untrained receiver."""

    def __init__(self, untrained: Receiver, floor: float) -> None:
        super().__init__()
        self.baseline, self.floor = copy.deepcopy(untrained).requires_grad_(False).eval(), floor

    def forward(self, found: Detection, blocks: Blocks) -> Tensor:
        with torch.no_grad():
            baseline = cross_entropy(self.baseline.detect_blocks(blocks), blocks.bits)
        return cross_entropy(found, blocks.bits) / baseline.clamp_min(self.floor)


class LogLoss(nn.Module):
    """log(cross-entropy + floor), which weighs each block by its own present loss."""

    def __init__(self, floor: float) -> None:
        super().__init__()
        self.floor = floor

    def forward(self, found: Detection, blocks: Blocks) -> Tensor:
        return (cross_entropy(found, blocks.bits) + self.floor).log()


def make_loss(kind: str, floor: float, untrained: Receiver) -> nn.Module:
    """Return a module that maps a detection and its blocks to one loss for each block."""
    floor = check_number("loss.floor", floor, 1e-12, 1)
    if kind == "weighted":
        return WeightedLoss(untrained, floor)
    if kind == "log":
        return LogLoss(floor)
    raise unknown("loss.kind", kind, ("weighted", "log"))
