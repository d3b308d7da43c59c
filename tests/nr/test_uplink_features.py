"""What cells send beside plain data, against py3gpp, Sionna or the standard's own procedure."""

import math

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.nr.control import multiplex
from maed_unfold.nr.control_codes import PolarCode, ShortCode
from maed_unfold.nr.low_papr import low_papr_sequence
from maed_unfold.nr.transport import transport_code
from tests.nr.common import Transparent, random_blocks, with_noise

py3gpp = pytest.importorskip("py3gpp")
BETAS = [5, 6.25, 6.25]


def grants(*users, carrier=None, **top):
    carrier = {"subcarrier_spacing": 30, "n_size_grid": 12, **(carrier or {})}
    defaults = {"n_rnti": 7, "dmrs": {"additional_position": 1}}
    users = [{"tb": {"mcs_index": 9}} | user for user in users]
    return mu.nr.Grants({"carrier": carrier, "defaults": defaults, "grants": users, **top})


def grant(carrier=None, **user):
    return grants(user, carrier=carrier).slot(0)[0][0]


def sent(own, slot_number=0):
    transmitter = mu.nr.PUSCHTransmitter([own])
    blocks = random_blocks(transmitter.sizes)
    return transmitter(blocks, slot_number=slot_number).numpy(), blocks[0].numpy()


@pytest.mark.parametrize(("index", "name"), [(0, "pi/2-BPSK"), (12, "16QAM")])
def test_transform_precoding_is_py3gpps(index, name):
    own = grant(transform_precoding=True, n_size_bwp=6, tb={"mcs_index": index, "pi2_bpsk": True})
    x, block = sent(own)
    symbols = py3gpp.nrSymbolModulate(transport_code(own).encode(block[None])[0], name)
    data = np.delete(x[0, :, :72], own.dmrs_symbols, 0).ravel()
    assert np.allclose(data, py3gpp.nrTransformPrecode(symbols, 6), atol=1e-5)


