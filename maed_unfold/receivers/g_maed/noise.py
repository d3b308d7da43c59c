"""The safety net: each tile's covariance holds what no stream explains, as MMSE-IRC's would (6)."""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed.covariance import Covariance
from maed_unfold.receivers.g_maed.fading import stream_powers
from maed_unfold.receivers.g_maed.layout import tile_sum
from maed_unfold.receivers.g_maed.state import Belief, Noise
from maed_unfold.receivers.linalg import diagonal, eigh, power, scaled

# As a share of the samples' power. complex64 rounds at 4e-15.
LEAST_NOISE = 1e-11
# The floor includes what the functions of time and delay miss: this share of the users' power.
MODEL_ERROR = 3e-6
# An eigenvalue counts as interference once it passes the noise's largest by this factor.
MARGIN = 1.15
# At least this share of the evidence is taken for white noise.
QUIET = 0.15


def edge(antennas: int, samples: Tensor) -> Tensor:
    """Return the largest eigenvalue that white noise of unit power gives (Marchenko-Pastur)."""
    return (1 + (antennas / samples.clamp_min(1)).sqrt()).square()


def white(floor: Tensor, ceiling: Tensor, tiles: int) -> Noise:
    """Return noise that is only its `floor` (N, B)."""
    powers = torch.ones_like(floor)[:, None].repeat(1, tiles, 1)
    return Noise(floor, ceiling, powers, powers.diag_embed().to(floor.dtype.to_complex()))


def in_white_noise(belief: Belief) -> Belief:
    noise = belief.noise
    return replace(belief, noise=white(noise.floor, noise.ceiling, belief.samples.tiles))


@torch.no_grad()
def updated(model: Covariance) -> Noise:
    """Scale N by what was observed over what was expected. Solving for it afresh overshoots."""
    belief, samples = model.belief, model.belief.samples
    noise, antennas = belief.noise, samples.y.shape[1]
    counts, turn = eigh(model.expected(samples.tiles))
    counts = counts.clamp_min(0)
    # One sample's worth of the old N holds the directions that no element has shown.
    scale = scaled(turn, (counts + 1).rsqrt()[:, :, None]) @ turn.mH
    root = scaled(noise.directions, noise.powers.sqrt()[:, :, None])
    observed = model.observed(samples.tiles) / belief.kept[:, None, None, None]
    observed = observed + 0.3 * torch.eye(antennas).to(observed)
    wide = (root @ scale).to(torch.complex128)
    estimate = wide @ observed.to(wide.dtype) @ wide.mH
    elements = tile_sum(samples.used, samples.tiles)[:, 0] * belief.kept[:, None]
    unroot = scaled(noise.directions, noise.powers.rsqrt()[:, :, None])
    shown = unroot @ scaled(turn, counts.sqrt()[:, :, None]), root
    users = stream_powers(belief.streams, samples)[:, : belief.users].sum(1)
    return split(estimate, noise, elements, MODEL_ERROR * users, shown)


def split(
    estimate: Tensor,
    noise: Noise,
    elements: Tensor,
    least: Tensor,
    shown: tuple[Tensor, Tensor] | None = None,
) -> Noise:
    """Divide covariances (N, tiles, B, B), in units of the old floor, into a floor and the rest.

    Args:
        estimate: The covariances.
        noise: The old noise.
        elements: (N, tiles), how many samples each is worth.
        least: (N,), the lowest level that the floor may take.
        shown: Two roots, whose powers in a direction multiply to the samples that have shown it.
            None for a first estimate, which has no old level to start from.
    """
    antennas, real = estimate.shape[2], noise.floor.dtype
    # What the other antennas cannot predict of one is its own noise.
    loading = (1e-9 * diagonal(estimate).mean(2, keepdim=True) + 0.02).expand(estimate.shape[:3])
    own = -diagonal(torch.linalg.inv_ex(estimate + loading.diag_embed()).inverse).abs().log()
    own = (own * elements[..., None]).sum(1) / elements.sum(1, keepdim=True).clamp_min(1)
    before = noise.floor.log()
    shape = own.to(real) + before
    shape = shape - shape.median(1, keepdim=True).values
    chance = 2 / (elements - antennas / 2).clamp_min(1).sum(1, keepdim=True)
    shape = shape * (1 - chance / shape.square().mean(1, keepdim=True).clamp_min(1e-9)).clamp_min(0)
    change = (shape.clamp_min(-4.6) - before + before.median(1, keepdim=True).values).exp()
    scale = change.rsqrt()[:, None]
    powers, directions = eigh(scaled(estimate, scale[..., None] * scale[:, :, None]))
    powers, directions = powers.to(real).clamp_min(1e-12), directions.to(noise.directions.dtype)

    limit, level = MARGIN * edge(antennas, elements)[..., None], torch.ones_like(noise.ceiling)
    evidence = elements[..., None].expand_as(powers)
    if shown is None:
        rank = elements.clamp(1, antennas).long()
        middle = powers.gather(2, (antennas - rank + (rank - 1) // 2)[..., None])[..., 0]
        level = 1.2 * (middle * rank / antennas).median(1).values
    else:
        evidence = power(directions.mH @ shown[0]).sum(3) * power(directions.mH @ shown[1]).sum(3)
    ranked, order = powers.flatten(1).sort(1)
    below = evidence.flatten(1).gather(1, order).cumsum(1)
    lowest = ranked.gather(1, (below < QUIET * below[:, -1:]).sum(1, keepdim=True))[..., None]
    for _ in range(3):
        quiet = (evidence + 1e-3) * (powers < level[:, None, None].maximum(lowest) * limit)
        level = (powers * quiet).sum((1, 2)) / quiet.sum((1, 2))
    usual = noise.floor.median(1).values
    level = (level * usual).minimum(noise.ceiling).maximum(least + LEAST_NOISE) / usual
    powers = powers / level[:, None, None]
    identity = torch.eye(antennas).to(directions)
    directions = directions.where((powers > limit).any(2)[..., None, None], identity)
    floor = noise.floor * change * level[:, None]
    return Noise(floor, noise.ceiling, powers.where(powers > limit, 1), directions)
