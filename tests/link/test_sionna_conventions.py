"""Bit order, the sign of an LLR and the meaning of SNR, against Sionna's."""

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.randomness import Rng

NAMES = ["qpsk", "16qam", "64qam"]


@pytest.fixture(scope="module")
def phy():
    import sionna.phy

    sionna.phy.config.device = "cpu"
    return sionna.phy


@pytest.mark.parametrize("name", NAMES)
def test_symbols_and_llrs_are_those_of_sionnas_mapper_and_demapper(phy, name):
    qam, rng = mu.Constellation(name), Rng(0)
    bits, noisy = rng.bits(500, qam.bits_per_symbol), rng.complex_normal(500)
    mapper = phy.mapping.Mapper("qam", qam.bits_per_symbol)
    demapper = phy.mapping.Demapper("maxlog", "qam", qam.bits_per_symbol)
    assert_close(qam.modulate(bits), mapper(bits.float().flatten()))
    assert_close(qam.max_log(noisy).flatten() / 0.5, demapper(noisy, 0.5), rtol=1e-4, atol=1e-4)


def send_with_sionna(phy, name, bits, snr_db):
    """Map and send bits (U, D·Q) with Sionna, under a 30 dB jammer. Return y and the pilots."""
    phy.config.seed = 0
    users, rng = len(bits), Rng(0)
    pilots = mu.Link(name, users=users).draw(1, 0).pilots
    symbols = phy.mapping.Mapper("qam", mu.Constellation(name).bits_per_symbol)(bits.float())
    sent = torch.cat([pilots, symbols], 1)
    sent = torch.cat([sent, 10 ** (30 / 20) * rng.complex_normal(1, sent.shape[1])])
    channel = rng.complex_normal(1, 128, users + 1)
    y = phy.channel.ApplyFlatFadingChannel()(sent.T, channel, users / 10 ** (snr_db / 10))
    return y.T, pilots


@pytest.mark.parametrize("receiver", [mu.MAED, mu.SOMAED])
@pytest.mark.parametrize("name", ["qpsk", "16qam"])
def test_bits_from_sionnas_mapper_come_back_in_the_same_order(phy, name, receiver):
    bits = Rng(1).bits(32, 128 * mu.Constellation(name).bits_per_symbol)
    found = receiver(name)(*send_with_sionna(phy, name, bits, snr_db=25))
    assert torch.equal(found.bits.flatten(1), bits)


def test_our_llrs_go_into_sionnas_ldpc_decoder_unchanged(phy):
    encoder = phy.fec.ldpc.LDPC5GEncoder(256, 512)
    message = Rng(1).bits(32, 256).float()
    code = encoder(message)
    with torch.no_grad():
        found = mu.SOMAED("16qam")(*send_with_sionna(phy, "16qam", code, snr_db=8))
    assert (found.bits.flatten(1) != code).float().mean() > 0.01
    decoded = phy.fec.ldpc.LDPC5GDecoder(encoder, num_iter=20)(found.llrs.flatten(1))
    assert torch.equal(decoded, message)


def test_our_snr_is_sionnas_eb_n0_times_the_bits_of_all_users(phy):
    users, bits_per_symbol, ebno_db = 32, 4, -8.0
    snr_db = ebno_db + 10 * torch.tensor(users * bits_per_symbol).log10()
    blocks = mu.Link("16qam", users=users).draw(3, snr_db)
    # Sionna assumes channel entries of unit mean power; we measure that power in each block.
    gain = blocks.channel.abs().square().mean((1, 2))
    variance = phy.utils.ebnodb2no(ebno_db, bits_per_symbol, coderate=1.0)
    assert_close(blocks.noise_variance, gain * variance)
    phy.config.seed = 0
    theirs = phy.channel.AWGN()(torch.zeros_like(blocks.noise), blocks.noise_variance)
    assert_close(theirs.var((1, 2)), blocks.noise.var((1, 2)), rtol=0.04, atol=0)
