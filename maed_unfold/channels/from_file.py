"""Turns the channel vectors in a user's array file into a channel model."""

import os
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from maed_unfold.channels.base import ChannelModel
from maed_unfold.channels.drops import ChannelDrops, fingerprints
from maed_unfold.channels.pool import ChannelPool
from maed_unfold.errors import InputError
from maed_unfold.files.array import MAX_LOADED_VALUES, Array, check_declared
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.axes import Axes, Role, Stack, exactly, layouts, only_layout
from maed_unfold.progress import notice


def read_channels(
    path: str | os.PathLike[str],
    antennas: int,
    *,
    variable: str | None = None,
    antenna_axis: int | None = None,
    user_axis: int | None = None,
    jammer_variable: str | None = None,
    power_control_db: float | None = 1.5,
) -> ChannelModel:
    """Read your own channels from an array file.

    Args:
        path: A .npy, .npz, .mat or .h5 file.
        antennas: The length of its antenna axis.
        variable: The array's name, where several fit. "REAL+IMAG" joins two real ones.
        antenna_axis: Counted from 0. Needed only where `antennas` does not settle it.
        user_axis: Keeps the users along this axis together in a block. None pools all vectors.
        jammer_variable: The jammer's channels. None takes them from the users'.
        power_control_db: Users arrive within ± this of one level. None keeps their relative powers.
    """
    roles = [Role(exactly(antennas), "antenna_axis", antenna_axis)]
    if user_axis is not None:
        roles.insert(0, Role(lambda _: True, "user_axis", user_axis))
    with ArrayFile(str(path)) as file:
        jammer = None
        if jammer_variable is not None:
            anywhere = [replace(roles[-1], axis=None)]
            jammer = _choose(file, "jammer_variable", jammer_variable, anywhere, antennas)
        taken = jammer.name if jammer is not None and variable is None else None
        array = _choose(file, "variable", variable, roles, antennas, taken)
        users = _load(file, array, only_layout(file, array, roles, layouts(array, roles)))
        jammers = None if jammer is None else _load_jammer(file, jammer, array, roles)
    if user_axis is not None:
        return ChannelDrops(users, jammer_vectors=jammers, power_control_db=power_control_db)
    users, jammers = _distinct(file, users, jammers)
    return ChannelPool(users, jammer_vectors=jammers, power_control_db=power_control_db)


def _choose(
    file: ArrayFile,
    key: str,
    name: str | None,
    roles: list[Role],
    antennas: int,
    taken: str | None = None,
) -> Array:
    def fits(array: Array) -> bool:
        return array.name != taken and bool(layouts(array, roles))

    given = "".join(f", {role.key}={role.axis}" for role in roles if role.axis is not None)
    wanted = f"complex channels for antennas={antennas}{given}"
    remedy = "Set antennas to the length of the antenna axis; axes count from 0."
    return file.choose(key, name, fits, wanted, remedy)


def _load_jammer(file: ArrayFile, jammer: Array, users: Array, roles: list[Role]) -> Tensor:
    """Return (drops, I, B) if it has channels for each drop, or else vectors (P, B)."""
    user_layout = layouts(users, roles)[0]
    *user_axis, antenna_axis = user_layout
    axes = set(range(max(len(users.shape), len(jammer.shape)))) - set(user_axis)
    if user_axis and all(jammer.length(axis) == users.length(axis) for axis in axes):
        return _load(file, jammer, user_layout)
    found = layouts(jammer, [replace(roles[-1], axis=None)])
    if len(found) > 1 and (antenna_axis,) not in found:
        raise InputError(
            f"In {file.path}, several axes of {jammer} could be the antennas. "
            f"Save it with the antennas on axis {antenna_axis}, as in {users}."
        )
    layout = found[0] if len(found) == 1 else (antenna_axis,)
    if user_axis and len(Stack(jammer, layout)) == len(Stack(users, user_layout)):
        layout = (len(jammer.shape), *layout)  # one jammer antenna for each drop
    return _load(file, jammer, layout)


def _load(file: ArrayFile, array: Array, layout: Axes) -> Tensor:
    """Return vectors (P, B) without the unusable ones, or drops (P, U, B) with zeros for them."""
    check_declared(file.path, array.name, array.shape, MAX_LOADED_VALUES, "Save fewer channels.")
    values = np.array(Stack(array, layout).whole(), order="C")
    broken, zero = ~np.isfinite(values).all(-1), ~values.any(-1)
    if (broken | zero).all():
        raise InputError(f"In {file.path}, every vector of {array} is all zero or not finite.")
    for mask, reason in ((zero, "are all zero"), (broken, "hold NaN or Inf")):
        if mask.any():
            _notice(file, f"{mask.sum()} of {mask.size} vectors of {array.name} that {reason}")
    values[broken] = 0
    # A power of two brings any double into single precision's range, and rounds nothing.
    parts = values.view(values.real.dtype)
    np.ldexp(parts, -np.frexp(max(parts.max(), -parts.min()))[1], out=parts)
    vectors = torch.from_numpy(values.astype(np.complex64, copy=False))
    return vectors if vectors.ndim == 3 else vectors[(vectors != 0).any(-1)]


def _distinct(
    file: ArrayFile, users: Tensor, jammers: Tensor | None
) -> tuple[Tensor, Tensor | None]:
    """Keep the first of equal vectors: a copy could be in both the parts, or twice in a block."""
    marks = np.concatenate([fingerprints(v) for v in (users, jammers) if v is not None])
    first = torch.zeros(len(marks), dtype=torch.bool)
    first[np.unique(marks, return_index=True)[1]] = True
    if not first.all():
        _notice(file, f"{int((~first).sum())} of {len(first)} vectors that repeat another")
    of_users, of_jammers = first[: len(users)], first[len(users) :]
    if jammers is None or not of_jammers.any():
        return users[of_users], None
    return users[of_users], jammers[of_jammers]


def _notice(file: ArrayFile, dropped: str) -> None:
    notice(f"{file.path}: dropped {dropped}.")
