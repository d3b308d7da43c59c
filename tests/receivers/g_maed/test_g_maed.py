"""G-MAED as its users meet it, on narrow grids."""

import math

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits

import maed_unfold as mu

TOO_CAUTIOUS = "The shipped LLRs are too small on this link: see the limits in docs/g_maed.md."


@pytest.fixture(scope="module")
def receiver():
    return mu.load("g-maed")


def draw(snr_db, kind="none", *, pattern="dmrs", size=(16, 4), count=2, flaws=None, **settings):
    jammer = mu.make_grid_jammer(kind, **settings.pop("jammer", {}))
    grid = mu.make_grid(pattern, size[1], **{"subcarriers": 48, **settings})
    link = mu.GridLink(grid, size[0], jammer=jammer, flaws=mu.Flaws(**flaws or {}))
    return link.draw(count, snr_db, seed=3)


def entropy(llrs, frames):
    """The mean cross-entropy in bits, which punishes both errors and overconfidence."""
    sent = frames.grid.bit_mask & frames.active[..., None, None, None]
    return binary_cross_entropy_with_logits(llrs[sent], frames.bits[sent].float()) / math.log(2)


def assert_near_the_genie(found, frames, snr_db, within_db):
    genie = mu.GenieLMMSE().detect_frames(frames.at_snr(snr_db - within_db))
    assert entropy(found.llrs, frames) < entropy(genie.llrs, frames)


@pytest.mark.parametrize(
    ("kind", "jammer", "within_db"),
    [
        ("none", {}, 0.5),
        *((kind, {}, 1.5) for kind in ("barrage", "pilot", "data", "sparse", "partial_band")),
        *((kind, {}, 1.5) for kind in ("scattered", "tone", "sweep", "neighbour")),
        ("barrage", {"power_db": 0}, 1.5),
        ("barrage", {"power_db": 50}, 1.5),
        ("data", {"antennas": 2}, 2.5),
        ("barrage", {"asynchronous": True}, 2.5),
        ("sweep", {"asynchronous": True}, 2.5),
    ],
)
def test_it_stays_near_the_genie_and_says_whether_there_is_a_jammer(
    receiver, kind, jammer, within_db
):
    frames = draw(0, kind, jammer=jammer)
    found = receiver.detect_frames(frames)
    assert_near_the_genie(found, frames, 0, within_db)
    assert found.jammed.tolist() == [kind != "none"] * 2
    assert found.active.all() and not found.overloaded.any()


@pytest.mark.parametrize(
    "settings",
    [
        {"pattern": "scattered"},
        {"pattern": "preamble", "size": (8, 2), "subcarriers": 64},
        {"size": (16, 6), "constellation": ["qpsk", "16qam"] * 3},
        {"size": (4, 1), "subcarriers": 50},
        {"size": (8, 2), "subcarriers": 310, "symbols": 7, "count": 1},
    ],
    ids=["scattered", "preamble", "mixed", "small", "two segments"],
)
def test_one_weight_set_serves_other_frames(receiver, settings):
    frames = draw(5, "data", jammer={"power_db": 20}, **settings)
    assert_near_the_genie(receiver.detect_frames(frames), frames, 5, 2.5)


@pytest.mark.parametrize(
    "flaws",
    [
        {"frequency_offset": 0.02},
        {"power_spread_db": 20},
        {"silent_users": 1},
        {"dead_antennas": 1},
        {"distortion_db": -20},
        {"antenna_gain_db": 6, "antenna_noise_db": 3},
    ],
    ids=lambda flaws: next(iter(flaws)),
)
def test_a_flaw_costs_little_and_is_no_jammer(receiver, flaws):
    frames = draw(0, flaws=flaws)
    assert_near_the_genie(receiver.detect_frames(frames), frames, 0, 1)
    found = receiver.detect_frames(frames.at_snr(20))
    assert not found.jammed.any()
    assert torch.equal(found.active, frames.active)
    assert (found.frequency_offset_hz - frames.frequency_offset_hz)[frames.active].abs().max() < 60


def test_a_silent_user_does_not_take_the_jammer_for_its_own(receiver):
    frames = draw(22, "barrage", jammer={"power_db": 20}, flaws={"silent_users": 2})
    found = receiver.detect_frames(frames)
    assert torch.equal(found.active, frames.active)
    assert torch.equal(found.bits[frames.active], frames.bits[frames.active])


