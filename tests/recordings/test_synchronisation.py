"""Frames are found under jammers, nothing else is, and a failed search names its cause."""

from dataclasses import replace

import pytest
import torch
from scipy.signal import resample

import maed_unfold as mu
from maed_unfold.files.captures import Gap, open_capture
from maed_unfold.kernels import projector_diagonals as kernel
from maed_unfold.randomness import Rng
from maed_unfold.recordings.synchronisation import find_frames, search
from maed_unfold.recordings.synchronisation.significance import PilotTest
from maed_unfold.recordings.synchronisation.templates import Templates

PREAMBLE = mu.Waveform.around(mu.make_grid("preamble", 2, "qpsk"))
JAMMERS = {
    "barrage": mu.make_grid_jammer("barrage", asynchronous=True),
    "reactive": mu.make_grid_jammer("barrage", asynchronous=True, reactive=True),
    "sweep": mu.make_grid_jammer("sweep", asynchronous=True),
    "pilot": mu.make_grid_jammer("pilot"),
    "tone": mu.make_grid_jammer("tone", asynchronous=True),
    "sparse": mu.make_grid_jammer("sparse", asynchronous=True),
    "neighbour": mu.make_grid_jammer("neighbour", asynchronous=True),
}


def find(samples, waveform=PREAMBLE, **options):
    return find_frames(open_capture(samples), waveform, **options)


def assert_found(found, starts, within=3):
    assert len(found.starts) == len(starts)
    assert (found.starts - starts).abs().max() <= within


@pytest.fixture(scope="module")
def clean():
    return mu.GridLink(PREAMBLE, 4).capture(3, 15)


@pytest.mark.parametrize("jammer", JAMMERS)
def test_frames_and_offsets_are_found_under_a_30_db_jammer(jammer):
    link = mu.GridLink(PREAMBLE, 8, jammer=JAMMERS[jammer])
    sent = link.capture(9, 0, carrier_offset=torch.linspace(-0.4, 0.4, 9))
    found = find(sent.samples)
    assert_found(found, sent.starts)
    assert (found.offsets_hz - sent.carrier_offset_hz).abs().max() < 0.005 * 312.5e3
    assert not found.warnings


@pytest.mark.parametrize(
    ("pattern", "streams", "antennas"),
    [("dmrs", 4, 8), ("scattered", 2, 4), ("preamble", 1, 1), ("preamble", 2, 64)],
)
def test_no_alias_of_the_pilots_is_taken_for_the_start(pattern, streams, antennas):
    link = mu.GridLink(mu.make_grid(pattern, streams), antennas)
    sent = link.capture(8, 10, carrier_offset=0.3)
    assert_found(find(sent.samples, sent.waveform), sent.starts)


def test_two_antennas_suffice_under_a_jammer_with_echoes():
    link = mu.GridLink(mu.make_grid("dmrs", 1), 2, jammer=JAMMERS["barrage"])
    sent = link.capture(6, 3, gap=400)
    assert_found(find(sent.samples, sent.waveform), sent.starts, 6)


def test_frames_may_follow_each_other_at_once_and_straddle_pieces(monkeypatch):
    sent = mu.GridLink(PREAMBLE, 8).capture(20, 5, gap=0)
    with mu.AddedJammer(power_db=30).added_to(open_capture(sent.samples), PREAMBLE) as jammed:
        samples = jammed.read(0, jammed.length)
    whole = find(samples)
    assert_found(whole, sent.starts)
    monkeypatch.setattr(search, "PIECE_VALUES", 8 * 4001)
    steps = []
    assert_found(find(samples, progress=steps.append), whole.starts, 1)
    assert len(steps) >= 10 and sum(steps) == sent.samples.shape[1]


def test_the_offset_is_right_without_noise():
    sent = mu.GridLink(PREAMBLE, 8).capture(4, torch.inf, carrier_offset=0.23)
    assert (find(sent.samples).offsets_hz - sent.carrier_offset_hz).abs().max() < 0.002 * 312.5e3


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_unit_of_the_samples_does_not_matter(clean, scale):
    assert_found(find(clean.samples * scale), clean.starts)


def test_a_dead_antenna_and_a_lost_sample_do_no_harm(clean):
    samples = clean.samples.clone()
    samples[0], samples[1, clean.starts[1] + 900] = 0, torch.nan
    assert_found(find(samples), clean.starts)


def test_a_dc_offset_is_measured(clean):
    dc = torch.tensor([3, -2j, 1 + 1j, 0])
    found = find(clean.samples + dc[:, None])
    assert_found(found, clean.starts)
    assert (found.dc - dc).abs().max() < 0.1
    assert not find(clean.samples).dc.any()


def test_each_frame_is_matched_to_its_own_waveform(clean):
    other = mu.Waveform.around(mu.make_grid("preamble", 2, "qpsk", seed=1))
    samples = torch.cat([mu.GridLink(other, 4).capture(1, 15, 1).samples, clean.samples], 1)
    assert find(samples, [PREAMBLE, other]).waveforms.tolist() == [1, 0, 0, 0]


def test_a_strong_replay_of_the_pilots_is_a_frame():
    replay = mu.make_grid_jammer("spoofing")
    sent = mu.GridLink(PREAMBLE, 8, jammer=replay).capture(2, -30, jammer_power_db=60)
    assert_found(find(sent.samples), sent.starts)


