"""`detect` on uncoded OFDM frames, as grids and as raw samples."""

import functools
import json
import math

import numpy as np
import pytest
import torch
from torch.nn.functional import pad

import maed_unfold as mu
from maed_unfold.recordings import task

GRID = mu.make_grid("dmrs", 2, "qpsk", subcarriers=48)
load = functools.cache(mu.load)


def detect(recording, frame, receiver="g-maed", **options):
    receiver = load(receiver) if isinstance(receiver, str) else receiver
    return mu.detect(recording, frame, receiver=receiver, progress=False, warn=False, **options)


def link(jammer=None, grid=GRID, antennas=8, **flaws):
    jammer = jammer and mu.make_grid_jammer(jammer, power_db=20)
    return mu.GridLink(grid, antennas, jammer=jammer, flaws=mu.Flaws(**flaws))


def said(found):
    return " ".join(found.warnings)


@pytest.fixture(scope="module")
def capture():
    return link().capture(3, 15, gap=300, carrier_offset=0.2, dc_offset_db=-5)


def test_a_capture_gives_its_frames_and_bits_and_saves_them(capture, tmp_path):
    found = detect(capture.samples, capture.waveform, bits=capture.frames.bits)
    assert torch.equal(found.bits, capture.frames.bits) and not found.warnings
    assert (found.starts - capture.starts).abs().max() <= 2
    assert (found.frequency_offset_hz - 0.2 * GRID.spacing_hz).abs().max() < 100
    for words in ("Found 3 frames", "Removed a DC offset", "Jammed: 0 of 3", "BER: no errors"):
        assert words in found.text

    written = found.save(tmp_path)
    assert found.pictures == ["constellation", "frames", "health", "jammer"]
    assert sorted(written) == sorted(path.name for path in tmp_path.iterdir())
    assert all((tmp_path / f"{name}.png").read_bytes()[1:4] == b"PNG" for name in found.pictures)
    assert np.array_equal(np.load(tmp_path / "detection.npz")["llrs"][1:], found.read("llrs", 1))
    assert json.loads((tmp_path / "detection.json").read_text())["summary"] == found.summary
    with pytest.raises(mu.InputError, match="from another run"):
        detect(2 * capture.samples[:7], capture.waveform).save(tmp_path)


def test_the_report_says_when_where_and_how_strongly_the_jammer_was_on(monkeypatch):
    monkeypatch.setattr(task, "PIECE_SAMPLES", 32 * 8 * 14 * 48)
    clean, jammed = link().draw(3, 15), link("barrage").draw(3, 15)
    y = clean.y.clone()
    y[1:, :, 4:9, 24:] = jammed.y[1:, :, 4:9, 24:]
    found = detect(y, GRID)
    assert found.jammed.tolist() == [False, True, True] and "(index 1, 2)" in found.text
    assert found.summary["jammer_db"]["median"] == pytest.approx(20, abs=3)
    extent = found.summary["jammer_extent"]
    assert extent["symbols"] == [4, 5, 6, 7, 8] and extent["band_hz"] == [0, 23 * GRID.spacing_hz]
    assert extent["share"] == pytest.approx(5 / 14 / 2, abs=0.02)


def test_faint_interference_is_told_from_a_jammer():
    faint = mu.GridLink(GRID, 8, jammer=mu.make_grid_jammer("barrage", power_db=-16))
    found = detect(faint.draw(1, 35).y, GRID)
    assert not found.jammed.any() and "Faint interference in the frame" in found.text
    assert 10 * found.jammer_strength.log10() == pytest.approx(-16, abs=3)


@pytest.mark.parametrize("jam", ["noise", "tone"])
def test_an_added_jammer_is_declared_and_found(capture, jam):
    found = detect(capture.samples, capture.waveform, jam=jam, bits=capture.frames.bits)
    assert "jammer was added" in found.text and found.summary["added_jammer"]
    assert found.jammed.all() and len(found) == 3 and found.summary["ber"] < 0.02
    assert (found.summary["jammer_extent"]["share"] > 0.8) == (jam == "noise")


@pytest.mark.parametrize(
    ("spoil", "frames", "message"),
    [
        (lambda y: torch.randn(y.shape, dtype=y.dtype), 0, "No frame was found"),
        (lambda y: 1j * y.conj(), 0, "I and Q are swapped"),
        (lambda y: y.repeat_interleave(2, 1), 0, "sample rate is wrong"),
        (lambda y: y[:1], 3, "only 1 antenna"),
        (lambda y: y[:, :-400], 2, "cut off by the end"),
        (lambda y: torch.complex(y.real.clamp(-1.5, 1.5), y.imag.clamp(-1.5, 1.5)), 3, "Clipping"),
    ],
)
def test_a_spoilt_capture_has_its_cause_named_first(capture, spoil, frames, message):
    torch.manual_seed(0)
    found = detect(spoil(capture.samples), capture.waveform, mu.IRC())
    assert len(found) == len(found.bits) == len(found.starts) == frames
    assert message in found.warnings[0]


