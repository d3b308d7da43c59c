"""Opens any capture as one stream of samples, and writes one."""

import math
import os
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from maed_unfold.errors import InputError, check_count, check_version
from maed_unfold.files.array import MAX_STREAMED_VALUES, Array, check_declared
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.axes import Role, exactly, layouts, only_layout
from maed_unfold.files.paths import is_file_source, natural_order
from maed_unfold.files.stream import Capture, Gap, end_to_end, side_by_side
from maed_unfold.files.writers import VERSION, ArrayWriter, format_of

__all__ = ["Capture", "Gap", "open_capture", "write_capture"]

_RATE_NAMES = ("sampleratehz", "samplerate", "samplingrate", "samprate", "fs", "rate")
_CARRIER_NAMES = ("carrierhz", "carrierfrequency", "centerfrequency", "centerfreq", "fc", "freq")
_FRAME_NAMES = ("pilots", "symbols", "bits", "cyclic_prefix")
# A smaller number under such a name is in other units, or is a code rate.
_LOWEST_HZ = 1e4
# These also name data rates, cut-offs and test tones. No 5G band lies below 400 MHz.
_AMBIGUOUS_FROM_HZ = {"rate": _LOWEST_HZ, "fc": 4e8, "freq": 4e8}
_PIECE_VALUES = 2**20


def open_capture(
    source: Any,
    *,
    variable: str | None = None,
    antennas: int | None = None,
    antenna_axis: int | None = None,
    sample_type: str | None = None,
    channels: int | None = None,
    iq_axis: int | None = None,
) -> Capture:
    """Open samples as a stream (antennas, length), to be read in pieces within a `with` block.

    Args:
        source: An array or tensor, a path, or one file for each antenna as a list or a pattern.
            An open `ArrayFile` stays open, and a `Capture` is returned as it is.
        variable: The array to take from a file that holds several, or a pattern such as "rx*"
            that matches one for each antenna.
        antennas: The number of antennas, if it is known.
        antenna_axis: The axis of the antennas. By default, a matrix's shorter one.
        sample_type: The type of a raw file's samples, such as "fc32" or "sc16", where its name
            does not end in it.
        channels: The number of antennas that are interleaved in each raw file. By default, one.
        iq_axis: The axis of a real array along which I and Q alternate.
    """
    if isinstance(source, Capture):
        return source
    with ExitStack() as resources:
        if is_file_source(source):
            file = ArrayFile(source, sample_type=sample_type, channels=channels)
            source = resources.enter_context(file)
        elif not isinstance(source, ArrayFile):
            source = ArrayFile.from_arrays({"samples": source})
        capture = find_capture(source, variable, antennas, antenna_axis, iq_axis)
        if source.format == "raw" and capture.antennas == 1:
            capture.notices += (
                f"{capture.name} is read as one antenna. If it interleaves several, give their "
                "number as channels.",
            )
        capture.resources.push(resources.pop_all())
    return capture


