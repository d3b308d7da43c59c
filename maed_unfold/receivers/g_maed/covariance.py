"""The one covariance, C = N + H diag(v + δ) Hᴴ + A diag(γ) Aᴴ, on each element (3)."""

from functools import cached_property

import torch
from torch import Tensor

from maed_unfold.kernels.elementwise_mimo import equalise, invert, received
from maed_unfold.receivers.g_maed.layout import by_tile, tile_sum
from maed_unfold.receivers.g_maed.state import Belief
from maed_unfold.receivers.linalg import covariance, energy, power, scaled

# A known symbol keeps this variance, and a silent jammer this share of the noise, so that their
# inverses stay finite.
LEAST_VARIANCE = 1e-7


def mixed(matrices: Tensor, x: Tensor, *, adjoint: bool = False) -> Tensor:
    """Multiply each column of x (N, ..., B, F) by its tile's matrix, of a `Noise.whitener`."""
    if matrices.ndim == 2:
        return scaled(x, matrices.view(len(x), *[1] * (x.ndim - 3), -1, 1))
    tiled = x.flatten(1, -3).unflatten(3, (matrices.shape[1], -1)).permute(0, 3, 2, 1, 4)
    product = ((matrices.mH if adjoint else matrices) @ tiled.flatten(3)).view(tiled.shape)
    return product.permute(0, 3, 2, 1, 4).reshape(x.shape)


def transient_of(belief: Belief) -> Tensor | float:
    """Return r (N, B, T, F)."""
    if belief.transient is None:
        return 0.0
    samples = belief.samples
    response = belief.transient.response[:, 0].transpose(1, 2)
    return response * (samples.centring[:, None, None] * samples.used)


class Covariance:
    """C and the residual e = y − H x̄ − r, in coordinates where N is the identity.

    There, C⁻¹ = I − S M Sᴴ, with S = [H A], V = diag(v + δ, γ) and M = (Sᴴ S + V⁻¹)⁻¹.

    Args:
        belief: What C is made of.
        slack: A variance to add to the users' symbols.

    Attributes:
        response: (N, S, K, B, F), that of S.
        gain: (N, S, T, F), μ = diag(M Sᴴ S): the share of a symbol's deviation that is found.
        found: (N, S, T, F), a = M Sᴴ e: the posterior mean of those deviations.
        weighed: (N, B, T, F), C⁻¹ e.
    """

    def __init__(self, belief: Belief, slack: float = 0.0) -> None:
        self.belief, samples = belief, belief.samples
        self.whitener, self.time_basis = belief.noise.whitener(), samples.time_basis
        self.response = mixed(self.whitener, belief.streams.response)
        users = belief.variance + (belief.distortion + slack) * samples.sent
        silent = LEAST_VARIANCE * belief.noise.floor.detach().mean(1)[:, None, None, None]
        parts = users * samples.used + LEAST_VARIANCE, belief.activity * samples.used + silent
        self.variance = torch.cat(parts, 1)
        self.inverse, gain, self._pivots = invert(self.response, self.time_basis, 1 / self.variance)
        self.gain = gain.clamp(1e-12, 1)

        self.mean = belief.mean * belief.turning() * samples.used
        y = mixed(self.whitener, (samples.y - transient_of(belief)).transpose(1, 2)).transpose(1, 2)
        self.residual = y - received(self.response[:, : belief.users], self.time_basis, self.mean)
        self.found, self.weighed = self.solve(self.residual)

    def solve(self, e: Tensor) -> tuple[Tensor, Tensor]:
        """Return M Sᴴ e (N, S, T, F) and C⁻¹ e (N, B, T, F)."""
        return equalise(self.response, self.time_basis, self.inverse, e)

    @cached_property
    def missed(self) -> Tensor:
        """(N, S, T, F), 1 − μ, free of that difference's rounding."""
        diagonal = self.inverse.diagonal(dim1=2, dim2=3).real.permute(0, 3, 1, 2)
        return (diagonal / self.variance).clamp(1e-12, 1)

    @cached_property
    def error(self) -> Tensor:
        """(N, S, T, F), σ²: the variance of a / μ about the true deviations (4)."""
        return self.variance * self.missed / self.gain

    @cached_property
    def deviation(self) -> Tensor:
        """(N, S, T, F), a / μ."""
        return scaled(self.found, 1 / self.gain)

    @cached_property
    def free(self) -> Tensor:
        """(N, 1, T, F), tr C⁻¹: the dimensions that the unknown symbols leave."""
        spare = self.response.shape[3] - self.response.shape[1]
        free = self.missed.detach().sum(1, keepdim=True) + spare
        return free.clamp_min(1e-6) * self.belief.samples.used

    def cost(self) -> Tensor:
        """Return Σ eᴴ C⁻¹ e + log det C (N,), up to what depends on N and V alone (5)."""
        streams = power(self.found) / self.variance + (self._pivots * self.variance).log()
        return energy(self.weighed.flatten(1)).double() + streams.flatten(1).sum(1).double()

    def filters(self, weights: Tensor | None = None) -> Tensor:
        """Return Σ_t ψ (S M) diag(weights) (N, S, K, B, F), for weights (N, S, T, F)."""
        count, streams, orders, _, subcarriers = self.response.shape
        columns = self.inverse
        if weights is not None:
            columns = scaled(columns, weights.transpose(1, 2)[:, :, None])
        pairs = (self.time_basis[:, :, None] * self.time_basis[:, None]).flatten(1).T
        summed = pairs @ torch.view_as_real(columns.contiguous()).flatten(2)
        shape = count, orders, orders, streams, streams, subcarriers
        summed = torch.view_as_complex(summed.view(*shape, 2)).permute(0, 5, 4, 1, 3, 2)
        mixing = summed.reshape(count, subcarriers, streams * orders, -1)
        product = mixing @ self.response.flatten(1, 2).permute(0, 3, 1, 2).contiguous()
        return product.permute(0, 2, 3, 1).unflatten(1, (streams, orders))

    def expected(self, strips: int) -> Tensor:
        """Return Σ C⁻¹ (N, strips, B, B) over equal strips: the mean of `observed`."""
        samples, antennas = self.belief.samples, self.response.shape[3]
        counts = tile_sum(samples.used, strips)[:, 0, :, None].expand(-1, -1, antennas).diag_embed()
        if samples.y.is_cpu and not self.belief.variance.any() and not self.belief.activity.numel():
            return counts.to(samples.y.dtype)
        with torch.no_grad():
            filters, response = (
                by_tile(each.flatten(1, 2).transpose(1, 2), strips)
                for each in (self.filters(), self.response)
            )
            taken = filters @ response.mH
            return counts - (taken + taken.mH) / 2

    def observed(self, strips: int) -> Tensor:
        """Return Σ C⁻¹ e eᴴ C⁻¹ (N, strips, B, B) over equal strips of subcarriers."""
        return covariance(by_tile(self.weighed.detach(), strips))
