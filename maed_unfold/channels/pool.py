"""Channels drawn from a finite pool of vectors: ray-traced, measured or simulated."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from maed_unfold.channels.base import ChannelModel, Split
from maed_unfold.channels.subsets import SeparatedSubsets, draw_distinct
from maed_unfold.errors import InputError, check_number, unknown
from maed_unfold.limits import MAX_DECIBELS
from maed_unfold.randomness import Rng


class Pool:
    """Positions that training and evaluation share out, for flat blocks and grids alike."""

    split: Split | None = None

    def part(self, split: Split) -> Self:
        """Return the half of the pool that `split`, "training" or "evaluation", draws from.

        Args:
            split: Which half.
        """
        if split == self.split:
            return self
        if self.split is not None:
            raise InputError(f"This is the {self.split} part of a pool; it has no {split} part.")
        part = copy.copy(self)
        part.split = split
        part._keep(split)
        return part

    def _keep(self, split: Split) -> None:
        raise NotImplementedError

    def _check_antennas(self, held: int, wanted: int) -> str:
        """Return the pool's name for further messages."""
        if wanted != held:
            raise InputError(
                f"The channel pool has {held} antennas, not {wanted}. Give the link {held}."
            )
        return f"The {self.split} half of the channel pool" if self.split else "The channel pool"


class ChannelPool(Pool, ChannelModel):
    """Places the users and jammer antennas of each block at distinct positions of a pool.

    Args:
        vectors: (P, B), one channel for each position, at any scale. A draw has entries of unit
            mean power.
        azimuth_deg: (P,), each position's direction from the array.
        min_separation_deg: The least angle between two positions of a draw. It needs azimuths.
        power_control_db: Users arrive within ± this of one level. None keeps their relative powers.
        jammer_vectors: (P', B), the jammer's own pool. None lets it share the users'.
    """

    def __init__(
        self,
        vectors: Any,
        *,
        azimuth_deg: Any = None,
        min_separation_deg: float = 0,
        power_control_db: float | None = 1.5,
        jammer_vectors: Any = None,
    ) -> None:
        self.vectors, self.level_db = split_level(_check_vectors("channel", vectors))
        self.power_control_db = check_power_control(power_control_db)
        self.min_separation_deg = check_number("min_separation_deg", min_separation_deg, 0, 180)
        self.azimuth_deg = None if azimuth_deg is None else self._check_azimuths(azimuth_deg)
        self.jammer_vectors: Tensor | None = None
        if jammer_vectors is not None:
            self.jammer_vectors, _ = split_level(_check_vectors("jammer", jammer_vectors))
            if self.jammer_vectors.shape[1] != self.vectors.shape[1]:
                raise InputError(
                    f"The jammer's vectors have {self.jammer_vectors.shape[1]} antennas, "
                    f"but the users' have {self.vectors.shape[1]}."
                )
        if self.min_separation_deg and (azimuth_deg is None or jammer_vectors is not None):
            raise InputError("min_separation_deg needs azimuth_deg, and no jammer_vectors.")
        self.split = None
        self.positions = torch.arange(len(self.vectors))  # the rows that this part may draw
        self._prepare()

    def _keep(self, split: Split) -> None:
        self.positions = split_positions(len(self.vectors), split, self.azimuth_deg)
        if self.jammer_vectors is not None:
            rows = split_positions(len(self.jammer_vectors), split)
            self.jammer_vectors = self.jammer_vectors[rows]
        self._prepare()

    def check(self, antennas: int, users: int, jammer_antennas: int) -> None:
        pool = self._check_antennas(self.vectors.shape[1], antennas)
        if self.jammer_vectors is not None:
            if jammer_antennas > len(self.jammer_vectors):
                raise InputError(
                    f"{pool} has {len(self.jammer_vectors)} jammer vectors, too few for a jammer "
                    f"with {jammer_antennas} antennas. Use more vectors, or fewer jammer antennas."
                )
            jammer_antennas = 0
        room = len(self.positions) if self._separated is None else self._separated.largest
        if users + jammer_antennas > room:
            apart, remedy = "", "a larger pool"
            if self._separated is not None:
                apart = f" that are {self.min_separation_deg:g}° apart"
                remedy = "a smaller min_separation_deg"
            jammer = f" and {jammer_antennas} for the jammer" if jammer_antennas else ""
            raise InputError(
                f"{pool} has only {room} positions{apart}, but a block takes {users} for the "
                f"users{jammer}. Use fewer users, or {remedy}."
            )

    def draw(
        self, blocks: int, antennas: int, users: int, jammer_antennas: int, rng: Rng
    ) -> tuple[Tensor, Tensor]:
        self.check(antennas, users, jammer_antennas)
        vectors, level_db, _, jammer_vectors = self._on(rng.device)
        if self.jammer_vectors is None:
            rows = self.draw_positions(blocks, users + jammer_antennas, rng)
            user_rows, jammer_rows = rows[:, :users], rows[:, users:]
        else:
            user_rows = self.draw_positions(blocks, users, rng)
            jammer_rows = draw_distinct(len(jammer_vectors), blocks, jammer_antennas, rng)
        gains = user_gains(level_db[user_rows], self.power_control_db).to(rng.dtype.to_real())
        channel = vectors[user_rows].to(rng.dtype) * gains[..., None]
        return channel.mT.contiguous(), jammer_vectors[jammer_rows].to(rng.dtype).mT.contiguous()

    def draw_positions(self, blocks: int, count: int, rng: Rng) -> Tensor:
        """Draw rows (blocks, count) of the pool. Every allowed choice is equally likely."""
        positions = self._on(rng.device)[2]
        if self._separated is None:
            return positions[draw_distinct(len(positions), blocks, count, rng)]
        return positions[self._separated.draw(blocks, count, rng)]

    def _prepare(self) -> None:
        self._copies: dict[torch.device, list[Tensor]] = {}
        self._separated = None
        if self.azimuth_deg is not None and self.min_separation_deg:
            angles = self.azimuth_deg[self.positions]
            self._separated = SeparatedSubsets(angles, self.min_separation_deg)

    def _on(self, device: torch.device) -> list[Tensor]:
        """Return the pool on `device`, where it is copied only once."""
        if device not in self._copies:
            held = [tensor.to(device) for tensor in (self.vectors, self.level_db, self.positions)]
            jammer = held[0] if self.jammer_vectors is None else self.jammer_vectors.to(device)
            self._copies[device] = [*held, jammer]
        return self._copies[device]

    def _check_azimuths(self, azimuth_deg: Any) -> Tensor:
        angles = torch.as_tensor(azimuth_deg, dtype=torch.float64, device="cpu")
        if angles.shape != self.vectors.shape[:1] or not angles.isfinite().all():
            raise InputError(f"azimuth_deg must hold {len(self.vectors)} finite angles.")
        if angles.max() - angles.min() > 360 - self.min_separation_deg:
            raise InputError("azimuth_deg wraps around. Measure it from the array's broadside.")
        return angles


