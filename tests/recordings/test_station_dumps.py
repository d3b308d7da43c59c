"""srsRAN's and Aerial's dumps, retransmissions, and what `detect` exports of 5G slots."""

import json
import re
import shutil
import subprocess

import numpy as np
import pytest

import maed_unfold as mu

pytest.importorskip("sionna.phy.nr")
UCI = {"uci": {"ack": 2, "csi1": 12, "betas": [5, 6.25, 6.25]}}


def cell(slots, **carrier):
    carrier = {"subcarrier_spacing": 30, "n_size_grid": 11, "slot_number": 17, **carrier}
    defaults = {"n_rnti": 0x4601, "dmrs": {"additional_position": 2}, "tb": {"mcs_index": 9}}
    slots = [{"grants": users} for users in slots]
    return mu.nr.Grants({"carrier": carrier, "defaults": defaults, "slots": slots})


def busy(station):
    """No two slots have the same grant, so none can pass with another's."""
    other = {"n_rnti": 0x4602, "n_start_bwp": 7, "n_size_bwp": 4, "transform_precoding": True}
    control = UCI if station == "srsran" else {}
    return cell([[{"n_size_bwp": 2 + k, "harq_process": k, **control}, other] for k in range(5)])


def simulate(folder, grants, snr_db=15, antennas=4, jammer=None, flaws=None, **options):
    link = mu.PUSCHLink(grants, antennas, jammer=jammer, flaws=flaws)
    return mu.simulate(link, folder, grants.slots, snr_db, progress=False, **options)


def detect(recording, frame, **options):
    return mu.detect(recording, frame, progress=False, warn=False, **options)


def assert_right(found, made, slots):
    sent = np.load(made.truth)["transport_blocks"]
    assert found.crc.all() and np.array_equal(found.transport_blocks, sent[slots])


@pytest.fixture(scope="module")
def srsran(tmp_path_factory):
    return simulate(tmp_path_factory.mktemp("srsran"), busy("srsran"), format="srsran")


@pytest.fixture(scope="module")
def aerial(tmp_path_factory):
    pytest.importorskip("pyarrow")
    return simulate(tmp_path_factory.mktemp("aerial"), busy("aerial"), format="aerial")


@pytest.mark.parametrize("station", ["srsran", "aerial"])
def test_a_dump_gives_its_blocks_times_and_the_stations_crcs(station, request):
    made = request.getfixturevalue(station)
    found = detect(made.recording, made.frame)
    assert_right(found, made, range(5))
    assert not found.warnings and (found.station_crc == 1).all()
    assert "The station passed 10 of 10" in found.text
    assert found.slot_number.tolist() == [17, 18, 19, 0, 1]
    start = np.datetime64("2025-01-01T12:00:00", "ns").astype(np.int64)
    assert (found.time_ns.numpy() - start).tolist() == [500_000 * k for k in range(5)]


def test_srsrans_slots_go_by_their_offsets_past_prach_a_lost_slot_and_a_cut(srsran, tmp_path):
    slots = np.fromfile(srsran.recording, np.complex64).reshape(5, -1)
    prach, size = np.ones(1000, np.complex64), slots.shape[1]
    np.concatenate([slots[0], prach, slots[2], slots[3], slots[4, :99]]).tofile(tmp_path / "d.bin")
    log = re.sub(rf".*offset={size} .*\n", "", srsran.frame.read_text())
    for slot in (2, 3, 4):
        log = log.replace(f"offset={slot * size} ", f"offset={(slot - 1) * size + 1000} ")
    (tmp_path / "gnb.log").write_text(log[:-25])
    found = detect(tmp_path / "d.bin", tmp_path / "gnb.log")
    assert_right(found, srsran, [0, 2, 3])
    assert re.search("is cut off.*lacks 2 slots", " ".join(found.warnings))


def test_srsrans_other_spelling_and_other_lines_mean_the_same(srsran, tmp_path):
    log = srsran.frame.read_text().replace("{2, 7, 11}", "00100001000100")
    log = log.replace("2025", "2025-01-01T12:00:00.000000 [MAC     ] [I] [ 0.17] rnti=0x1\n2025")
    (tmp_path / "gnb.log").write_bytes(log.replace("\n", "\r\n").encode())
    ours, theirs = mu.nr.read_grants(srsran.frame), mu.nr.read_grants(tmp_path / "gnb.log")
    assert [ours.slot(k) for k in range(5)] == [theirs.slot(k) for k in range(5)]
    assert ours.slot(0)[0][0].control.bits == (2, 12, 0)


def test_aerials_rows_go_by_their_times_in_either_sample_type(aerial, tmp_path):
    import pyarrow as pa
    from pyarrow import parquet

    table = parquet.read_table(aerial.recording).take([4, 0, 3])
    old = [
        np.array(row, np.int16).view(np.float16).astype("f4") for row in table["fhData"].to_numpy()
    ]
    parquet.write_table(
        table.drop("fhData").append_column("fhData", pa.array(old)), tmp_path / "fh"
    )
    found = detect(tmp_path / "fh", aerial.frame)
    assert_right(found, aerial, [0, 3, 4])
    assert "lacks 2 slots" in found.warnings[0]
    (tmp_path / "cut.parquet").write_bytes(aerial.recording.read_bytes()[:-50])
    for recording, frame, message in (
        (tmp_path / "cut.parquet", aerial.frame, "no whole Parquet"),
        (aerial.frame, aerial.recording, "grants are in the fapi table"),
    ):
        with pytest.raises(mu.InputError, match=message):
            detect(recording, frame)


