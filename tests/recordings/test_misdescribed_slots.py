"""A recording that does not fit its description is put right or named, and nothing is invented."""

import json

import numpy as np
import pytest
import torch
from scipy.signal import resample
from torch.utils._python_dispatch import TorchDispatchMode

import maed_unfold as mu
from maed_unfold.files.yaml_text import load_yaml
from maed_unfold.nr.mcs import block_size
from maed_unfold.randomness import Rng
from maed_unfold.recordings.ofdm.timing import out_of_step

ONE_USER = [[{"n_rnti": 1}]]


def grants(slots, blocks=6, repeat=False, **carrier):
    return mu.nr.Grants(
        {
            "carrier": {"subcarrier_spacing": 30, "n_size_grid": blocks, **carrier},
            "defaults": {"dmrs": {"additional_position": 1}, "tb": {"mcs_index": 9}},
            "slots": [{"grants": each} for each in slots],
            "repeat": repeat,
        }
    )


def detect(*arguments, **options):
    found = mu.detect(*arguments, progress=False, warn=False, **options)
    return found, " ".join(found.warnings)


@pytest.fixture
def record(tmp_path):
    def record(given, count, samples=True, snr_db=20):
        made = mu.simulate(
            mu.PUSCHLink(given, 4), tmp_path, count, snr_db, samples=samples, progress=False
        )
        stored = np.load(made.recording)
        return (stored["samples"].T, np.load(made.truth)["starts"]) if samples else stored["y"]

    return record


def test_narrow_grants_that_move_find_no_slot_in_noise():
    given = grants(
        [[{"n_rnti": 1, "n_start_bwp": 5 * k % 24, "n_size_bwp": 1}] for k in range(20)], 24
    )
    assert not len(detect(Rng(0).complex_normal(2, 153600), given)[0])


def test_short_frames_in_a_row_are_all_found():
    link = mu.GridLink(mu.make_grid("dmrs", 2, "qpsk", symbols=3, subcarriers=48), 4)
    capture = link.capture(12, snr_db=20, gap=0)
    found, _ = detect(capture.samples, capture.waveform)
    torch.testing.assert_close(found.starts, capture.starts, atol=4, rtol=0)


