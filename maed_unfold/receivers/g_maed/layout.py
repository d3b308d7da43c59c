"""Cuts a grid into segments and tiles, and holds the smooth functions that are fitted on them."""

import functools
import math

import torch
from torch import Tensor

from maed_unfold.phy.grid import NORMAL_PREFIX, Grid

# A channel is fitted over at most this many subcarriers, which keeps the cost linear in the band.
SEGMENT = 300
# About this many subcarriers share a noise covariance.
TILE = 24
SYMBOLS_PER_ORDER = 7
# In prefixes: a stream may be early by the first, and its last echo late by the second.
EARLIEST, LATEST = 0.5, 1.9
# Delays fill at most this share of the span that the pilots can tell apart.
FILLED = 0.9
# Functions of frequency are kept down to this amplitude, which leaves errors of −100 dB.
TOLERANCE = 1e-5
# The delay profile has at least this many points, and two for each delay that the band resolves.
LEAST_DELAYS = 41


class Segments:
    """The used part of a grid, as `count` runs of F subcarriers, each of `tiles` tiles.

    Attributes:
        times: (T,), each symbol's time from the frame's middle, in FFT windows.
        time_basis: (T, K), polynomials of unit mean power.
        delays: (D,), in prefixes.
        basis: (count, F, M), orthonormal functions that span the delays.
        paths: (count, M, D), a path of unit amplitude at each delay, in that basis.
        centring: (count, F), the phases that move the middle of the delays to zero.
    """

    def __init__(self, used: Tensor, times: Tensor, prefix: float, like: Tensor) -> None:
        self.shape = used.shape
        rows, columns = (used.any(axis).nonzero()[:, 0] for axis in (1, 0))
        self.count = math.ceil(len(columns) / SEGMENT)
        self.tiles, self.symbols = max(1, round(len(columns) / self.count / TILE)), len(rows)
        runs = list(columns.tensor_split(self.count * self.tiles))
        columns = torch.nn.utils.rnn.pad_sequence(runs, True, -1).view(self.count, -1)
        present = columns >= 0

        # Where each element of the segments lies in the flattened grid, and the reverse.
        source = (rows[:, None] * self.shape[1] + columns.clamp_min(0)[:, None]).flatten()
        kept = present[:, None].expand(-1, len(rows), -1).flatten()
        target = torch.full((self.shape.numel(),), len(source))
        target[source[kept]] = torch.arange(len(source))[kept]
        self.whole = self.count == 1 and bool(kept.all()) and len(source) == len(target)

        times = times[rows] - times[rows].mean()
        orders = min(len(rows), 1 + max(2, len(rows) // SYMBOLS_PER_ORDER))
        points = max(LEAST_DELAYS, math.ceil(2 * columns.shape[1] * (EARLIEST + LATEST) * prefix))
        delays = torch.linspace(-EARLIEST, LATEST, points, dtype=torch.float64)
        frequencies = columns - (columns[:, :1] + columns.amax(1, keepdim=True)) / 2
        paths = torch.exp(-2j * math.pi * prefix * frequencies[..., None] * delays)
        left, values, right = torch.linalg.svd(paths * present[..., None], full_matrices=False)
        size = int((values > TOLERANCE * values[:, :1]).sum(1).max())

        device, real = like.device, like.dtype.to_real()
        self._source, self._target = source.to(device), target.to(device)
        self._present = present[:, None, None].to(device)
        self.times, self.delays = times.to(device, real), delays.to(device, real)
        self.time_basis = (polynomials(times, orders) * len(rows) ** 0.5).to(device, real)
        self.basis = (left * present[..., None])[..., :size].to(device, like.dtype)
        self.paths = (values[..., None] * right)[:, :size].to(device)
        self.centring = paths[..., points // 2].conj().to(device, like.dtype).resolve_conj()

    def split(self, x: Tensor) -> Tensor:
        """Turn (frames, A, T, F) on the grid into (N, A, T, F) on the segments."""
        if self.whole:
            return x
        taken = x.flatten(2)[..., self._source].unflatten(2, (self.count, self.symbols, -1))
        return (taken.transpose(1, 2) * self._present).flatten(0, 1).contiguous()

    def join(self, x: Tensor, fill: float = 0.0) -> Tensor:
        """Undo `split`, with `fill` on the elements that no stream uses."""
        if self.whole:
            return x
        flat = x.unflatten(0, (-1, self.count)).transpose(1, 2).flatten(2)
        flat = torch.cat([flat, torch.full_like(flat[..., :1], fill)], -1)
        return flat[..., self._target].unflatten(2, self.shape)

    def repeated(self, x: Tensor, frames: int) -> Tensor:
        """Repeat (count, ...) so that it broadcasts over the segments of several frames."""
        return x if self.count == 1 else x.repeat(frames, *[1] * (x.ndim - 1))

    def total(self, x: Tensor) -> Tensor:
        """Sum (N, ...) over each frame's segments."""
        return x.unflatten(0, (-1, self.count)).sum(1)


def by_tile(x: Tensor, tiles: int) -> Tensor:
    """Turn (N, A, T, F) into (N, tiles, A, T·width)."""
    return x.unflatten(3, (tiles, -1)).permute(0, 3, 1, 2, 4).flatten(3)


def tile_sum(x: Tensor, tiles: int) -> Tensor:
    """Sum (N, A, T, F) over each tile, to (N, A, tiles)."""
    return x.sum(2).unflatten(2, (tiles, -1)).sum(3)


def on_elements(x: Tensor, subcarriers: int) -> Tensor:
    """Spread (N, A, tiles) over the subcarriers, to (N, A, 1, F)."""
    return x[..., None].expand(*x.shape, subcarriers // x.shape[2]).flatten(2)[:, :, None]


def polynomials(points: Tensor, count: int) -> Tensor:
    """Return orthonormal polynomials (points, count) of rising degree, which rise at the end."""
    centred = points - (points.max() + points.min()) / 2
    angles = (centred / centred.abs().max().clamp_min(1e-30)).clamp(-1, 1).acos()
    q, r = torch.linalg.qr((angles[:, None] * torch.arange(count)).cos())
    return q * r.diagonal().sign()


def segments_of(grid: Grid, like: Tensor) -> Segments:
    """Return the segments of a grid with pilots (N, U, T, F), on the device of `like`.

    Delays are expected for the frame's own prefix, as far as its pilots can follow that, and at
    least for NR's normal one.
    """
    pilots = (grid.pilots != 0).any(0).cpu()
    used, times = grid.data.cpu() | pilots, grid.times_s * grid.spacing_hz
    # Streams that share a symbol's pilot elements each get a part of them.
    share = (pilots.sum(2) / pilots.sum(0).amax(1).clamp_min(1)).amax(1) / used.any(1).sum(1)
    own = float(times.diff().median()) - 1 if len(times) > 1 else 0
    prefix = max(NORMAL_PREFIX, min(own, 1 / 8, FILLED * float(share.min()) / (EARLIEST + LATEST)))
    key = used.any(0).numpy().tobytes(), used.shape[1:], tuple(times.tolist())
    return _cached(*key, prefix, like.device, like.dtype)


@functools.lru_cache(maxsize=32)
def _cached(
    used: bytes,
    shape: torch.Size,
    times: tuple[float, ...],
    prefix: float,
    device: torch.device,
    dtype: torch.dtype,
) -> Segments:
    # Segments that were first built for inference must serve training too.
    with torch.inference_mode(False):
        mask = torch.frombuffer(bytearray(used), dtype=torch.bool).view(shape)
        like = torch.empty(0, device=device, dtype=dtype)
        return Segments(mask, torch.tensor(times, dtype=torch.float64), prefix, like)
