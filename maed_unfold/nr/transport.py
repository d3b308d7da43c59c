"""From a transport block to scrambled bits (TS 38.212 §6.2, and TS 38.211 §6.3.1.1)."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy import ndarray

from maed_unfold.kernels.ldpc import crc_remainder
from maed_unfold.nr.control import multiplex
from maed_unfold.nr.control_codes import LONGEST_SHORT, PolarCode, ShortCode
from maed_unfold.nr.crc import CRC16, CRC24A, CRC24B, attach_crc
from maed_unfold.nr.grant import CONTROL, Grant
from maed_unfold.nr.sequences import gold_sequence
from maed_unfold.phy.ldpc import LDPCCode


class TransportCode:
    """One grant's CRCs, segmentation, LDPC code, rate matching, multiplexing and scrambling.

    Code block c sends the bits `bounds[c]` to `bounds[c + 1]`. Bit j is bit `position[j]` of its
    code word, plus its scrambling, and is number `sent[j]` of all that the grant sends.
    """

    def __init__(self, grant: Grant) -> None:
        self.grant = grant
        self.code = LDPCCode(grant.code_block_bits, grant.base_graph)
        self.polynomial = CRC24A if grant.crc_bits == 24 else CRC16
        self.block_polynomial = CRC24B if grant.code_blocks > 1 else self.polynomial
        self.places = places = multiplex(grant)
        lengths, buffer = grant.shared_out(len(places.data)), buffer_length(grant)
        sending = grant.bits_per_symbol, grant.redundancy_version, buffer
        order = {length: self.code.positions(length, *sending) for length in set(lengths)}
        self.graph = self.code.graph(order[max(lengths)])
        kept = ~places.punctured[places.data]
        self.bounds = np.searchsorted(np.flatnonzero(kept), np.cumsum([0, *lengths]))
        self.position = np.concatenate([order[n] for n in lengths])[kept].astype(np.uint32)
        self.sent = places.data[kept]
        scrambling = gold_sequence(grant.coded_bits, grant.rnti * 2**15 + grant.scrambling_id)
        self.scrambling = scrambling[self.sent]
        self.sign = 1 - 2 * self.scrambling.astype(np.float32)
        sizes = dict(zip(CONTROL, grant.control.bits, strict=True)) if grant.control else {}
        self.control = {
            kind: PolarCode(sizes[kind], scrambling[where])
            if sizes[kind] > LONGEST_SHORT
            else ShortCode(sizes[kind], grant.bits_per_symbol, scrambling[where])
            for kind, where in places.control.items()
        }

    def encode(self, bits: ndarray, control: Mapping[str, ndarray] | None = None) -> ndarray:
        """Return all sent bits (N, coded_bits), of transport blocks (N, size) and control bits."""
        count, blocks = len(bits), self.grant.code_blocks
        messages = attach_crc(bits, self.polynomial).reshape(count * blocks, -1)
        if blocks > 1:
            messages = attach_crc(messages, CRC24B)
        words = self.code.encode(messages, self.graph).reshape(count, blocks, -1)
        places = np.split(self.position, self.bounds[1:-1])
        parts = [words[:, block].take(at, 1) for block, at in enumerate(places)]
        data = np.concatenate(parts, 1) ^ self.scrambling
        if not self.control:
            return data
        sent = np.zeros((count, self.grant.coded_bits), np.int8)
        sent[:, self.sent] = data
        for kind in reversed(self.control):  # HARQ-ACK goes last, since it may overwrite
            sent[:, self.places.control[kind]] = self.control[kind].encode((control or {})[kind])
        return sent

    def decode_control(self, llrs: ndarray) -> dict[str, tuple[ndarray, ndarray]]:
        """Return each kind's bits and whether to trust them, from LLRs (N, coded_bits)."""
        llrs, found = np.nan_to_num(llrs).clip(-20, 20), {}
        for kind, where in self.places.control.items():
            overwritten = self.places.punctured[where] & (kind != "ack")
            found[kind] = self.control[kind].decode(llrs[:, where] * ~overwritten)
        return found

    def join(self, messages: ndarray, passed: ndarray) -> tuple[ndarray, ndarray]:
        """Return the transport blocks (N, size) of decoded code blocks, and which passed (N,)."""
        blocks = self.grant.code_blocks
        passed = np.asarray(passed.reshape(-1, blocks).all(1))
        if blocks > 1:
            messages = messages[:, :-24].reshape(len(passed), -1)
            for index in np.flatnonzero(passed):
                passed[index] = not crc_remainder(messages[index], self.polynomial)
        return messages[:, : self.grant.size].copy(), passed


def buffer_length(grant: Grant) -> int | None:
    """Return N_ref, the most that the circular buffer holds of a code word (§5.4.2.1)."""
    return 3 * grant.buffer_size // (2 * grant.code_blocks) or None


transport_code = functools.lru_cache(maxsize=64)(TransportCode)
