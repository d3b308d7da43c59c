"""Reads a recording block by block, with the pilots and sent bits that belong to it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError, check_count, check_version
from maed_unfold.files.array import MAX_STREAMED_VALUES, Array, check_declared
from maed_unfold.files.array_file import ArrayFile
from maed_unfold.files.axes import Layout, Role, Stack, exactly, layouts, only_layout
from maed_unfold.files.writers import VERSION
from maed_unfold.limits import MAX_ANTENNAS, MAX_SLOTS

_USUAL_ANTENNAS = 128
_SIMULATION_FIELDS = {"format_version", "bits", "pilots", "noise_variance"}


class Recording:
    """Blocks (B, K), stored as a stack, or as one stream that is cut up from `offset` on."""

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
    ) -> None:
        self.slots, self.offset = slots, check_count("offset", offset, 0)
        if file.format == "sigmf":
            antenna_axis, slot_axis = 1, 0
        elif variable in (None, "y") and _is_simulation(file) and "y" in file.arrays:
            variable, antenna_axis, slot_axis = "y", 1, 2
        fits = exactly(antennas) if antennas else lambda length: users < length <= MAX_ANTENNAS
        antenna = Role(fits, "antenna_axis", antenna_axis)

        def roles(array: Array) -> list[Role]:
            stream = Role(lambda length: length >= offset + slots, "slot_axis", slot_axis)
            return [antenna, stream if _is_stream(array) else replace(stream, fits=exactly(slots))]

        wanted = (
            f"complex blocks of {antennas or f'more than {users}'} antennas by {slots} slots"
            + (f" from sample {offset} on" if offset else "")
        )
        remedy = "Check link.antennas, link.users, link.pilot_slots and link.data_slots."
        array = file.choose(
            "variable", variable, lambda a: bool(layouts(a, roles(a))), wanted, remedy
        )
        check_declared(file.path, array.name, array.shape, MAX_STREAMED_VALUES, "Split it up.")
        found = _with_one_antenna_count(file, array, layouts(array, roles(array)))
        self._axes = only_layout(file, array, roles(array), found)
        self._stack = Stack(array, self._axes)
        self.antennas, samples = self._stack.item_shape
        self.is_stream = _is_stream(array)
        if offset and not self.is_stream:
            raise InputError(f"offset is for a stream, but {file.path} holds a stack of blocks.")
        cut, self.leftover = divmod(samples - offset, slots)
        self.blocks = cut * len(self._stack)

    def read(self, start: int, stop: int) -> Tensor:
        """Return blocks (stop − start, B, K) in single precision."""
        if not self.is_stream:
            return to_complex(self._stack.read(start, stop))
        array, (antenna_axis, slot_axis) = self._stack.array, self._axes
        index = [slice(0, length) for length in array.shape]
        index[slot_axis] = slice(self.offset + start * self.slots, self.offset + stop * self.slots)
        samples = np.moveaxis(array.read(tuple(index)), antenna_axis, 0)
        return to_complex(samples.reshape(self.antennas, -1, self.slots).swapaxes(0, 1))


def find_pilots(file: ArrayFile, variable: str | None, users: int, slots: int | None) -> Stack:
    """Find one pilot matrix (U, T), or one for each block."""
    lengths = [exactly(users), exactly(slots) if slots else lambda n: users <= n <= MAX_SLOTS]
    wanted = f"pilots of {users} users by {slots or f'at least {users}'} slots"
    remedy = "Check link.users and link.pilot_slots."
    return _find(file, "pilots", variable, [lengths], wanted, remedy, ("complex", "real"))


def find_bits(file: ArrayFile, variable: str | None, shape: tuple[int, int, int]) -> Stack:
    """Find each block's sent bits, as (U, D, Q) or as (U, D·Q)."""
    users, data_slots, per_symbol = shape
    forms = [list(map(exactly, form)) for form in (shape, (users, data_slots * per_symbol))]
    wanted = f"blocks of {users} users by {data_slots} slots by {per_symbol} bits"
    remedy = "Check link.users, link.data_slots and the constellation."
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

    def fitting(array: Array) -> list[Layout]:
        found = (layouts(array, [Role(fits) for fits in form]) for form in forms)
        return next(filter(None, found), [])

    _is_simulation(file)  # refuses a later format
    if variable is None and name in file.arrays:
        variable = name
    array = file.choose(
        f"{name}_variable", variable, lambda a: bool(fitting(a)), wanted, remedy, kinds
    )
    long_axes = [axis for axis, length in enumerate(array.shape) if length > 1]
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
    return sum(length > 1 for length in array.shape) == 2


def _is_simulation(file: ArrayFile) -> bool:
    """Recognise what `simulate` wrote, and refuse it if a later release did."""
    if not file.arrays.keys() >= _SIMULATION_FIELDS:
        return False
    marker = file.arrays["format_version"]
    if marker.kind != "real" or set(marker.shape) - {1}:
        return False
    check_version(file.path, marker.whole().item(), VERSION)
    return True


def _with_one_antenna_count(file: ArrayFile, array: Array, found: list[Layout]) -> list[Layout]:
    """Where link.antennas is not set and several counts fit, take the usual one, or ask."""
    counts = sorted({array.shape[antenna_axis] for antenna_axis, _ in found})
    if len(counts) > 1 and _USUAL_ANTENNAS not in counts:
        choices = " or ".join(f"link.antennas={count}" for count in counts)
        raise InputError(
            f"In {file.path}, several axes of {array.name} could be the antennas. "
            f"{file.listing()}\nAdd {choices}"
        )
    return [axes for axes in found if len(counts) == 1 or array.shape[axes[0]] == _USUAL_ANTENNAS]