@pytest.mark.parametrize(
    "settings",
    [{"size": (4, 2)}, {"flaws": {"power_spread_db": 20}}, {"size": (16, 1), "subcarriers": 24}],
    ids=["4x2", "20 dB apart", "few pilots"],
)
def test_a_jammer_on_the_pilots_leaves_no_floor(receiver, settings):
    frames = draw(25, "barrage", jammer={"power_db": 20}, **settings)
    assert (receiver.detect_frames(frames).bits != frames.bits).float().mean() < 1e-3


def test_pilot_tones_give_the_offsets(receiver):
    settings = {"pattern": "preamble", "size": (8, 2), "subcarriers": 64}
    frames = draw(30, flaws={"frequency_offset": [0.017, -0.01]}, **settings)
    found = receiver.detect_frames(frames)
    torch.testing.assert_close(
        found.frequency_offset_hz, frames.frequency_offset_hz, rtol=0.02, atol=0
    )
    assert torch.equal(found.bits, frames.bits)


@pytest.mark.parametrize("subcarriers", [12, 48])
def test_without_noise_it_makes_no_error(receiver, subcarriers):
    frames = draw(math.inf, constellation="256qam", subcarriers=subcarriers)
    assert torch.equal(receiver.detect_frames(frames).bits, frames.bits)


def test_what_it_reports_is_what_was_simulated():
    frames = draw(5, "sparse", jammer={"power_db": 20})
    found = mu.load("g-maed", mu.GMAED(keep_channel=True)).detect_frames(frames)
    truth = frames.jammer_channel.abs().square().mean((1, 2, 4))
    hit, measured = truth > 0, found.jammer_power.mean(2)
    torch.testing.assert_close(measured[hit], truth[hit], rtol=0.4, atol=0)
    assert measured[~hit].max() < 0.1
    torch.testing.assert_close(found.noise_variance, frames.noise_variance, rtol=0.25, atol=0)
    torch.testing.assert_close(found.stream_power, torch.ones(2, 4), rtol=0.2, atol=0)
    assert (found.channel - frames.channel).abs().square().mean() < 0.05
    errors = ((found.symbols - frames.symbols).abs().square() * frames.grid.data).sum((2, 3))
    measured_db = 10 * (frames.grid.data.sum((1, 2)) / errors).log10()
    assert (found.sinr_db - measured_db).abs().max() < 1.5


@pytest.mark.xfail(strict=True, reason=TOO_CAUTIOUS)
def test_no_rescaling_improves_the_llrs(receiver):
    frames = draw(-1, "data", count=4)
    llrs = receiver.detect_frames(frames).llrs
    assert entropy(llrs, frames) < min(entropy(factor * llrs, frames) for factor in (0.75, 1.33))


def test_too_few_dimensions_are_reported(receiver):
    found = receiver.detect_frames(draw(15, "data", size=(4, 3), jammer={"antennas": 2}))
    assert found.overloaded.all()


def test_a_jammer_that_drowns_all_users_is_an_overload(receiver):
    jammer = {"antennas": 14, "power_db": 40}
    found = receiver.detect_frames(draw(25, "barrage", jammer=jammer))
    assert found.overloaded.all()


def test_a_frame_depends_neither_on_its_scale_nor_on_its_batch(receiver):
    clean, jammed = draw(5, count=1), draw(5, "barrage", count=1)
    y = torch.cat([clean.y, jammed.y])
    together = receiver(y * torch.tensor([2.0**-50, 2.0**40])[:, None, None, None], clean.grid)
    alone = torch.stack([receiver(each, clean.grid).llrs for each in y])
    assert (together.llrs - alone).abs().mean() < 1e-2 * alone.abs().mean()


def test_double_precision_takes_the_torch_kernels_to_the_same_result(receiver):
    frames = draw(0, "data", count=1)
    single, double = (receiver(y, frames.grid).llrs for y in (frames.y, frames.y.cdouble()))
    assert (single - double).abs().mean() < 1e-2 * double.abs().mean()


def test_known_symbols_of_some_users_help_the_others(receiver):
    frames = draw(-4, size=(8, 4))
    prior = torch.zeros(frames.bits.shape)
    prior[:, 1:] = math.inf * (2 * frames.bits[:, 1:] - 1.0)
    alone, helped = (receiver.detect_frames(frames, prior=given) for given in (None, prior))
    before, after = (
        (found.symbols - frames.symbols)[:, 0, frames.grid.data[0]].abs().square().mean(1)
        for found in (alone, helped)
    )
    assert (10 * (before / after).log10() > 0.5).all()