@pytest.mark.parametrize("jammer", JAMMERS)
def test_a_jammer_alone_is_no_frame(jammer):
    link = mu.GridLink(PREAMBLE, 4, jammer=JAMMERS[jammer])
    capture = open_capture(link.capture(12, -60, jammer_power_db=90).samples)
    assert not list(search.Search([PREAMBLE], 4).frames(capture, (0, capture.length)))


def test_the_score_bounds_the_chance_of_a_match_in_any_gaussian_interference():
    templates, rng = Templates([PREAMBLE], 8), Rng(0)
    test = PilotTest(templates.waveforms[0], len(templates.antennas), "cpu")
    mixing = rng.complex_normal(8, 8) * torch.logspace(0, 2, 8)
    scores = torch.tensor([test(mixing @ rng.complex_normal(8, 400), 0, 0.1) for _ in range(500)])
    assert 0 < (scores > 0.5).sum() <= 500 * 10**-0.5
    assert (scores > 2).sum() <= 5


def test_the_compiled_scan_equals_its_formula():
    rng = Rng(0)
    rows, templates = rng.complex_normal(11, 3, 5, 21), rng.complex_normal(2, 3, 1, 21)
    weights = kernel.pack(kernel.projector_diagonals(templates, 4))
    expected = kernel.plain_diagonal_sums(rows, weights)
    torch.testing.assert_close(kernel.diagonal_sums(rows, weights), expected, atol=1e-4, rtol=1e-4)


def test_frames_that_are_cut_off_are_named_and_left_out(clean):
    first, middle, last = clean.starts.tolist()
    found = find(clean.samples[:, first + 60 : last + 1000])
    assert_found(found, clean.starts[1:2] - first - 60)
    assert "cut off by the start" in found.warnings[0]
    assert "cut off by the end" in found.warnings[1]

    broken = replace(open_capture(clean.samples), gaps=(Gap(middle + 1000, None),))
    found = find_frames(broken, PREAMBLE)
    assert_found(found, clean.starts[[0, 2]])
    assert f"a gap at sample {middle + 1000}" in found.warnings[0]


def resampled(samples, ratio):
    return torch.from_numpy(resample(samples.numpy(), round(ratio * samples.shape[1]), axis=1))


MISTAKES = {
    "I and Q are swapped": lambda y: torch.complex(y.imag, y.real),
    "taken at about 40 MS/s": lambda y: resampled(y, 2),
    "taken at about 25 MS/s": lambda y: resampled(y, 1.25),
    "+625 kHz off the centre": lambda y: y * (2j * torch.pi / 32 * torch.arange(y.shape[1])).exp(),
    "all zero": torch.zeros_like,
    "It has 200 samples": lambda y: y[:, :200],
    "neither these pilots nor a cyclic prefix": lambda y: Rng(1).complex_normal(*y.shape),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_a_search_without_a_frame_names_the_cause(clean, cause):
    found = find(MISTAKES[cause](clean.samples))
    assert not len(found.starts)
    assert found.warnings[0].startswith("No frame was found") and cause in found.warnings[0]


def test_a_wrong_waveform_is_named(clean):
    other = mu.Waveform.around(mu.make_grid("preamble", 2, seed=1))
    assert "but not these pilots" in find(clean.samples + 2, other).warnings[0]
    wider = mu.Waveform.around(mu.make_grid("preamble", 2, subcarriers=128))
    assert "repeats after 64 samples" in find(clean.samples, wider).warnings[0]
    shorter = mu.Waveform(PREAMBLE.grid, 64, [32, 0, 32, 0] + [8] * 20)
    assert "later cyclic prefixes" in find(clean.samples, shorter).warnings[0]


def test_a_stated_sample_rate_that_differs_is_named(clean):
    found = find_frames(replace(open_capture(clean.samples), sample_rate_hz=5e6), PREAMBLE)
    assert len(found.starts) == 3 and "states a sample rate of 5 MS/s" in found.warnings[0]


def test_waveforms_that_cannot_be_searched_for_are_refused(clean):
    with pytest.raises(mu.InputError, match="share an FFT size"):
        find(clean.samples, [PREAMBLE, mu.Waveform.around(mu.make_grid())])
    changing = PREAMBLE.grid.replaced(pilots=PREAMBLE.grid.pilots.expand(2, -1, -1, -1))
    with pytest.raises(mu.InputError, match="change from frame to frame"):
        find(clean.samples, mu.Waveform(changing, 64, PREAMBLE.cyclic_prefix))


@pytest.mark.parametrize("seed", range(4))
def test_a_short_packet_does_not_displace_the_long_frame_after_it(seed):
    link = mu.GridLink(mu.make_grid("preamble", 1), 4)
    short, long = (link.capture(1, 60, 2 * seed + k, gap=0).samples for k in range(2))
    quiet, generator = torch.zeros_like(short[:, :300]), torch.Generator().manual_seed(seed)
    samples = torch.cat([quiet, 4 * short[:, :500], quiet, long, quiet], 1)
    samples += 0.3 * torch.randn(samples.shape, dtype=long.dtype, generator=generator)
    with open_capture(samples) as capture:
        starts = find_frames(capture, link.waveform).starts.tolist()
    assert len(starts) == 1 and abs(starts[0] - 1100) < 8
