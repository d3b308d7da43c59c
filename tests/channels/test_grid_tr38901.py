"""Pools of TR 38.901 paths: Sionna's own channels, drawn once, with disjoint parts."""

import numpy as np
import pytest
import torch
import yaml

import maed_unfold as mu
from maed_unfold.channels import grid_tr38901
from maed_unfold.fingerprints import describe_object
from maed_unfold.randomness import Rng
from maed_unfold.resources import shipped_folder


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("MAED_UNFOLD_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def whole(model, antennas=4):
    return model.draw(1, antennas, model.positions, 0, Rng(0))[0]


@pytest.mark.parametrize("scenario", ["umi", "uma", "cdl-a", "cdl-d"])
def test_the_pool_holds_the_channels_that_sionna_drew(scenario, monkeypatch):
    drop, theirs, times = grid_tr38901._drop, [], 14

    def also_at_each_symbol(phy, *settings):
        model = drop(phy, *settings)

        def sample(count, *asked):
            generator = phy.config.torch_rng("cpu")
            state = generator.get_state()
            gains, delays_s = model(count, times, 28e3)
            frequencies_hz = phy.channel.subcarrier_frequencies(24, 360e3, device="cpu")
            theirs.append(
                phy.channel.cir_to_ofdm_channel(frequencies_hz, gains, delays_s)[:, 0, :, 0, 0]
            )
            generator.set_state(state)
            return model(count, *asked)

        return sample

    monkeypatch.setattr(grid_tr38901, "_drop", also_at_each_symbol)
    paths = whole(mu.TR38901(scenario, max_speed=30, positions=6))
    ours = paths.response(torch.arange(times) / 28e3, torch.arange(-12, 12) * 360e3)[0].flatten(1)
    (theirs,) = theirs
    errors = (ours[:, None] - theirs.flatten(1)).norm(dim=-1) / ours.norm(dim=-1, keepdim=True)
    assert errors.amin(1).max() < 1e-3 and len(errors.argmin(1).unique()) == 6
    assert (theirs[:, :, -1] - theirs[:, :, 0]).norm() > 0.1 * theirs[:, :, 0].norm()


def test_the_users_of_a_clustered_delay_line_are_spread_over_the_sector():
    direct = whole(mu.TR38901("cdl-d", polarisations=1, max_speed=0, positions=32)).gains[
        0, :, :, 0, 0
    ]
    sines = (direct[:, 1:] * direct[:, :-1].conj()).sum(1).angle() / torch.pi
    degrees = sines.asin().rad2deg()
    assert -65 < degrees.min() < -40 and 40 < degrees.max() < 65


def test_training_and_evaluation_share_no_channel():
    model = mu.TR38901(positions=16)
    training, evaluation = (
        whole(model.part(split)).gains[0].flatten(1) for split in ("training", "evaluation")
    )
    assert torch.equal(whole(model).gains[0].flatten(1), training)
    assert (
        not np.isin(evaluation[:, 0], training[:, 0]).any()
        and len(np.unique(evaluation[:, 0])) == 16
    )
    with pytest.raises(mu.InputError, match="has no training part"):
        model.part("evaluation").part("training")


def test_the_reference_link_has_2000_evaluation_channels():
    conf = shipped_folder("conf") / "grid"
    assert {"channel": "umi"} in yaml.safe_load((conf / "reference.yaml").read_text())["defaults"]
    assert yaml.safe_load((conf / "channel/umi.yaml").read_text())["positions"] >= 2000
    assert mu.TR38901().positions >= 2000


def test_a_pool_is_drawn_once_and_again_if_its_file_is_damaged(cache, capsys):
    def gains(**settings):
        grid_tr38901._pool.cache_clear()
        found = whole(mu.TR38901("cdl-c", positions=2, **settings)).gains
        return found, "Drawing 2 channels" in capsys.readouterr().err

    state = torch.get_rng_state()
    first, drew = gains()
    assert drew and torch.equal(state, torch.get_rng_state())
    again, drew = gains()
    assert not drew and torch.equal(again, first)
    (path,) = cache.iterdir()
    path.write_bytes(path.read_bytes()[:100])
    again, drew = gains()
    assert drew and torch.equal(again, first)
    other, drew = gains(seed=1)
    assert drew and not torch.equal(other, first)


def test_a_cache_that_cannot_be_written_only_warns(cache):
    cache.touch()
    with pytest.warns(UserWarning, match="MAED_UNFOLD_CACHE"):
        assert whole(mu.TR38901("cdl-c", positions=2, max_speed=0)).gains.shape[-1] == 1


def test_stored_results_can_tell_the_models_apart():
    models = [mu.TR38901(), mu.TR38901("uma"), mu.TR38901(max_speed=30), mu.TR38901(seed=1)]
    assert len({str(describe_object("channel", model)) for model in models}) == 4


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": "cdl"}, "Choose from: cdl-a"),
        ({"rows": 3}, "16 antennas do not fill"),
        ({"carrier_ghz": 3.5e9}, "carrier_ghz"),
        ({"positions": 3}, "at least 4"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(mu.InputError, match=message):
        mu.GridLink(mu.make_grid(), channel=mu.TR38901(**settings))
