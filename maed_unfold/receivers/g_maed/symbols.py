"""The users' symbols: their estimates with honest variances, and what is fed back of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed.covariance import Covariance
from maed_unfold.receivers.g_maed.layout import on_elements, tile_sum
from maed_unfold.receivers.g_maed.state import Belief, Fading
from maed_unfold.receivers.linalg import power, scaled

Posterior = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps estimates and their errors' variance to the symbols' mean and variance, on segments."""

MOST_LEVERAGE = 0.7
# A symbol is taken for no worse than the others, with the weight of this many elements.
SYMBOL_PRIOR = 30
# −15 dB. A larger δ would take in the receiver's own errors.
MOST_DISTORTION = 0.03


@dataclass(frozen=True)
class Symbols:
    """Unbiased estimates of the users' symbols (N, U, T, F)."""

    z: Tensor
    error: Tensor
    """The variance of their errors."""
    told: Tensor
    """s², which is that variance before the distances to the constellation raise it."""
    plain: Tensor
    """σ², which is that variance if the channels are right."""
    spread: Tensor
    """The variance of the symbols, given the estimates and the decoder's word."""
    found: Tensor
    weighed: Tensor
    """Both as in `Covariance`."""
    features: list[Tensor]
    """Each (N, U, tiles): what the networks are told of a user in a tile."""


def tile_mean(values: Tensor, weights: Tensor, tiles: int) -> Tensor:
    """Average (N, U, T, F) over each tile, to (N, U, tiles)."""
    return tile_sum(values * weights, tiles) / tile_sum(weights, tiles).clamp_min(1e-20)


def leverage(model: Covariance) -> tuple[Tensor, Tensor]:
    """Return what the fits took in of each user's own deviation, and what they miss of it (12).

    Both are shares (N, U, T, F) of the variance v + σ² of that deviation. The second is the
    channels' error on the unknown part of the symbols.
    """
    belief, samples, users = model.belief, model.belief.samples, model.belief.users
    precision = on_elements(belief.noise.precision()[:, None], samples.y.shape[3])
    precision = (model.missed[:, :users] * precision * samples.used)[:, :, None]
    known = power(torch.cat([model.mean, model.found[:, users:]], 1))[:, None]

    def uncertainty(fading: Fading, time_basis: Tensor, powers: Tensor) -> Tensor:
        times = (time_basis @ fading.time_modes).square()
        gains = (times.mT[:, None] @ (powers * precision)).transpose(1, 2)
        gains = gains.flatten(2, 3) @ fading.delay_modes
        left = ((1 / (1 + gains)) @ fading.delay_modes.mT).unflatten(2, (users, -1))
        return (times[:, :, None] @ left).transpose(1, 2) * precision

    channels = uncertainty(belief.streams, samples.time_basis, known)
    taken = (channels * known).sum(2)
    if belief.transient is not None:
        symbols, present = torch.eye(len(samples.times)).to(taken), samples.used[:, None]
        taken = taken + uncertainty(belief.transient, symbols, present)[:, :, 0]
    return taken.clamp_max(MOST_LEVERAGE), (channels[:, :, :users] * belief.variance[:, None]).sum(
        2
    )


