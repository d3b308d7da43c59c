"""One layer's work on the channels: look for a jammer, fit, check the fit, and update the noise."""

from collections.abc import Set
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from maed_unfold.receivers.g_maed import jammer, noise
from maed_unfold.receivers.g_maed.covariance import Covariance
from maed_unfold.receivers.g_maed.fading import stream_powers
from maed_unfold.receivers.g_maed.fit import fitted
from maed_unfold.receivers.g_maed.state import Belief, either, only

# Each layer may take this many more steps of conjugate gradients than the last, up to the most.
MORE_STEPS, MOST_STEPS = 12, 50
# They end at a gain in nats. Along a user, or a direction of N, the preconditioner underrates that
# gain by their power over the floor, so the limit is the first figure over that power. Each layer
# lets it fall tenfold, down to the second.
NEGLIGIBLE, LEAST_NEGLIGIBLE = 30.0, 0.01
# A jammer has another antenna if a new stream leaves the first share of what it was added for, or
# if stream and transient, once fitted, leave the second.
LEFT_AT_ONCE, LEFT_FITTED = 0.3, 0.01
# A transient has this many fits to itself. N is then what it has yet to take up, and would hide
# that from conjugate gradients, so N's eigenvalues are kept within this range.
YOUNG, YOUNG_RANGE = 2, 100.0
# A transient that brings less than this share of one antenna's noise is dropped.
FAINT = 0.02
# In nats for each element. The jammer's scale is free, so the step only nearly follows the cost.
SLACK = 0.05


def explained(
    belief: Belief, w: Any, layer: int, most: int, time_powers: Tensor, without: Set[str]
) -> Belief:
    """Return a belief whose channels, jammer and noise explain the samples better.

    Args:
        belief: With the latest symbols.
        w: The layer's weights.
        layer: Its index. The first fits nothing, which is enough for most slots.
        most: How many streams the jammer may have.
        time_powers: (K,), the prior of a new stream.
        without: The steps that an ablation leaves out.
    """
    belief, grown, survey = _grown(belief, w, most, time_powers, "transient" not in without)
    # N begins anew where it has not yet seen the data, or where a new stream is to take its part.
    if not layer or grown.any():
        anew = either(grown | (not layer), noise.updated(survey), belief.noise)
        belief = only(grown, _settled, replace(belief, noise=anew))
    if not layer or "data_aided" in without:
        return belief
    return _checked_fit(belief, w, layer, "check" not in without)


def _grown(
    belief: Belief, w: Any, most: int, time_powers: Tensor, transients: bool
) -> tuple[Belief, Tensor, Covariance]:
    """Add what the model lacks: a stream, a layer later its transient, and then further streams.

    Returns:
        The belief, which segments (N,) have something new, and the last survey.
    """
    if not most:
        return (
            belief,
            torch.zeros_like(belief.asynchronous),
            Covariance(noise.in_white_noise(belief)),
        )
    model = jammer.surveyed(belief, w.activity)
    left, age = jammer.unexplained(model), belief.age + (belief.jammers > 0)
    loudest = belief.loudest.where(age > 0, left)
    belief = replace(model.belief, noise=belief.noise, age=age, loudest=loudest)
    wanted = (
        (belief.jammers < most) & (left > LEFT_FITTED * loudest) & ((age == 0) | (age > YOUNG + 1))
    )

    new, kept = (age == 1) & transients, belief.asynchronous
    if belief.transient is not None:
        brought = stream_powers(belief.transient, belief.samples)[:, 0] * belief.samples.y.shape[1]
        faint = brought < FAINT * len(belief.samples.times) * belief.noise.floor.median(1).values
        kept = kept & ~(faint & (age > YOUNG + 1))
    grown = new | wanted
    asynchronous, adding = torch.stack([(new | kept).any(), wanted.any()]).tolist()
    if asynchronous:
        belief = jammer.with_transient(belief, new, kept)
    else:
        belief = replace(belief, transient=None, asynchronous=kept)

    while adding:
        started = jammer.with_jammer(model, wanted, time_powers)
        belief = replace(belief, streams=started.streams, jammers=started.jammers)
        model = jammer.surveyed(replace(belief, activity=started.activity), w.activity)
        activity = either(wanted, model.belief.activity, started.activity)
        belief = replace(belief, activity=activity)
        before, left = left, jammer.unexplained(model)
        wanted = wanted & (belief.jammers < most) & (left > LEFT_AT_ONCE * before)
        adding = bool(wanted.any())
    return belief, grown, model


def _settled(belief: Belief) -> Belief:
    return replace(belief, noise=noise.updated(Covariance(belief)))


def _checked_fit(belief: Belief, w: Any, layer: int, checks: bool) -> Belief:
    """Take a step if it lowers the objective (5). If not, try half of it in the next layer."""
    powers, young = belief.noise.powers, belief.asynchronous & (belief.age <= YOUNG)
    powers = powers.maximum(powers[..., -1:] * young[:, None, None] / YOUNG_RANGE)
    model = Covariance(replace(belief, noise=replace(belief.noise, powers=powers)))
    steps = min(MORE_STEPS * layer, MOST_STEPS)
    with torch.no_grad():
        users = stream_powers(belief.streams, belief.samples)[:, : belief.users].amax(1)
        depth = users * powers.shape[2] / belief.noise.floor.median(1).values + powers.amax((1, 2))
    negligible = (NEGLIGIBLE / depth).clamp_min(max(0.1**layer, LEAST_NEGLIGIBLE))
    moved, prior_cost = fitted(model, steps, negligible, w.blind, w.step)
    with torch.no_grad():
        after = Covariance(moved)
        elements = belief.samples.used.sum((1, 2, 3)).clamp_min(1)
        progress = ((model.cost() - after.cost() - prior_cost) / elements).to(elements.dtype)
        better = progress > (-SLACK if checks else -torch.inf)
        stride = (2 * belief.stride).clamp_max(1)
    moved = replace(moved, noise=noise.updated(after), stride=stride, progress=progress)
    belief = either(better, moved, replace(belief, stride=belief.stride / 2, progress=0 * progress))
    if not belief.activity.shape[1]:
        return belief
    followed = _settled(replace(belief, activity=jammer.followed(belief, w.activity)))
    return either(belief.jammers > 0, followed, belief)