def test_another_waveform_is_named():
    made = link(grid=mu.make_grid("preamble", 2)).capture(1, 20, gap=300)
    other = mu.Waveform(made.waveform.grid, 128, [2 * n for n in made.waveform.cyclic_prefix])
    found = detect(made.samples, other, mu.IRC())
    assert not len(found) and "sample rate is" in found.warnings[0]


def test_sent_bits_pair_up_by_their_starts_or_give_no_ber(capture, tmp_path):
    late = capture.samples.clone()
    late[:, : capture.starts[1] - 20] = 0
    unpaired = detect(late, capture.waveform, mu.IRC(), bits=capture.frames.bits)
    assert unpaired.summary["ber"] is None and "There is no BER" in said(unpaired)
    np.savez(tmp_path / "sent.npz", bits=capture.frames.bits, starts=capture.starts)
    paired = detect(late, capture.waveform, mu.IRC(), bits=tmp_path / "sent.npz")
    assert paired.summary["ber"] < 1e-3 and "1 of the 3 frames sent were not found" in said(paired)


def test_a_frame_with_nan_is_marked_and_changes_no_other():
    frames = link().draw(3, 15)
    y = frames.y.clone()
    y[1, 0, 5, 5] = math.nan
    found = detect(y, GRID, bits=frames.bits)
    assert found.valid.tolist() == [True, False, True] and found.summary["bit_errors"] == 0
    assert len(found.warnings) == 1 and "NaN or Inf in 1 of 3 frames" in said(found)


def test_radio_flaws_are_named_and_are_no_jammer():
    flaws = {"antenna_noise_db": [0, 15] + [0] * 6, "antenna_gain_db": 3, "power_spread_db": 25}
    made = link(**flaws).capture(1, 20, gap=300)
    samples = made.samples.clone()
    samples[5] = 0
    found = detect(samples, made.waveform)
    faults = [each["faults"] for each in found.summary["antennas"]]
    assert faults == [[], ["noisy"], [], [], [], ["dead"], [], []]
    assert torch.equal(found.bits, made.frames.bits) and not found.jammed.any()
    assert len(found.warnings) == 2


def test_an_absent_user_is_named():
    frames = link(silent_users=1).draw(1, 15)
    found = detect(frames.y, GRID)
    assert f"Nothing is heard of user {int(frames.active.int().argmin())} " in said(found)
    assert torch.equal(found.verdict == 0, frames.active) and not found.jammed.any()


@pytest.mark.parametrize(
    ("spoil", "stated", "message"),
    [
        (lambda y: y, "16qam", "fit with constellation=qpsk"),
        (lambda y: torch.fft.ifftshift(y, -1), "qpsk", "rising order"),
    ],
)
def test_grids_that_do_not_fit_have_the_mistake_named(spoil, stated, message):
    grid = mu.Grid(GRID.pilots, GRID.data, stated, GRID.spacing_hz)
    found = detect(spoil(link().draw(1, 20).y), grid, mu.IRC())
    assert message in said(found) and not found.plausible.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"frame": GRID}, "For raw samples, pass Waveform"),
        ({"frame": 64}, "frame must be"),
        ({"offset": 5}, "offset does not apply to raw samples"),
        ({"constellation": "16qam"}, "gives the constellation"),
        ({"receiver": mu.MAED("qpsk")}, "does not detect OFDM frames"),
        ({"receiver": mu.GenieLMMSE()}, "Choose a blind receiver"),
        ({"channels": 8}, "channels does not apply to an array"),
        ({"processes": 0}, "processes"),
    ],
)
def test_arguments_that_do_not_belong_together_are_explained(capture, changes, message):
    with pytest.raises(mu.InputError, match=message):
        detect(capture.samples, **{"frame": capture.waveform} | changes)


def test_a_long_capture_is_read_in_pieces_and_shows_progress(
    capture, tmp_path, monkeypatch, capsys
):
    from maed_unfold.files.stream import Capture

    pad(capture.samples, (200_000, 200_000)).T.contiguous().numpy().tofile(tmp_path / "air.fc32")
    lengths, read = [], Capture.read

    def counting(self, start, stop):
        lengths.append(stop - start)
        return read(self, start, stop)

    monkeypatch.setattr(Capture, "read", counting)
    found = mu.detect(tmp_path / "air.fc32", capture.waveform, channels=8, receiver=mu.IRC())
    assert (found.starts - capture.starts - 200_000).abs().max() <= 2
    assert max(lengths) < 200_000
    assert {"Searching: 100%", "Detecting: 100%"} <= {
        line[:15] for line in capsys.readouterr().err.splitlines()
    }
