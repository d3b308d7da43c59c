"""A user's loss, optimiser, scheduler, callbacks, logger and link, in `train` and the command."""

import signal
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.optim.lr_scheduler import ExponentialLR, ReduceLROnPlateau
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.files.checkpoints import read_checkpoint
from tests.training.plugin.grid_probe import GridProbe
from tests.training.plugin.own_parts import Child, RandomCases, last_layers
from tests.training.runs import PLUGIN, SMALL, TINY, assert_same_run, curve, progress
from tests.training.test_train import LINK, SIZES, train

pytestmark = pytest.mark.usefixtures("no_figures")


class PressCtrlC(Callback):
    def __init__(self, batch=None):
        self.batch, self.batches = batch, 0

    def on_train_batch_end(self, *_):
        self.batches += 1
        if self.batches == self.batch:
            signal.raise_signal(signal.SIGINT)


def test_a_run_with_parts_of_its_own_resumes_bit_for_bit_and_stays_ended(cli):
    def run(out, batch=None):
        stopper = EarlyStopping("validation/loss", min_delta=9, patience=2)
        parts = {"loss": last_layers, "optimizer": partial(torch.optim.AdamW, lr=0.01)}
        parts["scheduler"] = partial(ReduceLROnPlateau, patience=0, threshold=0.9)
        callbacks = [stopper, PressCtrlC(batch), ModelCheckpoint(f"{out}-steps", "{epoch}-{step}")]
        logger = CSVLogger(f"{out}-log")
        train(out=out, max_epochs=9, accumulate=4, callbacks=callbacks, logger=logger, **parts)

    with pytest.raises(KeyboardInterrupt, match="step 3"):
        run("cut", batch=7)
    for out in ("cut", "cut", "straight"):
        run(out)
    assert (progress("cut")["epoch"], progress("cut")["step"]) == (3, 6)
    assert_same_run("cut", "straight")
    assert curve("cut", "train/learning_rate") == pytest.approx([0.01] * 4 + [0.001] * 2)
    assert [path.name for path in Path("cut-steps").iterdir()] == ["epoch=2-step=6.ckpt"]
    assert "validation/loss" in next(Path("cut-log").rglob("metrics.csv")).read_text()


def test_the_command_builds_the_same_parts_and_never_takes_them_from_a_checkpoint(cli):
    parts = (
        *("+loss._target_=own_parts.last_layers", "+loss.count=3"),
        "optimizer={_target_:torch.optim.SGD,lr:0.1,momentum:0.5}",
        "scheduler={_target_:torch.optim.lr_scheduler.ExponentialLR,gamma:0.5,interval:step}",
        "callbacks={rate:{_target_:lightning.pytorch.callbacks.LearningRateMonitor}}",
        "logger={_target_:lightning.pytorch.loggers.CSVLogger,save_dir:log}",
    )
    cli("train", PLUGIN, *TINY, *parts, "trainer.max_epochs=1", "out=run")
    with pytest.raises(mu.InputError, match="may name classes"):
        cli("train", PLUGIN, "resume=run")
    cli("train", PLUGIN, "resume=run", *parts, "trainer.max_epochs=2")
    called = train(
        loss=partial(last_layers, count=3),
        optimizer=lambda weights: torch.optim.SGD(weights, 0.1, momentum=0.5),
        scheduler=lambda each: {"scheduler": ExponentialLR(each, 0.5), "interval": "step"},
        max_epochs=2,
    )
    assert progress("run")["best_epoch"] == 2
    assert_close(called.state_dict(), read_checkpoint("run/best.ckpt").weights, rtol=0, atol=0)
    assert "lr-SGD" in next(Path("log").rglob("metrics.csv")).read_text()


def test_a_resumed_call_notices_any_other_part(tmp_path):
    class Options(mu.SOMAED):
        def __init__(self, options):
            super().__init__("16qam", 2)
            self.options = options

    def run(options=1, link=LINK, **changes):
        brief = {"blocks_per_epoch": 1, "validation_blocks": 1, "loss": last_layers}
        train(Options({"a": options}), link, snr_db=9, out=tmp_path, **brief | changes)

    run()
    run()
    others = [
        {"options": 2},
        {"loss": partial(last_layers, count=1)},
        {"optimizer": torch.optim.AdamW},
        {"callbacks": [EarlyStopping("validation/loss")]},
        {"link": mu.Link("16qam", **SIZES, pilots="dft")},
        {"in_turn": True},
    ]
    for other in others:
        with pytest.raises(mu.InputError, match="another config"):
            run(**other)


