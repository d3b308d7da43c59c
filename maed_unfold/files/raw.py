"""Reads samples as radios write them: I and Q in turn, antenna after antenna, with no header."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from maed_unfold.errors import InputError, check_count
from maed_unfold.files.failures import damaged, reading
from maed_unfold.files.stream import Capture

# GNU Radio, UHD, SoapySDR and SigMF each spell the same types in their own way.
_SPELLINGS = {"cf": "f", "fc": "f", "ci": "i", "cs": "i", "sc": "i", "cu": "u", "uc": "u"}
_BITS = {"f": (32, 64), "i": (8, 16, 32), "u": (8, 16, 32)}
_NAMES = {"cfile": "fc32", "complex64": "fc32", "complex128": "fc64"}
TYPES = "fc32, fc64, sc32, sc16, cs8 or cu8"
# A capture may start in silence, so its type is judged at several places.
_PLACES, _PLACE_BYTES = 16, 2**12
_STRAY_SHARE = 0.05


@dataclass(frozen=True)
class SampleType:
    """A complex sample, stored as two numbers of type `part`. Integers are scaled to ±1."""

    part: np.dtype

    @staticmethod
    def named(name: object) -> "SampleType | None":
        spelling = str(name).strip().lower().lstrip(".")
        match = re.fullmatch(r"([a-z]{2})(\d+)(_le|_be)?", _NAMES.get(spelling, spelling))
        if match and (kind := _SPELLINGS.get(match[1])) and int(match[2]) in _BITS[kind]:
            order = ">" if match[3] == "_be" else "<"
            return SampleType(np.dtype(f"{order}{kind}{int(match[2]) // 8}"))
        return None

    @property
    def bytes(self) -> int:
        return 2 * self.part.itemsize

    @property
    def full_scale(self) -> float | None:
        return None if self.part.kind == "f" else float(np.float32(1 - 1 / self._unit))

    @property
    def _unit(self) -> int:
        return 2 ** (8 * self.part.itemsize - 1)

    def read(self, path: Path, position: int, count: int, channels: int) -> np.ndarray:
        """Return (channels, count), from byte `position` on."""
        with reading(path):
            parts = np.fromfile(path, self.part, 2 * count * channels, offset=position)
        if len(parts) < 2 * count * channels:
            raise damaged(path, "it has shrunk since it was opened")
        if self.part.kind == "u":
            parts = parts.astype(np.int64 if self.part.itemsize > 2 else np.int32) - self._unit
        parts = parts.astype(np.float64 if self.bytes == 16 else np.float32, copy=False)
        if self.part.kind != "f":
            parts /= self._unit
        return parts.view(np.result_type(parts, np.complex64)).reshape(count, channels).T


def read_raw(path: Path, sample_type: str | None, channels: int | None) -> Capture:
    """Open a raw file, whose type is `sample_type`, or else the end of its name."""
    stored = SampleType.named(path.suffix if sample_type is None else sample_type)
    if stored is None:
        raise InputError(
            f"Unknown sample_type '{sample_type}' for {path}. Choose from {TYPES}, "
            "with _be appended for big-endian bytes."
        )
    antennas = 1 if channels is None else check_count("channels", channels)
    width = antennas * stored.bytes
    length = whole_samples(path, path.stat().st_size, width)

    def fetch(start: int, stop: int) -> np.ndarray:
        return stored.read(path, start * width, stop - start, antennas)

    notices = partial_sample(path, path.stat().st_size, width)
    notices += check_type(path, stored, path, 0, length * width, "sample_type")
    return Capture(
        str(path), antennas, length, fetch, full_scale=stored.full_scale, notices=notices
    )


def whole_samples(name: object, size: int, width: int) -> int:
    if size < width:
        raise InputError(
            f"{name} is truncated: one sample takes {width} bytes, and it has {max(size, 0)}."
        )
    return size // width


def partial_sample(name: object, size: int, width: int) -> tuple[str, ...]:
    """Return the notice for bytes that fill no sample, if there are any."""
    if not size % width:
        return ()
    return (
        f"Left out the last {size % width} bytes of {name}, as a sample takes {width}. "
        "The file is truncated, or its sample type or number of channels is another.",
    )


def check_type(
    name: object, stored: SampleType, path: Path, position: int, size: int, key: str
) -> tuple[str, ...]:
    """Look at `size` bytes from `position` on. Refuse them, or return a notice, if not `stored`.

    Other bytes read as floats have exponents at both ends of the range, which no signal has.
    """
    is_float = stored.part.kind == "f"
    dtype = stored.part if is_float else np.dtype("<f4")
    step = max(size // _PLACES // 16 * 16, _PLACE_BYTES)
    pieces = [
        np.fromfile(
            path, dtype, min(_PLACE_BYTES, size - at) // dtype.itemsize, offset=position + at
        )
        for at in range(0, size, step)
    ]
    with np.errstate(invalid="ignore"):
        values = np.abs(np.concatenate(pieces))
        values = values[values != 0]
        ordinary, tiny = (values > 1e-20) & (values < 1e10), values <= 1e-20
    if len(values) < 256:
        return ()
    # NaN counts as huge: that is how small negative integers read.
    if is_float and min(tiny.mean(), (~tiny & ~ordinary).mean()) > _STRAY_SHARE:
        raise InputError(
            f"The samples of {name} look like integers, or floats of another size or byte order. "
            f"Give their sample type as {key}, such as ci16_le for 16-bit integers."
        )
    finite = np.isfinite(values)
    if is_float and ordinary.sum() < 0.8 * finite.sum():
        guess = "integers, or floats of another size or byte order"
    elif stored.part.kind == "i" and ordinary.sum() > 0.999 * max(finite.sum(), 256):
        guess = "floats"
    else:
        return ()
    return (f"The samples of {name} look like {guess}. Check {key}.",)
