"""The frame file, which describes an OFDM frame by plain arrays in any format for several."""

import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold.errors import InputError, check_version
from maed_unfold.files.array import MAX_LOADED_VALUES, Array, check_declared
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.captures import stored_version
from maed_unfold.files.writers import VERSION, write_arrays
from maed_unfold.limits import MAX_BLOCK_SAMPLES, MAX_USERS

_REQUIRED = ("pilots", "data", "cyclic_prefix", "fft_size", "spacing_hz")
_OPTIONAL = ("symbols", "bits", "constellation")
# The samples may share the file with their description.
_MAX_EXTRA_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class FrameFile:
    """A frame of U streams, T symbols and F subcarriers. Those rise, with DC at F // 2.

    Attributes:
        pilots: (U, T, F), zero where a stream sends none.
        data: (T, F) or (U, T, F), true where data is sent.
        cyclic_prefix: (T,), in samples.
        fft_size: The FFT's length.
        spacing_hz: The subcarrier spacing.
        symbols: What was sent, (U, T, F) or (N, U, T, F) for N frames, if it is known.
        bits: Their Q bits each, (U, T, F, Q) or (N, U, T, F, Q), if they are known.
        constellation: One name, or one for each stream.
        extras: Any further small arrays of numbers, as they are stored.
    """

    pilots: np.ndarray
    data: np.ndarray
    cyclic_prefix: np.ndarray
    fft_size: int
    spacing_hz: float
    symbols: np.ndarray | None = None
    bits: np.ndarray | None = None
    constellation: tuple[str, ...] | None = None
    extras: dict[str, np.ndarray] = field(default_factory=dict)


def read_frame(path: str | os.PathLike[str]) -> FrameFile:
    """Read a frame file. Its variables may also lie together in one struct or group."""
    with ArrayFile(path) as file:
        variables = _Variables(file)
        check_version(file.path, stored_version(file), VERSION)
        variables.check_frame_size()
        pilots = variables.numbers("pilots", "complex")
        if pilots.ndim == 2:
            pilots = pilots[None]
        if pilots.ndim != 3:
            raise variables.misshapen("pilots", "streams by symbols by subcarriers")
        size = pilots.shape
        data = variables.shaped("data", variables.whole_numbers("data", 1), size[1:], size)
        prefix = variables.whole_numbers("cyclic_prefix")
        prefix = variables.shaped("cyclic_prefix", prefix, size[1:2], ())
        symbols = bits = None
        if "symbols" in variables.arrays:
            values = variables.numbers("symbols", "complex")
            symbols = variables.shaped("symbols", values, size, (len(values), *size))
        if "bits" in variables.arrays:
            values = variables.whole_numbers("bits", 1)
            each = (*size, values.shape[-1])
            bits = variables.shaped("bits", values, each, (len(values), *each))
        return FrameFile(
            pilots=pilots.astype(np.complex64),
            data=data.astype(bool),
            cyclic_prefix=np.broadcast_to(prefix, size[1:2]).astype(np.int64),
            fft_size=int(variables.shaped("fft_size", variables.whole_numbers("fft_size"), ())),
            spacing_hz=float(variables.shaped("spacing_hz", variables.numbers("spacing_hz"), ())),
            symbols=None if symbols is None else symbols.astype(np.complex64),
            bits=None if bits is None else bits.astype(np.int8),
            constellation=variables.constellation(),
            extras=variables.extras(),
        )


def write_frame(
    path: str | os.PathLike[str], frame: FrameFile, file_format: str | None = None
) -> None:
    """Write a frame file, by default in the format that its name ends in."""
    arrays: dict[str, Any] = frame.extras | {n: getattr(frame, n) for n in _REQUIRED + _OPTIONAL}
    arrays["constellation"] = frame.constellation and ",".join(frame.constellation)
    given = {name: value for name, value in arrays.items() if value is not None}
    write_arrays(Path(path).expanduser(), given, file_format)