def test_the_starting_weights_stay_if_no_epoch_beats_them(tmp_path, capsys):
    receiver = train(
        loss="plain", optimizer=partial(torch.optim.Adam, lr=0.1, maximize=True), out=tmp_path
    )
    assert "no epoch improved" in capsys.readouterr().err
    for kept in (receiver, mu.load(tmp_path / "best.ckpt")):
        assert_close(kept.state_dict(), mu.SOMAED("16qam", 3).state_dict(), rtol=0, atol=0)
    assert not torch.equal(read_checkpoint(tmp_path / "last.ckpt").weights["alpha"], receiver.alpha)


def test_a_subclass_inherits_its_parents_recipe(cli):
    brief = {"snr_db": 9, "blocks_per_epoch": 1, "validation_blocks": 1, "batch_sizes": 1}
    for kind in (Child, mu.WMAED):
        train(kind("16qam", 2), out=kind.__name__, **brief)
    child, parent = (read_checkpoint(f"{name}/last.ckpt") for name in ("Child", "WMAED"))
    assert child.config["call"] == parent.config["call"]

    Path("conf/receiver").mkdir(parents=True)
    Path("conf/receiver/child.yaml").write_text("_target_: own_parts.Child\nlayers: 1")
    short = ("data.blocks_per_epoch=1", "data.validation_blocks=1", "trainer.max_epochs=1")
    cli("train", PLUGIN, "--config-dir=conf", "receiver=child", *SMALL[:3], *short, "out=run")
    assert read_checkpoint("run/last.ckpt").config["schedule"]["learning_rate"] == 3e-2


@pytest.mark.usefixtures("unchecked_shapes")
def test_a_compiled_receiver_trains_as_the_plain_one():
    compiled = torch.compile(mu.SOMAED("16qam", 3), backend="eager")
    assert (
        mu.train(compiled, LINK, max_epochs=1, blocks_per_epoch=6, validation_blocks=3) is compiled
    )
    assert_close(compiled.alpha, train().alpha)


def test_a_link_needs_only_to_draw_and_describe_itself(cli):
    brief = {"blocks_per_epoch": 8, "batch_sizes": 2, "loss": "plain", "learning_rate": 0.1}
    trained = train(GridProbe(2.0), RandomCases(), out="run", **brief)
    assert len({antennas for _, antennas in trained.seen}) > 1 and trained.log_variance < 2
    with pytest.raises(mu.InputError, match="most was 6, is 7"):
        train(GridProbe(2.0), RandomCases(7), out="run", **brief)
    link = "data.scenarios=[{_target_:own_parts.RandomCases,most:4}]"
    cli("train", PLUGIN, "receiver=grid_probe", link, *SMALL[3:], "trainer.max_epochs=1", "out=cli")
    assert progress("cli")["step"] == 6


def test_a_run_whose_weights_were_migrated_goes_on_with_a_new_optimiser(tmp_path, capsys):
    class Revised(GridProbe):
        revision = 2

        def __init__(self):
            super().__init__()
            self.added = torch.nn.Parameter(torch.zeros(3))

        def migrate(self, weights, revision):
            return weights | {"added": torch.ones(3)}

    run = partial(train, link=RandomCases(), out=tmp_path, blocks_per_epoch=4, validation_blocks=1)
    before = run(GridProbe(2.0)).log_variance
    after = run(Revised(), max_epochs=2)
    assert "goes on from its migrated weights" in capsys.readouterr().err
    assert after.added.tolist() == [1] * 3 and before - 0.1 < after.log_variance <= before
    state = read_checkpoint(tmp_path / "last.ckpt").training
    assert state["progress"]["step"] == 2 * state["parts"]["optimizer"]["state"][0]["step"] > 0


def test_optuna_minimises_the_validation_loss_that_the_jobs_return(cli):
    sweeper = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "hydra.sweeper.sampler.seed=0")
    rates = "schedule.learning_rate=tag(log,interval(1e-3,1e-1))"
    cli("train", "-m", *TINY, *sweeper, rates, "trainer.max_epochs=1", "out=sweep")
    losses = [progress(f"sweep/{job}")["best_loss"] for job in (0, 1)]
    found = yaml.safe_load(Path("sweep/optimization_results.yaml").read_text())
    assert found["best_value"] == min(losses) < max(losses)
