"""The public module and data module under a Trainer that knows nothing of this package."""

import csv
import math

import lightning
import pytest
import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close

import maed_unfold as mu

LINK = mu.Link("qpsk", antennas=8, users=2, data_slots=16)
QUIET = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Seen(Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(batch)

    @property
    def samples(self):
        return [complex(batch.y[0, 0, 0]) for batch in self.batches]


def module(**parts):
    return mu.TrainingModule(mu.SOMAED("qpsk", layers=2), **parts)


def fit(module, *callbacks, start=None, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    options = {"max_epochs": 2, "logger": False, "enable_checkpointing": saves} | options
    trainer = lightning.Trainer(callbacks=list(callbacks), **QUIET, **options)
    data = mu.LinkDataModule(LINK, snr_db=0, blocks_per_epoch=6, validation_blocks=2, batch_size=2)
    trainer.fit(module, data, ckpt_path=start)
    return trainer


def weights(module):
    return parameters_to_vector(module.parameters()).detach()


def sgd(rate):
    return lambda weights: torch.optim.SGD(weights, rate)


def test_batches_are_fresh_and_steps_are_counted_and_logged(tmp_path):
    seen, logger = Seen(), CSVLogger(tmp_path)
    halving = module(
        optimizer=sgd(0.5), scheduler=lambda o: torch.optim.lr_scheduler.ExponentialLR(o, 0.5)
    )
    trainer = fit(halving, seen, LearningRateMonitor("epoch"), logger=logger, log_every_n_steps=1)
    assert len(set(seen.samples)) == trainer.global_step == 6
    with (tmp_path / "lightning_logs" / "version_0" / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    logged = {key: [float(row[key]) for row in rows if row[key]] for key in rows[0]}
    assert logged["lr-SGD"] == [0.5, 0.25]
    assert (len(logged["train/loss"]), len(logged["validation/loss"])) == (6, 2)


def test_a_subclasses_optimiser_is_used_and_early_stopping_ends_the_fit():
    class Frozen(mu.TrainingModule):
        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0)

    frozen = Frozen(mu.SOMAED("qpsk", layers=2))
    trainer = fit(frozen, EarlyStopping("validation/loss", patience=1), max_epochs=9)
    assert trainer.current_epoch == 2
    assert torch.equal(weights(frozen), weights(module()))


def test_accumulated_batches_make_one_step_along_their_mean_gradient():
    seen, stepped, plain = Seen(), module(loss="plain", optimizer=sgd(0.1)), module()
    assert fit(stepped, seen, accumulate_grad_batches=3, max_epochs=1).global_step == 1
    losses = [mu.cross_entropy(plain.receiver.detect_batch(one), one) for one in seen.batches]
    torch.cat(losses).mean().backward()
    gradient = parameters_to_vector(weight.grad for weight in plain.parameters())
    assert_close(weights(stepped), weights(plain) - 0.1 * gradient)


@pytest.mark.parametrize("when", [{"every_n_epochs": 1}, {"every_n_train_steps": 2}])
def test_lightnings_own_checkpoint_resumes_with_the_batches_that_were_left(tmp_path, when):
    straight, resumed, all_batches, rest = module(), module(), Seen(), Seen()
    fit(straight, all_batches, ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, **when))
    first = min(tmp_path.glob("*.ckpt"))
    fit(resumed, rest, start=first)
    assert rest.samples == all_batches.samples[int(first.stem[-1]) :]
    assert torch.equal(weights(resumed), weights(straight))
    loaded = mu.load(tmp_path / "step=6.ckpt")
    assert torch.equal(weights(loaded), weights(straight))


def test_a_loss_sees_every_layer_and_a_step_without_a_finite_one_is_skipped():
    depths = []

    def loss(layers, batch):
        depths.append(len(layers))
        first = mu.cross_entropy(layers[0], batch).mean()
        return first + math.inf if torch.is_grad_enabled() and len(depths) == 2 else first

    trained, before = module(loss=loss), mu.SOMAED("qpsk", layers=2)
    trainer = fit(trained, max_epochs=1)
    assert set(depths) == {2} and trained.skipped_steps == 1
    assert {int(moments["step"]) for moments in trainer.optimizers[0].state.values()} == {2}
    assert (trained.receiver.alpha != before.alpha).tolist() == [True, False]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"loss": lambda layers, batch: layers[-1].llrs}, r"real tensor \(\) or \(2,\)"),
        ({"loss": lambda layers, batch: layers[-1].bits.float().mean()}, "not depend on any"),
        ({"optimizer": "adam"}, "must be a function"),
    ],
)
def test_a_mistaken_part_is_named(parts, message):
    with pytest.raises(mu.InputError, match=message):
        fit(module(**parts))
