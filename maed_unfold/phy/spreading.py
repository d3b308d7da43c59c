"""Between a constellation's points and a grid's elements: π/2-BPSK and transform precoding.

A stream sends x = F d in each OFDM symbol, where d are its points and F is the unitary DFT over
that symbol's data elements (TS 38.211 §6.3.1.4). Before that, the i-th point of π/2-BPSK is turned
by π/4 + π/2 (i mod 2) (§5.1.1). For all other streams, every function here changes nothing.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.fft import fft, ifft

if TYPE_CHECKING:
    from maed_unfold.phy.grid import Grid

Gaussian = tuple[Tensor, Tensor]
"""A mean and a variance, each (..., U, T, F)."""

UNSEEN = 1e12
"""The variance of an estimate that says nothing."""


def spread(grid: "Grid", points: Tensor) -> Tensor:
    """Return the elements (..., U, T, F) that carry `points`."""
    points = _turned(grid, points, 1)
    return _on_precoded(grid, lambda d: (fft(d, norm="ortho"),), (points,), points)[0]


def despread(
    grid: "Grid", symbols: Tensor, variance: Tensor, prior: Gaussian | None = None
) -> Gaussian:
    r"""Return each point's unbiased LMMSE estimate, and the variance of its error.

    With the elements' estimates $z$ of variance $v$, their prior mean $m$, the points' mean prior
    variance $p$ (by default 0 and 1), and $w = 1 / (p + v)$, these are
    $F^H (m + w (z - m) / \bar w)$ and $\overline{v w} / \bar w$. A point's own prior cancels.
    """

    def equalise(z: Tensor, v: Tensor, m: Tensor | int = 0, p: Tensor | None = None) -> Gaussian:
        w = 1 / (v + (1 if p is None else p.mean(-1, keepdim=True)))
        w = w / w.mean(-1, keepdim=True)
        return ifft(m + w * (z - m), norm="ortho"), (v * w).mean(-1, keepdim=True).expand_as(v)

    given = symbols, variance
    points, variance = _on_precoded(grid, equalise, given, *given, *(prior or ()))
    return _turned(grid, points, -1), variance


def respread(grid: "Grid", elements: Gaussian, points: Gaussian, posterior: Gaussian) -> Gaussian:
    r"""Return the elements' posterior, given that of the points, by expectation propagation.

    `points` $(r, \tau)$ is what `despread` made of `elements` $(z, v)$. Dividing it out of the
    `posterior` $(\mu, \bar q)$ leaves what the constellation and the prior add: the mean
    $m = F (\mu \tau - r \bar q) / (\tau - \bar q)$ and the variance
    $p = \bar q \tau / (\tau - \bar q)$. Each element weighs that against its own $z$.
    """

    def combine(z: Tensor, v: Tensor, r: Tensor, tau: Tensor, mu: Tensor, q: Tensor) -> Gaussian:
        # No alphabet of unit power leaves more doubt than a Gaussian one, for which p is 1.
        q = q.mean(-1, keepdim=True).minimum(tau / (1 + tau))
        p = q * tau / (tau - q).maximum(tau * tau / (1 + tau)).clamp_min(1 / UNSEEN**2)
        m = fft(mu + p / tau * (mu - r), norm="ortho")
        gain = p / (p + v)
        return m + gain * (z - m), gain * v

    posterior = _turned(grid, posterior[0], 1), posterior[1]
    if not grid.precoded:
        return posterior
    points = _turned(grid, points[0], 1), points[1]
    mean, variance = _on_precoded(grid, combine, posterior, *elements, *points, *posterior)
    return mean, variance


def _turned(grid: "Grid", points: Tensor, direction: int) -> Tensor:
    turning = [each.name == "pi/2-bpsk" for each in grid.constellations]
    if not any(turning):
        return points
    odd = (grid.data.flatten(1).cumsum(1).view_as(grid.data) - 1) % 2
    eighths = (1 + 2 * odd) * odd.new_tensor(turning)[:, None, None]
    return points * (direction * 1j * torch.pi / 4 * eighths.to(points.dtype)).exp()


def _on_precoded(
    grid: "Grid",
    function: Callable[..., tuple[Tensor, ...]],
    otherwise: tuple[Tensor, ...],
    *arguments: Tensor,
) -> tuple[Tensor, ...]:
    """Apply `function` to the data of each precoded OFDM symbol, along its arguments' last axis.

    Its results replace those elements of `otherwise`.
    """
    if not grid.precoded:
        return otherwise
    data = grid.data & grid.data.new_tensor(grid.precoded)[:, None, None]
    lengths, results = data.sum(-1, keepdim=True), [each.flatten(-3) for each in otherwise]
    for length in lengths[lengths > 0].unique().tolist():
        places = (data & (lengths == length)).flatten().nonzero()[:, 0]
        rows = (each.flatten(-3)[..., places].unflatten(-1, (-1, length)) for each in arguments)
        pairs = zip(results, function(*rows), strict=True)
        results = [
            whole.index_copy(-1, places, part.flatten(-2).to(whole)) for whole, part in pairs
        ]
    return tuple(each.unflatten(-1, data.shape) for each in results)
