import shlex
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.cli import train
from maed_unfold.cli.resuming import training_config
from maed_unfold.files.checkpoints import read_checkpoint, shipped_names, write_checkpoint
from tests.training.runs import PLUGIN, PROBE, TINY, assert_same_run, curve, events, progress, seen

STORED_RUN = Path(__file__).parents[1] / "files" / "formats" / "checkpoint-v1-last.ckpt"
ONE_EPOCH = "trainer.max_epochs=1"
pytestmark = pytest.mark.usefixtures("no_figures")


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def stored_run(cli):
    """A run of two epochs in the folder `run`, as the first release left it."""
    Path("run").mkdir()
    return shutil.copy(STORED_RUN, Path("run/last.ckpt"))


def test_training_lowers_the_validation_loss_and_reports_it(cli, capsys, with_figures):
    out = Path("my run (lr=1é)")
    more = ("data.blocks_per_epoch=20", "data.validation_blocks=12", "trainer.max_epochs=2")
    cli("train", *TINY, *more, "constellation=QPSK", "seed=3", f"out={out}")
    output, errors = capsys.readouterr()
    assert "epoch 2" in errors and "block/s" in errors
    assert shlex.split(output.splitlines()[-1])[-2:] == ["evaluate", f"ckpt={out / 'best.ckpt'}"]

    untrained, first, second = curve(out, "validation/loss")
    assert second < first < untrained
    tags = events(out).Tags()
    assert set(tags["images"]) == {f"layers/{name}" for name in ("tau", "gamma", "alpha", "rho")}
    per_step = ("loss", "batch_size", "learning_rate", "skipped_steps")
    assert set(tags["scalars"]) == {
        *(f"train/{name}" for name in (*per_step, "epoch_loss")),
        *("validation/loss", "validation/ber", "epoch"),
    }
    rates = curve(out, "train/learning_rate")
    assert len(rates) == 40 and rates == sorted(set(rates), reverse=True)

    best = read_checkpoint(out / "best.ckpt")
    assert (best.receiver, best.constellation, best.layers, best.seed) == ("so_maed", "qpsk", 3, 3)
    assert best.config["link"]["antennas"] == 16 and best.training is None
    assert "my run" not in str(best.config)
    assert not torch.equal(mu.load(out / "best.ckpt").alpha, mu.SOMAED("qpsk", layers=3).alpha)


def test_a_users_receiver_climbs_all_batch_sizes_and_stops_by_itself(cli):
    fast = ("schedule.learning_rate=0.3", "schedule.final_learning_rate=0.3")
    noisy = ("data.blocks_per_epoch=20", "data.scenarios=[{snr_offset_db:-5}]")
    cli("train", *PROBE, *fast, *noisy, "receiver.path=seen", "out=run")
    steps = [call for call in seen("seen") if call["training"]]
    sizes = [call["blocks"] for call in steps]
    assert sizes == sorted(sizes) == curve("run", "train/batch_size")
    assert set(sizes) == {1, 5, 10, 20}

    validations = [call for call in seen("seen") if not call["training"]]
    (validated,) = {call["sample"] for call in validations}
    assert len({validated, *(call["sample"] for call in steps)}) == len(steps) + 1
    losses = curve("run", "validation/loss")
    best = losses.index(min(losses))
    assert best == progress("run")["best_epoch"] < progress("run")["epoch"]
    kept = read_checkpoint("run/best.ckpt").weights["scale"]
    assert kept.tolist() == validations[best]["weights"]


def test_w_maed_trains_by_its_own_recipe(cli):
    short = ("data.blocks_per_epoch=1", "data.validation_blocks=1", "schedule.decay_epochs=1")
    cli("train", "receiver=w_maed", "receiver.layers=2", "schedule.batch_sizes=1", *short, "out=w")
    assert isinstance(mu.load("w/best.ckpt"), mu.WMAED)
    assert progress("w")["step"] == 1 and progress("w")["skipped_steps"] == 0


def test_the_seed_decides_the_weights(cli):
    cli("train", "-m", *PROBE, ONE_EPOCH, "seed=1,2,1", "out=sweep")
    assert_same_run("sweep/0", "sweep/2")
    same, other = (read_checkpoint(f"sweep/{job}/last.ckpt").weights["scale"] for job in (0, 1))
    assert not torch.equal(same, other)


def test_two_epochs_and_two_resumed_equal_four(cli):
    cli("train", *TINY, "seed=1", "trainer.max_epochs=4", "out=straight")
    cli("train", *TINY, "seed=1", "trainer.max_epochs=2", "out=halves")
    cli("train", "resume=halves/last.ckpt", "trainer.max_epochs=4")
    assert_same_run("halves", "straight")
    assert progress("halves")["epoch"] == 4
    assert curve("halves", "train/loss") == curve("straight", "train/loss")


