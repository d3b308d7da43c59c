"""Each flaw of a flat recording gives the right bits, or a warning that names it."""

import functools
import math

import pytest
import torch

import maed_unfold as mu
from maed_unfold.link.pilots import public_pilots
from maed_unfold.recordings.blocks.fit import unmitigated
from maed_unfold.recordings.reporting.clipping import clipped
from maed_unfold.recordings.reporting.users import Verdict

load = functools.cache(mu.load)


def draw(constellation="16qam", snr_db=22, jammer=None, energy_db=25, blocks=4, **sizes):
    sizes = {"antennas": 16, "users": 4, "data_slots": 44} | sizes
    jammer = jammer and mu.make_jammer(jammer, energy_db=energy_db)
    return mu.Link(constellation, jammer=jammer, **sizes).draw(blocks, snr_db)


def detect(y, frame, constellation="16qam", receiver=None, **options):
    receiver = receiver or load(f"w-maed-{constellation}")
    return mu.detect(y, frame, receiver=receiver, progress=False, warn=False, **options)


def sent_with(blocks, gains):
    """Return y, had each user's slots been sent times `gains` (U, K)."""
    pilots = blocks.pilots.expand(len(blocks.y), -1, -1)
    return blocks.y + blocks.channel @ (torch.cat([pilots, blocks.symbols], -1) * (gains - 1))


def said(found):
    return " ".join(found.warnings)


@pytest.fixture(params=[None, "barrage"])
def jammer(request):
    return request.param


@pytest.mark.parametrize(
    ("name", "snr_db"), [("w-maed-qpsk", 2), ("w-maed-64qam", 18), ("so-maed-16qam", math.inf)]
)
def test_a_healthy_recording_is_left_alone_and_raises_no_warning(name, snr_db):
    receiver = load(name)
    blocks = draw(receiver.constellation, snr_db, "barrage", antennas=32, pilot_slots=8)
    found = detect(blocks.y, blocks.pilots, receiver=receiver)
    assert not found.warnings and found.plausible.all()
    assert torch.equal(found.llrs, receiver(blocks.y, blocks.pilots).llrs)


def test_exactly_the_users_whom_a_receiver_fails_are_implausible():
    blocks = draw("64qam", 18, "barrage", antennas=32, pilot_slots=8)
    found = detect(blocks.y, blocks.pilots, receiver=mu.SOMAED("64qam"), bits=blocks.bits)
    assert found.bit_errors.any() and torch.equal(found.verdict != 0, found.bit_errors > 0)


@pytest.mark.parametrize(
    ("users", "offset", "jammer"), [(8, 9, "barrage"), (4, 11, None), (2, 8, None)]
)
def test_a_neighbouring_offset_is_named(users, offset, jammer):
    blocks = draw(jammer=jammer, users=users, antennas=4 * max(users, 4), blocks=3)
    stream = torch.nn.functional.pad(torch.cat(list(blocks.y), 1), (10, 10))
    found = detect(stream, mu.BlockFormat("16qam", users=users, data_slots=44), offset=offset)
    assert "Try offset=10." in said(found)
    assert not found.plausible.any() and (found.verdict == Verdict.LOST).all()
    assert "Nothing is heard" not in said(found)


def test_the_blocks_before_a_lost_sample_keep_their_verdict():
    stream = torch.cat(list(draw(blocks=14).y), 1)
    stream = torch.cat([stream[:, : 9 * 48], stream[:, 9 * 48 + 1 :]], 1)
    found = detect(stream, mu.BlockFormat("16qam", users=4, data_slots=44))
    assert "start 1 sample earlier" in said(found)
    assert found.plausible.tolist() == [True] * 9 + [False] * 4


def test_wrong_pilots_are_named_though_they_suit_half_of_the_users():
    found = detect(draw().y, public_pilots("dft", 4, 4))
    assert "does not look like 16qam" in said(found)
    assert "fit with pilots=hadamard" in said(found)


@pytest.mark.parametrize(
    ("sent", "stated"), [("qpsk", "16qam"), ("qpsk", "64qam"), ("16qam", "qpsk")]
)
def test_a_wrong_constellation_is_warned_of(sent, stated):
    blocks = draw(sent, 28, blocks=3)
    found = detect(blocks.y, blocks.pilots, stated)
    assert f"does not look like {stated}" in said(found)
    assert f"constellation={sent}" in said(found) or "amplitudes" in said(found)


