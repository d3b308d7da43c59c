"""A 5G LDPC code, with one codeword for each user and block."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError, import_extra, unknown
from maed_unfold.kernels.rate_recovery import gather
from maed_unfold.link.base import BaseLink
from maed_unfold.phy.ldpc import LONGEST_MESSAGE, LDPCCode, choose_base_graph
from maed_unfold.phy.ldpc_decoder import LDPCDecoder
from maed_unfold.randomness import Rng

DECODERS = ("layered", "sionna")
"""Ours, and Sionna's, with which runs that were stored without a decoder's name began."""

_SIONNA_ITERATIONS = 20
# What a hard decision is worth to the decoder: the LLR of a bit that is wrong 2 % of the time.
_HARD_LLR = 4.0
_SHORTEST_MESSAGE = 12
_HIGHEST_RATE = 0.95
_PIECE_VALUES = 2**15  # so that the words stay in the cache


class Code:
    """The code that fills a user's data symbols. Both decoders get the same codewords.

    Args:
        link: A link whose streams carry equal loads, or its
            (users, data symbols of each, bits a symbol).
        rate: The code rate.
        device: Where Sionna's decoder runs. Ours runs on the CPU.
        decoder: One of `DECODERS`.
    """

    def __init__(
        self,
        link: BaseLink | tuple[int, int, int],
        rate: float,
        device: torch.device,
        decoder: str = "layered",
    ) -> None:
        if decoder not in DECODERS:
            raise unknown("decoder", decoder, DECODERS)
        self.mask = torch.ones(link, dtype=torch.bool) if isinstance(link, tuple) else link.bit_mask
        streams, depth = len(self.mask), self.mask.shape[-1]
        link = (streams, int(self.mask[0].sum()) // depth, depth)
        self.shape = link
        length = link[1] * link[2]
        self.message_bits = size = round(rate * length)
        base_graph = choose_base_graph(size, size / length)
        longest = min(LONGEST_MESSAGE[base_graph], int(_HIGHEST_RATE * length))
        if not _SHORTEST_MESSAGE <= size <= longest:
            raise InputError(
                f"5G has no LDPC code with {size} message bits in {length}: it takes "
                f"{_SHORTEST_MESSAGE} to {longest}. Change code_rate or the number of data symbols."
            )
        self.code = LDPCCode(size, base_graph)
        self.positions = self.code.positions(length, link[2])
        self.graph = self.code.graph(self.positions)
        # One code block, in the order of sending and not scrambled.
        order, position = np.arange(length, dtype=np.uint32), self.positions.astype(np.uint32)
        self._places = (np.array([0, length]), order, position, np.ones(length, np.float32))
        self.sionna = sionna_decoder(size, length, link[2], device) if decoder == "sionna" else None

    def draw(self, blocks: int, rng: Rng) -> tuple[Tensor, Tensor]:
        """Return random messages (N, U, k) and their codewords, as the link's `bits`."""
        messages = rng.bits(blocks, self.shape[0], self.message_bits)
        words = self.code.encode(messages.flatten(0, 1).numpy(force=True), self.graph)
        sent = torch.zeros(blocks, *self.mask.shape)
        sent.masked_scatter_(self.mask, torch.from_numpy(words[:, self.positions]).float())
        return messages.float(), sent.to(messages.device)

    def decode(self, found: Any) -> Tensor:
        """Return the messages (N, U, k) in a detection, or in its LLRs."""
        llrs = found if isinstance(found, Tensor) else found.llrs
        llrs = _HARD_LLR * (2 * found.bits.float() - 1) if llrs is None else llrs
        llrs = llrs if self.mask.all() else llrs[:, self.mask.to(llrs.device)]
        llrs = llrs.reshape(len(llrs), self.shape[0], -1).float()
        if self.sionna is not None:
            return self.sionna(llrs)
        sent = llrs.flatten(0, 1).contiguous().numpy(force=True)
        decoder = LDPCDecoder(self.code, self.graph, len(sent))
        length = self.code.word_length(self.graph)
        step = max(1, _PIECE_VALUES // length)
        for first in range(0, len(sent), step):
            rows = np.arange(first, min(first + step, len(sent)))
            words = np.zeros((len(rows), length), np.float32)
            gather(sent, rows, np.zeros_like(rows), *self._places, words)
            decoder.decode(words, rows)
        return torch.from_numpy(decoder.bits).view(*llrs.shape[:2], -1).to(llrs)


def sionna_decoder(size: int, length: int, bits_per_symbol: int, device: torch.device) -> Any:
    """Return Sionna's 20 iterations of belief propagation, for `size` message bits in `length`."""
    ldpc = import_extra("sionna.phy.fec.ldpc", "sionna")
    place = f"cuda:{device.index or 0}" if device.type == "cuda" else "cpu"
    try:
        encoder = ldpc.LDPC5GEncoder(
            size, length, num_bits_per_symbol=bits_per_symbol, device=place
        )
    except ValueError as error:
        raise InputError(
            f"Sionna has no LDPC code with {size} message bits in {length}: {error}"
        ) from error
    return ldpc.LDPC5GDecoder(encoder, num_iter=_SIONNA_ITERATIONS, device=place)
