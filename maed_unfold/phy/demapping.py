"""Exact demapping with bit priors: what a soft detector and a channel decoder tell each other."""

import functools

import torch
from torch import Tensor

from maed_unfold.phy.constellation import Constellation
from maed_unfold.phy.grid import Grid
from maed_unfold.phy.spreading import UNSEEN, despread, respread, spread

# A prior this large counts as certain. With the floor on exponents it stays within float32.
_SURE, _LEAST_EXPONENT = 25.0, -80.0


def demap(
    grid: Grid, symbols: Tensor, variance: Tensor, prior: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the extrinsic LLRs, and the mean and variance of the sent points.

    All but the LLRs refer to the grid's elements, also for a stream with transform precoding.
    An erased element has what the prior and the other elements say of it.

    Args:
        grid: Gives each stream's constellation.
        symbols: (N, U, T, F), the sent points in Gaussian noise.
        variance: (N, U, T, F), that noise's.
        prior: (N, U, T, F, Q), LLRs that may be infinite.
    """
    symbols, variance = grid.observed(symbols, variance)
    believed = None
    if grid.precoded and prior is not None:
        _, mean, doubt = _demap_points(grid, 0 * symbols, torch.full_like(variance, UNSEEN), prior)
        believed = spread(grid, mean), doubt
    points = despread(grid, symbols, variance, believed)
    llrs, mean, doubt = _demap_points(grid, *points, prior)
    if (blank := grid.blank) is not None:
        llrs = llrs.masked_fill(blank, 0)
    return llrs, *respread(grid, (symbols, variance), points, (mean, doubt))


def _demap_points(
    grid: Grid, symbols: Tensor, variance: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Demap estimates of the constellations' points."""
    if len({each.name for each in grid.constellations}) == 1:
        return _demap(grid.constellations[0], symbols, variance, prior)
    parts = []
    for stream, each in enumerate(grid.constellations):
        bits = each.bits_per_symbol
        own = None if prior is None else prior[:, stream, ..., :bits]
        llrs, *moments = _demap(each, symbols[:, stream], variance[:, stream], own)
        parts.append((torch.nn.functional.pad(llrs, (0, grid.bits_per_symbol - bits)), *moments))
    llrs, mean, doubt = (torch.stack(part, 1) for part in zip(*parts, strict=True))
    return llrs, mean, doubt


def _demap(
    constellation: Constellation, symbols: Tensor, variance: Tensor, prior: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Work on the two axes apart, with all symbols side by side along the last axis."""
    if constellation.bits_per_symbol == 1:
        llrs = constellation.llrs(symbols, variance)
        belief = llrs if prior is None else llrs + prior.clamp(-_SURE, _SURE)
        mean = (-0.5 * belief[..., 0]).tanh()
        return llrs, mean.to(symbols.dtype), 1 - mean.square()
    levels, labels = (part.to(variance) for part in _axis(constellation.name))
    axes = torch.stack([symbols.real, symbols.imag]).flatten(1)
    exponents = (axes - levels[:, None, None]).square() * (-1 / variance).flatten()
    exponents = exponents.flatten(1)
    if prior is not None:
        prior = prior.reshape(-1, prior.shape[-1]).T.clamp(-_SURE, _SURE).reshape(len(labels), -1)
        exponents = exponents.addmm(labels.T, prior)
    weights = exponents.sub_(exponents.detach().amax(0)).clamp_min_(_LEAST_EXPONENT).exp_()
    ones, zeros = labels @ weights, (1 - labels) @ weights
    llrs = ones.log() - zeros.log()
    if prior is not None:
        llrs = llrs - prior
    total = ones[0] + zeros[0]
    mean = levels @ weights / total
    doubt = (levels.square() @ weights / total - mean.square()).clamp_min(0).view(2, *symbols.shape)
    mean = mean.view(2, *symbols.shape)
    llrs = llrs.view(2 * len(labels), -1).T.reshape(*symbols.shape, -1)
    return llrs, torch.complex(mean[0], mean[1]), doubt[0] + doubt[1]


@functools.cache
def _axis(name: str) -> tuple[Tensor, Tensor]:
    """Return the levels (L,) of one axis, and their bits (Q / 2, L)."""
    with torch.inference_mode(False):
        constellation = Constellation(name)
        steps = torch.arange(constellation.levels, dtype=torch.float64)
        levels = 2 * constellation.unit * steps - constellation.edge
        return levels, constellation.decide(torch.complex(levels, levels))[:, ::2].T.double()
