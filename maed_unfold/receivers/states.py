"""Takes frames out of an unfolded receiver's state, and puts them back.

A state nests dataclasses, tuples, lists and dicts. Each tensor in it has a leading axis of N
frames, or of a multiple of N with each frame's rows together. All frames share the rest: tensors
whose leading axis is 1 or absent, other objects, and the fields that are marked `SHARED`.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from maed_unfold.errors import InputError

State = TypeVar("State")

SHARED = {"shared": True}
"""The `metadata` of a dataclass field that all frames share, whatever it holds."""


def select(state: State, frames: Tensor, count: int) -> State:
    """Return the state of the `frames` (indices) among `count`. An object may `select` itself."""

    def pick(value: Any) -> Any:
        if not isinstance(value, Tensor):
            return value.select(frames) if hasattr(value, "select") else value
        if not value.ndim or (len(value) == 1 and count > 1):
            return value
        return _by_frame(value, count).index_select(0, frames).flatten(0, 1)

    return map_state(pick, state)


def merge(state: State, frames: Tensor, count: int, other: State) -> State:
    """Return a copy with `other` in the place of the `frames`. Objects stay those of `state`."""

    def put(old: Any, new: Any) -> Any:
        if not isinstance(old, Tensor) or not old.ndim or (len(old) == 1 and count > 1):
            return old
        rows = _by_frame(old, count)
        return rows.index_copy(0, frames, new.reshape(len(frames), *rows.shape[1:])).flatten(0, 1)

    return map_state(put, state, other)


def map_state(function: Callable[..., Any], state: Any, *others: Any) -> Any:
    """Apply a function to each tensor or other leaf, and to its like in the `others`."""
    if dataclasses.is_dataclass(state) and not isinstance(state, type):
        mapped = copy.copy(state)
        for field in dataclasses.fields(state):
            if not field.metadata.get("shared"):
                parts = (getattr(each, field.name) for each in (state, *others))
                object.__setattr__(mapped, field.name, map_state(function, *parts))
        return mapped
    if isinstance(state, dict):
        return {k: map_state(function, v, *(each[k] for each in others)) for k, v in state.items()}
    if isinstance(state, tuple | list):
        items = [map_state(function, *parts) for parts in zip(state, *others, strict=True)]
        return state._make(items) if hasattr(state, "_make") else type(state)(items)
    return function(state, *others)


def _by_frame(value: Tensor, count: int) -> Tensor:
    if len(value) % count:
        raise InputError(
            f"The state of {count} frames holds a tensor of shape {tuple(value.shape)}. Give it a "
            "leading axis of frames, or of length 1 if all frames share it."
        )
    return value.unflatten(0, (count, -1))