class _Variables:
    """The variables that lie beside `pilots`, with the checks that each of them gets."""

    def __init__(self, file: ArrayFile) -> None:
        self._file = file
        places = [name for name in file.arrays if name.rpartition("/")[2] == "fft_size"]
        self._group = places[0].removesuffix("fft_size") if len(places) == 1 else ""
        self.arrays: dict[str, Array] = {
            name.removeprefix(self._group): array
            for name, array in file.arrays.items()
            if name.startswith(self._group)
        }
        if missing := [name for name in _REQUIRED if name not in self.arrays]:
            raise InputError(
                f"{file.path} does not describe a frame: it lacks {', '.join(missing)}. "
                f"{file.listing()}"
            )

    def check_frame_size(self) -> None:
        """A small compressed file can declare a frame that no memory holds."""
        shape = self.arrays["pilots"].shape
        if len(shape) == 3 and shape[0] > MAX_USERS:
            raise self._wrong(
                "pilots",
                f"declares {shape[0]} streams, past the limit of {MAX_USERS}. Its axes must be "
                "streams, symbols and subcarriers",
            )
        for name in _REQUIRED:
            declared = self.arrays[name].shape
            check_declared(self._file.path, name, declared, MAX_BLOCK_SAMPLES, "Shorten the frame.")

    def numbers(self, name: str, kind: str = "real") -> np.ndarray:
        array = self.arrays[name]
        if array.kind not in ("real", kind) or 0 in array.shape:
            raise self._wrong(name, "must hold numbers" if kind == "complex" else "must be real")
        check_declared(self._file.path, name, array.shape, MAX_LOADED_VALUES, "Save fewer frames.")
        values = np.array(array.whole(), order="C", ndmin=1)
        if not np.isfinite(values).all():
            raise self._wrong(name, "holds NaN or Inf")
        return values

    def whole_numbers(self, name: str, high: int | None = None) -> np.ndarray:
        """MATLAB keeps counts and masks as doubles."""
        values = self.numbers(name)
        fractional = values.dtype.kind == "f" and (values % 1).any()
        if fractional or values.min() < 0 or (high is not None and values.max() > high):
            allowed = "0 and 1 only" if high == 1 else "whole numbers that are not negative"
            raise self._wrong(name, f"must hold {allowed}")
        return values

    def shaped(self, name: str, values: np.ndarray, *shapes: tuple[int, ...]) -> np.ndarray:
        """Take the first shape that differs only in axes of one, which MATLAB adds and drops."""
        for shape in shapes:
            if [n for n in shape if n != 1] == [n for n in values.shape if n != 1]:
                return values.reshape(shape)
        wanted = " or ".join("×".join(map(str, shape)) or "one number" for shape in shapes)
        raise self.misshapen(name, wanted + (f", to fit {self.arrays['pilots']}" * any(shapes)))

    def misshapen(self, name: str, wanted: str) -> InputError:
        return self._wrong(name, f"must be {wanted}")

    def constellation(self) -> tuple[str, ...] | None:
        if (array := self.arrays.get("constellation")) is None:
            return None
        if array.kind != "text":
            raise self._wrong(
                "constellation", "must be characters, such as '16qam' or 'qpsk,16qam'"
            )
        return tuple(re.findall(r"[^\s,]+", ",".join(array.whole().astype(str).flat))) or None

    def extras(self) -> dict[str, np.ndarray]:
        small = {
            name: array
            for name, array in self.arrays.items()
            if name not in (*_REQUIRED, *_OPTIONAL, "format_version")
            and "/" not in name
            and array.kind in ("real", "complex")
            and 0 < math.prod(array.shape) <= _MAX_EXTRA_VALUES
        }
        total = sum(math.prod(array.shape) for array in small.values())
        remedy = "Save the frame in a file of its own."
        check_declared(self._file.path, "its other variables", (total,), MAX_LOADED_VALUES, remedy)
        return {name: np.array(array.whole()) for name, array in small.items()}

    def _wrong(self, name: str, problem: str) -> InputError:
        return InputError(f"In {self._file.path}, {self.arrays[name]} {problem}.")