def test_a_resumed_run_keeps_its_place_on_the_ladder(cli):
    ladder = (*PROBE, "schedule.batch_sizes=[3,6]")
    cli("train", *ladder, "out=straight")
    cli("train", *ladder, f"trainer.max_epochs={progress('straight')['epoch'] - 1}", "out=cut")
    assert (progress("cut")["rung"], progress("cut")["stale_epochs"]) == (1, 1)
    cli("train", PLUGIN, "resume=cut/last.ckpt", "trainer.max_epochs=null")
    assert_same_run("cut", "straight")


def test_a_run_stopped_within_an_epoch_goes_on_by_the_same_command(cli, monkeypatch):
    def press_ctrl_c_at_step_8(training, *_):
        if training.global_step == 8:
            signal.raise_signal(signal.SIGINT)

    command = ("train", *PROBE, "trainer.max_epochs=2")
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="130"):
        patch.setattr(mu.TrainingModule, "on_train_batch_end", press_ctrl_c_at_step_8)
        cli(*command, "out=cut")
    assert (progress("cut")["epoch"], progress("cut")["blocks"]) == (1, 2)
    cli(*command, "out=cut")
    cli(*command, "out=straight")
    assert_same_run("cut", "straight")


def test_a_run_of_the_first_release_resumes_into_another_folder(cli, stored_run):
    before = contents("run")
    cli("train", f"resume={stored_run}", "constellation=16-QAM", "trainer.max_epochs=3", "out=more")
    assert progress("more")["epoch"] == 3 and mu.load("more/best.ckpt").layers == 3
    assert contents("run") == before


def test_a_finished_run_says_so(cli, stored_run, capsys):
    cli("train", f"resume={stored_run}")
    assert "already ended with epoch 2" in capsys.readouterr().out
    assert progress("run")["epoch"] == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((*TINY, "seed=5", "out=run"), "another config: seed was 0, is 5"),
        (("resume=run/last.ckpt", "constellation=qpsk"), "constellation.name was 16qam, is qpsk"),
        (("resume=run/last.ckpt", "link.users=2"), "link.users was 4, is 2"),
        (("resume=run/last.ckpt", "link={users:2}"), "another config"),
        (("resume=run/last.ckpt", "recipe=paper"), "another config"),
        ((f"resume={STORED_RUN}", "out=run"), "already holds a last.ckpt"),
        (("resume=run", "seed=5"), "another config: seed was 0, is 5"),
        (("resume=gone/last.ckpt",), "No checkpoint"),
        ((f"resume={STORED_RUN.with_name('checkpoint-v1-best.ckpt')}",), "weights alone"),
    ],
)
def test_a_conflict_with_an_earlier_run_overwrites_nothing(cli, stored_run, arguments, message):
    before = contents("run")
    with pytest.raises(mu.InputError, match=message):
        cli("train", *arguments)
    assert contents("run") == before


@pytest.mark.parametrize("name", ["results.json", "best.ckpt"])
def test_a_folder_with_other_work_is_refused(cli, name):
    Path(name).write_text("precious")
    with pytest.raises(mu.InputError, match=f"already holds {name}"):
        cli("train", *TINY, "out=.")
    assert contents(".") == {name: b"precious"}


