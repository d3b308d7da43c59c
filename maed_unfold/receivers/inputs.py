"""Checks on what a receiver is called with. They run once a call, outside the layer loop."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from maed_unfold.errors import InputError
from maed_unfold.limits import check_sizes
from maed_unfold.receivers.genie import Genie


def check_blocks(y: Any, pilots: Any) -> tuple[Tensor, Tensor]:
    """Return y as (..., B, K), and the pilots as (1, U, T) or (N, U, T) in y's dtype."""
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
    pilots = pilots.to(y.device, y.dtype)
    if pilots.ndim > 2:
        pilots = _per_block("pilots", pilots, y, (users, pilot_slots))
    pilots = pilots.reshape(-1, users, pilot_slots)
    if not y.is_meta:
        _check_rank(pilots.detach())
    return y, pilots


def check_genie(name: str, needs: tuple[str, ...], genie: Any, y: Tensor, pilots: Tensor) -> dict:
    """Return the fields in `needs`, their tensors with one leading axis of N blocks."""
    if not needs:
        if genie is not None:
            raise InputError(f"{name} is blind: call it with y and the pilots alone.")
        return {}
    missing = [n for n in needs if not isinstance(genie, Genie) or getattr(genie, n) is None]
    if missing:
        wanted = ", ".join(f"{need}=..." for need in missing)
        raise InputError(f"{name} is a baseline: call it with genie=Genie({wanted}).")
    (antennas, slots), (users, pilot_slots) = y.shape[-2:], pilots.shape[-2:]
    shapes = {
        "jammerless": (antennas, slots),
        "noise": (antennas, slots),
        "channel": (antennas, users),
        "symbols": (users, slots - pilot_slots),
    }
    told = {need: getattr(genie, need) for need in needs}
    for need, value in told.items():
        if need == "noise_variance":
            value = torch.as_tensor(value, dtype=y.dtype.to_real(), device=y.device)
            told[need] = _per_block(need, value, y, ())
        elif need != "jammer_antennas":
            value = _complex_matrices(need, value, "rows, columns").to(y.device, y.dtype)
            told[need] = _per_block(need, value, y, shapes.get(need, (antennas, value.shape[-1])))
    return told


def warn_of_invalid(valid: Tensor) -> None:
    """Name the blocks that held NaN or Inf."""
    if valid.is_meta or valid.all():
        return
    indices = [i[0] if len(i) == 1 else tuple(i) for i in (~valid).nonzero().tolist()]
    listed = ", ".join(map(str, indices[:10])) + (", ..." if len(indices) > 10 else "")
    where = f"{len(indices)} block(s), at index {listed}" if valid.ndim else "the block"
    warnings.warn(
        f"NaN or Inf in {where}. Their results are zeros, and `valid` is false there.",
        RuntimeWarning,
        stacklevel=5,
    )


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


def _per_block(name: str, value: Tensor, y: Tensor, tail: tuple[int, ...]) -> Tensor:
    shape = (*y.shape[:-2], *tail)
    try:
        return value.expand(shape).reshape(y.shape[:-2].numel(), *tail)
    except RuntimeError:
        raise InputError(
            f"{name} of shape {tuple(value.shape)} does not fit y of shape {tuple(y.shape)}: "
            f"expected {shape}."
        ) from None


def _check_rank(pilots: Tensor) -> None:
    for piece in pilots.split(256):
        if not piece.isfinite().all():
            raise InputError("The pilots hold NaN or Inf.")
        piece = piece.to(torch.complex128)
        values = torch.linalg.eigvalsh(piece @ piece.mH)
        # Receivers invert this Gram matrix in y's precision.
        if (values[:, 0] <= 100 * torch.finfo(pilots.dtype).eps * values[:, -1]).any():
            raise InputError(
                f"The pilots are rank-deficient: the {pilots.shape[1]} users' rows must be "
                "linearly independent."
            )
