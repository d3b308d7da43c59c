from pathlib import Path

import pytest
import torch
from torch.nn.functional import softplus
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.files.checkpoints import read_checkpoint, write_checkpoint
from maed_unfold.training.losses import cross_entropy
from tests.training.plugin.grid_probe import GridProbe
from tests.training.runs import PLUGIN, assert_same_run
from tests.training.test_data import composed

GRID = mu.make_grid("dmrs", streams=2, constellation=["qpsk", "16qam"], subcarriers=12)
SHORT = {"blocks_per_epoch": 6, "validation_blocks": 2, "batch_sizes": 2, "patience": None}
SHORT |= {"decay_epochs": 2, "learning_rate": 0.1, "loss": "plain", "progress": False}
pytestmark = pytest.mark.usefixtures("no_figures")


def test_the_loss_counts_only_bits_that_were_sent():
    frames = mu.GridLink(GRID, 4, flaws=mu.Flaws(silent_users=1)).draw(6, 5.0, seed=1)
    found = GridProbe().detect_frames(frames)
    assert frames.active.any(0).all()
    for frame, loss in enumerate(cross_entropy(found, frames)):
        (user,) = frames.active[frame].nonzero()[:, 0].tolist()
        llrs, bits = (
            values[frame, user][GRID.data[user]][:, : 2 + 2 * user]
            for values in (found.llrs, frames.bits)
        )
        assert_close(loss, softplus(llrs * (1 - 2 * bits)).mean())


def test_links_take_turns_and_the_checkpoint_needs_no_constellation(tmp_path):
    receiver = GridProbe(2.0)
    links = [mu.GridLink(GRID, 4), mu.Scenario(mu.GridLink(GRID, 6), 25)]
    mu.train(receiver, links, snr_db=(15, 20), out=tmp_path, **SHORT)
    assert [antennas for training, antennas in receiver.seen if training] == [4, 6] * 3
    assert [antennas for training, antennas in receiver.seen if not training] == [4, 6] * 3
    assert receiver.log_variance < 1.9
    loaded = mu.load(tmp_path / "best.ckpt", GridProbe())
    assert torch.equal(loaded.log_variance, receiver.log_variance)


def test_mistakes_with_grids():
    link = mu.GridLink(GRID, 4)
    with pytest.raises(mu.InputError, match="needs snr_db"):
        mu.train(GridProbe(), link)
    with pytest.raises(mu.InputError, match=r"needs a maed_unfold.GridReceiver"):
        mu.train(mu.SOMAED("qpsk"), link, snr_db=5)
    with pytest.raises(mu.InputError, match=r"needs a maed_unfold.Receiver"):
        mu.train(GridProbe(), mu.Link("qpsk"), snr_db=5)
    with pytest.raises(mu.InputError, match="takes no grids"):
        mu.load("so-maed-qpsk", GridProbe())


def test_the_command_gives_the_calls_weights_and_resumes(cli, capsys):
    common = "grid:dmrs,streams:2,constellation:[qpsk,16qam],subcarriers:12,snr_db:[15,20]"
    entries = f"[{{{common},antennas:4,jammer:none}},{{{common},jammer:data,powers_db:[0,-9]}}]"
    command = (
        *(PLUGIN, "receiver=grid_probe", f"data.scenarios={entries}", "loss.kind=plain"),
        "data={blocks_per_epoch:6,validation_blocks:2}",
        "schedule={batch_sizes:2,patience:null,decay_epochs:2,learning_rate:0.1}",
        *("schedule.final_learning_rate=0.01", "schedule.clip_norm=1"),
    )
    cli("train", *command, "out=straight")
    assert capsys.readouterr().out.endswith("best.ckpt grid=dmrs\n")
    cli("train", *command, "trainer.max_epochs=1", "out=cut")
    cli("train", PLUGIN, "resume=cut", "trainer.max_epochs=null")
    assert_same_run("cut", "straight")

    jammed = mu.GridLink(GRID, jammer=mu.make_grid_jammer("data", power_db=30))
    links = [mu.GridLink(GRID, 4), mu.Scenario(jammed, (15, 20), powers_db=[0, -9])]
    rest = {"snr_db": (15, 20), "final_learning_rate": 0.01, "clip_norm": 1}
    called = mu.train(GridProbe(), links, **rest, **SHORT)
    assert called.log_variance == read_checkpoint("straight/best.ckpt").weights["log_variance"]

    with pytest.raises(mu.InputError, match=r"link\.users=2 is for flat links"):
        cli("train", *command, "link.users=2")
    checkpoint = read_checkpoint("cut/last.ckpt")
    checkpoint.config["data"]["scenarios"][0]["jammer"] = {"_target_": "intruder.Jammer"}
    write_checkpoint(Path("cut/last.ckpt"), checkpoint)
    with pytest.raises(mu.InputError, match="name classes"):
        cli("train", PLUGIN, "resume=cut")


def test_every_scenario_of_g_maeds_recipe_is_a_link():
    config, scenarios = composed("receiver=g_maed")
    assert len(scenarios) == len(config["data"]["scenarios"]) > 1
    assert all(isinstance(scenario.link, mu.GridLink) for scenario in scenarios)
