import math

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu

USERS, PILOT_SLOTS, SLOTS = 4, 8, 40
DUTY = {
    "barrage": 1,
    "pilot": 0.2,
    "data": 0.8,
    "sparse": 0.2,
    "switching": 1,
    "impersonating": 1,
    "data_dependent": 1,
}


def draw(kind, blocks=20, pilots="hadamard", **settings):
    strength = {} if "power_db" in settings else {"energy_db": 30}
    sizes = {"users": USERS, "pilot_slots": PILOT_SLOTS, "data_slots": SLOTS - PILOT_SLOTS}
    jammer = mu.make_jammer(kind, **strength, **settings)
    link = mu.Link("16qam", antennas=8, pilots=pilots, jammer=jammer, **sizes)
    return link.draw(blocks, 20, dtype=torch.complex128)


def active(blocks):
    return blocks.jammer_signal != 0


def are_points(symbols):
    points = mu.Constellation("16qam").points(symbols.dtype)
    return (symbols[..., None] - points).abs().amin(-1) < 1e-9


@pytest.mark.parametrize("antennas", [1, 3])
@pytest.mark.parametrize("measure", ["energy_db", "power_db"])
@pytest.mark.parametrize("kind", DUTY)
def test_the_measured_strength_is_the_configured_one(kind, measure, antennas):
    settings = {"power_db": 30} if measure == "power_db" else {}
    blocks = draw(kind, 1000, antennas=antennas, **settings)
    jamming = (blocks.y - blocks.jammerless).abs().square().sum((1, 2))
    mean_user = (blocks.jammerless - blocks.noise).abs().square().sum((1, 2)) / USERS
    ratio = (jamming / mean_user).mean() / (DUTY[kind] if measure == "power_db" else 1)
    assert 10 * math.log10(ratio) == pytest.approx(30, abs=0.2)


def test_each_kind_sends_in_its_own_slots():
    in_pilots = torch.arange(SLOTS) < PILOT_SLOTS
    assert active(draw("barrage")).all()
    assert (active(draw("pilot")) == in_pilots).all()
    assert (active(draw("data")) == ~in_pilots).all()


@pytest.mark.parametrize(("settings", "slots"), [({}, 8), ({"duty": 0.5}, 20), ({"duty": 1e-3}, 1)])
def test_a_sparse_jammer_picks_its_share_of_slots_anew_for_each_block(settings, slots):
    sends = active(draw("sparse", 500, antennas=2, **settings))
    assert (sends.sum(-1) == slots).all()
    assert torch.equal(sends[:, 0], sends[:, 1])
    assert sends.any(0).all()


def test_a_switching_jammer_uses_each_non_empty_subset_equally_often():
    sends = active(draw("switching", 200, antennas=3))
    shares = (sends * torch.tensor([[1], [2], [4]])).sum(1).flatten().bincount() / (200 * SLOTS)
    assert shares[0] == 0
    assert_close(shares[1:], torch.full((7,), 1 / 7), rtol=0.1, atol=0)


def test_a_jammer_sends_gaussian_or_constellation_symbols():
    assert are_points(draw("barrage", symbols="constellation").jammer_signal).all()
    gaussian = draw("barrage", 200).jammer_signal
    assert (gaussian.abs() ** 4).mean() == pytest.approx(2, abs=0.15)


def test_an_impersonating_jammer_knows_public_pilots_but_not_random_ones():
    blocks = draw("impersonating", user=2)
    assert (blocks.jammer_signal[:, 0, :PILOT_SLOTS] == blocks.pilots[2]).all()
    assert are_points(blocks.jammer_signal[..., PILOT_SLOTS:]).all()
    secret = draw("impersonating", pilots="random", user=2)
    match = secret.jammer_signal[..., :PILOT_SLOTS] @ secret.pilots.mH / PILOT_SLOTS
    assert match.abs().max() < 0.9


def test_a_data_dependent_jammer_follows_the_data_with_one_row_redrawn():
    blocks = draw("data_dependent")
    in_pilots, in_data = blocks.jammer_signal.split([PILOT_SLOTS, SLOTS - PILOT_SLOTS], -1)
    weights = in_pilots @ torch.linalg.pinv(blocks.pilots)
    redrawn = blocks.symbols + (in_data - weights @ blocks.symbols) / weights.mT
    rows = are_points(redrawn).all(-1)
    assert (rows.sum(1) == 1).all()
    assert rows.any(0).all()


@pytest.mark.parametrize(
    ("kind", "settings", "heard"),
    [("barrage", {}, True), ("barrage", {"pauses": True}, False)]
    + [(kind, {}, False) for kind in DUTY if kind != "barrage"],
)
def test_only_a_barrage_jammer_that_does_not_pause_fills_the_silent_slots(kind, settings, heard):
    blocks = draw(kind, **settings)
    power = blocks.silent.abs().square().mean((1, 2))
    expected = blocks.noise_variance + heard * blocks.jammer_channel.abs().square().mean((1, 2))
    assert blocks.silent.shape[-1] == 10
    assert (power / expected).mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("off", [-math.inf, "-inf"])
def test_a_strength_of_minus_infinity_is_no_jammer(off):
    blocks = draw("pilot", power_db=off)
    assert blocks.jammer_antennas == 0
    assert torch.equal(blocks.y, blocks.jammerless)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("barage", {}, "Did you mean 'barrage'"),
        ("pilot", {}, "exactly one of energy_db and power_db"),
        ("pilot", {"energy_db": 0, "power_db": 0}, "exactly one of"),
        ("pilot", {"energy_db": math.nan}, "^energy_db must be"),
        ("pilot", {"energy_db": 0, "duty": 0.5}, "setting of the pilot jammer 'duty'"),
        ("pilot", {"energy_db": 0, "symbols": "qam"}, "jammer symbols"),
        ("sparse", {"energy_db": 0, "duty": 2}, "^duty must be"),
        ("impersonating", {"energy_db": 0, "user": 32}, "numbered 0 to 31"),
    ],
)
def test_mistakes_are_named(kind, settings, message):
    with pytest.raises(mu.InputError, match=message):
        mu.Link("qpsk", jammer=mu.make_jammer(kind, **settings))
