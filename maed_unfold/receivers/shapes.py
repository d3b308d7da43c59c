"""Tensor shapes, which the tests check at run time.

N counts blocks, B antennas, U users, T pilot slots, D data slots and K all slots.
"""

from jaxtyping import Complex, Float
from torch import Tensor

Received = Complex[Tensor, "N B K"]
Pilots = Complex[Tensor, "#N U T"]
Symbols = Complex[Tensor, "N U D"]
Channel = Complex[Tensor, "N B U"]
Directions = Complex[Tensor, "N B I"]
PerBlock = Float[Tensor, "N 1 1"]
