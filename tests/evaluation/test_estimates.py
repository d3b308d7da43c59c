import math

import numpy as np
import pytest
import torch

from maed_unfold.evaluation.estimates import best_saving, count_rises, ratio, snr_at
from maed_unfold.evaluation.scores import LOSSES, UNSCALED_LOSS, score_llrs
from maed_unfold.evaluation.tally import Tally
from maed_unfold.link.base import Batch

BITS = 100_000


def tally_of(errors):
    tally = Tally(BITS, burst=10)
    tally.add(np.asarray(errors).tolist())
    return tally


def waterfall(crossing, luck, rng):
    """Half a decade a dB, through 1e-3 at `crossing`, on blocks that are `luck` times as bad."""
    rates = {snr: 1e-3 * 10 ** ((crossing - snr) / 2) for snr in range(8, 15)}
    return {snr: tally_of(rng.poisson(rate * BITS * luck)) for snr, rate in rates.items()}


def steady(**errors_per_block):
    return {float(key[2:]): tally_of([errors] * 32) for key, errors in errors_per_block.items()}


def test_crossings_and_paired_gaps_are_covered_by_their_intervals():
    rng, crossings, gaps = np.random.default_rng(0), [], []
    for _ in range(300):
        luck = rng.gamma(4, 1 / 4, 48)
        first, second = (snr_at(waterfall(snr, luck, rng), 1e-3) for snr in (11.4, 10.6))
        crossings.append(first)
        gaps.append(first - second)
    assert 0.91 <= np.mean([c.low <= 11.4 <= c.high for c in crossings]) <= 0.99
    assert 0.91 <= np.mean([g.low <= 0.8 <= g.high for g in gaps]) <= 0.99
    widths = [np.mean([e.high - e.low for e in estimates]) for estimates in (gaps, crossings)]
    assert widths[0] < widths[1] / 3


@pytest.mark.parametrize(
    ("curve", "bounds"),
    [
        (steady(at0=900, at2=500), (2, math.inf)),
        (steady(at0=10, at2=1), (-math.inf, 0)),
        (steady(at0=900, at4=0), (0, 4)),
        (steady(at0=900, at2=10, at4=500), (4, math.inf)),
        ({}, (-math.inf, math.inf)),
    ],
)
def test_a_crossing_that_was_not_seen_has_bounds_and_no_value(curve, bounds):
    crossing = snr_at(curve, 1e-3)
    assert math.isnan(crossing.value)
    assert (crossing.low, crossing.high) == bounds


def test_a_crossing_beside_a_point_without_errors_keeps_both_points_as_its_bounds():
    crossing = snr_at(steady(at0=400, at2=0), 1e-3)
    assert (crossing.value, crossing.low, crossing.high) == pytest.approx((1.5, 0, 2))


def test_interpolation_between_distant_points_is_not_trusted():
    crossing = snr_at(steady(at0=1000, at10=10), 1e-3)
    assert (crossing.value, crossing.low, crossing.high) == pytest.approx((5, 0, 10))


def test_ratio_to_a_point_without_errors_is_a_lower_bound():
    quotient = ratio(tally_of([30] * 32), tally_of([0] * 32))
    assert math.isnan(quotient.value)
    assert quotient.low == pytest.approx(30 * 32 / (3 * 10), rel=0.1)
    assert quotient.high == math.inf


@pytest.mark.parametrize(
    ("curve", "bounds"),
    [
        (steady(at0=900, at2=90, at4=9, at6=0), (0, 0)),
        (steady(at0=900, at2=0, at4=10, at6=9), (2, 2)),
        (steady(at0=900, at2=10, at4=10), (0, 1)),
        (steady(at0=0, at2=0), (0, 1)),
        ({0: tally_of([900]), 2: tally_of([9])}, (0, 1)),
    ],
)
def test_no_rise_is_claimed_only_where_each_point_is_shown_to_fall(curve, bounds):
    rises = count_rises(curve)
    assert (rises.low, rises.high) == bounds


@pytest.mark.parametrize(("overconfidence", "low", "high"), [(1, 0, 0.01), (2, 0.15, 0.35)])
def test_rescaling_saves_nothing_on_true_llrs_and_much_on_inflated_ones(overconfidence, low, high):
    generator = torch.Generator().manual_seed(0)
    bits = torch.randint(2, (32, 5000), generator=generator)
    received = 2 * bits - 1 + 0.5 * torch.randn(bits.shape, generator=generator)
    batch = Batch()
    batch.bits = bits
    scores = score_llrs(overconfidence * 2 * received / 0.5**2, batch)
    losses = {name: tally_of(scores[name].errors_per_block) for name in LOSSES}
    saving = best_saving(losses[UNSCALED_LOSS], list(losses.values()))
    assert low <= saving.low <= saving.value <= saving.high <= high
