"""From a grid's LLRs to transport blocks, and back to priors for the detector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from maed_unfold.kernels.rate_recovery import gather, scatter
from maed_unfold.nr.grant import Grant
from maed_unfold.nr.layout import Layout
from maed_unfold.nr.transport import transport_code
from maed_unfold.phy.ldpc_decoder import ITERATIONS, LDPCDecoder

_KNOWN = np.array([-np.inf, np.inf], np.float32)
_LEAST_EVIDENCE = 16  # in sure bits: half of that is then two standard deviations


@dataclass(frozen=True)
class SoftBuffer:
    """All that has been heard of one user's transport blocks, to combine with a retransmission."""

    llrs: Tensor
    """(..., code blocks, bits of a code word), the sum over the transmissions so far."""
    size: int
    """The bits in the transport block. A retransmission keeps them, whatever its grant."""
    base_graph: int
    """1 or 2, which a retransmission keeps as well."""

    def __getitem__(self, slots: object) -> "SoftBuffer":
        """Return the buffers of some slots."""
        return SoftBuffer(self.llrs[slots], self.size, self.base_graph)  # type: ignore[index]


class SlotDecoder:
    """Decodes `count` slots, in as many turns as a detector likes. It is the detector's `decoder`.

    Args:
        layout: The slots' users.
        count: The number of slots.
        iterations: The most that a code block gets in one turn.
        previous: For each user, None or the LLRs (count, code blocks, bits) heard before.
        feedback: Whether there will be more than one turn, and priors are wanted.
    """

    def __init__(
        self,
        layout: Layout,
        count: int,
        iterations: int = ITERATIONS,
        previous: Sequence[ndarray | None] | None = None,
        feedback: bool = True,
    ) -> None:
        before = previous or [None] * len(layout.grants)
        self.users = [
            _UserDecoder(grant, where, count, iterations, heard, feedback)
            for grant, where, heard in zip(layout.grants, layout.where, before, strict=True)
        ]
        self.feedback = feedback
        self.turns = np.zeros(count, np.int64)

    def __call__(self, llrs: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Take the detector's extrinsic `llrs` (n, U, T, F, Q) of the slots `frames` (n,).

        Return the decoder's extrinsic LLRs, which are ±inf for a code block that has passed its
        CRC, and whether each slot is done. A slot that is done gets zeros.
        """
        flat = llrs.detach().to("cpu", torch.float32).flatten(1).contiguous().numpy()
        slots = frames.numpy(force=True).astype(np.int64)
        self.turns[slots] += 1
        posteriors = [user.decode(flat, slots, self.feedback) for user in self.users]
        done = np.all([user.passed[slots].all(1) for user in self.users], 0)
        prior = np.zeros(flat.shape, np.float32)
        if self.feedback and not done.all():
            for user, posterior in zip(self.users, posteriors, strict=True):
                user.write_prior(flat, slots, done, posterior, prior)
        return (
            torch.from_numpy(prior).view(llrs.shape).to(llrs.device, llrs.dtype),
            torch.from_numpy(done).to(llrs.device),
        )

    def results(self) -> tuple[list[Tensor], Tensor]:
        """Return each user's transport blocks (count, size), and which passed (count, users)."""
        found = [user.transport.join(user.ldpc.bits, user.passed) for user in self.users]
        passed = np.stack([each for _, each in found], 1)
        return [torch.from_numpy(bits) for bits, _ in found], torch.from_numpy(passed)


class _UserDecoder:
    def __init__(
        self,
        grant: Grant,
        where: ndarray,
        count: int,
        iterations: int,
        previous: ndarray | None,
        resume: bool,
    ) -> None:
        self.transport = transport = transport_code(grant)
        self.places = (transport.bounds, where[transport.sent], transport.position, transport.sign)
        code, graph = transport.code, transport.graph
        if previous is not None:
            heard = np.flatnonzero(previous.any((0, 1)))
            graph = code.graph(np.concatenate([heard, transport.position]))
        self.ldpc = LDPCDecoder(
            code,
            graph,
            count * grant.code_blocks,
            polynomial=transport.block_polynomial,
            iterations=iterations,
            resume=resume,
        )
        self.passed = self.ldpc.passed.reshape(count, grant.code_blocks)
        self.llrs = np.zeros((count, grant.code_blocks, code.word_length(graph)), np.float32)
        self.previous = None
        if previous is not None:
            self.llrs[..., : previous.shape[-1]] = previous[..., : self.llrs.shape[-1]]
            self.previous = self.llrs.copy()

    def decode(self, llrs: ndarray, slots: ndarray, soft: bool) -> ndarray | None:
        """Decode the code blocks that have not passed. Return the posteriors of those that fail."""
        rows, blocks = _indices(~self.passed[slots])
        if not len(rows):
            return None
        heard, own = np.zeros((len(rows), self.llrs.shape[-1]), np.float32), (slots[rows], blocks)
        gather(llrs, rows, blocks, *self.places, heard)
        self.llrs[own] = words = heard if self.previous is None else heard + self.previous[own]
        places = slots[rows] * self.passed.shape[1] + blocks
        posteriors = self.ldpc.decode(words, places, soft)
        if self.previous is not None and (passed := self.passed[own]).any():
            stale = np.flatnonzero(passed)[self._belied(places[passed], heard[passed])]
            own = own[0][stale], own[1][stale]
            self.passed[own], self.previous[own], self.llrs[own] = False, 0, heard[stale]
            if len(stale):
                return None  # the posteriors are those of the blocks that failed at first
        return posteriors

    def _belied(self, places: ndarray, heard: ndarray) -> ndarray:
        """Mark the decoded blocks that this transmission does not carry: the buffer's old data.

        With t = tanh(LLR / 2) and the word's signs s, Σ s t is about Σ t² if it does, else zero.
        """
        words = self.transport.code.encode(self.ldpc.bits[places], self.transport.graph)
        soft = np.tanh(heard[:, : words.shape[1]] / 2)
        expected = (soft**2).sum(1)
        return (((2.0 * words - 1) * soft).sum(1) < expected / 2) & (expected > _LEAST_EVIDENCE)

    def write_prior(
        self, llrs: ndarray, slots: ndarray, done: ndarray, failed: ndarray | None, prior: ndarray
    ) -> None:
        passed = self.passed[slots]
        if failed is not None:
            scatter(llrs, *_indices(~passed), *self.places, failed, prior)
        rows, blocks = _indices(passed & ~done[:, None])
        if len(rows):
            messages = self.ldpc.bits[slots[rows] * passed.shape[1] + blocks]
            words = self.transport.code.encode(messages, self.transport.graph)
            scatter(llrs, rows, blocks, *self.places, _KNOWN.take(words), prior)


def _indices(mask: ndarray) -> tuple[ndarray, ndarray]:
    """Like `mask.nonzero()`, but contiguous, so that the kernels compile only once."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])
