"""A recording as the caller gave it, in memory or in files."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from maed_unfold.errors import InputError, check_number
from maed_unfold.files.array_file import ArrayFile, is_file_source
from maed_unfold.files.captures import Capture, open_capture
from maed_unfold.phy.grid import as_tensor

FilePath = str | os.PathLike[str]
Values = Tensor | np.ndarray | FilePath

_TRUTH = ("pilots", "data", "symbols", "bits")


@dataclass
class Source:
    """The arguments of `detect` that say what to read. Files stay open as long as `resources`."""

    OF_SAMPLES: ClassVar = ("sample_rate_hz", "centre_offset_hz")

    recording: Values | Sequence[FilePath]
    resources: ExitStack
    bits: Values | None = None
    bits_variable: str | None = None
    variable: str | None = None
    antennas: int | None = None
    antenna_axis: int | None = None
    slot_axis: int | None = None
    offset: int = 0
    sample_type: str | None = None
    channels: int | None = None
    iq_axis: int | None = None
    sample_rate_hz: float | None = None
    centre_offset_hz: float | None = None
    _files: dict[str, ArrayFile] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.sample_rate_hz is not None:
            self.sample_rate_hz = check_number("sample_rate_hz", self.sample_rate_hz, 1, 1e12)
        if self.centre_offset_hz is not None:
            offset_hz = self.centre_offset_hz
            self.centre_offset_hz = check_number("centre_offset_hz", offset_hz, -1e12, 1e12)
        if self.in_memory:
            self.refuse("an array", "sample_type", "channels")

    @property
    def in_memory(self) -> bool:
        return not is_file_source(self.recording)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of an array in memory, and () for files."""
        return np.shape(self.recording) if self.in_memory else ()  # type: ignore[arg-type]

    def refuse(self, kind: str, *names: str) -> None:
        """Refuse those of the arguments `names` that are set, as they would do nothing."""
        for each in fields(self):
            value = getattr(self, each.name)
            if each.name in names and value is not None and value is not each.default:
                raise InputError(f"{each.name} does not apply to {kind}. Leave it out.")

    def open_recording(self) -> ArrayFile:
        return self.open("y", self.recording, sample_type=self.sample_type, channels=self.channels)

    def open_capture(self) -> Capture:
        self.refuse("raw samples, whose frames are searched for", "offset", "slot_axis")
        capture = open_capture(
            self.recording if self.in_memory else self.open_recording(),
            variable=self.variable,
            antennas=self.antennas,
            antenna_axis=self.antenna_axis,
            iq_axis=self.iq_axis,
        )
        capture.notices += capture.guesses
        capture.sample_rate_hz = self.sample_rate_hz or capture.sample_rate_hz
        return self.resources.enter_context(capture)

    def open(self, name: str, given: Any, **options: Any) -> ArrayFile:
        """Open a file once, since one often holds everything, or wrap an array as `name`."""
        if not is_file_source(given):
            return ArrayFile.from_arrays({name: as_array(name, given)})
        if str(given) not in self._files:
            self._files[str(given)] = self.resources.enter_context(ArrayFile(given, **options))
        return self._files[str(given)]

    def holds_grids(self, symbols: int, subcarriers: int) -> bool:
        """Tell stored grids from raw samples, by the lengths of their axes."""
        if self.in_memory:
            shapes = [self.shape]
        else:
            arrays = self.open_recording().arrays
            named = [arrays[self.variable]] if self.variable in arrays else []
            shapes = [a.shape for a in named or arrays.values() if a.name not in _TRUTH]
        for shape in (shape for shape in shapes if len(shape) > 2):
            fitting = [length in shape for length in (symbols, subcarriers)]
            # If no axis is long enough for a frame's samples, these are grids of the wrong size.
            if all(fitting) or (any(fitting) and max(shape) < symbols * subcarriers):
                return True
        return False


def as_array(name: str, value: Any) -> np.ndarray:
    """Return an array as it is, since it may be large or mapped from a file."""
    return value if isinstance(value, np.ndarray) else as_tensor(name, value).numpy(force=True)


def describe(given: Any, otherwise: str) -> str:
    """Name a file, or else say `otherwise`."""
    return str(given) if is_file_source(given) else otherwise