def write_capture(
    path: str | os.PathLike[str],
    samples: Any,
    *,
    sample_rate_hz: float | None = None,
    file_format: str | None = None,
) -> None:
    """Store a capture as "samples" (length, antennas), in bounded memory.

    Args:
        path: The file to write.
        samples: An array or tensor (antennas, length), or an iterable of consecutive ones.
        sample_rate_hz: Stored in every format but .npy.
        file_format: One of the writer's formats. By default, the one that the name ends in.
    """
    path = Path(path).expanduser()
    pieces: Iterable[Any] = [samples] if hasattr(samples, "shape") else samples
    with ArrayWriter(path, file_format or format_of(path)) as writer:
        if sample_rate_hz is not None:
            writer.set("sample_rate_hz", np.array(float(sample_rate_hz)))
        for piece in pieces:
            file = ArrayFile.from_arrays({"samples": piece})
            array = file.arrays["samples"]
            if len(array.shape) != 2 or array.kind != "complex":
                raise InputError(f"A capture is complex, antennas by samples, unlike {array}.")
            if not math.prod(array.shape):
                continue
            capture = as_capture(file, array, 0, 1)
            for _, values in capture.pieces(max(1, _PIECE_VALUES // capture.antennas)):
                writer.append({"samples": values.T})


def find_capture(
    file: ArrayFile,
    variable: str | None = None,
    antennas: int | None = None,
    antenna_axis: int | None = None,
    iq_axis: int | None = None,
) -> Capture:
    """Find the stream in an open file. The arguments are those of `open_capture`."""
    if antennas is not None:
        check_count("antennas", antennas)
    if pairs := antenna_by_antenna(file, variable):
        each = 1 if antennas == len(pairs) else None
        parts = [find_capture(*pair, each, antenna_axis, iq_axis) for pair in pairs]
        if not file.members:
            parts = [
                replace(p, name=f"{n} in {p.name}") for p, (_, n) in zip(parts, pairs, strict=True)
            ]
        capture = side_by_side(str(file.path), parts)
        if antennas not in (None, capture.antennas):
            raise InputError(f"{file.path} gives {capture.antennas} antennas, not {antennas}.")
        return capture
    if variable in (None, "samples") and "samples" in file.arrays and _is_ours(file):
        variable = "samples"

    def roles(array: Array) -> list[Role]:
        fits = exactly(antennas) if antennas else lambda _: True
        if array.capture:
            return [Role(fits, "antenna_axis", 1), Role(lambda _: True, "sample axis", 0)]
        return [Role(fits, "antenna_axis", antenna_axis), Role(lambda _: True)]

    def fitting(array: Array) -> list[tuple[int, ...]]:
        """The samples run along the interleaved axis of a stack, or else along the longest."""
        if array.capture:
            return layouts(array, roles(array))
        axes = array.long_axes
        found = [layout for layout in layouts(array, roles(array)) if layout[1] in axes]
        if antenna_axis is None and len(axes) > 1:
            found = [layout for layout in found if layout[0] in axes]
        if len(axes) > 2 and (along := [f for f in found if f[1] == array.iq_axis]):
            return along
        longest = max((array.shape[axis] for _, axis in found), default=0)
        return [layout for layout in found if array.shape[layout[1]] == longest]

    def fits(array: Array) -> bool:
        return (variable is not None or array.name not in _FRAME_NAMES) and bool(fitting(array))

    wanted = f"complex samples of {antennas} antennas" if antennas else "complex samples"
    remedy = "Give an array of antennas by samples, or one file for each antenna."
    array = file.choose_samples(variable, fits, wanted, remedy, iq_axis)
    axes = only_layout(file, array, roles(array), fitting(array))
    return as_capture(file, array, *axes)


def antenna_by_antenna(file: ArrayFile, variable: str | None) -> list[tuple[ArrayFile, str | None]]:
    """List the files of a set, or the variables that a pattern matches. Otherwise, nothing."""
    if file.members:
        return [(member, variable) for member in file.members]
    if variable is None or variable in file.arrays or not {"*", "?"} & set(str(variable)):
        return []
    names = [name for name, array in file.arrays.items() if array.long_axes and not array.by_name]
    names = [name for name in names if fnmatchcase(name, variable.lstrip("/"))]
    return [(file, name) for name in sorted(names, key=natural_order)]


def as_capture(file: ArrayFile, array: Array, antenna_axis: int, sample_axis: int) -> Capture:
    """Read `array` as a stream. Any further axes count bursts, which have gaps between them."""
    if array.capture:
        return array.capture
    check_declared(file.path, array.name, array.shape, MAX_STREAMED_VALUES, "Split it up.")
    antennas, burst = array.length(antenna_axis), array.length(sample_axis)
    outer = [axis for axis in array.long_axes if axis not in (antenna_axis, sample_axis)]
    counts = [array.shape[axis] for axis in outer]
    starts = range(0, math.prod(counts) * burst, burst)

    def fetch_run(run: int, start: int, stop: int) -> np.ndarray:
        index = [slice(0, length) for length in array.shape]
        index[sample_axis] = slice(start, stop)
        for axis, at in zip(outer, np.unravel_index(run, counts), strict=True):
            index[axis] = slice(int(at), int(at) + 1)
        return np.moveaxis(array.read(tuple(index)), sample_axis, -1).reshape(antennas, -1)

    notices = array_notices(file, array)
    if outer:
        notices += (
            f"In {file.path}, {array.name} is read as {len(starts)} separate bursts of "
            f"{antennas} antennas by {burst} samples.",
        )
    rate_hz, rate_guess = _frequency(file, array, _RATE_NAMES, "sample_rate_hz")
    carrier_hz, carrier_guess = _frequency(file, array, _CARRIER_NAMES, "carrier_hz")
    return Capture(
        str(file.path),
        antennas,
        starts.stop,
        end_to_end(starts, fetch_run),
        sample_rate_hz=rate_hz,
        carrier_hz=carrier_hz,
        full_scale=array.full_scale,
        gaps=tuple(Gap(start, None) for start in starts[1:]),
        notices=notices,
        guesses=rate_guess + carrier_guess,
    )


def array_notices(file: ArrayFile, array: Array) -> tuple[str, ...]:
    """Say what is missing from the chosen array, and how it is read where that is not plain."""
    notices = array.notices()
    if array.iq_axis is not None and array.shape[array.iq_axis] > 1:
        notices += (
            f"In {file.path}, {array.name} is read as interleaved I and Q along axis "
            f"{array.iq_axis}.",
        )
    return notices


def stored_version(file: ArrayFile) -> float | None:
    """Return the version that this package's writers add, if there is one."""
    marker = file.arrays.get("format_version")
    if marker is None or marker.kind != "real" or set(marker.shape) - {1}:
        return None
    return marker.whole().item()


def _is_ours(file: ArrayFile) -> bool:
    version = stored_version(file)
    check_version(file.path, version, VERSION)
    return version is not None


def _frequency(
    file: ArrayFile, samples: Array, names: tuple[str, ...], meaning: str
) -> tuple[float | None, tuple[str, ...]]:
    """Find a number of one of these `names` on the samples, or in the nearest group above them.

    If its name could mean something else, or another of the names disagrees, say which is taken.
    """
    found = []
    for array in file.arrays.values():
        group, _, name = array.name.rpartition("/")
        name = name.lower().replace("_", "").replace(" ", "")
        applies = not group or f"{samples.name}/".startswith(f"{group}/")
        if name in names and applies and array.kind == "real" and math.prod(array.shape) == 1:
            value = float(array.whole().item())
            if _AMBIGUOUS_FROM_HZ.get(name, _LOWEST_HZ) <= value < math.inf:
                found.append((-len(group), names.index(name), value, array.name))
    if not found:
        return None, ()
    depth, rank, value, variable = min(found)
    disputed = any(other[0] == depth and other[2] != value for other in found)
    if names[rank] not in _AMBIGUOUS_FROM_HZ and not (disputed and rank):
        return value, ()
    return value, (
        f"In {file.path}, {variable} = {value:g} is taken as {meaning}. If it is that, give it "
        "that name, and otherwise any other.",
    )
