"""The LDPC codes of 3GPP TS 38.212: lifting and encoding (§5.3.2), and rate matching (§5.4.2).

A word is laid out as the columns of the base graph: the message, its filler bits, then the parity.
Its first two columns are never sent.
"""

import functools
import importlib.util
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from maed_unfold.errors import InputError, check_count, import_extra
from maed_unfold.kernels import ldpc as kernels

# Table 5.3.2-1: each lifting size, with the set of shifts that it uses.
_LIFTINGS = {
    odd << power: shifts
    for shifts, odd in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for power in range(8)
    if odd << power <= 384
}
_MESSAGE_COLUMNS = {1: 22, 2: 10}
_COLUMNS = {1: 68, 2: 52}
# Table 5.4.2.1-2: the column of the circular buffer at which each redundancy version starts.
_VERSION_STARTS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}
LONGEST_MESSAGE = {1: 8448, 2: 3840}


class Graph(NamedTuple):
    """Rows of a lifted base graph, as `kernels.ldpc` takes them."""

    start: ndarray
    column: ndarray
    shift: ndarray


def choose_base_graph(size: int, rate: float) -> int:
    """Return the base graph for a block of `size` bits at code rate `rate` (§6.2.2)."""
    return 2 if size <= 292 or (size <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


class LDPCCode:
    """The code for messages of one length.

    Args:
        message_bits: The length of a message, any CRC included.
        base_graph: 1 or 2.
    """

    def __init__(self, message_bits: int, base_graph: int) -> None:
        self.base_graph = check_count("base_graph", base_graph, 1, 2)
        self.message_bits = check_count(
            "The length of an LDPC message", message_bits, 1, LONGEST_MESSAGE[base_graph]
        )
        self.message_columns = filled = _MESSAGE_COLUMNS[base_graph]
        if base_graph == 2:
            filled = next(
                k for k, above in ((10, 640), (9, 560), (8, 192), (6, 0)) if message_bits > above
            )
        self.lifting = min(size for size in _LIFTINGS if filled * size >= message_bits)
        self.fillers = slice(message_bits, self.message_columns * self.lifting)

    def positions(
        self, length: int, bits_per_symbol: int = 1, version: int = 0, limit: int | None = None
    ) -> ndarray:
        """Return where in the word each of `length` sent bits is, in the order of sending.

        Args:
            length: The number of bits sent. Past the end of the word, they repeat.
            bits_per_symbol: The rows of the interleaver.
            version: The redundancy version, 0 to 3.
            limit: The most bits that the circular buffer holds.
        """
        buffer = np.arange(2 * self.lifting, _COLUMNS[self.base_graph] * self.lifting)
        whole, buffer = len(buffer), buffer[:limit]
        start = _VERSION_STARTS[self.base_graph][version] * len(buffer) // whole
        buffer = np.roll(buffer, -start * self.lifting)
        buffer = buffer[(buffer < self.fillers.start) | (buffer >= self.fillers.stop)]
        return np.resize(buffer, length).reshape(bits_per_symbol, -1).T.flatten()

    def graph(self, positions: ndarray) -> Graph:
        """Return the core and the rows whose parity is among `positions`. The rest say nothing."""
        rows, column, shifts = _base_graph(self.base_graph)
        sent = np.bincount(positions // self.lifting, minlength=_COLUMNS[self.base_graph]) > 0
        used = (rows < kernels.CORE_ROWS) | sent[rows + self.message_columns]
        start = np.flatnonzero(np.diff(rows[used], prepend=-1, append=-1))
        return Graph(start, column[used], shifts[used, _LIFTINGS[self.lifting]] % self.lifting)

    def word_length(self, graph: Graph) -> int:
        """Return the length of the part of a word that `graph` covers."""
        return (int(graph.column[-1]) + 1) * self.lifting

    def encode(self, messages: ndarray, graph: Graph) -> ndarray:
        """Return the words (n, word_length) of `messages` (n, message_bits)."""
        words = np.zeros((len(messages), self.word_length(graph)), np.int8)
        words[:, : self.message_bits] = messages
        columns = words.reshape(len(words), words.shape[1] // self.lifting, self.lifting)
        kernels.encode(columns, *graph, self.message_columns)
        return words


@functools.cache
def _base_graph(number: int) -> tuple[ndarray, ndarray, ndarray]:
    """Return each edge's row, column and eight shifts (Tables 5.3.2-2 and -3), from Sionna."""
    # Reading the table does not need Sionna imported, which takes seconds.
    found = importlib.util.find_spec("sionna") or import_extra("sionna", "sionna").__spec__
    folders = found.submodule_search_locations if found else None
    tables = [Path(folder, f"phy/fec/ldpc/codes/5G_bg{number}.csv") for folder in folders or []]
    if not (tables := [table for table in tables if table.is_file()]):
        raise InputError('The installed Sionna has no LDPC tables. Install "sionna-no-rt>=2.2,<3".')
    table = np.genfromtxt(tables[0], delimiter=";", skip_header=2, filling_values=0, dtype=np.int64)
    # A row's number is written only at its first edge.
    return np.maximum.accumulate(table[:, 0]), table[:, 1], table[:, 2:]
