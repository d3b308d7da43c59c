"""What is counted in each block."""

from torch import Tensor
from torch.nn.functional import softplus

from maed_unfold.link.base import Batch, Score, tallied

COUNTS = {
    "bit": "BER",
    "codeword": "codeword error rate",
    "transport_block": "BLER",
    "unflagged_block": "share of transport blocks that fail with no overload reported",
    "spoofed_block": "spoofed user's BLER",
    "unspoofed_block": "other users' BLER",
    "undetected": "share of transport blocks that pass the CRC with errors",
    "impersonated": "impersonated user's BER",
    "others": "other users' BER",
    "rank": "share of blocks with a wrong rank",
    "unsaturated": "share of blocks not flagged",
    "jammed": "share of slots reported as jammed",
    "overloaded": "share of slots reported as overloaded",
    "error_blocks": "share of blocks with an error",
}
"""Each count, and the name of its rate. The last is derived from the bits' tally."""

LOSSES = {f"loss_x{2 ** (step / 6):.2f}": 2 ** (step / 6) for step in range(-9, 10)}
"""The cross-entropy of the LLRs times each of these factors."""
UNSCALED_LOSS = "loss_x1.00"


def score_llrs(llrs: Tensor | None, batch: Batch) -> dict[str, Score]:
    """Sum the cross-entropy in each block, for each rescaling of the LLRs."""
    if llrs is None:
        return {}
    against = (llrs * (1 - 2 * batch.bits))[batch.sent].view(len(llrs), -1)
    # Clamped, since the results file holds finite numbers only.
    against = against.nan_to_num().clamp(-1e9, 1e9)
    return {name: tallied(softplus(factor * against)) for name, factor in LOSSES.items()}
