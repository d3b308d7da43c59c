"""What the base class does for every grid receiver."""

import pytest
import torch

from maed_unfold.errors import InputError
from maed_unfold.phy.grid import Grid
from maed_unfold.receivers import base
from maed_unfold.receivers.grid_base import GridDetection, GridGenie, GridReceiver


class FirstAntenna(GridReceiver):
    iterative = True

    def detect(self, y, grid, prior=None, decoder=None):
        symbols = y[:, :1] * grid.pilots[:, :, :1] / y[:, :1, :1]
        llrs = grid.demap(symbols, torch.tensor(1.0)) + (0 if prior is None else prior)
        if decoder:
            decoder(llrs, torch.arange(len(y)))
        return GridDetection(llrs > 0, llrs, symbols=symbols)


@pytest.fixture
def frames(monkeypatch):
    monkeypatch.setattr(base, "_CPU_PIECE_SAMPLES", 4 * 12)
    generator = torch.Generator().manual_seed(0)
    pilots = torch.zeros(2, 3, 1, 3, 4, dtype=torch.complex64)
    pilots[..., 0, :] = torch.randn(2, 3, 1, 4, dtype=torch.complex64, generator=generator)
    grid = Grid(pilots, pilots[0, 0, 0] == 0, "16qam")
    bits = torch.randint(2, (2, 3, 1, 3, 4, 4), generator=generator) * grid.bit_mask
    return 0.3j * grid.modulate(bits), grid, bits


def test_pieces_get_their_own_pilots_and_results_are_zero_outside_the_data(frames):
    y, grid, bits = frames
    found = FirstAntenna()(y.numpy(), grid, prior=torch.tensor(1e-3))
    assert torch.equal(found.bits, bits) and found.bits.dtype == torch.int8
    assert not found.llrs[..., 0, :, :].any()
    assert found.valid.shape == (2, 3) and found.valid.all()


def test_a_broken_frame_is_flagged_and_the_decoder_sees_the_others_by_their_index(frames):
    y, grid, bits = frames
    y[0, 1, 0, 2, 2], bits[0, 1], seen = torch.inf, 0, []
    with pytest.warns(RuntimeWarning, match=r"\(0, 1\)"):
        found = FirstAntenna()(y, grid, decoder=lambda llrs, index: seen.append(index.tolist()))
    assert seen == [[0, 2], [3, 4], [5]]
    assert torch.equal(found.bits, bits) and found.valid.sum() == 5 and not found.valid[0, 1]


def test_a_batch_of_broken_frames_gives_zeros(frames):
    y, grid, _ = frames
    with pytest.warns(RuntimeWarning):
        found = FirstAntenna()(y * torch.nan, grid)
    assert not found.valid.any() and not found.symbols.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y, g: (y.mT, g), "does not fit the grid"),
        (lambda y, g: (y, g.pilots), "needs a Grid"),
        (lambda y, g: (y.real, g), "complex64"),
        (lambda y, g: (y[:, :2], g), "cannot serve frames"),
        (lambda y, g: (y[:0], g), "holds no frame"),
        (lambda y, g: (y[0, 0] * torch.nan, g.select(0)), "NaN or Inf"),
        (lambda y, g: (y, g, GridGenie()), "is blind"),
    ],
)
def test_a_bad_call_is_refused_with_its_cause(frames, change, message):
    with pytest.raises(InputError, match=message):
        FirstAntenna()(*change(*frames[:2]))