def test_resuming_never_imports_what_a_checkpoint_names(cli, stored_run, monkeypatch):
    Path("intruder.py").write_text("open('ran', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    checkpoint = read_checkpoint(stored_run)
    checkpoint.config["channel"]["_target_"] = "intruder.Channel"
    write_checkpoint(stored_run, checkpoint)
    with pytest.raises(mu.InputError, match=r"names the channel class intruder\.Channel"):
        cli("train", f"resume={stored_run}")
    assert not Path("ran").exists()


@pytest.mark.parametrize("part", ["config", "progress", "adam"])
def test_a_damaged_training_state_is_named(cli, stored_run, part):
    checkpoint = read_checkpoint(stored_run)
    if part == "config":
        checkpoint = replace(checkpoint, config={"seed": 0})
    elif part == "progress":
        checkpoint.training["progress"]["rung"] = "top"
    else:
        checkpoint.training["adam"][0]["exp_avg"] = torch.zeros(7)
    write_checkpoint(stored_run, checkpoint)
    with pytest.raises(mu.InputError, match=r"last\.ckpt is damaged"):
        cli("train", f"resume={stored_run}")


@pytest.mark.parametrize("where", ["loss", "gradient"])
def test_a_non_finite_step_is_skipped_and_counted(cli, capsys, where):
    # Twelve in all, but never ten in a row.
    failing = [*range(2, 11), 12, 13, 14]
    failure = (f"receiver.failing_steps={failing}", f"receiver.failure={where}")
    more = ("data.blocks_per_epoch=15", "receiver.path=seen")
    cli("train", *PROBE, *failure, *more, ONE_EPOCH, "out=run")
    weights = [call["weights"] for call in seen("seen")[1:]]
    assert [step for step in range(1, 16) if weights[step] == weights[step - 1]] == failing
    assert curve("run", "train/skipped_steps")[-1] == 12
    assert "Skipped 12 step(s)" in capsys.readouterr().out


def test_a_run_of_non_finite_steps_stops_and_keeps_the_last_checkpoint(cli):
    with pytest.raises(mu.InputError, match="not finite in 10 steps in a row"):
        cli("train", *PROBE, f"receiver.failing_steps={list(range(7, 17))}", "out=run")
    assert progress("run")["step"] == 12


def test_a_disk_that_fills_up_ends_in_one_line_and_a_run_that_resumes(cli, capfd):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, limits[1]))
    try:
        with pytest.raises(mu.InputError, match="Cannot write to run"):
            cli("train", *PROBE, "schedule.patience=1000", "progress=false", "out=run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert capfd.readouterr().err == ""
    epochs = progress("run")["epoch"] + 1
    cli("train", PLUGIN, "resume=run/last.ckpt", f"trainer.max_epochs={epochs}")
    assert progress("run")["epoch"] == epochs > 1


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("receiver=maed", "MAED has no weights to train"),
        ("recipe=papre", "Did you mean 'paper'"),
        ("loss.kind=logg", "Did you mean 'log'"),
        ("+loss.flor=1", "Did you mean 'loss.floor'"),
        ("optimizer={lr:1}", "needs a _target_"),
        ("optimizer={_target_:torch.optim.SGD,rate:1}", "unexpected keyword argument 'rate'"),
        ("callbacks={_target_:no.Such}", "Cannot build the callbacks 'no.Such'"),
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'"),
        ("trainer.max_epochs=0", "at least 1"),
        ("data.blocks_per_epoch=many", "whole number"),
        ("schedule.batch_sizes=1000000000", "past the limit"),
        ("link.users=16", "16 users need more than 16 antennas"),
        ("processes=0", "processes must be"),
        ("out=file/run", "Cannot write to file/run"),
    ],
)
def test_a_mistake_is_reported_before_anything_is_written(cli, argument, message):
    Path("file").touch()
    with pytest.raises(mu.InputError, match=message):
        cli("train", *TINY, argument)
    assert contents(".") == {"file": b""}


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_a_run_on_the_gpu_resumes_on_the_cpu(cli):
    cli("train", *TINY, "device=cuda", ONE_EPOCH, "out=run")
    cli("train", "resume=run/last.ckpt", "device=cpu", "trainer.max_epochs=2")
    assert progress("run")["epoch"] == 2


def test_a_run_that_names_its_channel_by_an_old_path_goes_on(cli):
    arguments = ("train", *TINY, "channel=mmwave", "data.blocks_per_epoch=2", "out=run")
    cli(*arguments, ONE_EPOCH)
    stored = read_checkpoint("run/last.ckpt")
    stored.config["channel"]["_target_"] = "maed_unfold.files.pools.mmwave"
    for epochs, again in ((2, arguments), (3, ("train", "resume=run"))):
        write_checkpoint(Path("run/last.ckpt"), stored)
        cli(*again, f"trainer.max_epochs={epochs}")
        assert progress("run")["epoch"] == epochs


def test_a_resumed_run_still_names_its_channel_for_the_evaluation(cli, capsys):
    np.save("h.npy", np.random.default_rng(0).normal(size=(200, 24, 2)).view(complex)[..., 0])
    short = ("data.blocks_per_epoch=8", "data.validation_blocks=2", "trainer.max_epochs=1")
    sizes = ("link.antennas=24", "link.users=4", "receiver.layers=2")
    cli("train", "receiver=w_maed", "channel=file", "channel.path=h.npy", *sizes, *short, "out=run")
    capsys.readouterr()
    cli("train", "resume=run")
    assert "best.ckpt channel=file channel.path=h.npy\n" in capsys.readouterr().out


@pytest.mark.parametrize("name", shipped_names())
def test_the_shipped_weights_come_from_their_recipes(cli, monkeypatch, name):
    stored, composed = read_checkpoint(name).config, []
    monkeypatch.setattr(
        train, "run", lambda config: composed.append(training_config(config.settings()))
    )
    groups = stored.keys() & {"receiver", "constellation", "channel"}
    recipes = {"so-maed-16qam-fast": ["recipe=fast"], "g-maed": ["recipe=envelope"]}
    recipes["so-maed-16qam-hardened"] = ["recipe=hardened"]
    recipe = recipes.get(name, [])
    cli("train", *recipe, *(f"{key}={stored[key]['name']}" for key in groups))
    assert composed == [stored]