@pytest.mark.parametrize("hopping", ["neither", "group", "sequence"])
def test_the_low_papr_dmrs_follows_the_standard(hopping):
    dmrs = {"n_id": 77, "hopping": hopping, "additional_position": 1}
    x, _ = sent(grant(transform_precoding=True, dmrs=dmrs), slot_number=3)
    for symbol in (2, 11):
        time, hop, v = 14 * 3 + symbol, 0, 0
        if hopping == "group":
            c = py3gpp.nrPRBS(77 // 30, 8 * time + 8)
            hop = sum(2**m * int(c[8 * time + m]) for m in range(8)) % 30
        if hopping == "sequence":
            v = int(py3gpp.nrPRBS(77, time + 1)[time])
        mean = 71 * ((hop + 77) % 30 + 1) / 31
        q, m = math.floor(mean + 0.5) + v * (-1) ** math.floor(2 * mean), np.arange(72) % 71
        expected = math.sqrt(2) * np.exp(-1j * np.pi * q * m * (m + 1) / 71)
        assert np.allclose(x[0, symbol, ::2], expected, atol=1e-4) and not x[0, symbol, 1::2].any()


@pytest.mark.parametrize("length", [6, 12, 18, 24, 30])
def test_the_tabled_sequences_differ_and_have_low_peaks(length):
    sequences = np.stack([low_papr_sequence(length, group, 0) for group in range(30)])
    peaks = (np.abs(np.fft.fft(sequences, 512)) ** 2).max(1) / length
    assert len(np.unique(sequences.round(3), axis=0)) == 30
    assert 10 * np.log10(peaks.max()) < (7 if length == 30 else 4.3)


@pytest.mark.parametrize(("time", "frequency", "offset"), [(1, 2, 0), (2, 4, 1), (4, 2, 3)])
def test_the_ptrs_is_py3gpps(time, frequency, offset):
    ptrs = {"time_density": time, "frequency_density": frequency, "re_offset": offset}
    own = grant(ptrs=ptrs, dmrs={"n_id": 5, "additional_position": 1}, n_size_bwp=11)
    carrier, theirs = py3gpp.nrCarrierConfig(), py3gpp.nrPDSCHConfig()
    theirs.NSizeBWP, theirs.NStartBWP, theirs.PRBSet, theirs.RNTI = 12, 0, list(range(11)), 7
    theirs.SymbolAllocation, theirs.EnablePTRS, theirs.MappingType = [0, 14], 1, "A"
    theirs.DMRS.DMRSAdditionalPosition, theirs.DMRS.NIDNSCID = 1, 5
    theirs.DMRS.DMRSTypeAPosition, theirs.DMRS.DMRSConfigurationType = 2, 1
    theirs.PTRS.TimeDensity, theirs.PTRS.FrequencyDensity = time, frequency
    theirs.PTRS.REOffset = f"{offset:02b}"
    grid = mu.nr.PUSCHTransmitter([own]).grid()
    pilots = grid.pilots[0].clone()
    pilots[[2, 11]] = 0
    places = np.flatnonzero(pilots)
    assert np.array_equal(places, py3gpp.nrPDSCHPTRSIndices(carrier, theirs))
    assert np.allclose(pilots.flatten()[places], py3gpp.nrPDSCHPTRS(carrier, theirs), atol=1e-6)
    assert not grid.data.flatten()[places].any()


@pytest.mark.parametrize("version", range(4))
def test_a_limited_buffer_wraps_where_the_standard_says(version):
    own = grant(tb={"mcs_index": 20, "lbrm_size": 8000}, redundancy_version=version)
    code = transport_code(own).code
    z, limit = code.lifting, math.floor(8000 / (2 / 3))
    assert (own.base_graph, own.code_blocks) == (1, 1) and limit < 66 * z
    start = math.floor((0, 17, 33, 56)[version] * limit / (66 * z)) * z
    read = (2 * z + (start + j) % limit for j in range(3 * own.coded_bits))
    read = [bit for bit in read if not own.code_block_bits <= bit < 22 * z][: own.coded_bits]
    assert np.array_equal(transport_code(own).position, np.reshape(read, (6, -1)).T.ravel())


def test_hops_and_scattered_blocks_send_the_whole_carriers_dmrs_on_their_own_blocks():
    def blocks(x, symbol):
        return np.flatnonzero(np.abs(x[0, symbol]).reshape(-1, 12).sum(1)).tolist()

    dmrs = {"symbols": [2, 6, 7, 11]}
    whole, _ = sent(grant(dmrs=dmrs))
    place = {"n_start_bwp": 1, "n_size_bwp": 2, "second_hop_start": 8}
    x, _ = sent(grant(frequency_hopping="intra_slot", **place))
    x = x.sum(0, keepdims=True)
    assert [blocks(x, symbol) for symbol in range(14)] == [[1, 2]] * 7 + [[8, 9]] * 7
    scattered, _ = sent(grant(resource_blocks=[0, 1, 6, 7], dmrs=dmrs))
    assert blocks(scattered, 0) == [0, 1, 6, 7]
    for ours in (x, scattered):
        used = ours[0, [2, 6, 7, 11]] != 0
        assert np.array_equal(ours[0, [2, 6, 7, 11]][used], whole[0, [2, 6, 7, 11]][used])
    between = grants({"frequency_hopping": "inter_slot", **place})
    assert [between.slot(index)[0][0].blocks[0] for index in range(3)] == [1, 8, 1]


def test_a_logs_terms_give_the_same_grant_and_overhead_shrinks_the_block():
    logged = {"modulation": "QPSK", "code_rate": 679 / 1024}
    assert grant(tb=logged, dmrs={"symbols": [2, 11]}) == grant()
    size = py3gpp.nrTBS("QPSK", 1, 12, 144, 679 / 1024, 12)
    assert grant(tb={"mcs_index": 9, "overhead": 12}).size == size < grant().size


def test_a_reserved_index_repeats_the_block_of_its_process():
    first, again = ({"n_rnti": 1, "harq_process": 3, "tb": {"mcs_index": i}} for i in (4, 30))
    carrier = {"subcarrier_spacing": 30, "n_size_grid": 12}
    both = mu.nr.Grants({"carrier": carrier, "slots": [{"grants": [first]}, {"grants": [again]}]})
    old, new = (both.slot(index)[0][0] for index in range(2))
    assert (new.size, new.base_graph, new.bits_per_symbol) == (old.size, old.base_graph, 4)
    with pytest.raises(mu.InputError, match="reserved MCS"):
        grant(tb={"mcs_index": 30})


@pytest.mark.parametrize(("size", "length"), [(20, 100), (37, 432), (90, 120), (400, 1000)])
def test_the_polar_code_is_sionnas(size, length):
    from sionna.phy.fec.polar import Polar5GEncoder

    bits = random_blocks([size], 3)[0]
    theirs = Polar5GEncoder(size, length, channel_type="uplink", device="cpu")(bits.float())
    assert np.array_equal(PolarCode(size, np.zeros(length, np.int8)).encode(bits.numpy()), theirs)


def test_the_short_code_has_the_distances_of_its_reed_muller_code():
    for size, distance in ((6, 16), (10, 12), (11, 10)):
        messages = np.arange(1, 2**size)[:, None] >> np.arange(size) & 1
        assert ShortCode(size, 2, np.zeros(32, np.int8)).encode(messages).sum(1).min() == distance


def test_control_information_lies_where_a_worked_example_has_it():
    own = grant(n_size_bwp=2, uci={"ack": 4, "csi1": 7, "betas": [12.625, 8, 1]})
    assert (own.size, own.base_graph, transport_code(own).code.lifting) == (384, 2, 52)
    # Q′ = ⌈O β 288 / (10 · 52)⌉ is 28 and 32: a whole symbol of 24, and the rest spread evenly.
    places = {kind: (bits[::2] // 2).tolist() for kind, bits in multiplex(own).control.items()}
    assert places["ack"] == [*range(48, 72), *range(72, 96, 6)]
    assert places["csi1"] == [*range(24), *range(24, 48, 3)]
    assert len(multiplex(own).data) == 2 * (288 - 60)


@pytest.mark.parametrize(
    "sizes", [(1, 0, 0), (2, 5, 3), (3, 11, 0), (12, 19, 20), (0, 40, 0), (1, 25, 370)]
)
@pytest.mark.parametrize("index", [4, 20])
def test_data_and_control_bits_come_back(sizes, index):
    uci = dict(zip(("ack", "csi1", "csi2"), sizes, strict=True))
    own = [grant(uci=uci | {"betas": [5, 2, 2], "alpha": 0.5}, tb={"mcs_index": index})]
    control = {k: random_blocks([n], 2, seed=n)[0] for k, n in uci.items() if n}
    blocks = random_blocks([own[0].size], 2)
    x = mu.nr.PUSCHTransmitter(own)(blocks, control=[control])
    found = mu.nr.PUSCHReceiver(own, Transparent())(with_noise(x, 1e-3))
    for kind, bits in control.items():
        assert torch.equal(found.control[0][kind], bits) and found.control[0][f"{kind}_valid"].all()
    assert sum(sizes) > 300 or (found.crc.all() and torch.equal(found.bits[0], blocks[0]))


FEATURES = {
    "precoded": {"transform_precoding": True},
    "pi/2-bpsk": {"transform_precoding": True, "tb": {"mcs_index": 1, "pi2_bpsk": True}},
    "control": {"uci": {"ack": 2, "csi1": 14, "betas": BETAS}},
    "ptrs": {"ptrs": {"time_density": 2}},
    "hopping": {"n_size_bwp": 5, "frequency_hopping": "intra_slot", "second_hop_start": 7},
    "type 0": {"resource_blocks": [0, 1, 2, 3, 8, 9]},
    "limited": {"tb": {"mcs_index": 9, "lbrm_size": 3500}},
}


@pytest.mark.parametrize("name", FEATURES)
def test_g_maed_decodes_each_under_a_jammer(name):
    link = mu.PUSCHLink(grants(FEATURES[name]), 8, jammer=mu.make_grid_jammer("data"))
    frames = link.draw(2, 12)
    found = mu.nr.PUSCHReceiver(link.configs).run(frames)
    assert found.crc.all() and torch.equal(found.bits[0], frames.transport_blocks[0])
    assert all(torch.equal(found.control[0][k], v) for k, v in frames.control[0].items())


def test_an_unsupported_grant_is_named_and_does_not_stop_the_others():
    other = {"n_rnti": 8, "transform_precoding": True, "ptrs": {"time_density": 1}}
    read = grants({"dmrs": {"dmrs_port_set": [2]}}, other)
    assert [each.rnti for each in read.slot(0)[0]] == [7]
    assert "PT-RS with transform precoding" in read.notices[0]
