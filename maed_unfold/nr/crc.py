"""The cyclic redundancy checks (CRCs) of TS 38.212 §5.1."""

import numpy as np
from numpy import ndarray

from maed_unfold.kernels.ldpc import crc_remainder

# The polynomials, with one bit for each power.
CRC24A, CRC24B, CRC16, CRC11, CRC6 = 0x1864CFB, 0x1800063, 0x11021, 0xE21, 0x61


def attach_crc(bits: ndarray, polynomial: int) -> ndarray:
    """Return each row of `bits` followed by its CRC."""
    degree = polynomial.bit_length() - 1
    whole = np.zeros((len(bits), bits.shape[1] + degree), np.int8)
    whole[:, :-degree] = bits
    remainders = np.array([crc_remainder(row, polynomial) for row in whole])
    whole[:, -degree:] = remainders[:, None] >> np.arange(degree - 1, -1, -1) & 1
    return whole
