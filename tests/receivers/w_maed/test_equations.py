"""A layer of W-MAED against the equations of docs/w_maed.md, written out user by user."""

import itertools
from types import SimpleNamespace

import pytest
import torch
from torch.linalg import inv
from torch.testing import assert_close

import maed_unfold as mu
from maed_unfold.randomness import Rng
from maed_unfold.receivers.w_maed.block import Block
from maed_unfold.receivers.w_maed.interference import find_interference
from maed_unfold.receivers.w_maed.layer import (
    LayerResult,
    SymbolBelief,
    denoise_symbols,
    linear_step,
    whiten,
)
from maed_unfold.receivers.w_maed.regression import regress_on_symbols, whiteness_term
from maed_unfold.receivers.w_maed.weights import STORED, Weights

B, U, T, D, R = 12, 3, 4, 20, 2


@pytest.fixture(params=[False, True], ids=["antennas", "beamspace"])
def layer(request):
    """The inputs of one block's linear step, with a different value for every scalar."""
    rng = Rng(0, dtype=torch.complex128)
    jammer = mu.make_jammer("barrage", energy_db=10)
    link = mu.Link("qpsk", antennas=B, users=U, pilot_slots=T, data_slots=D, jammer=jammer)
    blocks = link.draw(1, 12, dtype=torch.complex128)
    block = Block(blocks.y, blocks.pilots[None], link.constellation)
    w = Weights(*(0.3 + rng.uniform(len(Weights._fields))))
    symbols, mean = (blocks.symbols + s * rng.complex_normal(1, U, D) for s in (0.2, 0.3))
    # The last user's belief is too sure, and the first one's too unsure.
    variance = rng.uniform(1, U, D) * torch.tensor([[4.0], [0.1], [0.01]])
    belief = SymbolBelief(symbols, variance, mean, 0.1 * rng.uniform(1, U, 1))
    s = block.with_pilots(symbols)
    fit = block.fit_channel(s)
    found = find_interference(block.y, fit, rng.complex_normal(1, B, R), None, steps=3)
    found = found._replace(gate=torch.tensor([[[0.95], [0.4]]], dtype=torch.float64))
    equalised = whiten(block, belief, fit, found, w, beamspace=request.param)
    return SimpleNamespace(block=block, belief=belief, s=s, equalised=equalised, found=found, w=w)


def equation_12(layer, omega):
    S, e = layer.s.rows[0], layer.equalised
    weights = torch.diag(torch.cat([torch.ones(T), omega * torch.ones(D).double()])).to(S.dtype)
    hat = weights @ S.mH @ inv(S @ weights @ S.mH) @ S
    X, V = e.streams[0], layer.found.waveforms[0]
    residual = X - X @ hat + (0 if e.correction is None else e.correction[0] @ S)
    leverage = hat.diagonal().real[T:].clamp_max(0.8) * e.passed * torch.ones(1, U, 1)
    return residual, layer.found.gate[0] * (V.mH - V.mH @ hat), leverage[0]


def equation_14(S_D, A_D, variance, w):
    C = S_D @ S_D.mH / D
    move = torch.zeros(U, R, dtype=S_D.dtype)
    for u, other in itertools.product(range(U), repeat=2):
        if u == other:
            factor = w.normalisation * (1 - variance[u] - C[u, u])
        else:
            factor = -w.decorrelation * C[u, other]
        move[u] += variance[u] / (variance[u] + 5 / D) * factor * (S_D[other] @ A_D.mH)
    return move


def test_the_regression_on_the_symbols_is_equation_12(layer):
    omega = torch.full((1, 1, 1), 0.3, dtype=torch.float64)
    found = regress_on_symbols(layer.equalised, layer.s, layer.found, omega)
    for ours, expected in zip(found, equation_12(layer, 0.3), strict=True):
        assert_close(ours[0].expand_as(expected), expected)