def test_a_frame_stops_once_its_decoder_is_content(receiver):
    frames, calls = draw(5), []

    def decoder(llrs, index):
        calls.append(index.tolist())
        return torch.zeros_like(llrs), (index == 0) | (len(calls) == 3)

    receiver.detect_frames(frames, decoder=decoder)
    assert calls == [[0, 1], [1], [1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda y: 0 * y,
        lambda y: torch.ones_like(y),
        lambda y: y[:, :1],
        lambda y: y + 1e6 * y[:, :, :1, :1],
    ],
    ids=["silence", "constant", "one antenna", "swamped"],
)
def test_hopeless_frames_give_finite_results(receiver, make):
    frames = draw(math.inf, "partial_band", size=(8, 2), subcarriers=24, jammer={"power_db": 50})
    found = receiver(make(frames.y), frames.grid)
    assert all(value.isfinite().all() for value in vars(found).values() if value is not None)


def test_every_weight_has_a_gradient():
    receiver, frames = (
        mu.load("g-maed", mu.GMAED(3)).requires_grad_(),
        draw(0, "data", subcarriers=24, count=1),
    )
    entropy(receiver.train().detect_frames(frames).llrs, frames).backward()
    assert sum(each.numel() for each in mu.GMAED().parameters()) <= 10_000
    gradients = {name: each.grad for name, each in receiver.named_parameters()}
    assert not [
        name for name, each in gradients.items() if not (each.isfinite().all() and each.any())
    ]


@pytest.mark.parametrize("kind", ["none", "data"])
def test_the_gradient_to_y_is_near_that_of_finite_steps(kind):
    receiver, frames = (
        mu.load("g-maed", mu.GMAED(3)),
        draw(0, kind, size=(8, 2), subcarriers=24, count=1),
    )
    y = frames.y.cdouble().requires_grad_()
    entropy(receiver(y, frames.grid).llrs.float(), frames).backward()
    step = 0.05 * y.grad / y.grad.norm()
    up, down = (
        entropy(receiver(y.detach() + s, frames.grid).llrs.float(), frames) for s in (step, -step)
    )
    assert (up - down) / 0.1 == pytest.approx(float(y.grad.norm()), rel=0.3)


def test_a_step_changes_no_state_and_a_worse_fit_is_undone():
    receiver, states = mu.GMAED(3).requires_grad_(False), []
    receiver.log_step[1] = math.log(30)
    receiver.register_step_hook(
        lambda state, _: states.append((state, state.belief.streams.taps.clone()))
    )
    receiver.detect_frames(draw(5, "data", count=1))
    assert all(torch.equal(state.belief.streams.taps, taps) for state, taps in states)
    assert [state.belief.stride.item() for state, _ in states] == [1, 0.5, 1]
    assert torch.equal(states[0][1][:, 4:], states[1][1][:, 4:])


def test_the_interference_is_what_the_jammer_sent():
    frames, clean = (draw(10, kind, count=1) for kind in ("tone", "none"))
    found = mu.load("g-maed", mu.GMAED(keep_channel=True)).detect_frames(frames)
    jamming = frames.y - clean.y
    assert (found.interference - jamming).norm() < 0.05 * jamming.norm()


def test_the_shipped_weights_serve_any_depth(receiver):
    shallow, deep = (mu.load("g-maed", mu.GMAED(layers)) for layers in (8, 20))
    assert torch.equal(shallow.log_step, receiver.log_step[:8])
    assert torch.equal(deep.log_step[15:], receiver.log_step[-1:].expand(5))


def test_an_earlier_revisions_weights_and_names_are_taken_with_a_warning(receiver):
    old = {f"log_{name}": torch.ones(8) for name in ("variance", "onsager", "step", "inflation")}
    with pytest.warns(UserWarning, match="does nothing"):
        mine = mu.GMAED(8, without=["tracking"])
    with pytest.warns(UserWarning, match="earlier G-MAED"):
        mine.load_state_dict(old)
    assert torch.equal(mine.log_step, receiver.log_step[:8])


@pytest.mark.xfail(strict=True, reason=TOO_CAUTIOUS)
def test_the_shipped_weights_beat_their_start(receiver):
    frames = draw(8, "data", constellation="64qam", count=4)
    trained, untrained = (each.detect_frames(frames).llrs for each in (receiver, mu.GMAED()))
    assert entropy(trained, frames) < entropy(untrained, frames)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layers": 0}, "layers"),
        ({"without": ["trasient"]}, "transient"),
        ({"keep_channel": 1}, "true"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(mu.InputError, match=message):
        mu.GMAED(**settings)