def estimated(model: Covariance, posterior: Posterior, inflation: Tensor | None) -> Symbols:
    """Equalise, as if each element had been left out of the fits. `inflation` None skips that."""
    belief, samples, users = model.belief, model.belief.samples, model.belief.users
    deviation, plain = model.deviation[:, :users], model.error[:, :users]
    error = plain + belief.distortion
    if inflation is not None:
        taken, missed = leverage(model)
        deviation = scaled(deviation, 1 / (1 - taken))
        error = error + inflation * (taken / (1 - taken) + missed) * (
            model.variance[:, :users] + plain
        )
    z = belief.mean + deviation * belief.turning().conj()

    def mean(values: Tensor) -> Tensor:
        return tile_mean(values, samples.data * samples.used, samples.tiles)

    # Expectation maximisation raises a variance that the distances to the constellation belie:
    # twice in each tile, and then in each symbol, since a jammer may come and go.
    told, subcarriers, counted = error, z.shape[3], samples.data * samples.used
    for _ in range(2):
        points, spread = posterior(z, error)
        distances = (power(z - points) + spread) / error
        ratio = mean(distances)
        error = error * on_elements(ratio.clamp_min(1), subcarriers)
    sums, counts = (distances * counted).sum(3, keepdim=True), counted.sum(3, keepdim=True)
    usual = (sums.sum(2, keepdim=True) / counts.sum(2, keepdim=True).clamp_min(1)).clamp_min(1e-3)
    error = error * ((sums / usual + SYMBOL_PRIOR) / (counts + SYMBOL_PRIOR)).clamp_min(1).square()
    with torch.no_grad():
        features = [
            mean(error.log()) / 4,
            mean((told / plain).log()),
            mean((error / told).log()),
            ratio.clamp(0.1, 10).log(),
            mean(power(deviation) / (belief.variance + error)).clamp(0.1, 10).log(),
            mean(spread / error),
            (mean(belief.variance) + 1e-4).log() / 4,
            belief.noise.powers.log().sum(2)[:, None].log1p() / 2,
            (belief.progress.clamp_min(0) + 1e-3).log()[:, None, None] / 4,
            belief.jammers.clamp_max(2)[:, None, None].to(error.dtype),
            belief.asynchronous[:, None, None].to(error.dtype),
        ]
        features = [each.expand_as(ratio) for each in features]
    return Symbols(z, error, told, plain, spread, model.found, model.weighed, features)


def fed_back(
    belief: Belief, symbols: Symbols, posterior: Posterior, unknown: Tensor, factors: Tensor
) -> Belief:
    """Find the Gaussian prior that, with z, gives the posterior's mean and mean variance (13).

    Args:
        belief: What the estimates came from.
        symbols: The estimates.
        posterior: Takes in the constellation and the decoder's word.
        unknown: (N, U, T, F), one on the data of which the decoder is not yet sure.
        factors: (3, N, U, tiles): for σ², for the Onsager term, and for the pace.
    """
    samples, z = belief.samples, symbols.z
    doubt, onsager, pace = (on_elements(each, z.shape[3]) for each in factors)
    error, counted = doubt * symbols.error, unknown * samples.used

    def mean(values: Tensor) -> Tensor:
        return on_elements(tile_mean(values, counted, samples.tiles), z.shape[3])

    points, spread = posterior(z, error)
    wanted = mean(spread / error).clamp(1e-6, 0.99)
    level = (wanted / (1 - wanted) / mean(1 / error).clamp_min(1e-6)).clamp(1e-7, 1)
    for _ in range(2):
        reached = mean(level / (level + error)).clamp(1e-7, 0.999)
        level = (level * wanted * (1 - reached) / (reached * (1 - wanted))).clamp(1e-7, 1)
    x = points + scaled(points - z, onsager * level * unknown / error)

    # If x is a posterior mean, z − x is uncorrelated with it, and has the variance v + σ².
    shrink = (mean((z * x.conj()).real) / mean(power(x)).clamp_min(1e-6)).clamp(0, 1)
    x = scaled(x, 1 + (shrink - 1) * unknown)
    weights = 1 / (level + error).detach().square()
    measured = mean((power(z - x) - error) * weights) / mean(weights).clamp_min(1e-20)
    variance = level.maximum(measured).clamp_max(1) * unknown

    keep = (-3 * pace).exp() * unknown
    x = scaled(x, samples.data) + samples.pilots
    return replace(
        belief,
        mean=x + scaled(belief.mean - x, keep),
        variance=variance + keep * (belief.variance - variance),
    )


@torch.no_grad()
def distortion(belief: Belief, symbols: Symbols) -> Tensor:
    """Return δ after a step of Fisher scoring on the elements whose symbols are known (14)."""
    samples = belief.samples
    weights = samples.sent * samples.used * (belief.variance == 0) / symbols.told.square()
    total = weights.sum((2, 3), keepdim=True).clamp_min(1e-20)
    excess = (weights * (power(symbols.z - belief.mean) - symbols.told)).sum((2, 3), keepdim=True)
    # It starts one standard error under the estimate, so that chance gives none.
    chance = total.rsqrt() * (belief.distortion == 0)
    return (belief.distortion + excess / total - chance).clamp(0, MOST_DISTORTION)