@pytest.mark.parametrize("form", ["npz", "srsran"])
def test_retransmissions_are_combined_by_process_and_never_with_new_data(form, tmp_path):
    order = [(0, 0), (1, 0), (0, 2), (1, 2), (0, 0)]
    users = [[{"harq_process": p, "redundancy_version": v}] for p, v in order]
    made = simulate(tmp_path, cell(users), -4, format=form)
    found, sent = detect(made.recording, made.frame), np.load(made.truth)["transport_blocks"]
    assert found.transmissions[:, 0].tolist() == [1, 1, 2, 2, 1]
    assert found.crc[:, 0].tolist() == [False, False, True, True, False]
    assert np.array_equal(found.transport_blocks[2:4], sent[:2])


@pytest.mark.parametrize("given", [{}, {"dc_position": 66}])
def test_carrier_leakage_is_left_out_and_is_no_jammer(given, tmp_path):
    flaws = mu.Flaws(carrier_leakage_db=25)
    made = simulate(tmp_path, cell([[{}]] * 3, **given), flaws=flaws)
    found = detect(made.recording, made.frame)
    assert_right(found, made, range(3))
    assert not found.jammed.any() and "Subcarrier 66 is left out" in found.text


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs Wireshark's tshark")
def test_wireshark_reads_the_packets(srsran, tmp_path, no_pictures):
    found = detect(srsran.recording, srsran.frame)
    found.save(tmp_path)
    fields = ("frame.time_epoch", "mac-nr.rnti", "mac-nr.slot", "mac-nr.direction")
    command = ["tshark", "-r", tmp_path / "mac.pcap", "-T", "fields", *(f"-e{f}" for f in fields)]
    command += ["--enable-heuristic", "mac_nr_udp"]
    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert len(rows) == 10 and rows[3].split() == ["1735732800.000500000", "0x4602", "18", "0"]


def test_the_report_names_the_blocks_that_the_interferer_cost(tmp_path):
    grants = cell([[{"n_size_bwp": 6}]])
    one, two = (mu.make_grid_jammer("barrage", antennas=count) for count in (1, 2))
    jammed = simulate(tmp_path / "a", grants, 20, antennas=2, jammer=two, format="srsran")
    weak = simulate(tmp_path / "b", grants, -12, jammer=one, format="srsran")
    for made, blamed in ((jammed, True), (weak, False)):
        found = detect(made.recording, made.frame)
        assert not found.crc.any() and (found.lost_to_jammer == blamed).all()


def test_annotations_are_valid_sigmf_and_mark_a_tones_band(tmp_path, no_pictures):
    sigmf = pytest.importorskip("sigmf.validate")
    grants = cell([[{}]] * 2, carrier_hz=3.5e9)
    made = simulate(tmp_path, grants, jammer=mu.make_grid_jammer("tone"), format="sigmf")
    detect(made.recording, made.frame).save(tmp_path / "found")
    content = json.loads((tmp_path / "found/annotations.sigmf-meta").read_text())
    sigmf.validate(content)
    labels = [each["core:label"] for each in content["annotations"]]
    assert labels == ["frame 0", "interferer: tone", "frame 1", "interferer: tone"]


@pytest.mark.parametrize(
    ("ratio", "shift_hz", "told", "words"),
    [
        (25 / 16, 0, True, "Converted from 12 to 7.68"),
        (2, 1.5e6, True, "shifted by -1500 kHz"),
        (1 + 1.5e-4, 0, False, "Corrected a sample clock that is +"),
    ],
)
def test_samples_as_a_radio_gives_them(ratio, shift_hz, told, words, tmp_path):
    from scipy.signal import resample

    count = 2 if told else 32
    grants = cell([[{}]] * count, carrier_hz=3.5e9)
    made = simulate(tmp_path, grants, antennas=2, snr_db=20, samples=True)
    samples = np.load(made.recording)["samples"].T
    samples = np.pad(samples, ((0, 0), (1024, 100_000 * (not told) + 1024)))
    samples = resample(samples, round(samples.shape[1] * ratio), axis=1)
    rate_hz = 7.68e6 * ratio
    samples = samples * np.exp(2j * np.pi * shift_hz / rate_hz * np.arange(samples.shape[1]))
    options = {"sample_rate_hz": rate_hz, "centre_offset_hz": shift_hz} if told else {}
    found = detect(samples.astype(np.complex64), grants, **options)
    assert_right(found, made, range(count))
    assert words in found.text
    assert abs(int(found.starts[0]) - 1024 * ratio) < 4 * ratio


def test_raw_slots_whose_pilots_never_change_are_placed_by_their_times(tmp_path):
    slots = [[{"transform_precoding": True, "n_size_bwp": 6, "n_rnti": 1 + k}] for k in range(4)]
    made = simulate(tmp_path, cell(slots, carrier_hz=3.5e9), samples=True)
    found = detect(made.recording, made.frame)
    assert found.slot_index.tolist() == [0, 1, 2, 3] and found.crc.sum() == 4
