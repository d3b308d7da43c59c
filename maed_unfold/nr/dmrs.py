"""The reference signals of TS 38.211 §6.4.1, and the elements that they leave for data.

Each function takes a grant without a second hop. Its last axis holds the grant's own subcarriers.
"""

import functools
import math

import numpy as np
from numpy import ndarray

from maed_unfold.nr.grant import Grant
from maed_unfold.nr.low_papr import low_papr_sequence
from maed_unfold.nr.sequences import gold_sequence

# For each DMRS type, the code-division multiplexing (CDM) group of a resource block's subcarriers.
_GROUPS = {1: np.arange(12) % 2, 2: np.arange(12) // 2 % 3}
# Table 6.4.1.2.2.1-1: for each DMRS type and port, the subcarrier of the PT-RS at its four offsets.
PTRS_SUBCARRIERS = {
    1: ((0, 2, 6, 8), (2, 4, 8, 10), (1, 3, 7, 9), (3, 5, 9, 11)),
    2: ((0, 1, 6, 7), (1, 6, 7, 0), (2, 3, 8, 9), (3, 8, 9, 2), (4, 5, 10, 11), (5, 10, 11, 4)),
}


def data_mask(grant: Grant) -> ndarray:
    """Return (T, subcarriers), true where the user sends data."""
    mask = np.zeros((grant.carrier.symbols, 12), bool)
    mask[grant.symbols] = True
    mask[list(grant.dmrs_symbols)] = _GROUPS[grant.dmrs_type] >= grant.dmrs_groups
    mask = np.tile(mask, len(grant.blocks))
    for port in grant.ptrs.ports if grant.ptrs else ():
        mask[_ptrs_places(grant, port)] = False
    return mask


def pilots(grant: Grant, slot_number: int) -> ndarray:
    r"""Return the DMRS and the PT-RS (layers, T, subcarriers).

    A port's $m$-th pilot is $\beta\, w_f(m \bmod 2)\, w_t(l')\, r(m)$, where $\beta^2$ is the
    number of groups without data, and $l'$ is 1 in the second symbol of a pair. The PT-RS repeats
    the first DMRS symbol's $r(m)$ on its subcarriers.
    """
    groups = np.tile(_GROUPS[grant.dmrs_type], len(grant.blocks))
    group_count = grant.dmrs_type + 1
    grid = np.zeros((grant.layers, grant.carrier.symbols, len(groups)), np.complex64)
    for index, symbol in enumerate(grant.dmrs_symbols):
        second = index % grant.dmrs_length
        r = _sequence(grant, slot_number, symbol - second * grant.precoded)
        for layer, port in enumerate(grant.dmrs_ports):
            over_time, group = divmod(port // 2, group_count)
            if not index and grant.ptrs and port in grant.ptrs.ports:
                rows, columns = _ptrs_places(grant, port)
                m = np.cumsum(groups == group)[columns] - 1
                grid[layer, rows, columns] = 10 ** (grant.ptrs.power_db / 20) * r[m]
            flips = port % 2 * np.arange(len(r)) + over_time * second
            covered = np.where(flips % 2, -r, r)
            grid[layer, symbol, groups == group] = math.sqrt(grant.dmrs_groups) * covered
    return grid


def _sequence(grant: Grant, slot_number: int, symbol: int) -> ndarray:
    """Return r(m) for the grant's own pilots of one CDM group (§6.4.1.1.1)."""
    per_block, time = 12 // (grant.dmrs_type + 1), grant.carrier.symbols * slot_number + symbol
    if grant.precoded:
        length, hop, number = per_block * len(grant.blocks), 0, 0
        if grant.dmrs_hopping == "group":
            hop = int(gold_sequence(8 * time + 8, grant.dmrs_id // 30)[-8:] @ 2 ** np.arange(8))
        if grant.dmrs_hopping == "sequence" and length >= 72:
            number = int(gold_sequence(time + 1, grant.dmrs_id)[-1])
        return low_papr_sequence(length, (hop + grant.dmrs_id) % 30, number)
    blocks = np.array(grant.blocks) - grant.blocks[0] + grant.dmrs_offset
    m = (per_block * blocks[:, None] + np.arange(per_block)).ravel()
    seed = 2**17 * (time + 1) * (2 * grant.dmrs_id + 1) + 2 * grant.dmrs_id + grant.dmrs_scid
    return _qpsk(int(m[-1]) + 1, seed % 2**31)[m]


def _ptrs_places(grant: Grant, port: int) -> tuple[ndarray, ndarray]:
    """Return the symbols (n, 1) and the subcarriers (k,) of a port's PT-RS (§6.4.1.2.2.1)."""
    assert grant.ptrs is not None
    rows, reference = [], grant.symbols.start
    for symbol in grant.symbols:
        if symbol in grant.dmrs_symbols:
            reference = symbol
        elif (symbol - reference) % grant.ptrs.symbols == 0:
            rows.append(symbol)
    count, step = len(grant.blocks), grant.ptrs.blocks
    blocks = np.arange(grant.rnti % (count % step or step), count, step)
    within = PTRS_SUBCARRIERS[grant.dmrs_type][port][grant.ptrs.offset]
    return np.array(rows, int)[:, None], 12 * blocks + within


@functools.lru_cache(maxsize=1024)
def _qpsk(length: int, seed: int) -> ndarray:
    signs = 1 - 2 * gold_sequence(2 * length, seed).astype(np.float32)
    return signs.view(np.complex64) / math.sqrt(2)
