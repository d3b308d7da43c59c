"""The learned parts that all layers share: what channels are usually like, and two networks."""

import torch
from torch import Tensor, nn

from maed_unfold.receivers.g_maed.layout import EARLIEST, LATEST

SCALARS = ("activity", "blind", "doubt", "inflation", "onsager", "pace", "step", "variance")
"""Each layer's learned factors. The equations give one for each."""
# In prefixes: before training, a path's odds fall exponentially with these early and late spreads.
EARLY, LATE = 0.04, 0.17
# Any delay has at least these odds, against the likeliest.
UNUSUAL = 1e-4
# The delay profile is learned at this many delays.
KNOTS = 25
# The power of a channel's slope over that of its mean, and likewise of its curvature.
FADING = 0.01
FEATURES, WIDTH = 14, 24


class Priors(nn.Module):
    """What is believed of a user's channel before its pilots are seen."""

    def __init__(self) -> None:
        super().__init__()
        self.log_profile = nn.Parameter(torch.zeros(KNOTS))
        self.log_fading = nn.Parameter(torch.zeros(2))
        self.log_trust = nn.Parameter(torch.zeros(1))

    def profile(self, delays: Tensor) -> Tensor:
        """Return each delay's share (D,) of the power."""
        odds = torch.where(delays < 0, delays / EARLY, -delays / LATE).exp() + UNUSUAL
        places = (delays[:, None] + EARLIEST) / (EARLIEST + LATEST) * (KNOTS - 1)
        between = (1 - (places - torch.arange(KNOTS).to(delays)).abs()).clamp_min(0)
        odds = odds * (between @ self.log_profile.to(delays)).exp()
        return odds / odds.sum()

    def trust(self) -> Tensor:
        """Return the weight of the delays that the pilots show, against the usual ones."""
        return self.log_trust.exp()

    def time_powers(self, orders: int) -> Tensor:
        """Return each order's power (K,). From the curvature on, it falls as phase noise does."""
        order = torch.arange(orders).to(self.log_fading)
        slope, curvature = FADING * self.log_fading.exp()
        later = slope * curvature * (2 / order.clamp_min(1)).square()
        return torch.where(order > 1, later, slope**order)


class Corrections(nn.Sequential):
    """Factors for each user and tile, from features that hold no size of the array or the band."""

    def __init__(self, factors: int) -> None:
        first, last = nn.Linear(FEATURES, WIDTH), nn.Linear(WIDTH, factors, bias=False)
        # Fixed first weights make an untrained receiver the same under any seed.
        generator = torch.Generator().manual_seed(factors)
        nn.init.normal_(first.weight, std=FEATURES**-0.5, generator=generator)
        nn.init.zeros_(first.bias)
        nn.init.zeros_(last.weight)
        super().__init__(first, nn.Tanh(), last)

    def factors(self, features: list[Tensor]) -> Tensor:
        """Map features (N, U, tiles) to positive factors (·, N, U, tiles)."""
        stacked = torch.stack(features, -1)
        own = next(self.parameters())
        return (self(stacked.to(own)) / 2).exp().movedim(-1, 0).to(stacked)
