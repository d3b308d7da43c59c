"""Hard input: extreme scales, degenerate blocks and garbage."""

import cmath
import dataclasses
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.receivers.common import (
    ALL,
    BLIND,
    SMALL,
    assert_same,
    detect,
    fields,
    make_link,
    select,
    times,
)

TRAINABLE = [kind for kind in BLIND if list(kind("qpsk").parameters())]
few = settings(max_examples=8)


def draw(blocks=2, snr_db=20, dtype=torch.complex64, **link):
    return make_link(**{**SMALL, **link}).draw(blocks, snr_db, dtype=dtype)


def with_channel(blocks, change):
    """The same blocks with `change(H)` as the users' channel."""
    channel = change(blocks.channel)
    sent = torch.cat([blocks.pilots.expand(len(channel), -1, -1), blocks.symbols], -1)
    shift = (channel - blocks.channel) @ sent
    changed = {"y": blocks.y + shift, "jammerless": blocks.jammerless + shift}
    return dataclasses.replace(blocks, channel=channel, **changed)


def dead_antenna(antenna):
    blocks, alive = draw(), (torch.arange(SMALL["antennas"]) != antenna)[:, None]
    rows = ("y", "channel", "jammer_channel", "noise", "jammerless", "silent")
    return dataclasses.replace(blocks, **{name: alive * getattr(blocks, name) for name in rows})


def silent_user(**link):
    return with_channel(draw(**link), lambda channel: channel * (torch.arange(6) > 0))


DEGENERATE = {
    "all zero": lambda: times(draw(), 0),
    "dead first antenna": lambda: dead_antenna(0),
    "dead antenna": lambda: dead_antenna(7),
    "silent user": silent_user,
    "silent user, no noise": lambda: silent_user(snr_db=math.inf, kind="none"),
    "equal users": lambda: with_channel(draw(), lambda channel: channel[..., [0] * 6]),
    "jammer alone": lambda: with_channel(draw(snr_db=math.inf), torch.zeros_like),
    "no noise": lambda: draw(snr_db=math.inf),
    "no noise or jammer": lambda: draw(snr_db=math.inf, kind="none"),
    "noise alone": lambda: draw(snr_db=-100, kind="none"),
    "one user": lambda: draw(users=1),
    "one user, no noise or jammer": lambda: draw(users=1, snr_db=math.inf, kind="none"),
    "smallest": lambda: draw(antennas=2, users=1, pilot_slots=1, data_slots=1),
    "150 dB jammer": lambda: draw(energy_db=150),
    "scale 1e-15": lambda: times(draw(), 1e-15),
    "scale 1e15, 80 dB jammer": lambda: times(draw(energy_db=80), 1e15),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("kind", ALL)
def test_a_degenerate_block_gives_finite_output(kind, case):
    found = detect(kind, DEGENERATE[case]())
    assert found.valid.all()
    assert [name for name, value in fields(found).items() if not value.isfinite().all()] == []


@pytest.mark.parametrize("case", ["dead first antenna", "dead antenna", "no noise", "one user"])
@pytest.mark.parametrize("kind", BLIND)
def test_a_degenerate_block_that_still_holds_the_data_is_detected(kind, case):
    blocks = DEGENERATE[case]()
    assert torch.equal(detect(kind, blocks).bits, blocks.bits)


@pytest.mark.parametrize("kind", BLIND)
def test_a_silent_user_does_not_harm_the_others(kind):
    blocks = silent_user()
    assert torch.equal(detect(kind, blocks).bits[:, 1:], blocks.bits[:, 1:])


@pytest.mark.parametrize("link", [{"kind": "none"}, {"kind": "pilot", "energy_db": 80}])
@pytest.mark.parametrize("kind", TRAINABLE)
def test_training_gets_a_finite_gradient_for_every_weight(kind, link):
    receiver, blocks = kind("qpsk"), draw(snr_db=0, **link)
    llrs = receiver(blocks.y, blocks.pilots).llrs
    torch.nn.functional.binary_cross_entropy_with_logits(llrs, blocks.bits.float()).backward()
    for name, weight in receiver.named_parameters():
        assert weight.grad.isfinite().all() and weight.grad.any(), name


@pytest.mark.parametrize("garbage", [math.nan, complex(0, -math.inf)])
@pytest.mark.parametrize("kind", ALL)
def test_a_block_with_nan_or_inf_is_reported_by_index_and_changes_no_other(kind, garbage):
    blocks = draw(4)
    others = torch.tensor([0, 1, 3])  # a batch of another size may round differently
    clean = fields(detect(kind, select(blocks, others)))
    blocks.y[2, 5, 30] = garbage
    with pytest.warns(RuntimeWarning, match="at index 2"):
        found = detect(kind, blocks)
    assert found.valid.tolist() == [True, True, False, True]
    for name, value in fields(found).items():
        assert torch.equal(value[found.valid], clean[name]), name
        assert not value[2].any(), name


@pytest.mark.parametrize("kind", ALL)
def test_the_bits_are_the_same_at_any_scale_in_single_precision(kind):
    blocks = draw(snr_db=3)
    expected = detect(kind, blocks).bits
    for scale in (1e-15, 1e-5, 2, 1e15):
        assert torch.equal(detect(kind, times(blocks, scale)).bits, expected), scale


@pytest.mark.parametrize("kind", BLIND)
@few
@given(exponent=st.floats(-15, 15), phase=st.floats(0, 2 * math.pi))
def test_a_common_gain_and_phase_change_only_the_channel_estimate(kind, exponent, phase):
    blocks, factor = draw(snr_db=5, dtype=torch.complex128), cmath.rect(10**exponent, phase)
    expected, found = detect(kind, blocks), detect(kind, times(blocks, factor))
    assert torch.equal(found.bits, expected.bits)
    assert_close(found.llrs, expected.llrs, rtol=1e-5, atol=1e-5)
    assert_close(found.channel / factor, expected.channel, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("kind", BLIND)
@few
@given(order=st.permutations(range(4)))
def test_a_blocks_result_depends_on_neither_its_place_nor_its_neighbours(kind, order):
    link = make_link(**SMALL)
    powers = torch.tensor([0.0, 10, 30, 60])
    blocks = link.draw(4, powers / 3, jammer_power_db=powers, dtype=torch.complex128)
    whole = detect(kind, blocks)
    expected = dataclasses.replace(whole, **{k: v[order[:3]] for k, v in fields(whole).items()})
    assert_same(detect(kind, select(blocks, order[:3])), expected)


@given(
    name=st.sampled_from(["qpsk", "16qam", "64qam"]),
    kind=st.sampled_from(["none", "pilot", "sparse"]),
    pilots=st.sampled_from(["dft", "random"]),
    users=st.integers(1, 7),
    spare_antennas=st.integers(1, 9),
    spare_pilots=st.integers(0, 5),
    data_slots=st.integers(1, 12),
)
def test_any_sizes_give_finite_output_of_the_right_shape(
    name, kind, pilots, users, spare_antennas, spare_pilots, data_slots
):
    sizes = {"antennas": users + spare_antennas, "pilot_slots": users + spare_pilots}
    link = make_link(name, kind, pilots=pilots, users=users, data_slots=data_slots, **sizes)
    blocks = link.draw(2, 15)
    for receiver in ALL:
        found = detect(receiver, blocks)
        assert found.bits.shape == blocks.bits.shape
        assert found.channel.shape == blocks.channel.shape
        assert all(value.isfinite().all() for value in fields(found).values()), receiver.label
