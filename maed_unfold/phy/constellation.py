"""Square Gray QAM of unit mean energy, labelled as in 3GPP TS 38.211 §5.1.

Even bits belong to the real axis and odd bits to the imaginary one. On each axis the first bit is
the sign (0 is positive), and each further bit is the sign after one more fold of the axis.
An LLR is log P(1)/P(0).
"""

import math
import re

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from maed_unfold.errors import InputError, unknown

_BITS_PER_SYMBOL = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
_BPSK = {"bpsk": "bpsk", "pi2bpsk": "pi/2-bpsk", "π2bpsk": "pi/2-bpsk"}


def canonical_name(name: str) -> str:
    """Spell `16QAM`, `16-qam` or `QAM16` as `16qam`."""
    plain = re.sub(r"^qam(\d+)$", r"\1qam", _letters(name))
    plain = "qpsk" if plain == "4qam" else plain
    if plain in _BPSK:
        raise InputError(
            f"{name} is for the streams of an OFDM grid. Choose from: "
            f"{', '.join(_BITS_PER_SYMBOL)}."
        )
    if plain not in _BITS_PER_SYMBOL:
        raise unknown("constellation", name, _BITS_PER_SYMBOL)
    return plain


class Constellation:
    """A QAM alphabet. It holds no tensor, so it works on any device.

    Args:
        name: `qpsk`, `16qam`, `64qam` or `256qam`.
    """

    def __init__(self, name: "str | Constellation") -> None:
        self.name: str = canonical_name(name.name if isinstance(name, Constellation) else name)
        self.bits_per_symbol = _BITS_PER_SYMBOL[self.name]
        self.levels = 2 ** (self.bits_per_symbol // 2)
        # Each axis takes the values ±unit, ±3·unit, ..., ±edge.
        self.unit = math.sqrt(1.5 / (self.levels**2 - 1))
        self.edge = (self.levels - 1) * self.unit

    def __repr__(self) -> str:
        return f"Constellation({self.name!r})"

    def points(
        self, dtype: torch.dtype = torch.complex64, device: torch.device | str = "cpu"
    ) -> Tensor:
        """Return all points, ordered by their labels with the first bit most significant.

        Args:
            dtype: Their complex type.
            device: Where they are put.
        """
        labels = torch.arange(2**self.bits_per_symbol, device=device)
        shifts = torch.arange(self.bits_per_symbol - 1, -1, -1, device=device)
        return self.modulate((labels[:, None] >> shifts) & 1, dtype)

    def modulate(self, bits: Tensor, dtype: torch.dtype = torch.complex64) -> Tensor:
        """Map bits to symbols (...).

        Args:
            bits: Zeros and ones (..., Q).
            dtype: The symbols' complex type.
        """
        bits = torch.as_tensor(bits)
        if bits.shape[-1:] != (self.bits_per_symbol,):
            raise InputError(
                f"{self.name} takes bits of shape (..., {self.bits_per_symbol}), "
                f"not {tuple(bits.shape)}."
            )
        return self._unfold(list(bits.to(dtype.to_real()).split(2, -1)))

    def decide(self, symbols: Tensor) -> Tensor:
        """Return the bits (..., Q) of the points nearest to `symbols` (...)."""
        return (self.max_log(symbols) > 0).to(torch.int8)

    def nearest(self, symbols: Tensor) -> Tensor:
        """Return the points nearest to `symbols`."""
        points = self.unit * (2 * (_axes(symbols) / (2 * self.unit)).floor() + 1)
        return torch.view_as_complex(points.clamp(-self.edge, self.edge))

    def clip(self, symbols: Tensor) -> Tensor:
        """Project onto the constellation's convex hull."""
        return torch.view_as_complex(_axes(symbols).clamp(-self.edge, self.edge))

    def max_log(self, symbols: Tensor) -> Tensor:
        """Return the max-log LLRs (..., Q), as log P(1)/P(0).

        Args:
            symbols: Estimates (...) in complex noise of unit variance.
        """
        return -4 * self.unit * torch.cat(self._margins(symbols), -1)

    def llrs(self, symbols: Tensor, variance: Tensor) -> Tensor:
        """Return the exact LLRs (..., Q) of `symbols` in complex Gaussian noise of `variance`."""
        count = self.bits_per_symbol // 2
        labels = torch.arange(self.levels, device=symbols.device)[:, None]
        ones = (labels >> torch.arange(count - 1, -1, -1, device=symbols.device)) & 1
        levels = self.modulate(ones.repeat_interleave(2, -1), symbols.dtype).real
        axes, levels = _axes(symbols), levels.view(-1, *[1] * (symbols.ndim + 1))
        # Labels run along the first axes, one for each bit.
        metrics = (levels * (2 * axes - levels) / variance[..., None]).unflatten(0, [2] * count)
        sides = [metrics.movedim(bit, 0).reshape(2, -1, *axes.shape) for bit in range(count)]
        return torch.cat([side.logsumexp(1).diff(dim=0)[0] for side in sides], -1)

    def soft_symbols(self, symbols: Tensor, precision: Tensor) -> Tensor:
        """Return the mean symbols for independent bits with LLRs `precision · max_log(symbols)`."""
        slope = -4 * self.unit * precision
        return self._unfold([(slope * margin).sigmoid_() for margin in self._margins(symbols)])

    def posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of the sent points, for `symbols` in noise of `variance`.

        Each boundary between two levels counts as a choice of its own. That is exact for QPSK,
        and for the others once the noise is small enough to reach only a neighbour.
        """
        axes, slope = torch.stack([symbols.real, symbols.imag]), 4 * self.unit / variance
        middle, half = axes * slope, self.levels // 2
        boundaries = (2 * self.unit * index for index in range(1 - half, half))
        above, *others = (middle.sub(slope, alpha=at).sigmoid_() for at in boundaries)
        spread = above.addcmul(above, above, value=-1)
        for other in others:
            above, spread = above + other, spread + other.addcmul(other, other, value=-1)
        mean = 2 * self.unit * above - self.edge
        return torch.complex(mean[0], mean[1]), (2 * self.unit) ** 2 * (spread[0] + spread[1])

    def _margins(self, symbols: Tensor) -> list[Tensor]:
        """For each pair of bits, how far (..., 2) a symbol is on the side of a zero."""
        folded, margins, half = _axes(symbols), [], self.levels // 2
        while half:
            margin = folded
            for level in range(1, half):
                margin = softshrink(folded, 2 * level * self.unit).add_(margin)
            margins.append(margin)
            if half > 1:
                folded = half * self.unit - folded.abs()
            half //= 2
        return margins

    def _unfold(self, ones: list[Tensor]) -> Tensor:
        """Turn the probabilities (..., 2) that each pair of bits is one into mean symbols."""
        value = torch.rsub(ones[-1], self.unit, alpha=2 * self.unit)
        for depth, one in enumerate(reversed(ones[:-1]), 1):
            size = 2**depth * self.unit - value
            value = size.addcmul(size, one, value=-2)
        return torch.view_as_complex(value.contiguous())


class BPSK(Constellation):
    """The points ±1, where bit 0 is +1. A `Grid` turns those of "pi/2-bpsk" on its elements."""

    def __init__(self, name: str = "bpsk") -> None:
        self.name, self.bits_per_symbol, self.levels, self.unit, self.edge = name, 1, 2, 1.0, 1.0

    def nearest(self, symbols: Tensor) -> Tensor:
        return self.modulate(self.decide(symbols), symbols.dtype)

    def clip(self, symbols: Tensor) -> Tensor:
        return symbols.real.clamp(-1, 1).to(symbols.dtype)

    def llrs(self, symbols: Tensor, variance: Tensor) -> Tensor:
        return self.max_log(symbols) / variance[..., None]

    def posterior(self, symbols: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        mean = (2 * symbols.real / variance).tanh()
        return mean.to(symbols.dtype), 1 - mean.square()

    def _margins(self, symbols: Tensor) -> list[Tensor]:
        return [symbols.real[..., None]]

    def _unfold(self, ones: list[Tensor]) -> Tensor:
        return (1 - 2 * ones[0][..., 0]).to(ones[0].dtype.to_complex())


def grid_constellation(name: "str | Constellation") -> Constellation:
    """Return the alphabet of a grid's stream: QAM, "bpsk" or "pi/2-bpsk"."""
    plain = _letters(name.name if isinstance(name, Constellation) else name)
    return BPSK(_BPSK[plain]) if plain in _BPSK else Constellation(name)


def _letters(name: str) -> str:
    return re.sub(r"[\s_/-]", "", str(name).lower())


def _axes(symbols: Tensor) -> Tensor:
    return torch.view_as_real(symbols.resolve_conj())