def test_a_drifting_user_is_named_with_its_drift(jammer):
    blocks, gains = draw(jammer=jammer, blocks=6), torch.ones(4, 48, dtype=torch.complex64)
    gains[2] = torch.exp(0.5j * math.pi * torch.arange(48) / 48)
    found = detect(sent_with(blocks, gains), blocks.pilots)
    assert "The phase of user 2 drifts" in said(found)
    assert [user["implausible"] for user in found.summary["users"]] == [0, 0, 6, 0]
    assert found.summary["users"][2]["drift_degrees"] == pytest.approx(90, abs=20)
    assert found.summary["jammed_blocks"] == (6 if jammer else 0)


@pytest.mark.parametrize(("antennas", "users", "absent"), [(8, 2, 1), (32, 8, 4)])
def test_absent_users_are_named_and_neither_hide_a_jammer_nor_cost_another_user(
    jammer, antennas, users, absent
):
    blocks = draw(jammer=jammer, antennas=antennas, users=users, blocks=6)
    sends = torch.arange(users) >= absent
    found = detect(sent_with(blocks, sends[:, None].float()), blocks.pilots)
    (warning,) = found.warnings
    assert f"Nothing is heard of {'user 0' if absent == 1 else 'users 0 to 3'} in" in warning
    assert torch.equal(found.bits[:, sends], blocks.bits[:, sends])
    assert found.summary["jammed_blocks"] == (6 if jammer else 0)


def test_a_user_far_under_the_other_is_named_and_the_other_is_no_jammer():
    blocks = draw(antennas=8, users=2, snr_db=24)
    found = detect(sent_with(blocks, torch.tensor([[0.1], [1]])), blocks.pilots)
    assert "far apart in power" in said(found) and found.summary["jammed_blocks"] == 0


def test_a_strong_user_gives_its_bits_or_a_warning_and_is_no_jammer():
    blocks = draw(antennas=8, users=2)
    found = detect(sent_with(blocks, torch.tensor([[1], [30]])), blocks.pilots)
    assert torch.equal(found.bits, blocks.bits) or "took user 1 for a jammer" in said(found)
    assert found.summary["jammed_blocks"] == 0
    weak, strong = (user["power_db"] for user in found.summary["users"])
    assert strong - weak == pytest.approx(29.5, abs=3)


def test_no_wrong_bits_of_a_loud_user_pass_as_fitting():
    blocks = draw(snr_db=24, blocks=150, antennas=28, pilot_slots=8, data_slots=72)
    found = detect(sent_with(blocks, torch.tensor([[1], [1], [20], [1]])), blocks.pilots)
    wrong = (found.bits != blocks.bits).float().mean((2, 3)) > 0.02
    assert found.verdict[wrong].all()
    assert not wrong.any() or "The power of user 2 is" in said(found)


def test_a_dc_offset_is_removed(jammer):
    blocks = draw(jammer=jammer)
    found = detect(blocks.y + 0.6 * torch.exp(1j * torch.arange(16.0) ** 2)[:, None], blocks.pilots)
    assert torch.equal(found.bits, blocks.bits) and not found.warnings
    assert found.jammer_rank.tolist() == [1 if jammer else 0] * 4
    assert "Removed a DC offset" in found.text


def test_a_payload_with_a_mean_is_no_dc_offset_and_one_that_wanders_is_named():
    link = mu.Link("16qam", antennas=16, users=4, data_slots=44)
    bits = link.draw(1, 22).bits
    bits[..., 0] = 0
    biased = link.draw(1, 22, bits=bits)
    assert detect(biased.y, link).summary["dc_offset_db"] is None
    wandering = draw().y + 0.6 * torch.exp(1j * torch.arange(64.0) ** 2).reshape(4, 16, 1)
    assert "a DC offset that wanders" in said(detect(wandering, link))


def test_unequal_gains_are_equalised_and_the_channel_keeps_them(jammer):
    blocks, gains = draw(jammer=jammer), 10 ** torch.linspace(-0.5, 0.5, 16)[:, None]
    found = detect(gains * blocks.y, blocks.pilots)
    assert torch.equal(found.bits, blocks.bits) and not found.warnings
    assert found.jammer_rank.tolist() == [1 if jammer else 0] * 4
    true = gains * blocks.channel
    true = true - found.jammer @ (found.jammer.mH @ true)
    assert (found.channel - true).norm() < 0.1 * true.norm()


