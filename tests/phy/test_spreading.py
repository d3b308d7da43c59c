"""BPSK, transform precoding and erased elements, against their formulas written with matrices."""

import numpy as np
import pytest
import torch

import maed_unfold as mu
from maed_unfold.phy.demapping import demap


def grid_of(names, **options):
    """Two streams, of which the second uses 8 of the 12 subcarriers."""
    pilots = torch.zeros(2, 3, 12, dtype=torch.complex128)
    pilots[0, 0, ::2] = pilots[1, 0, 1::2] = 1
    data = torch.zeros(2, 3, 12, dtype=torch.bool)
    data[0, 1:], data[1, 1:, 3:11] = True, True
    return mu.Grid(pilots, data, names, **options)


def dft(size):
    index = np.arange(size)
    return torch.from_numpy(np.exp(-2j * np.pi * np.outer(index, index) / size) / size**0.5)


def test_what_is_sent_is_ts_38_211():
    grid = grid_of(["BPSK", "pi/2-BPSK"], precoded=[False, True])
    bits = torch.randint(2, grid.bit_mask.shape, generator=torch.Generator().manual_seed(0))
    x, signs = grid.modulate(bits), 1.0 - 2 * bits[..., 0].double()
    torch.testing.assert_close(x[0, 1:], signs[0, 1:] + 0j)
    turns = torch.from_numpy(np.exp(0.5j * np.pi * (np.arange(8) % 2)))
    points = turns * (1 + 1j) / 2**0.5 * signs[1, 1:, 3:11]
    torch.testing.assert_close(x[1, 1:, 3:11], points @ dft(8))
    assert torch.equal(grid.demap(x, torch.tensor(0.1)) > 0, bits.bool() & grid.bit_mask)
    with pytest.raises(mu.InputError, match="OFDM grid"):
        mu.Link("bpsk")


def test_a_precoded_stream_gets_the_llrs_of_the_lmmse_filter_with_priors():
    torch.manual_seed(0)
    grid = grid_of("qpsk", precoded=[False, True], erased=torch.arange(12) == 6)
    z = torch.randn(1, 2, 3, 12, dtype=torch.complex128, requires_grad=True)
    variance = 0.1 + torch.rand(z.shape, dtype=torch.float64)
    prior = 2 * torch.randn(*z.shape, 2, dtype=torch.float64)
    llrs, mean, spread = demap(grid, z, variance, prior)
    assert not llrs[0, 0, :, 6].any() and llrs[0, 1, 1:, 6].all()

    seen = torch.arange(3, 11) != 6
    a, own, noise = dft(8)[seen], z[0, 1, 1, 3:11][seen], variance[0, 1, 1, 3:11][seen]
    m = torch.view_as_complex(-(prior[0, 1, 1, 3:11] / 2).tanh()) / 2**0.5
    p = 1 - m.abs().square().mean()
    filters = torch.linalg.solve(p * a @ a.mH + noise.diag(), a).mH
    gain = (filters @ a).diagonal().real
    r = m + filters @ (own - a @ m) / gain
    wanted = -(8**0.5) * torch.view_as_real(r) / (1 / gain - p)[:, None]
    torch.testing.assert_close(llrs[0, 1, 1, 3:11], wanted)
    (gradient,) = torch.autograd.grad(llrs.sum() + mean.abs().sum() + spread.sum(), z)
    assert gradient.isfinite().all() and gradient[0, 1, 1, 3] != 0


@pytest.mark.parametrize("name", ["pi/2-bpsk", "16qam"])
def test_the_posterior_of_precoded_elements_is_calibrated_and_beats_a_gaussian_one(name):
    torch.manual_seed(0)
    grid = mu.make_grid("dmrs", 1, name, symbols=14, subcarriers=240)
    grid = mu.Grid(grid.pilots, grid.data, name, precoded=True)
    bits = torch.randint(2, (8, *grid.bit_mask.shape))
    x = grid.modulate(bits)
    variance = (0.5 / grid.bits_per_symbol**2 * torch.randn(240).exp()).expand(x.shape)
    z = x + variance.sqrt() * torch.randn_like(x)
    _, mean, spread = demap(grid, z, variance)
    error = (mean - x)[:, grid.data].abs().square().mean()
    assert error / spread[:, grid.data].mean() == pytest.approx(1, abs=0.1)
    assert error < 0.85 * (variance / (1 + variance)).mean()
    _, mean, spread = demap(grid, z, variance, torch.where(bits > 0, torch.inf, -torch.inf))
    assert (mean - x)[:, grid.data].abs().max() < 1e-3 and spread[:, grid.data].max() < 1e-6


def test_nothing_on_an_erased_subcarrier_reaches_a_receiver():
    plain = mu.make_grid("dmrs", 2, "qpsk", symbols=14, subcarriers=48)
    grid = mu.Grid(plain.pilots, plain.data, "qpsk", erased=torch.arange(48) == 24)
    sent = mu.GridLink(grid, 4).draw(2, 25)
    found = mu.IRC()(sent.y + 1e3 * grid.erased, grid)
    heard = grid.bit_mask & ~grid.blank
    assert (found.bits != sent.bits)[:, heard].float().mean() < 0.01
    assert not found.llrs[..., 24, :].any()