def test_slots_keep_the_grants_of_their_time(record, tmp_path):
    sent = [[{"n_rnti": 100 + slot // 20}] for slot in range(40)]
    samples, starts = record(grants(sent), 23)
    kept = np.concatenate([samples[:, : starts[2]], samples[:, starts[21] :]], 1)
    kept.T.astype("c8").tofile(tmp_path / "x.sigmf-data")
    jump = {"core:sample_start": int(starts[2]), "core:global_index": int(starts[21])}
    header = {"core:datatype": "cf32_le", "core:version": "1.0.0", "core:num_channels": 4}
    captures = [{"core:sample_start": 0, "core:global_index": 0}, jump]
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": header, "captures": captures}))
    found, _ = detect(tmp_path / "x.sigmf-meta", grants(sent))
    assert found.slot_index.tolist() == [0, 1, 21, 22] and found.crc.sum() == 4

    assert "20 slots later" in detect(samples[:, starts[21] :], grants(sent))[1]
    sent[1] = [*sent[1], {"n_rnti": 7, "dmrs": {"dmrs_port_set": [2]}}]  # who keeps silent
    assert detect(samples[:, : starts[3]], grants(sent))[0].slot_index.tolist() == [0, 1, 2]


def test_a_slot_missing_from_a_dump_is_named_and_is_no_overload(record):
    given = grants(ONE_USER, repeat=True)
    _, said = detect(np.delete(record(given, 5, samples=False), 2, 0), given)
    assert "Slot 2 passes with the grants that come 1 slot later" in said and "jammer" not in said


def test_carrier_leakage_is_no_jammer_and_a_tone_beside_it_is(record):
    given = grants(ONE_USER, repeat=True)
    y = record(given, 2, samples=False)
    y[0, ..., 36] += 2
    y[1, ..., 50] += 2 * np.exp(1j * np.arange(4))[:, None]
    found, _ = detect(y, given)
    assert found.jammed.tolist() == [False, True] and "carrier leakage" in found.text


def test_a_missing_carrier_and_a_wrong_tuning_are_named(record):
    given = grants(ONE_USER, repeat=True, carrier_hz=3.61992e9 + 5e3)
    samples, _ = record(given, 2)
    found, said = detect(samples, given)
    assert found.crc.all() and not found.jammed.any() and not said
    assert "carrier_hz" in detect(samples, grants(ONE_USER, repeat=True))[1]
    turn = np.exp(2j * np.pi * 9 / given.waveform().fft_size * np.arange(samples.shape[1]))
    assert "+270 kHz off the centre" in detect((samples * turn).astype("c8"), given)[1]


def test_clean_symbols_that_fail_point_to_the_coding(record):
    y = record(grants(ONE_USER, repeat=True), 1, samples=False)
    assert "control information" in detect(y, grants([[{"n_rnti": 2}]], repeat=True))[1]


@pytest.fixture(scope="module")
def long_frame():
    link = mu.GridLink(mu.make_grid("preamble", 1, "16qam", symbols=60), 4)
    return link.capture(1, snr_db=30, gap=400)


def test_a_drifting_clock_is_named_with_its_size(long_frame):
    samples = long_frame.samples.numpy()
    assert "ppm" not in detect(samples, long_frame.waveform)[1]
    padded = np.pad(samples, ((0, 0), (0, 10000 - samples.shape[1])))
    drifting = resample(padded, 10001, axis=1)[:, : samples.shape[1]].astype("c8")
    ppm = detect(drifting, long_frame.waveform)[1].partition(" ppm")[0].rpartition(" ")[2]
    assert float(ppm) == pytest.approx(100, abs=25)


def test_lost_samples_and_an_antenna_out_of_step_are_named(long_frame):
    samples = long_frame.samples.numpy().copy()
    assert "were lost" in detect(np.delete(samples, range(2500, 2525), 1), long_frame.waveform)[1]
    samples[3] = np.roll(samples[3], 28)
    frame = torch.from_numpy(samples)[:, int(long_frame.starts[0]) :][
        :, : long_frame.waveform.length
    ]
    assert "antenna 3 are out of step" in out_of_step(frame, long_frame.waveform)


def test_a_soft_buffer_never_passes_its_old_block_for_new_data():
    configs, _ = grants(ONE_USER).slot(0)
    link, receiver = mu.PUSCHLink(configs, 4), mu.nr.PUSCHReceiver(configs)
    old, new = link.draw(4, 20, seed=0), link.draw(4, 3, seed=1)
    buffers = receiver(old.y).soft_buffers
    found = receiver(new.y, previous=buffers)
    assert torch.equal(found.bits[0][found.crc[:, 0]], new.transport_blocks[0][found.crc[:, 0]])
    assert receiver(old.at_snr(-8).y, previous=buffers).crc.all()


def test_a_retransmission_keeps_its_base_graph():
    first = {"n_rnti": 1, "n_size_bwp": 4, "tb": {"mcs_index": 26}}
    again = {"n_rnti": 1, "tb": {"mcs_index": 17}, "tb_size": 2976}
    given = grants(
        [[first], [again], [again | {"n_rnti": 2}], [again | {"n_rnti": 3, "base_graph": 1}]]
    )
    assert [given.slot(index)[0][0].base_graph for index in range(4)] == [1, 1, 2, 1]


def test_block_sizes_are_sionnas_but_just_over_3824_bits():
    assert [block_size(bits, 0.42) for bits in (3824, 3824.625)] == [3824, 3840]
    for table, blocks in ((1, 1), (1, 17), (2, 51), (3, 106), (2, 273)):
        for mcs in range(0, 28, 3):
            (config,) = mu.nr.reference_configs(1, mcs, blocks, table)
            assert mu.nr.PUSCHTransmitter(config).sizes == [config.tb_size]


def test_reading_grants_computes_nothing_on_sionnas_device():
    class Refuse(TorchDispatchMode):
        def __torch_dispatch__(self, function, *_, **__):
            raise AssertionError(function)

    grants(ONE_USER)  # imports Sionna
    with Refuse():
        assert grants(ONE_USER).slot(0)[0][0].size == 1160


def test_yaml_that_is_ambiguous_or_explodes_is_refused(tmp_path):
    path = tmp_path / "grants.yaml"
    path.write_text(
        "carrier: {subcarrier_spacing: 30, n_size_grid: 6}\n"
        "grants: [{n_rnti: 4e01, tb: {mcs_index: 9}}]"
    )
    with pytest.raises(mu.InputError, match="write 0x4e01"):
        mu.nr.read_grants(path)
    lines = ["a0: &a0 [x, x]", *(f"a{k}: &a{k} [*a{k - 1}, *a{k - 1}]" for k in range(1, 40))]
    with pytest.raises(mu.InputError, match="aliases"):
        load_yaml("\n".join(lines).encode())
