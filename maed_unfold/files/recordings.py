"""Reads a recording block by block, with the pilots and sent bits that belong to it."""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, check_version
from maed_unfold.files.array import MAX_STREAMED_VALUES, Array, check_declared, from_capture
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.axes import Axes, Role, Stack, exactly, layouts, only_layout
from maed_unfold.files.captures import (
    antenna_by_antenna,
    array_notices,
    as_capture,
    find_capture,
    stored_version,
)
from maed_unfold.files.stream import Capture, end_to_end
from maed_unfold.files.writers import VERSION
from maed_unfold.limits import MAX_ANTENNAS, MAX_SLOTS

_USUAL_ANTENNAS = 128
_SIMULATION_FIELDS = {"format_version", "bits", "pilots", "noise_variance"}


class Recording:
    """Blocks (B, K), stored as a stack, or as one stream that is cut up from `offset` on.

    Attributes:
        blocks: How many there are. Those that a gap in a stream hits are left out.
        numbers: If gaps of known length took blocks away, the number that each remaining one had
            among those sent. Otherwise None.
        leftover: The samples at the end of a stream that fill no block.
        full_scale: For stored integers, the largest value of I or Q.
        notices: Sentences for the user on what was lost, left out or assumed.
    """

    def __init__(
        self,
        file: ArrayFile,
        *,
        antennas: int | None,
        users: int,
        slots: int,
        variable: str | None = None,
        antenna_axis: int | None = None,
        slot_axis: int | None = None,
        offset: int = 0,
        iq_axis: int | None = None,
    ) -> None:
        self.slots, self.offset = slots, check_count("offset", offset, 0)
        if antenna_by_antenna(file, variable):
            joined = find_capture(file, variable, antennas, antenna_axis, iq_axis)
            file, variable, iq_axis = ArrayFile.from_arrays({}, joined.name), None, None
            file.arrays["samples"] = from_capture(joined)
        elif variable in (None, "y") and _is_simulation(file) and "y" in file.arrays:
            variable, antenna_axis, slot_axis = "y", 1, 2
        fits = exactly(antennas) if antennas else lambda length: users < length <= MAX_ANTENNAS

        def roles(array: Array) -> list[Role]:
            axes = (1, 0) if array.capture else (antenna_axis, slot_axis)
            long = (
                (lambda length: length >= offset + slots) if _is_stream(array) else exactly(slots)
            )
            return [Role(fits, "antenna_axis", axes[0]), Role(long, "slot_axis", axes[1])]

        wanted = (
            f"complex blocks of {antennas or f'more than {users}'} antennas by {slots} slots"
            + (f" from sample {offset} on" if offset else "")
        )
        remedy = "Check the numbers of antennas, users, pilot slots and data slots."
        streams = [array.capture for array in file.arrays.values() if array.capture]
        if streams and antennas not in (None, streams[0].antennas):
            remedy = "Check the number of antennas, and for a raw file that of its channels."
        if any(stream.antennas == 1 for stream in streams):
            remedy = (
                "That is one antenna. Give a list or a pattern of one file for each, a SigMF "
                "collection, or the number of channels that a raw file interleaves."
            )
        array = file.choose_samples(
            variable, lambda a: bool(layouts(a, roles(a))), wanted, remedy, iq_axis
        )
        check_declared(file.path, array.name, array.shape, MAX_STREAMED_VALUES, "Split it up.")
        found = _with_one_antenna_count(file, array, layouts(array, roles(array)))
        axes = only_layout(file, array, roles(array), found)
        self.antennas, self.full_scale = array.length(axes[0]), array.full_scale
        self.is_stream = _is_stream(array)
        self.numbers: np.ndarray | None = None
        if self.is_stream:
            self._cut(as_capture(file, array, *axes))
        elif offset:
            raise InputError(f"offset is for a stream, but {file.path} holds a stack of blocks.")
        else:
            self._stack = Stack(array, axes)
            self.blocks, self.leftover = len(self._stack), 0
            self.notices = array_notices(file, array)

    def read(self, start: int, stop: int) -> Tensor:
        """Return blocks (stop − start, B, K) in single precision."""
        if not self.is_stream:
            return to_complex(self._stack.read(start, stop))
        samples = self._whole_blocks(start * self.slots, stop * self.slots)
        return to_complex(samples.reshape(self.antennas, -1, self.slots).swapaxes(0, 1))

    def _cut(self, capture: Capture) -> None:
        """Blocks follow each other in the radio's time, which runs on through a gap."""
        segments, slots = capture.segments, self.slots
        # If every stretch ends on a block's boundary, the radio recorded bursts of whole blocks.
        bursts = all((stop - self.offset) % slots == 0 for _, stop in segments)
        lost = [0 if bursts else gap.missing or 0 for gap in capture.gaps]
        firsts, counts, numbers = [], [], []
        for (start, stop), ahead in zip(segments, accumulate(lost, initial=0), strict=True):
            early = self.offset - (start + ahead)
            firsts.append(start + (early if early > 0 else early % slots))
            counts.append(max(stop - firsts[-1], 0) // slots)
            numbers.append((firsts[-1] + ahead - self.offset) // slots)
        *starts, length = accumulate((count * slots for count in counts), initial=0)
        if not length:
            raise InputError(f"{capture.name} holds no block of {slots} samples without a gap.")

        def fetch_run(run: int, start: int, stop: int) -> np.ndarray:
            return capture.fetch(firsts[run] + start, firsts[run] + stop)

        self._whole_blocks = end_to_end(starts, fetch_run)
        self.blocks = length // slots
        self.leftover = max(capture.length - firsts[-1], 0) % slots
        self.notices = capture.notices
        if capture.gaps and bursts:
            self.notices += (
                f"Each gap in {capture.name} lies between two blocks, so its stretches are read "
                "as bursts that start with a block.",
            )
        elif capture.gaps:
            skipped = (capture.length + sum(lost) - self.offset) // slots - self.blocks
            unused = capture.length - firsts[0] - length - self.leftover
            later = "Blocks after a gap of unknown length may be misaligned."
            if all(gap.missing is not None for gap in capture.gaps):
                runs = zip(numbers, counts, strict=True)
                self.numbers = np.concatenate([first + np.arange(count) for first, count in runs])
                first = int((self.numbers == np.arange(self.blocks)).sum())
                later = f"The first is block {first}. The later ones are realigned, and move up."
            self.notices += (
                f"Left out the blocks that a gap in {capture.name} hits ({skipped}, of which it "
                f"holds {max(unused, 0)} samples). {later}",
            )


def find_grids(
    file: ArrayFile,
    symbols: int,
    subcarriers: int,
    *,
    variable: str | None = None,
    antennas: int | None = None,
    antenna_axis: int | None = None,
) -> Stack:
    """Find received grids (B, T, F): in that order where it fits, or as the sizes settle it."""

    def roles(array: Array) -> list[Role]:
        # Axes of length one count for nothing, except in the documented place of the antennas.
        ends = (array.shape[-3:], array.shape[2::-1])[: 1 + array.column_major]
        least = 1 if antenna_axis is not None else 2
        count = antennas or (1 if least == 2 and (1, symbols, subcarriers) in ends else None)
        fits = exactly(count) if count else lambda length: least <= length <= MAX_ANTENNAS
        return [
            Role(fits, "antenna_axis", antenna_axis),
            *map(Role, map(exactly, (symbols, subcarriers))),
        ]

    if variable is None and "y" in file.arrays and stored_version(file) is not None:
        check_version(file.path, stored_version(file), VERSION)
        variable = "y"

    def is_received(array: Array) -> bool:
        sent = variable is None and array.name in ("pilots", "symbols", "bits")
        return not sent and bool(layouts(array, roles(array)))

    wanted = (
        f"complex grids of {antennas or 'several'} antennas by {symbols} symbols by "
        f"{subcarriers} subcarriers"
    )
    array = file.choose_samples(variable, is_received, wanted, "Check the frame's description.")
    check_declared(file.path, array.name, array.shape, MAX_STREAMED_VALUES, "Split it up.")
    found = layouts(array, roles(array))
    # Toolboxes for MATLAB save (F, T, B, ...), the same order in memory.
    for order in (array.long_axes, array.long_axes[::-1])[: 1 + array.column_major]:
        for layout in found:
            used = [axis for axis in layout if axis in order]
            if used == order[len(order) - len(used) :]:
                return Stack(array, layout)
    if len({layout[0] for layout in found}) == 1 and len(found) > 1:
        raise InputError(
            f"In {file.path}, the sizes do not settle the axes of {array}. "
            f"Save it as {wanted}, frame first."
        )
    return Stack(array, only_layout(file, array, roles(array), found))


def find_pilots(file: ArrayFile, variable: str | None, users: int, slots: int | None) -> Stack:
    """Find one pilot matrix (U, T), or one for each block."""
    lengths = [exactly(users), exactly(slots) if slots else lambda n: users <= n <= MAX_SLOTS]
    wanted = f"pilots of {users} users by {slots or f'at least {users}'} slots"
    remedy = "Check the numbers of users and pilot slots."
    return _find(file, "pilots", variable, [lengths], wanted, remedy, ("complex", "real"))


def find_bits(file: ArrayFile, variable: str | None, shape: tuple[int, ...]) -> Stack:
    """Find each block's sent bits, as (U, D, Q) or (U, T, F, Q), or as one row for each user."""
    users, *rest = shape
    forms = [list(map(exactly, form)) for form in (shape, (users, math.prod(rest)))]
    sizes = zip(rest, (("slots",), ("symbols", "subcarriers"))[len(rest) == 3], strict=False)
    between = "".join(f" by {size} {unit}" for size, unit in sizes) if len(rest) > 1 else ""
    wanted = f"blocks of {users} users{between} by {shape[-1]} bits"
    remedy = "Check the number of users, the size of a block and the constellation."
    return _find(file, "bits", variable, forms, wanted, remedy, ("real",))


def to_complex(values: np.ndarray) -> Tensor:
    """Every format ends in the same precision, so that the same data gives the same bits."""
    with np.errstate(over="ignore"):  # what overflows is marked like any other Inf
        return torch.from_numpy(np.array(values, np.complex64, order="C"))


def _find(
    file: ArrayFile,
    name: str,
    variable: str | None,
    forms: list[list[Callable[[int], bool]]],
    wanted: str,
    remedy: str,
    kinds: tuple[str, ...],
) -> Stack:
    """Take the axes in the documented order where it fits, or else as the sizes settle them."""

    def fitting(array: Array) -> list[Axes]:
        found = (layouts(array, [Role(fits) for fits in form]) for form in forms)
        return next(filter(None, found), [])

    _is_simulation(file)  # refuses a later format
    if variable is None and name in file.arrays:
        variable = name
    array = file.choose(
        f"{name}_variable", variable, lambda a: bool(fitting(a)), wanted, remedy, kinds
    )
    long_axes = array.long_axes
    found, in_order = fitting(array), []
    for layout in found:
        used = [axis for axis in layout if axis in long_axes]
        if used == long_axes[len(long_axes) - len(used) :]:
            return Stack(array, layout)
        if used == sorted(used):
            in_order.append(layout)
    if len(in_order or found) > 1:
        raise InputError(
            f"In {file.path}, the sizes do not settle the axes of {array}. "
            f"Save it as {wanted}, block first."
        )
    return Stack(array, (in_order or found)[0])


def _is_stream(array: Array) -> bool:
    return len(array.long_axes) == 2


def _is_simulation(file: ArrayFile) -> bool:
    """Recognise what `simulate` wrote, and refuse it if a later release did."""
    version = stored_version(file) if file.arrays.keys() >= _SIMULATION_FIELDS else None
    check_version(file.path, version, VERSION)
    return version is not None


def _with_one_antenna_count(file: ArrayFile, array: Array, found: list[Axes]) -> list[Axes]:
    """Where the antennas are not given and several counts fit, take the usual one, or ask."""
    counts = sorted({array.shape[antenna_axis] for antenna_axis, _ in found})
    if len(counts) > 1 and _USUAL_ANTENNAS not in counts:
        axes = sorted({antenna_axis for antenna_axis, _ in found})
        choices = " or ".join(f"antenna_axis={a} (for {array.shape[a]} antennas)" for a in axes)
        raise InputError(
            f"In {file.path}, several axes of {array.name} could be the antennas. "
            f"{file.listing()}\nAdd {choices}"
        )
    return [axes for axes in found if len(counts) == 1 or array.shape[axes[0]] == _USUAL_ANTENNAS]
