"""Finds what no stream explains, gives it a stream, and follows where each such stream is active.

All of this works under white noise. Under the tiles' covariances, those would take the jammer over
from its stream.
"""

from dataclasses import replace

import torch
from torch import Tensor

from maed_unfold.kernels.elementwise_mimo import received
from maed_unfold.receivers.g_maed.covariance import Covariance
from maed_unfold.receivers.g_maed.fading import delay_prior, response_of, stream_powers, unfitted
from maed_unfold.receivers.g_maed.layout import by_tile, tile_sum
from maed_unfold.receivers.g_maed.noise import edge, in_white_noise
from maed_unfold.receivers.g_maed.state import Belief, either
from maed_unfold.receivers.linalg import leading_direction, power, scaled
from maed_unfold.receivers.states import map_state

# What arrives through a user's own channel is never called a jammer up to this share (−17 dB).
USUAL_DISTORTION = 0.02
# Nor is what lies this far under the users (−25 dB), which may be their channels' error.
LEAKAGE = 3e-3
# A direction must pass the noise's largest eigenvalue by this factor.
MARGIN = 1.5
# The jammer's first direction is averaged over this many subcarriers on either side.
REACH = 6
# In prefixes: where the jammer's delays are centred, and how far they usually spread. Its waveform
# takes up any common delay, so the centre is free, and the middle leaves room on both sides.
CENTRE, SPREAD = 0.7, 0.11
# A first transient has this share of the jammer's power (−25 dB).
TRANSIENT = 3e-3
# The jammer's variance is one of this many levels, this far apart (7.5 dB), or zero.
LEVELS, LEVEL_STEP = 12, 10**-0.75


def surveyed(belief: Belief, scale: Tensor) -> Covariance:
    """Update the jammer's activity, and return the covariance under which to look for more."""
    if belief.activity.shape[1]:
        belief = replace(belief, activity=followed(belief, scale))
    return Covariance(in_white_noise(belief), USUAL_DISTORTION)


def followed(belief: Belief, scale: Tensor) -> Tensor:
    """Return the activity of the streams that are in use, times a learned `scale`."""
    model, jammers = Covariance(in_white_noise(belief), USUAL_DISTORTION), slice(belief.users, None)
    levels = activity(model.deviation[:, jammers], model.error[:, jammers], belief.samples.used)
    in_use = torch.arange(levels.shape[1], device=levels.device) < belief.jammers[:, None]
    return scale * levels * in_use[..., None, None]


def activity(w: Tensor, error: Tensor, used: Tensor) -> Tensor:
    """Return γ (N, J, T, F), from estimates of the waveform and the variance of their errors (11).

    The variance is a mixture of levels, whose odds are a product over symbols and subcarriers.
    """
    heard = power(w) * used
    steps = LEVEL_STEP ** torch.arange(LEVELS + 1).to(error)
    steps[-1] = 0
    peak = (heard.detach() * (heard > error)).amax((2, 3), keepdim=True)
    precisions = 1 / (0.3 * steps[:, None, None, None, None] * peak + error)
    likelihood = (precisions.log() - heard * precisions).clamp_min(-1e4)
    likelihood = (likelihood - likelihood.detach().amax(0)).clamp_min(-40).exp()
    with torch.no_grad():
        odds, counts = torch.ones_like(used), [used.sum(k, keepdim=True) for k in (2, 3)]
        for _ in range(5):
            shares = likelihood * odds
            shares = shares * (used / shares.sum(0))
            sums = [shares.sum(k, keepdim=True) for k in (3, 4)]
            mean = sums[0].sum(4, keepdim=True) / counts[0].sum(3, keepdim=True).clamp_min(1) + 1e-4
            first, second = ((s + 4 * mean) / (n + 4) for s, n in zip(sums, counts, strict=True))
            odds = first / mean * second
    shares = likelihood * odds
    return (shares.sum(0) / (shares * precisions).sum(0) - error).clamp_min(0)


@torch.no_grad()
def unexplained(model: Covariance) -> Tensor:
    """Return the power (N,) of the tiles' leading directions, where that is more than chance (10).

    It is zero if no tile shows anything.
    """
    belief, samples = model.belief, model.belief.samples
    elements = tile_sum(samples.used, samples.tiles)[:, 0].clamp_min(1)
    strength = leading_direction(model.observed(samples.tiles))[0] / elements
    strength = strength * (strength > threshold(belief, elements))
    return strength.mean(1) * belief.noise.floor.median(1).values


