"""Pilot designs, all with orthogonal rows and unit mean symbol energy."""

import math

import torch
from torch import Tensor

from maed_unfold.errors import InputError, unknown
from maed_unfold.randomness import Rng

DESIGNS = ("hadamard", "dft", "random")


def count_pilot_slots(design: str, users: int, requested: int | None = None) -> int:
    """Return `requested` if the design allows it, or else the fewest slots that it allows."""
    if design not in DESIGNS:
        raise unknown("pilot design", design, DESIGNS)
    if requested is None:
        return _next_power_of_two(users) if design == "hadamard" else users
    if design == "hadamard" and requested != _next_power_of_two(requested):
        raise InputError(
            f"Hadamard pilots need a power of two of pilot slots, not {requested}. "
            f"Use {_next_power_of_two(max(requested, users))} slots, or pilots=dft."
        )
    return requested


def public_pilots(
    design: str,
    users: int,
    slots: int,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str = "cpu",
) -> Tensor:
    """Return the pilots (U, T) that anyone can know. For `random`, that is a DFT guess."""
    rows = torch.arange(users, device=device)[:, None]
    columns = torch.arange(slots, device=device)
    if design == "hadamard":
        # Sylvester's matrix holds −1 where row and column share an odd number of one bits.
        shared, parity = rows & columns, torch.zeros_like(columns)
        for shift in range(slots.bit_length()):
            parity = parity ^ ((shared >> shift) & 1)
        return (1 - 2 * parity).to(dtype)
    turns = (rows * columns % slots).to(dtype.to_real()) / slots
    return torch.exp(-2j * math.pi * turns)


def random_pilots(blocks: int, users: int, slots: int, rng: Rng) -> Tensor:
    """Draw Haar-distributed pilots (blocks, U, T)."""
    basis, triangle = torch.linalg.qr(rng.complex_normal(blocks, slots, users))
    # QR fixes the phases by a convention of its own, which is not uniform until undone.
    phases = triangle.diagonal(dim1=-2, dim2=-1).sgn()
    return (math.sqrt(slots) * basis * phases[:, None, :]).mT.contiguous()


def _next_power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
