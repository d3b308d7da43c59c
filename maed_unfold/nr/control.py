"""Where control information lies among a PUSCH's data (TS 38.212 §6.2.7 and §6.3.2.4)."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from maed_unfold.errors import InputError
from maed_unfold.nr.control_codes import crc_bits
from maed_unfold.nr.dmrs import data_mask
from maed_unfold.nr.grant import CONTROL, Grant
from maed_unfold.phy.ldpc import LDPCCode

_PUNCTURING = 2  # up to this many bits of HARQ-ACK overwrite what lies in their reserved elements


class Multiplexed(NamedTuple):
    """Indices into all bits that a grant sends, each in the order of its own code."""

    data: ndarray
    control: dict[str, ndarray]
    punctured: ndarray
    """A mask of the bits that a short HARQ-ACK takes from the data or from the CSI's part 2."""


def multiplex(grant: Grant) -> Multiplexed:
    """Share out the grant's bits."""
    punctured = np.zeros(grant.coded_bits, bool)
    if grant.control is None:
        return Multiplexed(np.arange(grant.coded_bits), {}, punctured)
    counts = [data_mask(hop).sum(1) for hop in grant.hops]
    symbol = np.concatenate([np.repeat(np.arange(len(each)), each) for each in counts])
    allowed = ~np.isin(symbol, grant.dmrs_symbols)
    wanted = _elements(
        grant, int(allowed.sum()), int(allowed[symbol > grant.dmrs_symbols[0]].sum())
    )

    def take(free: ndarray, count: int, after_dmrs: bool = False) -> ndarray:
        """Fill symbol after symbol, and spread evenly over the last. Hops take half each."""
        taken, shares = np.zeros_like(free), [count // 2, count - count // 2]
        for hop, left in zip(grant.hops, shares if grant.hop else [count], strict=True):
            for row in range(
                hop.dmrs_symbols[0] if after_dmrs else hop.symbols[0], hop.symbols.stop
            ):
                if left and len(places := np.flatnonzero(free & (symbol == row))):
                    places = places[:: max(1, len(places) // left)][:left]
                    taken[places], left = True, left - len(places)
            if left:
                raise InputError("Its control information does not fit into its symbols.")
        return taken

    short = grant.control.bits[0] <= _PUNCTURING
    reserved = take(allowed, wanted["reserved"], after_dmrs=True)
    masks = {"ack": take(reserved, wanted["ack"], after_dmrs=True)}
    kept = np.zeros_like(reserved) if short else masks["ack"]  # from all that comes later
    masks["csi1"] = take(allowed & ~reserved, wanted["csi1"])
    masks["csi2"] = take(allowed & ~kept & ~masks["csi1"], wanted["csi2"])

    def bits(mask: ndarray) -> ndarray:
        return np.flatnonzero(np.repeat(mask, grant.layers * grant.bits_per_symbol))

    punctured[bits(masks["ack"] & short)] = True
    data = bits(~(kept | masks["csi1"] | masks["csi2"]))
    sizes = dict(zip(CONTROL, grant.control.bits, strict=True))
    if len(data) < grant.code_blocks * grant.layers * grant.bits_per_symbol or not all(
        masks[kind].any() for kind in CONTROL if sizes[kind]
    ):
        raise InputError("Its data and control information do not both fit. Check betas and alpha.")
    return Multiplexed(
        data, {kind: bits(masks[kind]) for kind in CONTROL if sizes[kind]}, punctured
    )


def _elements(grant: Grant, total: int, after_dmrs: int) -> dict[str, int]:
    """Return Q′ = min(⌈(O + L) β M / Σ K⌉, what α leaves) for each kind."""
    assert grant.control is not None
    code = LDPCCode(grant.code_block_bits, grant.base_graph)
    systematic = grant.code_blocks * code.message_columns * code.lifting
    (ack, first, second), betas = grant.control.bits, grant.control.betas
    alpha = Fraction(str(grant.control.alpha))

    def needed(size: int, beta: float, most: Fraction | int) -> int:
        share = (size + crc_bits(size)) * Fraction(str(beta)) * total / systematic
        return max(0, min(math.ceil(share), math.ceil(most)))

    found = {
        "ack": needed(ack, betas[0], alpha * after_dmrs),
        "reserved": needed(max(ack, _PUNCTURING), betas[0], alpha * after_dmrs),
    }
    found["csi1"] = needed(first, betas[1], alpha * total - found["reserved"])
    taken = found["csi1"] + found["ack"] * (ack > _PUNCTURING)
    return found | {"csi2": needed(second, betas[2], alpha * total - taken)}