def test_faulty_antennas_are_named_and_are_no_jammer(jammer):
    blocks = draw(jammer=jammer)
    y = blocks.y.clone()
    y[:, 2], y[:, 5], y[:, 9] = 0.3, blocks.noise[:, 5], y[:, 9] + 10 * blocks.noise[:, 9]
    found = detect(y, blocks.pilots)
    faults = {
        n: each["faults"] for n, each in enumerate(found.summary["antennas"]) if each["faults"]
    }
    assert faults == {2: ["dead"], 5: ["deaf"], 9: ["noisy"]}
    assert torch.equal(found.bits, blocks.bits) and len(found.warnings) == 3
    assert found.jammer_rank.tolist() == [1 if jammer else 0] * 4


def test_clipping_is_named_and_is_no_jammer(jammer):
    blocks = draw(snr_db=35, jammer=jammer, energy_db=10)
    parts = torch.view_as_real(blocks.y)
    limit = 2 * float(parts.std())
    found = detect(torch.view_as_complex(parts.clamp(-limit, limit)), blocks.pilots)
    assert "Clipping on antennas" in said(found)
    assert found.jammer_rank.tolist() == [1 if jammer else 0] * 4


def test_clipping_is_told_from_coarse_quantisation():
    generator = torch.Generator().manual_seed(0)
    samples = 6 * torch.randn(4, 20000, dtype=torch.complex64, generator=generator)
    coarse = torch.view_as_complex(torch.view_as_real(samples).round())
    assert not clipped(coarse).any()
    coarse[1].real.clamp_(max=6)
    assert clipped(coarse)[1][coarse[1].real == 6].all() and not clipped(coarse)[0].any()
    limited = samples * (12 / samples.abs()).clamp(max=1)
    assert clipped(limited).float().mean() == pytest.approx(math.exp(-4), rel=0.1)


def test_the_sent_bits_show_what_fits_the_constellation_all_the_same():
    blocks = draw(blocks=2)

    def warning(y=blocks.y, pilots=blocks.pilots, bits=blocks.bits):
        (only,) = detect(y, pilots, bits=bits).warnings
        return only

    assert "I and Q seem swapped" in warning(y=1j * blocks.y.conj())
    assert "user 0 carries those given for user 3" in warning(pilots=blocks.pilots.flip(0))
    assert "turned by 90 degrees" in warning(pilots=1j * blocks.pilots)
    assert "but not the given bits" in warning(bits=blocks.bits.flip(0))


def test_complex_pilots_alone_show_swapped_i_and_q():
    blocks = draw(pilots="random")
    assert "if I and Q are swapped back" in said(detect(1j * blocks.y.conj(), blocks.pilots))


@pytest.mark.parametrize(
    ("snr_db", "energy_db", "scale"), [(2, 30, 1e-15), (20, 0, 1e15), (20, 80, 1e-15)]
)
def test_a_nulling_receiver_is_given_the_jammers_strength(snr_db, energy_db, scale):
    blocks = draw("qpsk", snr_db, "barrage", energy_db, 12, antennas=32, pilot_slots=8)
    summary = detect(scale * blocks.y, blocks.pilots, receiver=mu.SOMAED("qpsk")).summary
    assert summary["jammed_blocks"] == 12
    assert summary["jammer_db"]["median"] == pytest.approx(energy_db, abs=1.5)


def test_the_picture_before_mitigation_shows_the_jammer():
    def error(energy_db):
        blocks = draw("qpsk", 40, "data", energy_db)
        return (unmitigated(blocks.y, blocks.pilots)[0] - blocks.symbols).abs().mean()

    assert error("-inf") < 0.03 and error(30) > 1


def test_two_noisy_antennas_of_eight_are_named_under_a_jammer():
    blocks = draw(snr_db=20, jammer="barrage", energy_db=20, blocks=20, antennas=8)
    y = blocks.y.clone()
    noise = torch.randn(y[:, :2].shape, dtype=y.dtype, generator=torch.Generator().manual_seed(0))
    y[:, [2, 5]] += 10 * blocks.noise_variance.mean().sqrt() * noise
    antennas = detect(y, blocks.pilots).summary["antennas"]
    assert [index for index, each in enumerate(antennas) if each["faults"]] == [2, 5]