def split_positions(count: int, split: Split, azimuth_deg: Tensor | None = None) -> Tensor:
    """Return the rows of a pool that `split` may use. No seed changes them.

    In order of azimuth the parts take turns, so that both span the sector. Without azimuths they
    are the first and second half, since neighbours in a file are often near copies.
    """
    if split not in ("training", "evaluation"):
        raise unknown("split", split, ("training", "evaluation"))
    if azimuth_deg is not None:
        return azimuth_deg.argsort(stable=True)[int(split == "training") :: 2]
    return torch.arange(count // 2) if split == "training" else torch.arange(count // 2, count)


def split_level(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Split non-zero vectors (..., B) into ones of unit mean power, and their levels in dB."""
    axes = torch.view_as_real(vectors.resolve_conj())
    # Dividing by the peak first keeps the squares in range at any scale.
    peak = axes.abs().amax((-2, -1), keepdim=True)
    axes = axes / peak
    rms = torch.linalg.vector_norm(axes, dim=(-2, -1), keepdim=True) / math.sqrt(axes.shape[-2])
    level_db = 20 * (peak.double().log10() + rms.double().log10())
    return torch.view_as_complex(axes.div_(rms)), level_db[..., 0, 0]


def user_gains(level_db: Tensor, power_control_db: float | None) -> Tensor:
    """Turn the users' levels (..., U) into amplitudes of unit mean power.

    Power control moves a user who is too far from the mean level to the edge of the allowed range.
    """
    level_db = level_db - level_db.mean(-1, keepdim=True)
    if power_control_db is not None:
        level_db = level_db.clamp(-power_control_db, power_control_db)
    return (level_db.shape[-1] * (level_db * (math.log(10) / 10)).softmax(-1)).sqrt()


def check_power_control(decibels: float | None) -> float | None:
    if decibels is None:
        return None
    return check_number("power_control_db", decibels, 0, MAX_DECIBELS)


def _check_vectors(whose: str, given: Any) -> Tensor:
    vectors = torch.as_tensor(given, device="cpu").detach()
    if vectors.ndim != 2 or not vectors.numel() or not vectors.is_complex():
        raise InputError(
            f"The {whose} vectors must be complex, of shape (positions, antennas), "
            f"not {vectors.dtype} of shape {tuple(vectors.shape)}."
        )
    unusable = (~vectors.isfinite().all(-1) | (vectors == 0).all(-1)).nonzero()
    if len(unusable):
        raise InputError(
            f"{len(unusable)} of the {whose} vectors are all zero or not finite, "
            f"first in row {int(unusable[0])}. Remove them."
        )
    return vectors.contiguous()
