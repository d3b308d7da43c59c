import numpy as np
import pytest
from scipy.stats import binomtest

from maed_unfold.evaluation.tally import GROUPS, Tally

BITS = 16384


def tally_of(errors, trials=BITS):
    tally = Tally(trials)
    tally.add([int(count) for count in errors])
    return tally


def test_counts_do_not_depend_on_how_blocks_arrive_and_take_constant_memory():
    errors = np.random.default_rng(0).poisson(1, 1000).tolist()
    pieces = Tally(BITS)
    for start in range(0, 1000, 7):
        pieces.add(errors[start : start + 7])
    assert pieces == tally_of(errors)
    assert (pieces.errors, pieces.error_blocks) == (sum(errors), np.count_nonzero(errors))
    assert pieces.standard_error == pytest.approx(np.std(errors, ddof=1) / 1000**0.5 / BITS)
    assert len(pieces.groups) == GROUPS


@pytest.mark.parametrize("share_of_bad_blocks", [1, 0.3, 0.05])
def test_interval_covers_the_truth_when_errors_cluster(share_of_bad_blocks):
    rng, truth, covered = np.random.default_rng(0), 1e-3, []
    for _ in range(500):
        bad = rng.random(200) < share_of_bad_blocks
        mean = truth * BITS / share_of_bad_blocks * rng.gamma(4, 1 / 4, 200)
        low, high = tally_of(rng.poisson(mean) * bad).interval()
        covered.append(low <= truth <= high)
    assert 0.92 <= np.mean(covered) <= 0.99


def test_one_burst_counts_as_one_event():
    low, high = tally_of([1000] + [0] * 99).interval()
    rate = 1000 / (100 * BITS)
    assert low < rate / 30
    assert high > 5 * rate


def test_interval_is_never_narrower_than_the_binomial_one():
    exact = binomtest(500, 100 * BITS).proportion_ci()
    assert tally_of([5] * 100).interval() == pytest.approx((exact.low, exact.high))


def test_no_errors_give_a_bound():
    assert tally_of([0] * 190).interval() == pytest.approx((0, 3 / (190 * BITS)), rel=0.01)


def test_edge_cases_claim_no_more_than_was_seen():
    assert tally_of([7]).interval() == (0, 1)
    assert tally_of([1] * 30, trials=1).interval() == pytest.approx((0.905, 1), abs=1e-3)


@pytest.mark.parametrize("blocks", [5, 16, 37])
def test_replicates_leave_out_every_sixteenth_block(blocks):
    errors = np.random.default_rng(0).poisson(9, blocks)
    expected = [errors[np.arange(blocks) % GROUPS != g].mean() / BITS for g in range(GROUPS)]
    assert tally_of(errors).rates_without_each_group() == pytest.approx(expected)
