import signal
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.files.checkpoints import read_checkpoint
from maed_unfold.training.recipes import read_recipe, scenarios_for
from tests.training.runs import TINY, assert_same_run
from tests.training.test_data import composed

SIZES = {"antennas": 16, "users": 4, "data_slots": 12}
LINK = mu.Link("16qam", **SIZES)
SHORT = {"blocks_per_epoch": 6, "validation_blocks": 3, "max_epochs": 1, "progress": False}
pytestmark = pytest.mark.usefixtures("no_figures")


def train(receiver=None, link=LINK, **changes):
    return mu.train(receiver or mu.SOMAED("16qam", 3), link, **SHORT | changes)


@pytest.mark.parametrize(
    ("jammer", "overrides"),
    [(None, []), (mu.make_jammer("data", power_db=30), ["data.scenarios=[{jammers:data}]"])],
    ids=["bare", "jammed"],
)
def test_a_call_and_its_command_give_the_same_weights(cli, capsys, jammer, overrides):
    receiver, link = mu.SOMAED("16qam", 3), mu.Link("16qam", **SIZES, jammer=jammer)
    assert train(receiver, link, seed=4) is receiver
    assert not list(Path().iterdir()) and capsys.readouterr() == ("", "")
    assert not receiver.training and not receiver.alpha.requires_grad

    cli("train", *TINY, *overrides, "seed=4", "trainer.max_epochs=1", "out=run")
    assert_close(receiver.state_dict(), read_checkpoint("run/best.ckpt").weights, rtol=0, atol=0)
    assert not torch.equal(receiver.alpha, mu.SOMAED("16qam", 3).alpha)


@pytest.mark.parametrize(
    ("receiver", "constellation", "channel"),
    [("w_maed", "qpsk", "rayleigh"), ("so_maed", "16qam", "mmwave")],
)
def test_a_call_reads_the_recipe_that_the_command_composes(receiver, constellation, channel):
    config, expected = composed(f"{receiver=!s}", f"{constellation=!s}", f"{channel=!s}")
    recipe = read_recipe(None, receiver, constellation, channel)
    assert all(recipe[section] == config[section] for section in ("loss", "schedule", "data"))
    link = mu.Link(constellation, channel=mu.mmwave() if channel == "mmwave" else None)
    for ours, theirs in zip(scenarios_for(link, None, recipe), expected, strict=True):
        assert ours.weight == theirs.weight
        assert torch.equal(*(one.draw(1, 0, torch.device("cpu")).y for one in (ours, theirs)))


def test_an_interrupted_call_goes_on_when_it_is_repeated(cli, monkeypatch):
    def press_ctrl_c(training, *_):
        if training.global_step == 4:
            signal.raise_signal(signal.SIGINT)

    receiver = mu.SOMAED("16qam", 3)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="step 4"):
        patch.setattr(mu.TrainingModule, "on_train_batch_end", press_ctrl_c)
        train(receiver, out="cut")
    train(receiver, out="cut")
    train(out="straight")
    assert_same_run("cut", "straight")
    assert_close(mu.load("cut/best.ckpt").state_dict(), receiver.state_dict())

    jammed = mu.Link("16qam", **SIZES, jammer=mu.make_jammer("pilot", power_db=0))
    for other in ({"seed": 1}, {"link": jammed}, {"receiver": receiver}, {"clip_norm": 2}):
        with pytest.raises(mu.InputError, match="another config"):
            train(out="cut", **other)
    with pytest.raises(mu.InputError, match="repeat that call in Python"):
        cli("train", "resume=cut")


def test_a_loaded_receiver_is_tuned_and_keeps_its_settings(tmp_path):
    receiver = mu.WMAED("16qam", 2, directions=2).requires_grad_(False).eval()
    before = torch.nn.utils.parameters_to_vector(receiver.parameters()).clone()
    train(receiver, snr_db=(5, 9), blocks_per_epoch=1, validation_blocks=1, out=tmp_path)
    loaded = mu.load(tmp_path / "best.ckpt")
    assert (type(loaded), loaded.layers, loaded.directions) == (mu.WMAED, 2, 2)
    assert not torch.equal(torch.nn.utils.parameters_to_vector(loaded.parameters()), before)


def test_training_never_sees_the_evaluation_half_of_a_pool():
    pool = mu.mmwave(antennas=16)
    assert mu.Scenario(mu.Link("qpsk", **SIZES, channel=pool), 0).link.channel.split == "training"
    with pytest.raises(mu.InputError, match="no training part"):
        train(link=mu.Link("16qam", **SIZES, channel=pool.part("evaluation")))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receiver": "so-maed-16qam"}, "must be a maed_unfold.Receiver"),
        ({"receiver": mu.MAED("16qam")}, "no weights"),
        ({"link": "rayleigh"}, "Expected a maed_unfold.Link"),
        ({"link": []}, "at least one link"),
        ({"link": mu.Link("qpsk")}, "is for 16qam, and the link sends qpsk"),
        ({"link": mu.Scenario(LINK, 0, weight=0)}, "weight above 0"),
        ({"snr_db": (9, 3)}, "lowest,highest"),
        ({"recipe": "papre"}, "Did you mean 'paper'"),
        ({"learning_rat": 1}, "Did you mean 'learning_rate'"),
        ({"callbacks": [print]}, "Expected a lightning.pytorch Callback"),
        ({"optimizer": torch.optim.SGD, "learning_rate": 1}, "Leave out learning_rate"),
        ({"max_epochs": 0}, "^max_epochs must be"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(mu.InputError, match=message):
        train(out=tmp_path / "run", **changes)
    assert not list(tmp_path.iterdir())
