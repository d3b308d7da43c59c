"""How often a training step would wait for an accelerator, counted on the CPU."""

from collections import Counter

import pytest
import torch
from torch.overrides import TorchFunctionMode

import maed_unfold as mu

# These read a value, or check one on the host.
WAITING = {"item", "tolist", "numpy", "nonzero", "unique", "__bool__", "__int__", "__float__"}
WAITING |= {f"linalg_{name}" for name in ("eigh", "svd", "inv", "solve", "cholesky", "pinv")}


class Waits(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        index = args[1] if name == "__getitem__" else ()
        masks = index if isinstance(index, tuple) else (index,)
        if name in WAITING or any(getattr(each, "dtype", None) == torch.bool for each in masks):
            self.counts[name] += 1
        return function(*args, **(kwargs or {}))


def waits(make, link, batch, layers):
    """Return those of one more layer, on average."""

    def total(depth):
        receiver, drawn = make(depth), link.draw(batch, 5)
        receiver.detect_batch(drawn)  # fills the caches
        with Waits() as counted:
            mu.cross_entropy(receiver.detect_batch(drawn), drawn).mean().backward()
        return counted.counts

    more = total(layers + 3) - total(layers)
    return more.total() / 3


@pytest.fixture(autouse=True)
def off_the_cpu(monkeypatch):
    """Code that takes a short cut on a CPU takes the accelerator's way."""
    monkeypatch.setattr(torch.Tensor, "is_cpu", property(lambda tensor: False), raising=False)


@pytest.mark.parametrize("kind", [mu.SOMAED, mu.WMAED])
def test_a_flat_receivers_layers_never_wait(kind):
    link = mu.Link("qpsk", antennas=16, users=2, jammer=mu.make_jammer("barrage", power_db=20))
    assert waits(lambda layers: kind("qpsk", layers), link, 4, 4) == 0


@pytest.mark.parametrize("batch", [1, 4])
def test_g_maeds_layers_wait_a_bounded_number_of_times_whatever_the_batch(batch):
    grid = mu.make_grid("dmrs", 1, subcarriers=12)
    link = mu.GridLink(grid, 4, jammer=mu.make_grid_jammer("barrage"))
    assert 0 < waits(mu.GMAED, link, batch, 2) <= 13
