"""Works out which axis of an array is which, and reads it as a stack of equal items."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from maed_unfold.errors import InputError, check_count
from maed_unfold.files.array import Array
from maed_unfold.files.array_file import ArrayFile

Axes = tuple[int, ...]
"""The axis that each role has."""

_MAX_AXES = 32


@dataclass(frozen=True)
class Role:
    """What an axis may stand for: the lengths that fit, and the key by which a user names it."""

    fits: Callable[[int], bool]
    key: str = ""
    axis: int | None = None

    def candidates(self, array: Array, spare: int) -> list[int]:
        """List the axes that fit. `spare`, past the last axis, stands for all of length one."""
        axes = [*(axis for axis, length in enumerate(array.shape) if length > 1), spare]
        if self.axis is not None:
            axis = check_count(self.key, self.axis, -len(array.shape), _MAX_AXES)
            axis += len(array.shape) if axis < 0 else 0
            axes = [axis if array.length(axis) > 1 else spare]
        return [axis for axis in axes if self.fits(array.length(axis))]


def exactly(length: int) -> Callable[[int], bool]:
    return lambda found: found == length


def layouts(array: Array, roles: Sequence[Role]) -> list[Axes]:
    """List the ways to give each role an axis of its own."""
    choices = [role.candidates(array, len(array.shape) + n) for n, role in enumerate(roles)]
    return [axes for axes in itertools.product(*choices) if len(set(axes)) == len(axes)]


def only_layout(file: ArrayFile, array: Array, roles: Sequence[Role], found: list[Axes]) -> Axes:
    """Return the one layout in `found`, or ask for the first role on which they differ."""
    for role, axes in zip(roles, zip(*found, strict=True), strict=True):
        if len(set(axes)) > 1:
            choices = " or ".join(f"{role.key}={axis}" for axis in sorted(set(axes)))
            raise InputError(
                f"In {file.path}, the sizes do not settle the axes of {array.name}. "
                f"{file.listing()}\nAdd {choices} (axes count from 0)."
            )
    return found[0]


class Stack:
    """The items that span `axes`, in that order. All other axes count them, the last fastest."""

    def __init__(self, array: Array, axes: Axes) -> None:
        self.array = array
        self.item_shape = tuple(array.length(axis) for axis in axes)
        self._inner = [axis for axis in axes if array.length(axis) > 1]
        self._outer = [a for a, length in enumerate(array.shape) if length > 1 and a not in axes]

    def __len__(self) -> int:
        return math.prod(self.array.shape[axis] for axis in self._outer)

    def whole(self) -> np.ndarray:
        return self._arrange(self.array.whole())

    def read(self, start: int, stop: int) -> np.ndarray:
        """Return the items from `start` up to `stop`, reading no others."""
        if not self._outer:
            return self.whole()
        lengths = [self.array.shape[axis] for axis in self._outer]
        pieces = []
        while start < stop:
            *position, first = map(int, np.unravel_index(start, lengths))
            count = min(stop - start, lengths[-1] - first)
            index = [slice(0, length) for length in self.array.shape]
            for axis, at in zip(self._outer, position, strict=False):
                index[axis] = slice(at, at + 1)
            index[self._outer[-1]] = slice(first, first + count)
            pieces.append(self._arrange(self.array.read(tuple(index))))
            start += count
        return np.concatenate(pieces)

    def _arrange(self, values: np.ndarray) -> np.ndarray:
        order = self._outer + self._inner
        return np.moveaxis(values, order, range(len(order))).reshape(-1, *self.item_shape)
