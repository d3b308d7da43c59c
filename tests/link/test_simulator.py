import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu

SMALL = {"antennas": 12, "users": 3, "data_slots": 16}


class Faint(mu.Rayleigh):
    def draw(self, *arguments):
        users, jammer = super().draw(*arguments)
        return 1e-5 * users, 1e3 * jammer


def energy(matrices):
    return matrices.abs().square().sum((-2, -1))


def barrage(**settings):
    return mu.make_jammer("barrage", energy_db=20, **settings)


@pytest.mark.parametrize("pilots", ["hadamard", "dft", "random"])
def test_a_block_is_the_sum_of_its_parts(pilots):
    link = mu.Link("16qam", pilots=pilots, pilot_slots=8, jammer=barrage(antennas=2), **SMALL)
    blocks = link.draw(5, 10, dtype=torch.complex128)
    sent = torch.cat([blocks.pilots.expand(5, 3, 8), blocks.symbols], -1)
    assert blocks.y.shape == (5, 12, 24)
    assert_close(blocks.jammerless, blocks.channel @ sent + blocks.noise)
    assert_close(blocks.y, blocks.jammerless + blocks.jammer_channel @ blocks.jammer_signal)
    assert torch.equal(link.constellation.decide(blocks.symbols), blocks.bits)
    assert blocks.bits.float().mean() == pytest.approx(0.5, abs=0.05)


def test_the_default_sizes_are_the_papers():
    blocks = mu.Link("qpsk").draw(1, 10)
    assert (blocks.y.shape, blocks.pilots.shape) == ((1, 128, 160), (32, 32))
    assert blocks.channel.abs().square().mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("channel", [mu.Rayleigh(), Faint()])
@pytest.mark.parametrize("snr_db", [-10, 25, torch.tensor([0.0, 10.0, 40.0])])
def test_the_measured_snr_is_the_configured_one_in_each_block(channel, snr_db):
    blocks = mu.Link("16qam", channel=channel).draw(3, snr_db, dtype=torch.complex128)
    measured = 10 * torch.log10(energy(blocks.jammerless - blocks.noise) / energy(blocks.noise))
    assert (measured - snr_db).abs().max() < 0.15
    assert_close(energy(blocks.noise) / (128 * 160), blocks.noise_variance, rtol=0.03, atol=0)
    assert_close(energy(blocks.silent) / (128 * 10), blocks.noise_variance, rtol=0.1, atol=0)


def test_an_infinite_snr_leaves_no_noise():
    assert not mu.Link("qpsk", **SMALL).draw(2, math.inf).noise.any()


def test_the_jammers_strength_is_relative_to_the_users_at_any_scale():
    plain, faint = (
        mu.Link("qpsk", channel=channel, jammer=barrage(), **SMALL).draw(2, 10)
        for channel in (mu.Rayleigh(), Faint())
    )
    assert_close(1e5 * faint.y, plain.y, rtol=1e-4, atol=1e-4)


def test_the_jammers_power_can_vary_by_block():
    link = mu.Link("qpsk", jammer=mu.make_jammer("pilot", power_db=0), **SMALL)
    blocks = link.draw(3, 10, jammer_power_db=torch.tensor([-math.inf, 0, 80]))
    ratios = 3 * energy(blocks.jammer_channel) / energy(blocks.channel)
    assert_close(ratios, torch.tensor([0, 1, 1e8]), rtol=1e-5, atol=0)


def test_the_seed_alone_decides_a_draw():
    link = mu.Link("qpsk", pilots="random", jammer=mu.make_jammer("sparse", power_db=9), **SMALL)
    state = torch.get_rng_state()
    first = link.draw(2, 10, seed=7)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(link.draw(2, 10, seed=7).y, first.y)
    for other in (8, 7 + 2**32):
        assert not torch.equal(link.draw(2, 10, seed=other).bits, first.bits)


def test_another_jammer_or_snr_leaves_data_channel_and_noise_as_they_were():
    quiet = mu.Link("qpsk", **SMALL).draw(2, 10)
    jammed = mu.Link("qpsk", jammer=barrage(), **SMALL).draw(2, 30)
    assert torch.equal(jammed.bits, quiet.bits)
    assert torch.equal(jammed.channel, quiet.channel)
    assert_close(10 * jammed.noise, quiet.noise)


def test_given_bits_are_sent():
    bits = torch.ones(2, 3, 16, 2)
    symbols = mu.Link("qpsk", **SMALL).draw(2, 10, bits=bits).symbols
    assert_close(symbols, torch.full((2, 3, 16), -(1 + 1j) / math.sqrt(2)))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"antennas": 8, "users": 8}, "8 users need more than 8 antennas"),
        ({"users": 8, "pilot_slots": 4}, "at least 8 pilot slots"),
        ({"pilot_slots": 48}, "power of two"),
        ({"pilots": "hadamrd"}, "Did you mean 'hadamard'"),
        ({"users": 2.5}, "whole number"),
        ({"antennas": 10**9}, "past the limit"),
        ({"antennas": 4096, "data_slots": 60000}, "past the limit"),
        ({"jammer": "pilot"}, "needs a maed_unfold.Jammer"),
    ],
)
def test_a_link_that_cannot_work_is_refused(settings, message):
    with pytest.raises(mu.InputError, match=message):
        mu.Link("qpsk", **settings)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"blocks": 0}, "blocks"),
        ({"snr_db": math.nan}, "snr_db"),
        ({"snr_db": torch.zeros(3)}, "snr_db must have shape"),
        ({"dtype": torch.float32}, "complex64"),
        ({"bits": torch.zeros(2, 3, 16, 4)}, "bits must have shape"),
    ],
)
def test_a_draw_that_cannot_work_is_refused(settings, message):
    with pytest.raises(mu.InputError, match=message):
        mu.Link("qpsk", **SMALL).draw(**{"blocks": 2, "snr_db": 10, **settings})


def test_a_channel_model_that_returns_the_wrong_shape_is_named():
    class Transposed(mu.Rayleigh):
        def draw(self, *arguments):
            return tuple(channel.mT for channel in super().draw(*arguments))

    with pytest.raises(mu.InputError, match="H from Transposed must have shape"):
        mu.Link("qpsk", channel=Transposed(), **SMALL).draw(1, 10)


def test_numpy_sizes_and_snrs_draw_the_same_blocks():
    plain = mu.Link("qpsk", antennas=8, users=2).draw(2, torch.tensor([3.0, 9.0]))
    link = mu.Link("qpsk", antennas=np.int64(8), users=np.int64(2))
    assert torch.equal(link.draw(np.int64(2), np.array([3, 9]), bits=plain.bits.numpy()).y, plain.y)
