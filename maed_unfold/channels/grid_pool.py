"""Channels for grids that are drawn from a finite pool of positions."""

from dataclasses import replace

from torch import Tensor

from maed_unfold.channels.base import Split
from maed_unfold.channels.multipath import GridChannel
from maed_unfold.channels.paths import Paths, Responses
from maed_unfold.channels.pool import Pool, split_positions
from maed_unfold.errors import InputError
from maed_unfold.randomness import Rng


class GridPool(Pool, GridChannel):
    """Places the users and jammer antennas of each frame at distinct positions of a pool.

    Args:
        channels: `Paths` or `Responses` of P frames with one transmitter each: the positions.
            The first half is for training, and the second for evaluation.
    """

    def __init__(self, channels: Paths | Responses) -> None:
        self.channels = channels
        self.split = None
        self.first = 0
        held = channels.gains if isinstance(channels, Paths) else channels.values
        self.positions, _, self.antennas = held.shape[:3]

    def _keep(self, split: Split) -> None:
        rows = split_positions(self.positions, split)
        self.positions, self.first = len(rows), int(rows[0]) if len(rows) else 0

    def check(self, antennas: int, users: int, jammer_antennas: int) -> None:
        pool = self._check_antennas(self.antennas, antennas)
        if users + jammer_antennas > self.positions:
            raise InputError(
                f"{pool} has only {self.positions} positions, but a frame takes {users} for the "
                f"users and {jammer_antennas} for the jammer. Use a larger pool."
            )

    def draw(
        self, frames: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Paths | Responses, Paths | Responses]:
        self.check(antennas, users, jammer_antennas)
        # The users take the best lots, so they keep their positions under any jammer.
        rows = (
            self.first + rng.uniform(frames, self.positions).topk(users + jammer_antennas).indices
        )
        return self._take(rows[:, :users], rng), self._take(rows[:, users:], rng)

    def _take(self, rows: Tensor, rng: Rng) -> Paths | Responses:
        def take(held: Tensor) -> Tensor:
            dtype = rng.dtype if held.is_complex() else rng.dtype.to_real()
            if rows.is_meta:
                return rows.new_empty(*rows.shape, *held.shape[2:], dtype=dtype)
            return held[rows.to(held.device) % len(held), 0].to(rng.device, dtype)

        pool = self.channels
        if isinstance(pool, Paths):
            return Paths(take(pool.gains), take(pool.delays_s), take(pool.dopplers_hz))
        return replace(pool, values=take(pool.values))
