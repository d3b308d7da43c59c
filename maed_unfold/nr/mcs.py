"""Modulation and coding schemes (MCS), and the size of a transport block (TS 38.214 §6.1.4)."""

import math
from fractions import Fraction
from typing import Any

from maed_unfold.errors import InputError, Unsupported

LARGEST_BLOCK = 1_277_992
MODULATIONS = {1: "pi/2-bpsk", 2: "qpsk", 4: "16qam", 6: "64qam", 8: "256qam"}

# fmt: off
# For each modulation order, the code rates times 1024.
_TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)},
    2: {2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948)},
    3: {2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772)},
}
# With transform precoding, tables 6.1.4.1-1 and -2 replace the first and third. Order 1 is
# π/2-BPSK, in whose place QPSK is sent at half the rate unless it is switched on.
_PRECODED: dict[int, dict[int, tuple[float, ...]]] = {
    1: {1: (240, 314), 2: _TABLES[1][2][2:], 4: _TABLES[1][4], 6: _TABLES[1][6][1:]},
    3: {1: (60, 80, 100, 128, 156, 198), 2: _TABLES[1][2],
        4: (378, 434, 490, 553, 616, 658, 699, 772), 6: (567, 616, 666, 772)},
}
# Table 5.1.3.2-1.
_SMALL_SIZES = (
    *range(24, 193, 8), *range(208, 385, 16), 408, 432, 456, 480, 504, 528, 552, 576, 608, 640,
    672, 704, 736, 768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288,
    1320, 1352, 1416, 1480, 1544, 1608, 1672, 1736, 1800, 1864, 1928, 2024, 2088, 2152, 2216, 2280,
    2408, 2472, 2536, 2600, 2664, 2728, 2792, 2856, 2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)
# fmt: on


def scheme(
    index: int, table: int, precoded: bool = False, pi2_bpsk: bool = False
) -> tuple[int, float | None]:
    """Return an MCS's bits per symbol and code rate. A reserved index has no rate."""
    if table not in _TABLES:
        raise Unsupported(
            f"MCS table {table} is not supported: the uplink has tables 1 to 3, and no 1024-QAM."
        )
    orders = (_PRECODED if precoded and table in _PRECODED else _TABLES)[table]
    rows: list[Any] = [(order, rate / 1024) for order, rates in orders.items() for rate in rates]
    rows += [(order, None) for order in orders]
    if index >= len(rows):
        raise InputError(f"An MCS index is at most {len(rows) - 1}, and {index} is given.")
    order, rate = rows[index]
    return (2, rate and rate / 2) if order == 1 and not pi2_bpsk else (order, rate)


def block_size(information: float, rate: float) -> int:
    """Return the size of the transport block for N_info = `information` bits (§5.1.3.2)."""
    if information <= 3824:
        step = 2 ** max(3, int(information).bit_length() - 7)
        return next(size for size in _SMALL_SIZES if size >= information // step * step)
    step = 2 ** (int(information - 24).bit_length() - 6)
    total = 24 + max(3840, step * math.floor((information - 24) / step + 0.5))
    longest = 3816 if rate <= 0.25 else 8424
    blocks = -(-total // longest) if total > longest + 24 else 1
    return 8 * blocks * math.ceil(Fraction(total, 8 * blocks)) - 24
