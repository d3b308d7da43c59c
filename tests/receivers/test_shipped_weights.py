"""Each flat receiver's shipped weights beat their untrained start where docs/depth.md says so."""

import pytest
from scipy.stats import binomtest

import maed_unfold as mu
from maed_unfold.files.checkpoints import shipped_names
from maed_unfold.training.losses import cross_entropy

BARRAGE = {"jammer": mu.make_jammer("barrage", energy_db=30)}
SPARSE = {"jammer": mu.make_jammer("sparse", power_db=30, antennas=4), "antennas": 64, "users": 16}


def bit_errors(found, blocks):
    return (found.bits != blocks.bits).sum((1, 2, 3))


# What falls, on which link, at which SNR in dB, and the number of blocks.
GAINS = {
    "so-maed-qpsk": (cross_entropy, BARRAGE, 4, 64),
    "so-maed-16qam": (bit_errors, {}, 40, 32),
    "so-maed-16qam-fast": (bit_errors, BARRAGE, 12, 16),
    "so-maed-qpsk-mmwave": (cross_entropy, BARRAGE, 5, 32),
    "so-maed-16qam-mmwave": (bit_errors, {}, 40, 16),
    "w-maed-16qam": (bit_errors, SPARSE, 12, 144),
    "w-maed-64qam": (bit_errors, SPARSE, 19, 48),
}
NO_GAIN = {"w-maed-qpsk"}


def test_every_flat_weight_set_is_listed():
    assert {*GAINS, *NO_GAIN} == set(shipped_names()) - {"g-maed", "so-maed-16qam-hardened"}


@pytest.mark.parametrize("name", GAINS)
def test_the_weights_win_more_blocks_than_chance_would(name):
    (measure, link, snr_db, count), shipped = GAINS[name], mu.load(name)
    start = type(shipped)(shipped.constellation, shipped.layers).requires_grad_(False).eval()
    channel = mu.mmwave(antennas=128).part("evaluation") if "mmwave" in name else mu.Rayleigh()
    blocks = mu.Link(shipped.constellation, channel=channel, **link).draw(count, snr_db, seed=1)
    after, before = (measure(one.detect_blocks(blocks), blocks) for one in (shipped, start))
    wins, unequal = int((after < before).sum()), int((after != before).sum())
    assert after.sum() < before.sum()
    assert binomtest(wins, unequal, alternative="greater").pvalue < 0.01


def test_the_fast_weights_are_within_three_tenths_of_a_db_of_twenty_untrained_layers():
    def errors(receiver, snr_db):
        blocks = mu.Link("16qam", **BARRAGE).draw(72, snr_db)
        return bit_errors(receiver.detect_blocks(blocks), blocks).sum()

    fast, deep = mu.load("so-maed-16qam-fast"), mu.SOMAED("16qam").requires_grad_(False)
    assert fast.layers <= 8 and errors(fast, 12.15) < errors(deep, 11.85)
