import pytest
import scipy.linalg
import torch
from torch.testing import assert_close

import maed_unfold as mu


def pilots(design, users, slots=None, blocks=2):
    link = mu.Link("qpsk", pilots=design, users=users, pilot_slots=slots, antennas=8, data_slots=1)
    return link.draw(blocks, 10, dtype=torch.complex128).pilots


def test_public_designs_are_the_first_rows_of_the_textbook_matrices():
    assert_close(pilots("hadamard", 5, 16), torch.tensor(scipy.linalg.hadamard(16, complex)[:5]))
    assert_close(pilots("dft", 5, 7), torch.tensor(scipy.linalg.dft(7)[:5]))


@pytest.mark.parametrize(("design", "slots"), [("hadamard", 8), ("dft", 5), ("random", 5)])
def test_by_default_the_pilots_are_the_shortest_orthogonal_ones(design, slots):
    drawn = pilots(design, 5)
    gram = drawn @ drawn.mH
    assert drawn.shape[-2:] == (5, slots)
    assert_close(gram, slots * torch.eye(5, dtype=gram.dtype).expand_as(gram))


def test_random_pilots_have_the_moments_of_the_haar_distribution():
    drawn = pilots("random", 2, 4, blocks=4000)
    # A plain QR factorisation gives its diagonal a mean of about −0.6.
    assert drawn.mean(0).abs().max() < 0.06
    assert (drawn.abs() ** 2).mean(0).sub(1).abs().max() < 0.06
    assert (drawn.abs() ** 4).mean() == pytest.approx(2 * 4 / (4 + 1), abs=0.03)
