"""PUSCHReceiver with its default detector, on fading channels under a 30 dB jammer."""

import pytest
import torch

import maed_unfold as mu
from maed_unfold.nr import PUSCHReceiver, PUSCHTransmitter, reference_configs
from tests.nr.common import config, nr, random_blocks, with_noise

CARRIER = {"n_size_grid": 8, "n_start_grid": 3}
SHORT = {"mapping_type": "B", "symbol_allocation": [1, 12]}


def user(*ports, start=3, size=8, table=1, mcs=10, dmrs=None, **settings):
    return config(
        CARRIER,
        {"dmrs_port_set": list(ports), "additional_position": 1, **(dmrs or {})},
        {"mcs_table": table, "mcs_index": mcs},
        n_start_bwp=start,
        n_size_bwp=size,
        n_rnti=1 + ports[0] + 16 * start,
        num_layers=len(ports),
        num_antenna_ports=len(ports),
        **settings,
    )


def link(configs, jammer="data", antennas=16, **options):
    return mu.PUSCHLink(configs, antennas, jammer=mu.make_grid_jammer(jammer), **options)


def assert_decoded(out, sent):
    assert out.crc.all() and all(map(torch.equal, out.bits, sent))


CASES = {
    "overlaps": lambda: [
        user(0, size=4),
        user(1, start=5, size=4, mcs=3),
        user(0, start=9, size=2),
    ],
    "layers": lambda: [user(0, 1, 4, 5, dmrs={"length": 2}), user(2, 3, dmrs={"length": 2})],
    "data in DMRS symbols": lambda: [
        user(port, dmrs={"config_type": 2, "num_cdm_groups_without_data": 1}, **SHORT)
        for port in (0, 1)
    ],
    "256-QAM beside QPSK": lambda: [user(0, table=2, mcs=20), user(2, table=3, mcs=0)],
}


@pytest.mark.parametrize("jammer", ["none", "barrage", "data"])
@pytest.mark.parametrize("case", CASES)
def test_users_get_through(case, jammer):
    configs = CASES[case]()
    frames = link(configs, jammer).draw(2, 18, slot_number=[4, 19])
    out = PUSCHReceiver(configs, dmrs_reference="standard").run(frames)
    assert_decoded(out, frames.transport_blocks)
    assert jammer != "none" or (out.turns == 1).all()


def test_the_lowest_rate_gets_through_far_below_the_noise():
    configs = reference_configs(2, 0, 12, mcs_table=3)
    frames = link(configs, "barrage").draw(2, -13)
    assert_decoded(PUSCHReceiver(configs).run(frames), frames.transport_blocks)


def test_feedback_saves_blocks():
    configs = reference_configs(resource_blocks=6)
    frames = link(configs).draw(6, -3.5)
    with_it, without = (PUSCHReceiver(configs, feedback=on).run(frames) for on in (True, False))
    assert with_it.crc.sum() >= without.crc.sum() + 4
    assert with_it.turns.max() > 1 and (without.turns == 1).all()


def test_a_retransmission_adds_to_a_slot_that_feedback_could_not_save():
    configs = reference_configs(2, resource_blocks=6)
    sender, receiver = link(configs, antennas=8), PUSCHReceiver(configs)
    first = sender.draw(2, -3.5)
    again = sender.draw(2, -3.5, 1, transport_blocks=first.transport_blocks, redundancy_version=2)
    failed = receiver.run(first)
    assert not failed.crc.any() and not receiver.run(again).crc.any()
    assert_decoded(receiver.run(again, failed.soft_buffers), first.transport_blocks)


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_silent_user_fails_and_a_block_of_zeros_passes(noise):
    configs = reference_configs(3, 4, 2)
    transmitter = PUSCHTransmitter(configs)
    blocks = random_blocks(transmitter.sizes, 2)
    blocks[1].zero_()
    x = transmitter(blocks)
    x[0, 2] = x[1] = 0
    channel = with_noise(torch.zeros(8, 3, dtype=x.dtype), 1)
    out = PUSCHReceiver(configs)(with_noise(torch.einsum("bu,nutf->nbtf", channel, x), noise, 1))
    assert out.crc.tolist() == [[True, True, False], [False] * 3]
    assert not out.bits[1][0].any() and not out.sinr_db.isnan().any()


def test_sionnas_precoded_users_come_through_sionnas_channel():
    from sionna.phy import channel
    from sionna.phy import config as settings

    configs = [user(0, 1, start=5, size=4, **SHORT), user(2, 3, start=5, size=4, **SHORT)]
    for each in configs:
        each.precoding, each.num_antenna_ports, each.tpmi = "codebook", 4, 7
    settings.seed = 0
    transmitter = nr.PUSCHTransmitter(configs)
    fading = channel.OFDMChannel(channel.RayleighBlockFading(1, 8, 2, 4), transmitter.resource_grid)
    x, bits = transmitter(2)
    y = 1e-5 * fading(x, 0.01)
    assert y.shape == (2, 1, 8, 12, 48)
    sent = bits.to(torch.int8).unbind(1)
    assert_decoded(PUSCHReceiver(configs, dmrs_reference="sionna")(y), sent)
    assert not PUSCHReceiver(configs)(y).crc.any()


@pytest.mark.parametrize("layers", [2, 3])
def test_a_wrong_rnti_leaves_the_sinr_whichever_layer_is_the_last(layers):
    configs = mu.nr.reference_configs(1, 14, 6)
    frames, detector = mu.PUSCHLink(configs, 4).draw(2, 10), mu.load("g-maed", mu.GMAED(layers))
    right = mu.nr.PUSCHReceiver(configs, detector).run(frames)
    configs[0].n_rnti = 9
    wrong = mu.nr.PUSCHReceiver(configs, detector).run(frames)
    assert not wrong.crc.any() and (right.sinr_db - wrong.sinr_db).abs().max() < 1.5
