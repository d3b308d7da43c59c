"""Checks on what a receiver is called with, and on what its `detect` returns.

`BlockInput` and `FrameInput` hold all that differs between a call on flat blocks and one on grids.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.limits import MAX_ANTENNAS, check_sizes
from maed_unfold.phy.grid import Grid, as_tensor, per_frame
from maed_unfold.receivers.detection import Detection, GridDetection
from maed_unfold.receivers.genie import Genie, GridGenie


def has_values(tensor: Tensor) -> bool:
    """Say whether a branch may depend on its values, which an exported program cannot record."""
    return not (tensor.is_meta or torch.compiler.is_exporting())


class BlockInput:
    """Flat blocks `y` (N, B, K), with pilots (1, U, T) or (N, U, T)."""

    unit, genie = "block", Genie
    optional: tuple[str, ...] = ()

    def __init__(self, y: Any, pilots: Any, bits_per_symbol: int) -> None:
        y, pilots = _complex_matrices("y", y, "B, K"), _complex_matrices("pilots", pilots, "U, T")
        (antennas, slots), (users, pilot_slots) = y.shape[-2:], pilots.shape[-2:]
        if slots <= pilot_slots:
            raise InputError(
                f"y of shape {tuple(y.shape)} has {slots} slots, which leaves no data after "
                f"{pilot_slots} pilot slots. Its shape must be (..., antennas, slots)."
            )
        check_sizes(antennas, users, pilot_slots, slots - pilot_slots)
        if y.numel() == 0:
            raise InputError(f"y of shape {tuple(y.shape)} holds no block.")
        self.y, self.batch = y.reshape(-1, antennas, slots), y.shape[:-2]
        self.bits = (users, slots - pilot_slots, bits_per_symbol)
        pilots = pilots.to(y.device, y.dtype)
        if pilots.ndim > 2:
            pilots = self._per_block("pilots", pilots, (users, pilot_slots))
        self.pilots = pilots.reshape(-1, users, pilot_slots)
        if has_values(y):
            _check_rank(self.pilots.detach())

    def description(self, blocks: Tensor | slice) -> Tensor:
        return self.pilots[blocks] if len(self.pilots) > 1 else self.pilots

    def truth(self, name: str, value: Any) -> Any:
        """Return a field of `Genie` with one leading axis of N blocks."""
        y, (users, data_slots, _) = self.y, self.bits
        if name == "jammer_antennas":
            return value
        if name == "noise_variance":
            value = torch.as_tensor(value, dtype=y.dtype.to_real(), device=y.device)
            return self._per_block(name, value, ())
        value = _complex_matrices(name, value, "rows, columns").to(y.device, y.dtype)
        tail = {
            "jammerless": tuple(y.shape[1:]),
            "noise": tuple(y.shape[1:]),
            "channel": (y.shape[1], users),
            "symbols": (users, data_slots),
        }.get(name, (y.shape[1], value.shape[-1]))
        return self._per_block(name, value, tail)

    def checked(self, found: Any, count: int, label: str) -> Detection:
        shape = (count, *self.bits)
        if not isinstance(found, Detection) or found.bits.shape != shape:
            raise InputError(f"{label}.detect must return a Detection with bits {shape}.")
        return found

    def _per_block(self, name: str, value: Tensor, tail: tuple[int, ...]) -> Tensor:
        try:
            return value.expand((*self.batch, *tail)).reshape(len(self.y), *tail)
        except RuntimeError:
            raise InputError(
                f"{name} of shape {tuple(value.shape)} does not fit y of shape "
                f"{(*self.batch, *self.y.shape[1:])}: expected {(*self.batch, *tail)}."
            ) from None


class FrameInput:
    """OFDM frames `y` (N, B, T, F), with a grid whose pilots are (1, U, T, F) or (N, U, T, F)."""

    unit, genie = "frame", GridGenie
    # For these, None means that there is no such thing.
    optional = ("distortion", "receiver_noise", "jammer_channel", "aligned")

    def __init__(self, y: Any, grid: Any) -> None:
        if not isinstance(grid, Grid):
            kind = type(grid).__name__
            raise InputError(
                f"This receiver needs a Grid(pilots, data, constellation), not {kind}."
            )
        y = as_tensor("y", y)
        if y.dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"y must be complex64 or complex128, not {y.dtype}.")
        if y.ndim < 3 or y.shape[-2:] != (grid.symbols, grid.subcarriers):
            raise InputError(
                f"y of shape {tuple(y.shape)} does not fit the grid: it must be (..., antennas, "
                f"{grid.symbols} symbols, {grid.subcarriers} subcarriers)."
            )
        if y.numel() == 0:
            raise InputError(f"y of shape {tuple(y.shape)} holds no frame.")
        if y.shape[-3] > MAX_ANTENNAS:
            raise InputError(f"y has {y.shape[-3]} antennas, past the limit of {MAX_ANTENNAS}.")
        grid = grid.to(y.device, y.dtype)
        if grid.erased is not None:
            # With both at zero, an erased pilot drops out of any fit.
            y = y.masked_fill(grid.erased, 0)
            grid = grid.replaced(pilots=grid.pilots.masked_fill(grid.erased, 0))
        self.y, self.batch = y.reshape(-1, *y.shape[-3:]), y.shape[:-3]
        if grid.pilots.shape[:-3].numel() == 1:
            pilots = grid.pilots.reshape(1, *grid.data.shape)
        else:
            pilots = per_frame("The pilots", grid.pilots, self.batch, grid.data.shape)
        self.grid = grid.replaced(pilots=pilots)

    def description(self, frames: Tensor | slice) -> Grid:
        return self.grid.select(frames)

    def truth(self, name: str, value: Any) -> Tensor:
        """Return a field of `GridGenie` with one leading axis of N frames."""
        y, grid = self.y, self.grid
        real = name in ("noise_variance", "distortion", "receiver_noise")
        value = as_tensor(name, value).to(y.device, y.dtype.to_real() if real else y.dtype)
        antennas, *elements = y.shape[1:]
        tail = {
            "channel": (antennas, grid.streams, *elements),
            "noise_variance": (antennas,),
            "receiver_noise": (antennas, grid.symbols),
            "jammer_channel": (antennas, *value.shape[-3:-2], *elements),
            "aligned": (antennas, *elements),
        }.get(name, (grid.streams, *elements))
        return per_frame(name, value, self.batch, tail)

    def prior(self, llrs: Any) -> Tensor:
        llrs = as_tensor("prior", llrs)
        if not llrs.is_floating_point() or (has_values(llrs) and llrs.isnan().any()):
            raise InputError("prior must hold real LLRs, without NaN.")
        llrs = llrs.to(self.y.device, self.y.dtype.to_real())
        return per_frame("prior", llrs, self.batch, self.grid.bit_mask.shape)

    def checked(self, found: Any, count: int, label: str) -> GridDetection:
        mask = self.grid.bit_mask
        if not isinstance(found, GridDetection) or any(
            not isinstance(v, Tensor) or v.shape != (count, *mask.shape)
            for v in (found.bits, found.llrs)
        ):
            raise InputError(
                f"{label}.detect must return a GridDetection with bits and llrs of shape "
                f"(N, {', '.join(map(str, mask.shape))})."
            )
        if (blank := self.grid.blank) is not None:
            mask = mask & ~blank
        bits = found.bits.to(torch.int8) * mask.view(torch.int8)
        return replace(found, bits=bits, llrs=torch.where(mask, found.llrs, 0))


def check_blocks(y: Any, pilots: Any) -> None:
    """Refuse blocks and pilots that no receiver would take."""
    BlockInput(y, pilots, 0)


def check_genie(
    given: BlockInput | FrameInput, genie: Any, needs: tuple[str, ...], label: str
) -> dict[str, Any]:
    """Return the fields in `needs`, as `detect` takes them."""
    if not needs:
        if genie is not None:
            other = "pilots" if given.unit == "block" else "grid"
            raise InputError(f"{label} is blind: call it with y and the {other} alone.")
        return {}
    told = {name: getattr(genie, name, None) for name in needs}
    missing = [name for name, value in told.items() if value is None and name not in given.optional]
    if missing or not isinstance(genie, given.genie):
        wanted = f"{given.genie.__name__}({', '.join(f'{name}=...' for name in missing or needs)})"
        raise InputError(f"{label} is a baseline: call it with genie={wanted}.")
    return {name: None if v is None else given.truth(name, v) for name, v in told.items()}


def finite_frames(given: BlockInput | FrameInput) -> tuple[Tensor, Tensor | None]:
    """Return which blocks or frames are free of NaN and Inf, and their indices unless all are."""
    parts = torch.view_as_real(given.y.detach())
    # A sum carries any NaN or Inf along, at a fraction of the cost of testing each sample.
    valid = parts.sum(tuple(range(1, parts.ndim))).isfinite()
    if not has_values(valid) or valid.all():
        return valid, None
    valid = torch.stack([part.isfinite().all() for part in parts])  # the sum may have overflowed
    if valid.all():
        return valid, None
    if not given.batch and given.unit == "frame":
        raise InputError("y holds NaN or Inf.")
    broken = (~valid).view(given.batch).nonzero().tolist()
    listed = ", ".join(str(i[0] if len(i) == 1 else tuple(i)) for i in broken[:10])
    where = f"{len(broken)} {given.unit}(s), at index {listed}{', ...' * (len(broken) > 10)}"
    warnings.warn(
        f"NaN or Inf in {where if given.batch else 'the block'}. Their results are zeros, and "
        "`valid` is false there.",
        RuntimeWarning,
        stacklevel=6,
    )
    return valid, valid.nonzero()[:, 0]


def _complex_matrices(name: str, value: Any, axes: str) -> Tensor:
    if isinstance(value, np.ndarray):
        value = torch.from_numpy(np.array(value))
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(value).__name__}.")
    if value.dtype not in (torch.complex64, torch.complex128):
        raise InputError(f"{name} must be complex64 or complex128, not {value.dtype}.")
    if value.ndim < 2:
        raise InputError(f"{name} must have shape (..., {axes}), not {tuple(value.shape)}.")
    return value.resolve_conj()


def _check_rank(pilots: Tensor) -> None:
    # One copy to the host is one wait for the device, where each test there would be another.
    for piece in pilots.split(256):
        piece = piece.to("cpu", torch.complex128)
        if not piece.isfinite().all():
            raise InputError("The pilots hold NaN or Inf.")
        values = torch.linalg.eigvalsh(piece @ piece.mH)
        # Receivers invert this Gram matrix in y's precision.
        if (values[:, 0] <= 100 * torch.finfo(pilots.dtype).eps * values[:, -1]).any():
            raise InputError(
                f"The pilots are rank-deficient: the {pilots.shape[1]} users' rows must be "
                "linearly independent."
            )