def _with_room(belief: Belief, wanted: Tensor, time_powers: Tensor) -> Belief:
    """Give all segments one more unused stream, if one that `wanted` (N,) marks has none left."""
    if int((belief.jammers + wanted).max()) <= belief.activity.shape[1]:
        return belief
    powers = time_powers.expand(len(wanted), 1, -1)
    empty = unfitted(powers, _profile(belief.samples.delays), belief.samples)
    return replace(
        belief,
        streams=map_state(
            lambda a, b: a if a is None else torch.cat([a, b], 1), belief.streams, empty
        ),
        activity=torch.cat([belief.activity, torch.zeros_like(belief.variance[:, :1])], 1),
    )


def with_jammer(model: Covariance, wanted: Tensor, time_powers: Tensor) -> Belief:
    """Start the next stream of the `wanted` segments (N,), under the survey's `model`.

    Its channel is a regression on each subcarrier's leading direction. That direction itself
    lacks the part of the channel that lies along the users.
    """
    belief, samples = model.belief, model.belief.samples
    subcarriers = samples.y.shape[3]
    places = torch.arange(subcarriers).to(samples.times)
    window = (1 - (places - places[:, None]).abs() / REACH).clamp_min(0)

    def around(a: Tensor, b: Tensor) -> Tensor:
        products = torch.view_as_real(by_tile(a, subcarriers) @ by_tile(b, subcarriers).mH)
        return torch.view_as_complex((window @ products.flatten(2)).view(products.shape))

    with torch.no_grad():
        elements = (samples.used.sum((1, 2)) @ window).clamp_min(1)
        strength, direction = leading_direction(around(model.weighed, model.weighed))
        weights = (strength / elements / threshold(belief, elements) - 0.8).clamp(0, 100)
    response, waveforms = model.response[:, belief.users :], model.found[:, belief.users :]
    residual = model.residual - received(response, model.time_basis, waveforms)
    channel = (around(residual, model.weighed) @ direction)[..., 0]
    channel = scaled(channel, belief.noise.floor.sqrt()[:, None])
    size = power(channel).mean(2, keepdim=True)
    channel = scaled(channel, (size + 1e-30).rsqrt())
    # Each subcarrier's phase is free. Those that change least between neighbours are the smoothest.
    steps = (channel[:, 1:] * channel[:, :-1].conj()).sum(2).detach().angle()
    phases = torch.nn.functional.pad(steps, (1, 0)).cumsum(1)
    channel = channel * (torch.exp(-1j * phases) * samples.centring.conj())[..., None]

    prior = delay_prior(_profile(samples.delays)[None, None], samples)[:, 0]
    weighed = scaled(samples.basis.mH, weights[:, None])
    system = (weighed @ samples.basis).to(prior.dtype) @ prior + torch.eye(prior.shape[1]).to(prior)
    taps = prior @ torch.linalg.solve_ex(system, (weighed @ channel).to(prior.dtype)).result
    belief = _with_room(belief, wanted, time_powers)
    streams = belief.streams
    places = torch.arange(streams.taps.shape[1], device=taps.device)
    place = places == (belief.users + belief.jammers)[:, None]
    place = place & wanted[:, None]
    constant = torch.arange(streams.taps.shape[2], device=taps.device) == 0
    taps = taps.mT[:, None, None].to(channel.dtype) * (place[..., None] & constant)[..., None, None]
    taps = streams.taps + taps
    streams = replace(streams, taps=taps, response=response_of(taps, samples))
    return replace(belief, streams=streams, jammers=belief.jammers + wanted)


def with_transient(belief: Belief, new: Tensor, kept: Tensor) -> Belief:
    """Start a transient in the `new` segments (N,), and clear it in all but those and the `kept`.

    It starts as large, in each symbol, as the jammer is active there.
    """
    samples, levels = belief.samples, belief.activity.detach().sum(1, keepdim=True).mean(3)
    powers = TRANSIENT * (levels + 0.01 * levels.mean(2, keepdim=True)) * new[:, None, None]
    fresh = unfitted(powers + 1e-20, _profile(samples.delays), samples, learns_space=True)
    transient = either(kept, belief.transient or fresh, fresh)
    return replace(belief, transient=transient, asynchronous=new | kept)


def _profile(delays: Tensor) -> Tensor:
    profile = (-(delays - CENTRE).abs() / SPREAD).exp()
    return profile / profile.sum()


def threshold(belief: Belief, elements: Tensor) -> Tensor:
    """Return the power, over the floor's, from which a direction counts as a jammer's."""
    antennas = belief.samples.y.shape[1]
    users = stream_powers(belief.streams, belief.samples)[:, : belief.users].sum(1, keepdim=True)
    leakage = LEAKAGE * users * (1 / belief.noise.floor.median(1, keepdim=True).values) * antennas
    return MARGIN * edge(antennas, elements) + leakage
