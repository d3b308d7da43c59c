"""One variable of an array file, of which nothing is read until a part is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold.errors import InputError

MAX_STREAMED_VALUES = 2**38
MAX_LOADED_VALUES = 2**28

Index = tuple[slice, ...]
Read = Callable[[Index], np.ndarray]

PART_NAMES = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))


@dataclass(frozen=True)
class Array:
    """Its axes are in the order in which the program that saved it shows them."""

    name: str
    shape: tuple[int, ...]
    kind: str  # "complex", "real", or what else it holds
    read: Read  # takes a slice with a start and a stop for each axis

    def __str__(self) -> str:
        return f"{self.name} ({'×'.join(map(str, self.shape)) or '1'} {self.kind})"

    def length(self, axis: int) -> int:
        """Axes past the last have length one, as MATLAB drops those when it saves."""
        return self.shape[axis] if axis < len(self.shape) else 1

    def whole(self) -> np.ndarray:
        return self.read(tuple(slice(0, length) for length in self.shape))


def stored_array(name: str, shape: tuple[int, ...], dtype: np.dtype, read: Read) -> Array:
    """Describe stored data by its type. Records of a real and an imaginary part are complex."""
    fields: Any = dtype.names or ()
    if tuple(field.lower() for field in fields) in PART_NAMES:

        def read_records(index: Index) -> np.ndarray:
            records = read(index)
            return _join(records[fields[0]], records[fields[1]])

        return Array(name, shape, "complex", read_records)
    kinds = {"c": "complex", "O": "objects", "S": "text", "U": "text"}
    kind = "real" if dtype.kind in "biuf" else kinds.get(dtype.kind, "records")
    return Array(name, shape, kind, read)


def from_two_arrays(real: Array, imag: Array) -> Array:
    def read(index: Index) -> np.ndarray:
        return _join(real.read(index), imag.read(index))

    return Array(f"{real.name}+{imag.name}", real.shape, "complex", read)


def from_parts_axis(array: Array) -> Array | None:
    """Read a real array's last axis, or else its only one of length 2, as real and imaginary part.

    The axis stays, with length one, so that the others keep their numbers.
    """
    twos = [axis for axis, length in enumerate(array.shape) if length == 2]
    if not twos or (len(twos) > 1 and array.shape[-1] != 2):
        return None
    axis = twos[-1]

    def read(index: Index) -> np.ndarray:
        both = array.read((*index[:axis], slice(0, 2), *index[axis + 1 :]))
        return _join(*np.split(both, 2, axis))

    return Array(array.name, (*array.shape[:axis], 1, *array.shape[axis + 1 :]), "complex", read)


def check_declared(path: Path, name: str, shape: tuple[int, ...], limit: int, remedy: str) -> None:
    """Refuse a size that a file declares, before anything is allocated for it."""
    if math.prod(shape) > limit:
        raise InputError(
            f"{path} declares {'×'.join(map(str, shape))} values for {name}, "
            f"past the limit of {limit}. {remedy}"
        )


def _join(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    joined = real.astype(np.result_type(real, imag, np.complex64))
    joined.imag = imag
    return joined
