"""Seeded random streams. No draw comes from torch's global generator."""

import hashlib

import torch
from torch import Tensor


def derive_seed(*parts: int | float | str) -> int:
    """Hash `parts` to a seed. Sums and shifts collide: the CPU generator keeps only 32 bits."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=8).digest()
    return int.from_bytes(digest) >> 1


class Rng:
    """A `torch.Generator` with the device and complex dtype to draw in."""

    def __init__(
        self, seed: int, device: torch.device | str = "cpu", dtype: torch.dtype = torch.complex64
    ) -> None:
        self.seed = seed
        self.device = torch.device(device)
        self.dtype = dtype
        # The meta device has no generator of its own, and accepts the CPU's.
        home = "cpu" if self.device.type == "meta" else self.device
        self.generator = torch.Generator(home).manual_seed(seed)

    def fork(self, name: str) -> "Rng":
        """Return an independent stream, the same whatever this one has drawn."""
        return Rng(derive_seed(self.seed, name), self.device, self.dtype)

    def complex_normal(self, *shape: int) -> Tensor:
        """Draw circularly symmetric Gaussians of unit variance."""
        return torch.randn(shape, generator=self.generator, device=self.device, dtype=self.dtype)

    def uniform(self, *shape: int) -> Tensor:
        """Draw real numbers from [0, 1)."""
        dtype = self.dtype.to_real()
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=dtype)

    def integers(self, high: int, *shape: int) -> Tensor:
        """Draw whole numbers from 0 to `high` − 1."""
        return torch.randint(high, shape, generator=self.generator, device=self.device)

    def bits(self, *shape: int) -> Tensor:
        """Draw fair bits, as int8."""
        return self.integers(2, *shape).to(torch.int8)
