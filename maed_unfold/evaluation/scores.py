"""What is counted in each block."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from maed_unfold.link.jammers import ImpersonatingJammer
from maed_unfold.link.simulator import Blocks, Link
from maed_unfold.receivers.detection import Detection

COUNTS = ("bit", "codeword", "impersonated", "others", "rank", "unsaturated")
"""Wrong bits; wrong codewords; wrong bits of the impersonated users and of the others; blocks
with a wrong `jammer_rank`; blocks in which `saturated` is false."""

LOSSES = {f"loss_x{2 ** (step / 6):.2f}": 2 ** (step / 6) for step in range(-9, 10)}
"""The cross-entropy of the LLRs times each of these factors."""
UNSCALED_LOSS = "loss_x1.00"


class Score(NamedTuple):
    trials_per_block: int
    errors_per_block: list[float]


def score(found: Detection, blocks: Blocks, link: Link) -> dict[str, Score]:
    """Count all that the link and the receiver's result allow."""
    wrong = found.bits != blocks.bits
    scores = {"bit": count(wrong)}
    jammer = link.jammer
    if isinstance(jammer, ImpersonatingJammer) and 0 < jammer.antennas < link.users:
        first, end = jammer.user, jammer.user + jammer.antennas
        scores["impersonated"] = count(wrong[:, first:end])
        scores["others"] = count(torch.cat([wrong[:, :first], wrong[:, end:]], 1))
    if found.jammer_rank is not None:
        scores["rank"] = count(found.jammer_rank != jammer.antennas)
    if found.saturated is not None:
        scores["unsaturated"] = count(~found.saturated)
    return scores


def score_llrs(llrs: Tensor, bits: Tensor) -> dict[str, Score]:
    """Sum the cross-entropy in each block, for each rescaling of the LLRs."""
    # Clamped, since the results file holds finite numbers only.
    against = (llrs * (1 - 2 * bits)).nan_to_num().clamp(-1e9, 1e9)
    return {name: count(softplus(factor * against)) for name, factor in LOSSES.items()}


def count(errors: Tensor) -> Score:
    """Sum (N, ...) over all but the blocks."""
    trials = errors.reshape(len(errors), -1)
    return Score(trials.shape[1], trials.sum(1).tolist())
