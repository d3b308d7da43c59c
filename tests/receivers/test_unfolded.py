"""What a receiver gets from `Unfolded`, shown on two small ones."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pytest
import torch
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.receivers import base
from maed_unfold.receivers.states import SHARED, merge, select
from tests.receivers.common import assert_same, make_link

SIZES = {"antennas": 16, "users": 4, "data_slots": 32}
BLOCKS = make_link("qpsk", "none", **SIZES).draw(5, 8, dtype=torch.complex128)


class State(NamedTuple):
    channel: torch.Tensor
    data: torch.Tensor
    symbols: torch.Tensor


class Descent(mu.Unfolded):
    def __init__(self, constellation="qpsk", layers=4, tied=False):
        super().__init__(constellation, layers)
        self.add_weight("rate", (1.0, 0.5), positive=True, tied=tied)

    def start(self, y, pilots):
        channel = y[..., : pilots.shape[-1]] @ torch.linalg.pinv(pilots)
        data = y[..., pilots.shape[-1] :]
        return State(channel, data, 0 * (channel.mH @ data))

    def step(self, state, w, layer):
        h, data, s = state
        return state._replace(symbols=s + w.rate / h.shape[1] * h.mH @ (data - h @ s))

    def read(self, state):
        llrs = self.constellation.max_log(state.symbols)
        h = state.channel
        return mu.Detection((llrs > 0).to(torch.int8), llrs, state.symbols, h, h[..., :0])


@dataclass(frozen=True)
class Count:
    name: torch.Tensor  # two rows for each frame
    llrs: torch.Tensor
    table: torch.Tensor = field(metadata=SHARED)
    absent: None = None


class Counter(mu.Unfolded):
    """Frame n has the LLRs n + 1 + 10·layers + prior."""

    iterative = True

    def __init__(self, finishes=None, decodes=None):
        super().__init__(layers=4)
        self.add_weight("ten", 10)
        self.finishes, self.decodes, self.reads = finishes, decodes, 0

    def start(self, y, grid):
        name = y[:, 0, 0, 0].real
        return Count(name.repeat_interleave(2), grid.bit_mask.float()[None], torch.arange(8))

    def step(self, state, w, layer, prior):
        assert len(state.table) == 8
        llrs = 0 * state.llrs + state.name[::2].view(-1, 1, 1, 1, 1) + 1 + w.ten * (layer + 1)
        return replace(state, llrs=llrs if prior is None else llrs + prior)

    def read(self, state):
        self.reads += len(state.llrs)
        return mu.GridDetection(state.llrs > 0, state.llrs)

    def read_llrs(self, state):
        return state.llrs

    def finished(self, state, layer):
        return self.finishes and self.finishes(state.name[::2], layer)

    def decodable(self, state, layer):
        return self.decodes and self.decodes(state.name[::2], layer)


GRID = mu.Grid(torch.tensor([[[1.0], [0.0]]]), torch.tensor([[False], [True]]), "qpsk")
FRAMES = torch.arange(4.0).view(4, 1, 1, 1).expand(4, 1, 2, 1).cfloat()


def values(found):
    return found.llrs[:, 0, 1, 0, 0].tolist()


@pytest.mark.parametrize("kind", [Descent, mu.MAED, mu.SOMAED, mu.WMAED])
def test_a_trace_has_each_layer_and_ends_as_a_call(kind, monkeypatch):
    monkeypatch.setattr(base, "_CPU_PIECE_SAMPLES", 2 * BLOCKS.y[0].numel())
    receiver = kind("qpsk", 3)
    layers = receiver.trace(BLOCKS.y, BLOCKS.pilots)
    assert len(layers) == 3 and all(layer.valid.all() for layer in layers)
    assert_same(layers[-1], receiver.detect_batch(BLOCKS), tolerance=0)
    assert not torch.equal(layers[0].symbols, layers[1].symbols)


def test_a_traced_layer_is_what_a_shallower_receiver_returns():
    deep, shallow = mu.SOMAED("qpsk", 5), mu.SOMAED("qpsk", 2)
    shallow.load_state_dict({key: value[:2] for key, value in deep.state_dict().items()})
    assert_same(deep.trace_batch(BLOCKS)[1], shallow.detect_batch(BLOCKS), tolerance=0)


def test_a_trace_ends_with_the_restarts():
    blocks = make_link("16qam", "pilot", **SIZES).draw(60, 30)
    plain, restarted = (mu.load("w-maed-16qam", mu.WMAED("16qam", restarts=n)) for n in (0, 2))
    last = restarted.trace_batch(blocks)[-1]
    assert torch.equal(last.llrs, restarted.detect_batch(blocks).llrs)
    assert not torch.equal(last.bits, plain.detect_batch(blocks).bits)


def test_a_receiver_without_layers_traces_its_one_result():
    (only,) = mu.LMMSE("qpsk").trace_batch(BLOCKS)
    assert_same(only, mu.LMMSE("qpsk").detect_batch(BLOCKS))


@pytest.mark.parametrize("method", ["detect", "iterate", "update"])
def test_a_subclass_that_overrides_a_part_of_so_maed_is_heard(method):
    calls = []

    def override(self, *arguments):
        calls.append(method)
        return getattr(mu.SOMAED, method)(self, *arguments)

    layers = type("Mine", (mu.SOMAED,), {method: override})("qpsk", 3).trace_batch(BLOCKS)
    assert calls and len(layers) == 3
    assert_same(layers[-1], mu.SOMAED("qpsk", 3).detect_batch(BLOCKS), tolerance=1e-5)


def test_a_tied_weight_gathers_the_gradients_of_all_layers():
    tied, free = Descent(tied=True), Descent()
    free.warm_start(tied)
    for receiver in (tied, free):
        receiver.detect_batch(BLOCKS).llrs.square().sum().backward()
    assert tied.log_rate.shape == (1,) and free.log_rate.grad.all()
    assert_close(tied.log_rate.grad[0], free.log_rate.grad.sum())


def test_the_gradient_to_y_is_that_of_finite_steps():
    y = BLOCKS.y[0].clone().requires_grad_()
    receiver = Descent().double()
    assert torch.autograd.gradcheck(lambda y: receiver(y, BLOCKS.pilots).llrs, y, fast_mode=True)


@pytest.mark.parametrize("name", ["so-maed-qpsk", "w-maed-qpsk"])
def test_a_step_along_the_gradient_to_y_raises_a_shipped_receivers_loss(name):
    receiver, y = mu.load(name), BLOCKS.y.clone().requires_grad_()

    def loss(y):
        llrs = receiver(y, BLOCKS.pilots).llrs
        return torch.nn.functional.softplus(llrs * (1 - 2 * BLOCKS.bits)).sum()

    (gradient,) = torch.autograd.grad(before := loss(y), y)
    step = 1e-4 * gradient / gradient.norm()
    assert 0.5 < (loss(y + step) - before) / (1e-4 * gradient.norm()) < 2


@pytest.mark.parametrize("kind", [mu.SOMAED, mu.WMAED])
def test_hooks_see_states_that_no_later_step_changes(kind):
    receiver, seen = kind("qpsk", 3).requires_grad_(False), []
    blocks = make_link(**SIZES).draw(2, 20)

    def symbols(state):
        return state.symbols if kind is mu.SOMAED else state.belief.symbols

    receiver.register_step_hook(lambda s, layer: seen.append((layer, s, symbols(s).clone())))
    receiver.detect_batch(blocks)
    assert [layer for layer, _, _ in seen[:3]] == [0, 1, 2]
    assert all(torch.equal(symbols(state), then) for _, state, then in seen)


def test_a_hook_replaces_the_state_until_it_is_removed():
    receiver = Descent()
    with receiver.register_step_hook(lambda s, _: s._replace(symbols=0 * s.symbols)):
        assert not receiver.detect_batch(BLOCKS).llrs.any()
    assert receiver.detect_batch(BLOCKS).llrs.all()


def test_a_warm_start_spans_classes_and_depths():
    class Child(mu.SOMAED):
        def __init__(self, layers):
            super().__init__("qpsk", layers)
            self.add_weight("own", 7)

    parent, child = mu.load("so-maed-qpsk"), Child(38).warm_start("so-maed-qpsk")
    assert_close(child.gamma[:-1:2], parent.gamma[:-1], atol=1e-5, rtol=0)
    assert_close(child.gamma[1], parent.gamma[:2].mean())
    assert child.log_rho[-1] == parent.log_rho[-1] and (child.own == 7).all()
    assert child.gamma.requires_grad
    with pytest.raises(mu.InputError, match="None of the source's weights"):
        Descent().warm_start(parent)


def test_finished_frames_leave_the_loop_and_repeat_in_the_trace():
    receiver = Counter(finishes=lambda name, layer: name == 2 * layer + 1).eval()
    assert values(receiver(FRAMES, GRID)) == [41, 12, 43, 24] and receiver.reads == 4
    expected = [[11, 12, 13, 14], [21, 12, 23, 24], [31, 12, 33, 24], [41, 12, 43, 24]]
    assert [values(layer) for layer in receiver.trace(FRAMES, GRID)] == expected
    assert values(receiver.train()(FRAMES, GRID)) == [41, 42, 43, 44]


def test_the_decoder_gets_the_frames_worth_decoding_and_its_news_reach_the_next_step():
    seen = []

    def decoder(llrs, frames):
        seen.append(dict(zip(frames.tolist(), llrs[:, 0, 1, 0, 0].tolist(), strict=True)))
        return torch.full_like(llrs, 100), frames == len(seen) - 1

    receiver = Counter(decodes=lambda name, layer: name < 3)
    found = receiver(FRAMES, GRID, decoder=decoder, prior=torch.tensor(-1000.0))
    assert seen == [{0: -1989, 1: -1988, 2: -1987}, {1: -1878, 2: -1877}, {2: -1867}, {3: -1956}]
    assert values(found) == [-989, -878, -867, -956] and receiver.reads == 4


def test_frames_go_back_where_they_were_taken_from():
    state, frames = {"rows": torch.arange(6), "all": torch.ones(1)}, torch.tensor([0, 2])
    part = select(state, frames, 3)
    merged = merge(state, frames, 3, part | {"rows": -part["rows"]})
    assert merged["rows"].tolist() == [0, -1, 2, 3, -4, -5] and state["rows"][1] == 1
    with pytest.raises(mu.InputError, match="leading axis"):
        select(torch.ones(5), frames, 3)


def test_a_batch_of_another_kind_or_constellation_is_named():
    with pytest.raises(mu.InputError, match="takes OFDM frames"):
        Counter().detect_batch(BLOCKS)
    with pytest.raises(mu.InputError, match="is for 16qam"):
        Descent("16qam").detect_batch(BLOCKS)


class OwnGridReceiver(mu.Unfolded):
    def start(self, y, grid):
        return mu.IRC()(y, grid).llrs

    def step(self, llrs, w, layer):
        return llrs

    def read(self, llrs):
        return mu.GridDetection(llrs > 0, llrs)


@pytest.mark.usefixtures("unchecked_shapes")
@pytest.mark.parametrize("compiled", [False, True])
def test_evaluate_and_detect_take_a_receiver_of_ones_own_compiled_or_not(compiled):
    link, own = mu.GridLink(mu.make_grid("dmrs", 1, subcarriers=24), 4), OwnGridReceiver(layers=1)
    own = torch.compile(own, backend="eager") if compiled else own
    results = mu.evaluate({"own": own, "irc": mu.IRC()}, link, 3, max_blocks=2, progress=False)
    assert results.rows[0]["bit_errors"] == results.rows[1]["bit_errors"] > 0
    frames = link.draw(2, 30)
    assert torch.equal(
        mu.detect(frames.y, link.grid, receiver=own, progress=False).bits, frames.bits
    )
