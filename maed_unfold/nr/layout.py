"""Where the users' pilots and bits lie in a slot, as a `Grid` with one stream for each layer."""

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch

from maed_unfold.errors import InputError
from maed_unfold.nr import dmrs
from maed_unfold.nr.grant import Grant
from maed_unfold.nr.mcs import MODULATIONS
from maed_unfold.phy.grid import Grid, as_tensor


class Layout:
    """The grid of some grants: the whole slot, or `cropped` to the rectangle around them.

    `streams[k]` are user k's layers, hop after hop, and `where[k]` holds the places of its sent
    bits in a flattened (U, T, F, Q). `symbols` and `subcarriers` are the grid's place in the slot.
    """

    def __init__(self, grants: Sequence[Grant], cropped: bool = False) -> None:
        self.grants, self.carrier = tuple(grants), grants[0].carrier
        blocks, symbols = range(self.carrier.resource_blocks), range(self.carrier.symbols)
        if cropped:
            blocks = _around([grant.span for grant in grants])
            symbols = _around([grant.symbols for grant in grants])
        self.symbols = slice(symbols.start, symbols.stop)
        self.subcarriers = slice(12 * blocks.start, 12 * blocks.stop)
        ends = accumulate((grant.streams for grant in grants), initial=0)
        self.streams = [range(*pair) for pair in pairwise(ends)]
        shape = (self.streams[-1].stop, len(symbols), 12 * len(blocks))
        depth = max(grant.bits_per_symbol for grant in grants)
        self.sizes = dict(zip("UTFQ", (*shape, depth), strict=True))
        self._data = np.zeros(shape, bool)
        self.where = []
        for grant, streams in zip(grants, self.streams, strict=True):
            places = []
            for hop, own, columns in self._hops(grant, streams):
                self._data[own.start : own.stop, :, columns] = dmrs.data_mask(hop)[self.symbols]
                # Symbols go to the layers in turn, and fill subcarriers before OFDM symbols.
                elements = np.flatnonzero(self._data[own.start])[:, None]
                elements = elements + np.array(own) * shape[1] * shape[2]
                places.append(depth * elements[..., None] + np.arange(grant.bits_per_symbol))
            self.where.append(np.concatenate(places).astype(np.uint32).ravel())
        self._grids: dict[int, Grid] = {}

    def grid(self, slot_number: Any = None) -> Grid:
        """Return the grid of one slot, or with pilots (..., U, T, F) for slot numbers (...)."""
        numbers = self.slot_numbers(slot_number)
        if numbers.ndim == 0:
            return self._grid(int(numbers))
        distinct, which = numbers.unique(return_inverse=True)
        grids = [self._grid(number) for number in distinct.tolist()]
        return grids[0].replaced(pilots=torch.stack([grid.pilots for grid in grids])[which])

    def slot_numbers(self, given: Any) -> torch.Tensor:
        """Return checked slot numbers. Those past the end of a 10 ms frame count on from 0."""
        numbers = as_tensor("slot_number", self.grants[0].slot_number if given is None else given)
        unfit = numbers.is_complex() or numbers.dtype == torch.bool or not numbers.numel()
        if unfit or not ((numbers >= 0) & (numbers % 1 == 0)).all():
            raise InputError(f"slot_number must hold whole numbers from 0 up, not {given!r}.")
        return numbers.long().cpu() % self.carrier.slots_per_frame

    def _grid(self, slot_number: int) -> Grid:
        if slot_number not in self._grids:
            pilots = np.zeros(self._data.shape, np.complex64)
            for grant, streams in zip(self.grants, self.streams, strict=True):
                for hop, own, columns in self._hops(grant, streams):
                    sent = dmrs.pilots(hop, slot_number)
                    pilots[own.start : own.stop, :, columns] = sent[:, self.symbols]
            owners = [grant for grant in self.grants for _ in range(grant.streams)]
            spacing_hz = 1e3 * self.carrier.spacing_khz
            # Within a slot, the windows are the same distance apart whatever its number.
            starts = np.array(self.carrier.timing(0)[1][self.symbols], float) / spacing_hz
            self._grids[slot_number] = Grid(
                pilots,
                self._data,
                [MODULATIONS[grant.bits_per_symbol] for grant in owners],
                spacing_hz,
                times_s=starts,
                erased=self._erased(),
                precoded=[grant.precoded for grant in owners],
            )
        return self._grids[slot_number]

    def _erased(self) -> np.ndarray:
        """Mark the DC, and the gaps that hops leave, where other channels may lie."""
        gaps = any(len(grant.span) != len(grant.blocks) for grant in self.grants)
        subcarriers = np.arange(self.subcarriers.start, self.subcarriers.stop)
        erased = np.full((self.carrier.symbols, len(subcarriers)), gaps)
        for grant, streams in zip(self.grants, self.streams, strict=True):
            for hop, _, columns in self._hops(grant, streams) if gaps else ():
                erased[hop.symbols.start : hop.symbols.stop, columns] = False
        return erased[self.symbols] | np.isin(subcarriers, self.carrier.dc)

    def _hops(self, grant: Grant, streams: range) -> Iterator[tuple[Grant, range, np.ndarray]]:
        """Yield each hop with its streams and its subcarriers in the grid."""
        for index, hop in enumerate(grant.hops):
            columns = (12 * np.array(hop.blocks)[:, None] + np.arange(12)).ravel()
            own = streams[index * grant.layers : (index + 1) * grant.layers]
            yield hop, own, columns - self.subcarriers.start


def _around(parts: list[range]) -> range:
    return range(min(part.start for part in parts), max(part.stop for part in parts))