def test_the_whiteness_term_is_equation_14(layer):
    waveforms, variance, w = layer.found.waveforms.mH, layer.belief.posterior_variance, layer.w
    found = whiteness_term(layer.s, waveforms, variance, w.decorrelation, w.normalisation)
    assert_close(found[0], equation_14(layer.s.data[0], waveforms[0, :, T:], variance[0, :, 0], w))


def test_the_linear_step_is_equations_12_to_18(layer):
    belief, e, w = layer.belief, layer.equalised, layer.w
    found = linear_step(layer.block, belief, layer.s, e, layer.found, w)

    S_D, v, g = belief.symbols[0], belief.variance[0], layer.found.gate[0, :, 0]
    sigma2, v_mean = e.variance[0, :, 0], v.mean(1)
    E, A, a = equation_12(layer, sigma2.mean() / (sigma2.mean() + w.data_discount * v.mean()))
    move, excesses = equation_14(S_D, A[:, T:], v_mean, w), []
    for u in range(U):
        q = sigma2[u] + w.user_discount * v_mean[u] + w.symbol_discount * v[u]  # (13)
        W = torch.diag(1 / torch.cat([sigma2[u].expand(T), q]) / (1 / q).mean()).to(A.dtype)
        G = A @ W @ A.mH + torch.diag(1.001 - g**2)  # (15)
        r = (E[u] - (E[u] @ W @ A.mH - move[u]) @ inv(G) @ A)[T:]
        b = (W @ A.mH @ inv(G) @ A).diagonal().real[T:].clamp_max(0.8)
        m = 1 / ((1 - a[u]) * (1 - b))  # (16)
        x = w.gain * (S_D[u] + w.step * m * (r - w.bias * e.channel_noise[0, u] * S_D[u]))
        assert_close(found.symbols[0, u], x)

        kappa = e.coherence[0, u]
        error = (  # (17)
            e.noise[0, u]
            + w.crosstalk_variance * e.crosstalk[0, u] @ v
            + w.coherence_variance * sigma2[u] * (kappa / (1 - kappa)) ** 2
            + (sigma2[u] + v_mean[u]) * a[u] / (1 - a[u])
            + b * (w.leverage_variance * m * q + w.jammed_variance * D * v_mean[u])
        )
        moved = (x - belief.posterior_mean[0, u]).abs().square().mean()  # (18)
        excesses.append(max(moved + belief.posterior_variance[0, u, 0] - error.mean(), 0))
        added = w.min_variance * 2 + w.excess_variance * excesses[-1]  # QPSK has d² = 2
        assert_close(found.variance[0, u], w.variance_gain * error + added)
        assert_close(found.expected[0, u, 0], sigma2[u] * m.mean())
    assert min(excesses) == 0 < max(excesses)


@pytest.mark.parametrize("damped", [False, True])
def test_the_denoiser_is_equations_19_and_20(layer, damped):
    old, w = layer.belief, layer.w
    x, nu = old.posterior_mean, 0.4 + old.variance
    found = denoise_symbols(
        layer.block, LayerResult(x, nu, nu[..., :1]), old if damped else None, w
    )

    points = layer.block.constellation.points(x.dtype)
    probabilities = (-(x[..., None] - points).abs().square() / nu[..., None]).softmax(-1)
    mean = (probabilities * points).sum(-1)
    variance = (probabilities * (points - mean[..., None]).abs().square()).sum(-1)
    slope = (variance / nu).mean(-1, keepdim=True).clamp_max(0.7)
    o, gamma = w.onsager * slope / (1 - slope), w.damping * damped
    assert_close(found.symbols, (mean + o * (mean - x) + gamma * old.symbols) / (1 + gamma))
    assert_close(found.variance, ((1 + o) * variance + gamma * old.variance) / (1 + gamma))
    assert_close(found.posterior_mean, mean)
    assert_close(found.posterior_variance, variance.mean(-1, keepdim=True))


def test_each_scalar_is_read_from_the_parameter_that_the_table_names():
    assert tuple(STORED) == Weights._fields
    assert [name for name, _ in mu.WMAED("qpsk").named_parameters()] == [
        stored.key for stored in STORED.values()
    ]
