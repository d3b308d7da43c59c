from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.training.losses import NamedLoss, cross_entropy

LINK = mu.Link(
    "qpsk", antennas=32, users=4, data_slots=16, jammer=mu.make_jammer("barrage", power_db=30)
)
BLOCKS = LINK.draw(4, torch.tensor([-5.0, 0, 5, 40]), dtype=torch.complex128)


def literal_cross_entropy(receiver):
    one, bits = receiver.detect_blocks(BLOCKS).llrs.sigmoid(), BLOCKS.bits
    return -torch.where(bits == 1, one, 1 - one).log().mean((1, 2, 3))


def test_the_weights_come_from_the_frozen_untrained_receiver_and_are_bounded():
    receiver = mu.SOMAED("qpsk", layers=8).double()
    baseline = literal_cross_entropy(receiver).detach()
    floor = float(baseline.quantile(0.5))
    loss = NamedLoss("weighted", floor, receiver)
    with torch.no_grad():
        receiver.log_rho -= 1
    expected = literal_cross_entropy(receiver) / baseline.clamp_min(floor)
    assert_close(loss([receiver.detect_blocks(BLOCKS)], BLOCKS), expected)
    assert not any(weight.requires_grad for weight in loss.baseline.parameters())


def test_the_log_loss():
    receiver = mu.SOMAED("qpsk", layers=8).double()
    loss = NamedLoss("log", 3e-4, receiver)([receiver.detect_blocks(BLOCKS)], BLOCKS)
    assert_close(loss, (literal_cross_entropy(receiver) + 3e-4).log())


def test_the_loss_of_the_layers_weighs_each_by_its_depth():
    receiver = mu.SOMAED("qpsk", layers=3).double()
    first, second, third = layers = receiver.trace_batch(BLOCKS)
    logs = [(cross_entropy(found, BLOCKS) + 0.01).log() for found in (first, second, third)]
    expected = (logs[0] + 2 * logs[1] + 3 * logs[2]) / 6
    assert_close(NamedLoss("layers", 0.01, receiver)(layers, BLOCKS), expected)


def test_a_confident_error_costs_its_llr_and_not_infinity():
    found = mu.SOMAED("qpsk", layers=1).detect_blocks(BLOCKS)
    wrong = replace(found, llrs=1e4 * (1 - 2.0 * BLOCKS.bits))
    assert cross_entropy(wrong, BLOCKS).tolist() == [1e4] * 4


def test_a_block_that_held_nan_has_no_finite_loss():
    y = BLOCKS.y.clone()
    y[2, 0, 0] = torch.nan
    with pytest.warns(RuntimeWarning, match="index 2"):
        found = mu.SOMAED("qpsk", layers=1)(y, BLOCKS.pilots)
    assert cross_entropy(found, BLOCKS).isnan().tolist() == [False, False, True, False]


def test_hard_outputs_cannot_be_trained():
    with pytest.raises(mu.InputError, match="LLRs"):
        cross_entropy(mu.MAED("qpsk", layers=1).detect_blocks(BLOCKS), BLOCKS)
